"""Weights, offsets, many classes and curves belong to the default learner, and every other method refuses them."""

from typing import TYPE_CHECKING

from slabagg.errors import InputError, advice
from slabagg.losses import loss_class
from slabagg.settings import Settings
from slabagg.tables.dataset import Dataset

if TYPE_CHECKING:
    from slabagg.fitting.training import Training

NO_CURVE = "No curve was fitted: no column of numbers has three values or more, or there are too many such columns."


def is_default(settings: Settings) -> bool:
    """Tell whether the settings ask for the default learner."""
    return not _other_methods(settings)


def check_options(dataset: Dataset, settings: Settings) -> None:
    """Refuse options that do not go together."""
    has_many_classes = dataset.encoding.n_scores > 1
    one_class = advice("choose one with --positive", "wrap the estimator in OneVsRestClassifier")
    if has_many_classes and not loss_class(settings.loss).gives_probabilities:
        raise InputError(
            f"Only binary classification is supported by the {settings.loss} loss: of many classes, {one_class}"
        )
    options = {
        "trials": dataset.trials is not None,
        "weights": dataset.has_weights,
        "offset": dataset.has_offset,
        "third class": has_many_classes,
        "curves": settings.curves,
    }
    asked = [name for name, is_asked in options.items() if is_asked]
    methods = _other_methods(settings)
    if methods and asked:
        alternative = f", or {one_class}" if has_many_classes else ""
        raise InputError(f"{methods[0]} takes no {asked[0]}: leave one of them out{alternative}")
    if options["trials"] and settings.weight_kind == "sampling":
        raise InputError("trials are counts, so they take no sampling weights: give a row for each trial instead")
    if dataset.has_offset and has_many_classes:
        raise InputError("an offset is added to one score, and many classes have one each: leave it out")
    if dataset.has_offset and settings.clips:
        raise InputError("a prediction that is clipped to a range takes no offset: leave one of them out")


def curve_notices(training: "Training", settings: Settings) -> list[str]:
    """Say so if curves were asked for, and no column could take one."""
    return [NO_CURVE] if settings.curves and not training.curves else []


def _other_methods(settings: Settings) -> list[str]:
    """Name the settings that ask for another learner than the default."""
    has_sampler = settings.loss != "squared"
    methods = {
        "sparsity": settings.sparsity is not None,
        "algorithm pretrained": settings.algorithm == "pretrained",
        f"method {settings.method}": settings.method in ("enumerate", "mcmc"),
        f"prior {settings.prior}": settings.prior != "adaptive",
        "average all": settings.average == "all",
        "sampler particles": has_sampler and settings.sampler == "particles",
        "particles": has_sampler and settings.sampler == "auto" and bool(settings.particles),
    }
    return [name for name, is_set in methods.items() if is_set]
