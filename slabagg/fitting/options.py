"""Weights, offsets, many classes and curves belong to the default learner, and every other mode refuses them."""

from typing import TYPE_CHECKING

from slabagg.errors import InputError, advice
from slabagg.losses import loss_class
from slabagg.settings import Settings
from slabagg.tables.dataset import Dataset

if TYPE_CHECKING:
    from slabagg.fitting.inference.training import Training

SMALL_WEIGHT = 0.2  # on average: weights that were scaled to sum to 1, most likely


def learns_scales(settings: Settings) -> bool:
    return not _other_modes(settings)


def check_options(dataset: Dataset, settings: Settings) -> None:
    labels = dataset.encoding.labels
    is_many = bool(labels and labels.many)
    asked = {
        "weights": dataset.has_weights,
        "offset": dataset.has_offset,
        "third class": is_many,
        "curves": settings.curves,
    }
    one_class = advice("choose one with --positive", "wrap the estimator in OneVsRestClassifier")
    if is_many and not loss_class(settings.loss).gives_probabilities:
        raise InputError(
            f"Only binary classification is supported by the {settings.loss} loss: of many classes, {one_class}"
        )
    if (modes := _other_modes(settings)) and any(asked.values()):
        option = next(name for name, is_asked in asked.items() if is_asked)
        raise InputError(f"{modes[0]} takes no {option}: leave one of them out" + f", or {one_class}" * is_many)
    if dataset.has_offset and is_many:
        raise InputError("an offset is added to one score, and many classes have one each: leave it out")
    if dataset.has_offset and settings.clips:
        raise InputError("a prediction that is clipped to a range takes no offset: leave one of them out")


def option_notices(training: "Training", settings: Settings) -> list[str]:
    notices = []
    if (
        training.is_weighted
        and (total := training.summary.features.weight) < SMALL_WEIGHT * training.summary.n_labelled
    ):
        notices.append(
            f"The weights sum to {total:.3g}, so the fit counts that many rows, and shrinks accordingly. If they are "
            "only relative, scale them to average 1."
        )
    if settings.curves and not training.curves:
        notices.append(
            "No curve was fitted: no column of numbers has three values or more, or there are too many such columns."
        )
    return notices


def _other_modes(settings: Settings) -> list[str]:
    modes = {
        "sparsity": settings.sparsity is not None,
        "algorithm pretrained": settings.algorithm == "pretrained",
        f"method {settings.method}": settings.method in ("enumerate", "mcmc"),
        f"prior {settings.prior}": settings.prior != "adaptive",
        "average all": settings.average == "all",
        "sampler particles": settings.sampler == "particles" and settings.loss != "squared",
        "particles": bool(settings.particles) and settings.sampler == "auto" and settings.loss != "squared",
    }
    return [name for name, is_set in modes.items() if is_set]
