"""What a model loses without each column, measured on a sample of the rows. See docs/reference/intervals.md."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from slabagg.design.batch import Batch
from slabagg.design.sample import draw_sample
from slabagg.fitting.inference.leaks import find_leaks
from slabagg.fitting.inference.parameters import MOST_UNSHRUNK_LEVELS
from slabagg.fitting.inference.sampled_columns import SampledColumns
from slabagg.fitting.solver.likelihoods import GaussianLikelihood, ScoreLikelihood
from slabagg.fitting.solver.summary import FRAME_ROWS, SCORED_CELLS
from slabagg.fitting.training import Training
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.limits import TINY
from slabagg.settings import Settings
from slabagg.storage.details import Importance
from slabagg.tables.dataset import Dataset
from slabagg.tables.schema.columns import CategoryColumn

MOST_MEASURED_COLUMNS = 24
TWIN_CORRELATION = 0.95
FALSE_DISCOVERY_RATE = 0.05
DIRECTION_BINS = 32
LARGEST_REVERSAL = 0.15  # as a share of an effect's range: one that turns back by more has no direction


class _Ablation(NamedTuple):
    """The loss that is added when an effect is taken out of the scores."""

    batch: Batch
    likelihood: ScoreLikelihood
    scores: Floats  # (scores, rows)
    loss: float
    slopes: Floats  # minus the loss's gradient in the scores

    @classmethod
    def of(cls, batch: Batch, likelihood: ScoreLikelihood, coefficients: Floats) -> "_Ablation":
        scores = coefficients[:, :1] + batch.design.matmat(np.ascontiguousarray(coefficients[:, 1:]))
        if batch.offset is not None:
            scores += batch.offset
        loss, slopes, _ = likelihood.terms(batch, scores)
        return cls(batch, likelihood, scores, loss, slopes)

    def added_loss(self, effect: Floats) -> float:
        """Return the mean Bregman divergence of the loss between the scores, and the scores with a constant effect.

        That is the rise in the loss less its linear term, which sums to zero over all rows and on a sample is only
        noise. For the log loss it is the Kullback-Leibler divergence between the two predictions.
        """
        weights = self.batch.weights()
        mean = effect @ weights / weights.sum()
        # The best constant is near the line from the plain mean to the mean over the rows that are in doubt.
        doubt = np.abs(self.slopes).sum(axis=0) + TINY
        mean_in_doubt = effect @ doubt / doubt.sum()
        divergences = []
        for constant in (mean, mean / 2 + mean_in_doubt / 2, mean_in_doubt):
            change = constant[:, None] - effect
            loss, _, _ = self.likelihood.terms(self.batch, self.scores + change)
            divergences.append(loss - self.loss + np.vdot(self.slopes, change))
        return max(float(np.fmin.reduce(divergences)), 0.0) / weights.sum()


@np.errstate(all="ignore")  # a figure that overflows is stored as 0
def find_importance(dataset: Dataset, settings: Settings, training: Training, coefficients: Floats) -> list[Importance]:
    """Rank the columns whose effects vary most. `coefficients` is (scores, 1 + features), with any ramps last."""
    encoding = dataset.encoding
    summary = training.summary
    if not encoding.n_features:
        return []
    sources = encoding.sources
    if training.curves:
        sources = np.r_[sources, sources[training.curves.features]]
    likelihood = training.likelihood(settings)
    is_regression = likelihood.is_quadratic
    coefficients = _in_units_of(likelihood, settings, coefficients)
    spreads = np.bincount(sources, np.sum((coefficients[:, 1:] * summary.features.sd) ** 2, axis=0))
    chosen = _largest_spreads(np.nan_to_num(spreads))

    batch = _sample(training, len(chosen))
    columns = SampledColumns.of(batch.design, encoding, sources, coefficients[:, 1:], chosen)
    ablation = _Ablation.of(batch, likelihood, coefficients)
    row_weight = summary.features.weight / dataset.n_rows
    leaks = find_leaks(columns.ranks, batch, row_weight, training.n_scores, is_regression)
    groups = _twin_groups(columns, batch.weights() / row_weight, leaks)
    effects = [columns.effects[group].sum(axis=0) for group in groups]
    losses = np.nan_to_num([ablation.added_loss(effect) for effect in effects], posinf=0.0)

    # Twice the total added loss, over the dispersion, is a likelihood-ratio statistic.
    dispersion = 2 * ablation.loss / batch.weights().sum() if is_regression else 1.0
    statistics = 2 * summary.features.weight * losses / max(dispersion, TINY)
    sizes = np.minimum(np.diff(encoding.starts)[chosen], MOST_UNSHRUNK_LEVELS)
    freedoms = np.array([sizes[group[0]] for group in groups]) * max(training.n_scores - 1, 1)
    is_clear = _discoveries(chdtrc(freedoms, statistics), len(encoding.inputs) - len(chosen) + len(groups))

    if is_regression:
        losses *= 2  # from half the squared error of a standardized response
    found = []
    for at in np.argsort(-losses, kind="stable"):
        leader, *twins = groups[at]
        column = encoding.inputs[int(chosen[leader])]
        direction = 0
        if is_clear[at] and training.n_scores == 1 and columns.is_ordered[leader]:
            direction = _direction(effects[at][0], columns.ranks[leader], columns.gaps[leader], batch.weights())
        label = column.name
        if direction and isinstance(column, CategoryColumn):  # the direction is that of its second level
            label = column.feature_array[0].as_py()
        twin_names = [encoding.inputs[int(chosen[slot])].name for slot in twins]
        loss = float(losses[at])
        found.append(Importance(column.name, label, loss, direction, bool(is_clear[at]), leader in leaks, twin_names))
    return found


def _in_units_of(likelihood: ScoreLikelihood, settings: Settings, coefficients: Floats) -> Floats:
    """Return the coefficients of the scores that the likelihood takes."""
    if not isinstance(likelihood, GaussianLikelihood):
        return coefficients / settings.margin
    scaled = coefficients / likelihood.unit
    scaled[:, 0] -= likelihood.origin / likelihood.unit
    return scaled


def _largest_spreads(spreads: Floats) -> Ints:
    count = min(MOST_MEASURED_COLUMNS, len(spreads))
    largest = np.sort(np.argpartition(-spreads, count - 1)[:count])
    return largest[np.argsort(-spreads[largest], kind="stable")]


def _sample(training: Training, n_columns: int) -> Batch:
    """Return the first rows of the fit's sample. That of a wide design is too short, so one is drawn."""
    sample = training.summary.sample
    size = min(FRAME_ROWS, SCORED_CELLS // (n_columns * training.n_scores))
    if len(sample.keys) < size and not training.summary.is_whole:
        sample = draw_sample(training.rows, size, Batch.labelled)
    return sample.batch.cut(0, size)


def _twin_groups(columns: SampledColumns, copies: Floats, leaks: list[int]) -> list[list[int]]:
    """Give each column in turn, leaks first, its near twins: by their ranks, or for categories by their effects."""
    signals = np.where(columns.is_ordered[:, None], columns.ranks, np.nan_to_num(columns.effects[:, 0]))
    signals -= np.average(signals, axis=1, weights=copies)[:, None]
    signals /= np.maximum(np.ptp(signals, axis=1, keepdims=True), TINY)
    products = (signals * copies) @ signals.T
    # The added quarter keeps two rare features from being twins for sharing one row.
    norms = np.sqrt(products.diagonal() + 0.25)
    are_twins = np.abs(products) >= TWIN_CORRELATION * np.outer(norms, norms)
    groups = []
    left = leaks + [slot for slot in range(len(signals)) if slot not in leaks]
    while left:
        first, *others = left
        groups.append([first, *(slot for slot in others if are_twins[first, slot])])
        left = [slot for slot in others if not are_twins[first, slot]]
    return groups


def _discoveries(p_values: Floats, n_tests: int) -> Bools:
    """Return which p-values pass Benjamini and Hochberg's procedure, if those of any further tests are large."""
    ordered = np.sort(p_values)
    passing = ordered[ordered <= FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1) / n_tests]
    return p_values <= passing.max(initial=-1.0)


def _direction(effect: Floats, ranks: Ints, gaps: Bools, weights: Floats) -> int:
    """Return 1 if the effect rises with a column's value, -1 if it falls, and 0 if it does both or neither."""
    if gaps.all():
        return 0
    if gaps.any():
        squares_with_gaps = _sum_of_squares(effect, weights)
        effect = effect[~gaps]
        ranks = ranks[~gaps]
        weights = weights[~gaps]
        if _sum_of_squares(effect, weights) < squares_with_gaps / 4:  # the gaps are what matters
            return 0
    n_values = ranks.max() + 1
    bins = ranks * min(DIRECTION_BINS, n_values) // n_values
    means = np.bincount(bins, weights * effect) / np.bincount(bins, weights)
    largest_fall = np.max(np.maximum.accumulate(means) - means)
    largest_rise = np.max(means - np.minimum.accumulate(means))
    if largest_fall < LARGEST_REVERSAL * largest_rise:
        return 1
    if largest_rise < LARGEST_REVERSAL * largest_fall:
        return -1
    return 0


def _sum_of_squares(values: Floats, weights: Floats) -> float:
    return float(weights @ (values - np.average(values, weights=weights)) ** 2)
