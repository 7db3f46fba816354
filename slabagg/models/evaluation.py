"""A model's scores on labelled rows, each beside that of the best constant prediction, from one pass."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import entr

from slabagg.design.batch import Batch
from slabagg.design.rows import CELLS_PER_CHUNK
from slabagg.losses import loss_class
from slabagg.models.calibration import RANKED_BINS, area_under_curve, calibration_groups, ranked_outcomes
from slabagg.models.decisions import confusion_matrix, decide, rates_by_class
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.numerics.ranked_sums import RankedSums
from slabagg.tables.dataset import Dataset

FEWEST_RANKED_BINS = 2**12  # for each of many classes, which share RANKED_BINS

Scores = dict[str, Any]
Element = TypeVar("Element")


class Outcomes(NamedTuple):
    """Of the rows that count."""

    predicted: Floats  # (n,), or (n, classes)
    y: Floats
    weight: Floats


class ScoreSums(NamedTuple):
    """Weighted sums over rows."""

    rows: int
    weight: float
    mean: float  # of y
    spread: float  # Σ weight (y - mean)²
    losses: Floats  # for classes, the loss and the Brier score; for a response, the squared and the absolute error
    # The first is by the prediction; of many classes, by the likeliest's probability, and then one for each class.
    # For a response, the second is by y.
    ranked: list[RankedSums]
    confusion: Floats  # empty for a response

    def merge(self, later: "ScoreSums") -> "ScoreSums":
        """Return the sums of both, with the mean and the spread by Chan's update."""
        weight = self.weight + later.weight
        step = later.mean - self.mean
        share = later.weight / weight
        return ScoreSums(
            self.rows + later.rows,
            weight,
            self.mean + step * share,
            self.spread + later.spread + step * step * self.weight * share,
            self.losses + later.losses,
            list(map(RankedSums.merge, self.ranked, later.ranked)),
            self.confusion + later.confusion,
        )


def evaluate_model(
    model: Model, dataset: Dataset, progress: Callable[[int], None], threshold: float | None = None
) -> Scores:
    """Return the scores of rows of which some count. Only each part's sums come back from where it is scored."""
    total = None
    for part, sums in enumerate(dataset.mapper.map(partial(_part_sums, model, dataset, threshold), dataset.n_parts)):
        total = add_sums(total, sums)
        progress(dataset.part_start(part + 1))
    assert total
    scores = scores_of(model, total, dataset.weight, threshold)
    if dataset.trials:
        scores["trials"] = total.weight if dataset.weight else round(total.weight)
    return scores


def _part_sums(model: Model, dataset: Dataset, threshold: float | None, part: int) -> ScoreSums | None:
    predictions = ((chunk, model.predict(chunk.design, chunk.offset)) for chunk in dataset.part(part))
    return sum_scores(model, predictions, threshold)


def sum_scores(
    model: Model, predictions: Iterable[tuple[Batch, Floats]], threshold: float | None = None
) -> ScoreSums | None:
    """Return the sums over the rows that have a label and some weight, or None if there are none."""
    total = None
    counted = (_counted(chunk, predicted) for chunk, predicted in predictions)
    for run in in_runs(counted, lambda outcomes: outcomes.predicted.size, CELLS_PER_CHUNK):
        outcomes = Outcomes(*map(np.concatenate, zip(*run, strict=True)))
        if len(outcomes.y):
            total = add_sums(total, _measure(model, outcomes, threshold))
    return total


def add_sums(first: ScoreSums | None, second: ScoreSums | None) -> ScoreSums | None:
    return first.merge(second) if first and second else first or second


def in_runs(pieces: Iterable[Element], size_of: Callable[[Element], int], least: int) -> Iterator[list[Element]]:
    """Yield consecutive pieces whose sizes just reach `least` together, and then any that are left."""
    run: list[Element] = []
    size = 0
    for piece in pieces:
        run.append(piece)
        size += size_of(piece)
        if size >= least:
            yield run
            run = []
            size = 0
    if run:
        yield run


def _counted(chunk: Batch, predicted: Floats) -> Outcomes:
    weight = chunk.weights()
    counts = ~np.isnan(chunk.y) & (weight > 0)
    return Outcomes(predicted[counts], chunk.y[counts], weight[counts])


@np.errstate(over="ignore", invalid="ignore")  # a score too large for a float is reported as unknown
def _measure(model: Model, outcomes: Outcomes, threshold: float | None) -> ScoreSums:
    predicted, y, weight = outcomes
    labels = model.encoding.labels
    pairs: list[tuple[Floats, np.ndarray]]  # each is a value to rank the rows by, and the outcome that it foretells
    if labels is None:
        losses = [(y - predicted) ** 2, np.abs(y - predicted)]
        pairs = [(predicted, y), (y, y)]
        confusion = np.empty(0)
    elif labels.many:
        actual = y.astype(int)
        of_actual = predicted[np.arange(len(y)), actual]
        losses = [-np.log(np.maximum(of_actual, np.finfo(float).tiny)), (predicted**2).sum(axis=1) - 2 * of_actual + 1]
        pairs = [(predicted.max(axis=1), predicted.argmax(axis=1) == actual)]
        pairs += [(column, actual == index) for index, column in enumerate(predicted.T)]
        confusion = confusion_matrix(actual, decide(model, predicted, threshold), weight, len(labels.many))
    else:
        actual = np.where(y > 0, 1, 0)
        loss = loss_class(model.settings.loss)(len(y), model.settings.margin)
        losses = [loss.of_predictions(predicted, y), (predicted - actual) ** 2]
        pairs = [(predicted, actual)]
        confusion = confusion_matrix(actual, decide(model, predicted, threshold), weight, 2)
    bins = max(RANKED_BINS // len(pairs), FEWEST_RANKED_BINS)
    ranked = [ranked_outcomes(value, outcome, weight, bins) for value, outcome in pairs]
    mean = float(y[0] + weight @ (y - y[0]) / weight.sum())  # exact for a constant
    spread = float(weight @ (y - mean) ** 2)
    return ScoreSums(len(y), float(weight.sum()), mean, spread, np.array(losses) @ weight, ranked, confusion)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def scores_of(model: Model, sums: ScoreSums, weight_column: str | None, threshold: float | None = None) -> Scores:
    """Return what `evaluate` writes. A figure that the rows do not define is NaN."""
    labels = model.encoding.labels
    count: Callable[[float], float] = float if weight_column else round
    scores: Scores = {"rows": sums.rows}
    if weight_column:
        scores |= {"weight_column": weight_column, "total_weight": sums.weight}
    if threshold is not None:
        scores["threshold"] = threshold
    if labels is None:
        scores |= _of_response(sums)
    else:
        scores |= _of_many(labels.many, sums) if labels.many else _of_two(model, sums)
        scores["confusion"] = [list(map(count, row)) for row in sums.confusion[:, :-1].tolist()]
    if "classes" in scores and threshold is not None:
        for entry, undecided in zip(scores["classes"], sums.confusion[:, -1].tolist(), strict=True):
            entry["undecided"] = count(undecided)
    scores["calibration"] = [
        {"predicted": predicted, "observed": observed, "rows": count(weight)}
        for predicted, observed, weight in np.transpose(calibration_groups(sums.ranked[0])).tolist()
    ]
    return scores


def _of_response(sums: ScoreSums) -> Scores:
    squared, absolute = sums.losses / sums.weight
    variance = sums.spread / sums.weight
    weights, totals, _ = sums.ranked[1].sums
    middle = int(np.searchsorted(np.cumsum(weights), sums.weight / 2))
    median = totals[middle] / weights[middle]
    return {
        "rmse": math.sqrt(squared),
        "baseline_rmse": math.sqrt(variance),
        "mae": float(absolute),
        "baseline_mae": float(np.abs(totals - median * weights).sum() / sums.weight),
        "r2": float(1 - squared / variance) if variance else math.nan,
        "baseline_r2": 0.0,
    }


def _of_two(model: Model, sums: ScoreSums) -> Scores:
    assert model.encoding.labels
    loss = loss_class(model.settings.loss)(sums.rows, model.settings.margin)
    loss_key = loss.title.replace(" ", "_")
    mean_loss, brier = (sums.losses / sums.weight).tolist()
    rate = float(sums.confusion[1].sum() / sums.confusion.sum())
    auc, error = area_under_curve(sums.ranked[0])
    scores = {
        "positive": model.encoding.labels.positive,
        "base_rate": rate,
        loss_key: mean_loss,
        f"baseline_{loss_key}": loss.of_best_constant(sums.mean, sums.spread / sums.weight),
        "auc": auc,
        "baseline_auc": 0.5,
        "auc_error": error,
        "accuracy": _accuracy(sums),
        "baseline_accuracy": max(rate, 1 - rate),
    }
    if loss.gives_probabilities:
        scores |= {"brier": brier, "baseline_brier": rate * (1 - rate)}
    return scores | {key: float(values[1]) for key, values in rates_by_class(sums.confusion).items()}


def _of_many(classes: tuple[Any, ...], sums: ScoreSums) -> Scores:
    log_loss, brier = (sums.losses / sums.weight).tolist()
    _, predicted, rates = np.array([ranked.sums.sum(axis=1) for ranked in sums.ranked[1:]]).T / sums.weight
    aucs, errors = np.array(list(map(area_under_curve, sums.ranked[1:]))).T
    by_class = {"base_rate": rates, "predicted": predicted, "auc": aucs} | rates_by_class(sums.confusion)
    return {
        "log_loss": log_loss,
        "baseline_log_loss": float(entr(rates).sum()),
        "auc": _mean_of_known(aucs),
        "baseline_auc": 0.5,
        "auc_error": _mean_of_known(errors),
        "accuracy": _accuracy(sums),
        "baseline_accuracy": float(rates.max()),
        "brier": brier,
        "baseline_brier": float(1 - rates @ rates),
        "precision": _mean_of_known(by_class["precision"]),
        "recall": _mean_of_known(by_class["recall"]),
        "classes": [
            {"class": value} | {key: float(values[index]) for key, values in by_class.items()}
            for index, value in enumerate(classes)
        ],
    }


def _accuracy(sums: ScoreSums) -> float:
    return float(np.trace(sums.confusion) / sums.confusion.sum())


def _mean_of_known(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan
