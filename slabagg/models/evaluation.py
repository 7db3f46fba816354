"""A model's scores on labelled rows, each beside that of the best constant prediction, from one pass."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from slabagg.design.batch import Batch
from slabagg.losses import loss_class
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.numerics.ranked_sums import RankedSums
from slabagg.tables.dataset import Dataset

RANKED_BINS, FEWEST_RANKED_BINS = 2**17, 2**12  # for all classes together, and for each
CELLS_PER_MEASURE = 2**19
CALIBRATION_GROUPS = 10

Scores = dict[str, Any]


class Outcomes(NamedTuple):
    """Of the rows that count."""

    predicted: Floats  # (n,), or (n, classes)
    y: Floats
    weight: Floats


class ScoreSums(NamedTuple):
    """Weighted sums over rows. Each of `ranked` has the terms weight, weight × value and weight × outcome."""

    rows: int
    weight: float
    mean: float  # of y
    spread: float  # Σ weight (y - mean)²
    losses: Floats  # classes: loss, right predictions, Brier score. Otherwise: squared and absolute error
    # The first is by the prediction; of many classes, by the likeliest's probability, and then one for each class.
    # For a response, the second is by y.
    ranked: list[RankedSums]

    def merge(self, later: "ScoreSums") -> "ScoreSums":
        weight, step = self.weight + later.weight, later.mean - self.mean
        share = later.weight / weight
        spread = self.spread + later.spread + step * step * self.weight * share
        ranked = list(map(RankedSums.merge, self.ranked, later.ranked))
        losses = self.losses + later.losses
        return ScoreSums(self.rows + later.rows, weight, self.mean + step * share, spread, losses, ranked)


def predict_chunk(model: Model, chunk: Batch) -> Floats:
    offset: dict[str, Any] = {} if chunk.offset is None else {"offset": chunk.offset}
    return model.predict(chunk.design, **offset)


def evaluate_model(model: Model, dataset: Dataset, progress: Callable[[int], None]) -> Scores:
    """Some row must count. Each part is scored where the dataset's mapper says, and only its sums come back."""
    total = None
    for part, sums in enumerate(dataset.mapper.map(partial(_part_sums, model, dataset), dataset.n_parts)):
        total = add_sums(total, sums)
        progress(dataset.part_start(part + 1))
    assert total
    return scores_of(model, total, dataset.weight)


def _part_sums(model: Model, dataset: Dataset, part: int) -> ScoreSums | None:
    return sum_scores(model, ((chunk, predict_chunk(model, chunk)) for chunk in dataset.part(part)))


def sum_scores(model: Model, predictions: Iterable[tuple[Batch, Floats]]) -> ScoreSums | None:
    """None if no row counts."""
    return reduce(add_sums, map(partial(_measure, model), _gathered(predictions)), None)


def add_sums(first: ScoreSums | None, second: ScoreSums | None) -> ScoreSums | None:
    return first.merge(second) if first and second else first or second


def _gathered(predictions: Iterable[tuple[Batch, Floats]]) -> Iterator[Outcomes]:
    """In pieces large enough to be worth a merge."""
    waiting, cells = list[Outcomes](), 0
    for chunk, predicted in predictions:
        weight = chunk.weights()
        counts = ~np.isnan(chunk.y) & (weight > 0)
        waiting.append(Outcomes(predicted[counts], chunk.y[counts], weight[counts]))
        cells += waiting[-1].predicted.size
        if cells >= CELLS_PER_MEASURE:
            yield Outcomes(*map(np.concatenate, zip(*waiting, strict=True)))
            waiting, cells = [], 0
    if cells:
        yield Outcomes(*map(np.concatenate, zip(*waiting, strict=True)))


@np.errstate(over="ignore", invalid="ignore")  # a score too large for a float is reported as unknown
def _measure(model: Model, outcomes: Outcomes) -> ScoreSums:
    predicted, y, weight = outcomes
    pairs: list[tuple[Floats, np.ndarray]]
    if model.encoding.labels is None:
        losses, pairs = [(y - predicted) ** 2, np.abs(y - predicted)], [(predicted, y), (y, y)]
    elif predicted.ndim == 1:
        loss = loss_class(model.settings.loss)(len(y), model.settings.margin)
        right = (loss.positive_vote(predicted) > 0.5) == (y > 0)
        losses, pairs = [loss.of_predictions(predicted, y), right, (predicted - (y > 0)) ** 2], [(predicted, y > 0)]
    else:
        own, right = predicted[np.arange(len(y)), y.astype(int)], predicted.argmax(axis=1) == y
        losses = [-np.log(np.maximum(own, np.finfo(float).tiny)), right, (predicted**2).sum(axis=1) - 2 * own + 1]
        pairs = [(predicted.max(axis=1), right), *((column, y == at) for at, column in enumerate(predicted.T))]
    most = max(RANKED_BINS // len(pairs), FEWEST_RANKED_BINS)
    ranked = [RankedSums.of(value, [weight, weight * value, weight * outcome], most) for value, outcome in pairs]
    mean = float(y[0] + weight @ (y - y[0]) / weight.sum())  # exact for a constant
    spread = float(weight @ (y - mean) ** 2)
    return ScoreSums(len(y), float(weight.sum()), mean, spread, np.array(losses) @ weight, ranked)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def scores_of(model: Model, sums: ScoreSums, weight_column: str | None) -> Scores:
    """What `evaluate` writes. A figure that the rows do not define is NaN."""
    labels, scores = model.encoding.labels, dict[str, Any](rows=sums.rows)
    if weight_column:
        scores |= {"weight_column": weight_column, "total_weight": sums.weight}
    scores |= (_of_response if labels is None else _of_many if labels.many else _of_two)(model, sums)
    groups = sums.ranked[0].in_groups(CALIBRATION_GROUPS).T.tolist()
    scores["calibration"] = [
        {"predicted": predicted / rows, "observed": observed / rows, "rows": rows if weight_column else round(rows)}
        for rows, predicted, observed in groups
    ]
    return scores


def _of_response(_model: Model, sums: ScoreSums) -> Scores:
    (squared, absolute), (weights, totals, _) = sums.losses / sums.weight, sums.ranked[1].sums
    middle = int(np.searchsorted(np.cumsum(weights), sums.weight / 2))
    variance, median = sums.spread / sums.weight, totals[middle] / weights[middle]
    return {
        "rmse": math.sqrt(squared),
        "baseline_rmse": math.sqrt(variance),
        "mae": float(absolute),
        "baseline_mae": float(np.abs(totals - median * weights).sum() / sums.weight),
        "r2": float(1 - squared / variance) if variance else math.nan,
        "baseline_r2": 0.0,
    }


def _of_two(model: Model, sums: ScoreSums) -> Scores:
    loss = loss_class(model.settings.loss)(sums.rows, model.settings.margin)
    (mean_loss, accuracy, brier), name = (sums.losses / sums.weight).tolist(), loss.title.replace(" ", "_")
    rate, (auc, error) = min(float(sums.ranked[0].sums[2].sum()) / sums.weight, 1.0), _auc(sums.ranked[0])
    assert model.encoding.labels
    scores = {
        "positive": model.encoding.labels.positive,
        "base_rate": rate,
        name: mean_loss,
        f"baseline_{name}": loss.of_best_constant(sums.mean, sums.spread / sums.weight),
        "auc": auc,
        "baseline_auc": 0.5,
        "auc_error": error,
        "accuracy": accuracy,
        "baseline_accuracy": max(rate, 1 - rate),
    }
    return scores | {"brier": brier, "baseline_brier": rate * (1 - rate)} if loss.gives_probabilities else scores


def _of_many(model: Model, sums: ScoreSums) -> Scores:
    assert model.encoding.labels
    (log_loss, accuracy, brier), each = (sums.losses / sums.weight).tolist(), sums.ranked[1:]
    _, predicted, rates = np.array([own.sums.sum(axis=1) for own in each]).T / sums.weight
    aucs, errors = np.array(list(map(_auc, each))).T
    known = ~np.isnan(aucs)
    facts = zip(model.encoding.labels.classes, rates.tolist(), predicted.tolist(), aucs.tolist(), strict=True)
    return {
        "log_loss": log_loss,
        "baseline_log_loss": float(entr(rates).sum()),
        "auc": float(aucs[known].sum() / known.sum()),
        "baseline_auc": 0.5,
        "auc_error": float(errors[known].sum() / known.sum()),
        "accuracy": accuracy,
        "baseline_accuracy": float(rates.max()),
        "brier": brier,
        "baseline_brier": float(1 - rates @ rates),
        "classes": [dict(zip(("class", "base_rate", "predicted", "auc"), own, strict=True)) for own in facts],
    }


def _auc(ranked: RankedSums) -> tuple[float, float]:
    """A pair in one bin counts half. Unless its values are equal that may be wrong by half, which bounds the error."""
    positive, negative = ranked.sums[2], np.maximum(ranked.sums[0] - ranked.sums[2], 0)
    if not positive.any() or not negative.any():
        return math.nan, math.nan
    positive, negative = positive / positive.sum(), negative / negative.sum()
    auc = positive @ (np.cumsum(negative) - negative / 2)
    return min(float(auc), 1.0), float((positive * negative) @ (ranked.low < ranked.high) / 2)
