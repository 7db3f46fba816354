"""What a model loses without each column, measured on a sample of the rows. docs/intervals.md defines each finding."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from slabagg.design.batch import Batch
from slabagg.design.sample import draw_sample
from slabagg.fitting.inference.parameters import MOST_UNSHRUNK_LEVELS
from slabagg.fitting.inference.sampled_columns import SampledColumns
from slabagg.fitting.inference.training import Training
from slabagg.fitting.solver.likelihoods import ScoreLikelihood
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.settings import Settings
from slabagg.storage.details import Importance
from slabagg.tables.dataset import Dataset

MOST_MEASURED_COLUMNS = 32
MEASURED_ROWS = 3000
MEASURED_CELLS = 2**19  # rows × columns × scores
TWIN_CORRELATION = 0.95
FALSE_DISCOVERY_RATE = 0.05
DIRECTION_BINS = 32
LARGEST_REVERSAL = 0.15  # as a share of an effect's range: one that turns back by more has no direction
LEAK_SHARE_OF_CLASSES = 0.05  # of the label's variance, that a leak leaves unexplained
LEAK_SHARE_OF_RESPONSE = 0.01  # lower, since honest measurements of a number often explain 95% of it


class _Ablation(NamedTuple):
    """The loss that is added when an effect is taken out of the scores."""

    batch: Batch
    likelihood: ScoreLikelihood | None  # None for the squared loss
    scores: Floats  # (scores, rows)
    loss: float
    slopes: Floats  # minus the loss's gradient in the scores

    def added_loss(self, effect: Floats) -> float:
        """Return the mean Bregman divergence of the loss between the scores, and the scores with a constant effect.

        That is the rise in the loss less its linear term, which sums to zero over all rows and on a sample is only
        noise. For the log loss it is the Kullback-Leibler divergence between the two predictions.
        """
        weights = self.batch.weights()
        mean = effect @ weights / weights.sum()
        if self.likelihood is None:
            return float(np.average((effect[0] - mean) ** 2, weights=weights))
        # The best constant is near the line from the plain mean to the mean over the rows that are in doubt.
        doubt = np.abs(self.slopes).sum(axis=0) + 1e-300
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
    is_regression = settings.loss == "squared"
    coefficients = coefficients / ((summary.target.sd.item() or 1.0) if is_regression else settings.margin)
    spreads = np.bincount(sources, np.sum((coefficients[:, 1:] * summary.features.sd) ** 2, axis=0))
    chosen = _largest_spreads(np.nan_to_num(spreads))

    batch = _sample(training, len(chosen))
    columns = SampledColumns.of(batch.design, encoding, sources, coefficients[:, 1:], chosen)
    ablation = _ablation(batch, settings, training, coefficients)
    groups = _twin_groups(columns)
    effects = [columns.effects[group].sum(axis=0) for group in groups]
    losses = np.nan_to_num([ablation.added_loss(effect) for effect in effects], posinf=0.0)

    # Twice the total added loss, over the dispersion, is a likelihood-ratio statistic.
    dispersion = 2 * ablation.loss / batch.weights().sum() if is_regression else 1.0
    statistics = 2 * summary.features.weight * losses / max(dispersion, 1e-300)
    sizes = np.minimum(np.diff(encoding.starts)[chosen], MOST_UNSHRUNK_LEVELS)
    freedoms = np.array([sizes[group[0]] for group in groups]) * max(training.n_scores - 1, 1)
    is_clear = _discoveries(chdtrc(freedoms, statistics), len(encoding.inputs) - len(chosen) + len(groups))

    leak_share = LEAK_SHARE_OF_RESPONSE if is_regression else LEAK_SHARE_OF_CLASSES
    labels = _label_matrix(batch, training)
    row_weight = summary.features.weight / dataset.n_rows
    found = []
    for at in np.argsort(-losses, kind="stable"):
        group = groups[at]
        is_leak = False
        direction = 0
        if is_clear[at]:
            shares = [_unexplained(columns.ranks[slot], labels, batch.weights(), row_weight) for slot in group]
            is_leak = min(shares) <= leak_share
            if is_leak:
                group.insert(0, group.pop(int(np.argmin(shares))))
            if training.n_scores == 1 and columns.is_ordered[group[0]]:
                direction = _direction(effects[at][0], columns.ranks[group[0]], columns.gaps[group[0]], batch.weights())
        name, *twins = (encoding.inputs[chosen[slot]].name for slot in group)
        # The direction of a category is that of its second level, which its feature's name has.
        label = encoding.inputs[chosen[group[0]]].feature_array[0].as_py() if direction else name
        found.append(Importance(name, label, float(losses[at]), direction, bool(is_clear[at]), is_leak, twins))
    return found


def _largest_spreads(spreads: Floats) -> Ints:
    count = min(MOST_MEASURED_COLUMNS, len(spreads))
    largest = np.sort(np.argpartition(-spreads, count - 1)[:count])
    return largest[np.argsort(-spreads[largest], kind="stable")]


def _sample(training: Training, n_columns: int) -> Batch:
    """Return the first rows of the fit's sample. That of a wide design is too short, so one is drawn."""
    sample = training.summary.sample
    size = min(MEASURED_ROWS, MEASURED_CELLS // (n_columns * training.n_scores))
    if len(sample.keys) < size and not training.summary.is_whole:
        sample = draw_sample(training.rows, size, Batch.labelled)
    return sample.batch.cut(0, size)


def _ablation(batch: Batch, settings: Settings, training: Training, coefficients: Floats) -> _Ablation:
    scores = coefficients[:, :1] + batch.design.matmat(np.ascontiguousarray(coefficients[:, 1:]))
    if settings.loss == "squared":
        residuals = batch.y / (training.summary.target.sd.item() or 1.0) - scores
        return _Ablation(batch, None, scores, float(batch.weights() @ residuals[0] ** 2), residuals)
    if batch.offset is not None:
        scores += batch.offset
    likelihood = training.likelihood(settings)
    loss, slopes, _ = likelihood.terms(batch, scores)
    return _Ablation(batch, likelihood, scores, loss, slopes)


def _twin_groups(columns: SampledColumns) -> list[list[int]]:
    """Give each column in turn the later ones that are nearly the same: by ranks, or for a category by its effect."""
    signals = np.where(columns.is_ordered[:, None], columns.ranks, np.nan_to_num(columns.effects[:, 0]))
    signals -= signals.mean(axis=1, keepdims=True)
    signals /= np.maximum(np.ptp(signals, axis=1, keepdims=True), 1e-300)
    products = signals @ signals.T
    # The added quarter keeps two rare features from being twins for sharing one row.
    norms = np.sqrt(products.diagonal() + 0.25)
    are_twins = np.abs(products) >= TWIN_CORRELATION * np.outer(norms, norms)
    groups = []
    left = list(range(len(signals)))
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
    present = ~gaps
    if not present.any() or np.var(effect[present]) * present.mean() < np.var(effect) / 4:  # the gaps are what matters
        return 0
    bins = np.unique(ranks[present] * DIRECTION_BINS // (ranks[present].max() + 1), return_inverse=True)[1]
    means = np.bincount(bins, (weights * effect)[present]) / np.bincount(bins, weights[present])
    largest_fall = np.max(np.maximum.accumulate(means) - means)
    largest_rise = np.max(means - np.minimum.accumulate(means))
    if largest_fall < LARGEST_REVERSAL * largest_rise:
        return 1
    if largest_rise < LARGEST_REVERSAL * largest_fall:
        return -1
    return 0


def _label_matrix(batch: Batch, training: Training) -> Floats:
    """Return the label as a row, or a row of indicators for each of many classes, centred and of moderate size."""
    labels = batch.y[None] / (np.abs(batch.y).max() or 1.0)
    if training.n_scores > 1:
        labels = (batch.y == np.arange(training.n_scores)[:, None]).astype(float)
    return labels - np.average(labels, axis=1, weights=batch.weights())[:, None]


def _unexplained(ranks: Ints, labels: Floats, weights: Floats, row_weight: float) -> float:
    """Return the share of the labels' variance that one column leaves, whatever the shape of their relation.

    It is von Neumann's ratio: half the squared differences between the labels of neighbouring values, plus the variance
    among rows of one value. It is about 1 for noise, and small only if many rows agree.
    """
    totals = np.bincount(ranks, weights)
    means = np.array([np.bincount(ranks, weights * label) for label in labels]) / totals
    whole = np.sum(labels**2 @ weights)
    within = whole - np.sum(means**2 @ totals)
    between = row_weight * np.sum(np.diff(means, axis=1) ** 2) / 2
    return float((within + between) / whole) if whole > 0 else 1.0
