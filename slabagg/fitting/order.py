"""Whether the rows drift in file order. It brings a notice, and changes no model.

Each row pulls on the mode's intercept and slopes by its gradient g. If the order means nothing, the pulls in a stretch
of rows are independent. So this is a score test, of whether each stretch has coefficients of its own.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from slabagg.design.batch import Batch
from slabagg.design.rows import CELLS_PER_TASK, Rows, consecutive_runs
from slabagg.design.standardization import LARGE_ENTRY
from slabagg.fitting.solver.learner import LearnedMode, scores_with_offset
from slabagg.fitting.solver.likelihoods import ScoreLikelihood
from slabagg.models.affine import LinearScore
from slabagg.numerics.arrays import Floats
from slabagg.numerics.threads import threaded_map

TESTED_ROWS = 8192  # about, evenly spaced
TESTED_PARAMETERS = 20
TESTED_STRETCHES = 10
FALSE_ALARMS = 1e-4  # the level of each of the two tests
DRIFTING = (
    "The rows drift in file order: the model's errors differ between stretches of the file by more than chance. Its "
    "intervals and any estimate for new rows assume that they do not. If the order is time, score the model on later "
    "rows, or use run, which follows a drift."
)


def drift_notices(rows: Rows, mode: LearnedMode) -> list[str]:
    """Test the level alone, and then the level with the slopes. Rows that are sorted by their label show no order."""
    pulls, y = _sampled_pulls(rows, mode)
    if len(y) < TESTED_STRETCHES**2 or _is_sorted(y, mode.objective.likelihood):
        return []
    p_value = min(_p_value(pulls[:, :, 0]), _p_value(pulls.reshape(len(y), -1)))
    return [DRIFTING] if p_value < FALSE_ALARMS else []


class _Probe(NamedTuple):
    """What a worker needs of the mode to find a row's pulls."""

    likelihood: ScoreLikelihood
    score: LinearScore
    picks: Floats  # (tested features, features): each row has one entry, 1 / scale
    shifts: Floats  # (tested features,): centre / scale

    @classmethod
    def of(cls, mode: LearnedMode) -> "_Probe":
        """Pick the features that are nonzero most often, and among those the strongest."""
        units = mode.units
        score = mode.linear_score()
        strength = np.abs(score.theta[:, 1:]).sum(axis=0)
        count = max(TESTED_PARAMETERS // len(score.theta) - 1, 0)
        commonness = np.where(units.mean_square > 0, units.share, 0.0)
        common = np.flatnonzero(commonness >= np.sort(commonness)[-min(max(count, 1), len(commonness))])
        tested = common[np.lexsort((-strength[common], -commonness[common]))][:count]
        picks = np.zeros((len(tested), len(units.scale)))
        picks[np.arange(len(tested)), tested] = 1 / units.scale[tested]
        return cls(mode.objective.likelihood, score, picks, picks @ units.centre)

    @np.errstate(over="ignore", invalid="ignore")
    def pulls(self, batch: Batch) -> Floats:
        """Return (rows, scores, 1 + tested features)."""
        slopes = self.likelihood.terms(batch, scores_with_offset(self.score, batch))[1]
        entries = np.nan_to_num(batch.design.matmat(self.picks).T - self.shifts)
        entries = np.clip(entries, -LARGE_ENTRY, LARGE_ENTRY)
        return slopes.T[:, :, None] * np.column_stack([np.ones(len(entries)), entries])[:, None, :]


def _sampled_pulls(rows: Rows, mode: LearnedMode) -> tuple[Floats, Floats]:
    """Return the pulls and the labels of evenly spaced rows, in file order."""
    # One part for each stretch is enough, so a large table is not read again in full.
    parts = np.unique(np.linspace(0, rows.n_parts - 1, TESTED_STRETCHES).round().astype(int)).tolist()
    # An odd stride takes both rows of the pairs that grouped outcomes come in.
    stride = (rows.n_rows * len(parts) // rows.n_parts // TESTED_ROWS) | 1
    return _joined(rows.mapper.map(partial(_measure_part, rows, parts, stride, _Probe.of(mode)), len(parts)))


def _measure_part(rows: Rows, parts: list[int], stride: int, probe: _Probe, index: int) -> tuple[Floats, Floats]:
    def measure(chunks: list[Batch]) -> tuple[Floats, Floats]:
        spaced = [chunk.take(slice(-chunk.positions[0] % stride, None, stride)) for chunk in chunks]
        batch = Batch.stacked(spaced).labelled()
        return probe.pulls(batch), batch.y

    runs = consecutive_runs(rows.part(parts[index]), stride * CELLS_PER_TASK)
    return _joined(threaded_map(measure, runs))


def _joined(measured: Iterable[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    pulls, labels = zip(*measured, strict=True)
    return np.concatenate(pulls), np.concatenate(labels)


def _is_sorted(y: Floats, likelihood: ScoreLikelihood) -> bool:
    steps = np.diff(y)
    if likelihood.is_quadratic:
        return bool(np.all(steps >= 0) or np.all(steps <= 0))
    return int(np.count_nonzero(steps)) < len(np.unique(y))  # each class is one run


def _p_value(pulls: Floats) -> float:
    """Return the chance of stretches this unlike, if the pulls (rows, parameters) were in random order.

    The statistic is Σ |sum of a stretch's whitened pulls|². Its variance is estimated from the pairs of rows within
    each stretch, so it needs neither a right model nor equal variances. The tail is Satterthwaite's scaled χ².
    """
    pulls = pulls / (np.abs(pulls).max() or 1.0)
    pulls -= pulls.mean(axis=0)
    variances, axes = np.linalg.eigh(pulls.T @ pulls)
    varies = variances > 1e-10 * variances[-1]
    white = pulls @ (axes[:, varies] / np.sqrt(variances[varies]))
    stretches = np.array_split(white, TESTED_STRETCHES)
    statistic = sum(np.sum(stretch.sum(axis=0) ** 2) for stretch in stretches)
    mean = varies.sum() * (1 - 1 / TESTED_STRETCHES)
    # 2 Σ (gᵢ·gⱼ)² over the pairs i ≠ j of each stretch.
    all_pairs = sum(np.sum((stretch.T @ stretch) ** 2) for stretch in stretches)
    variance = 2 * (all_pairs - np.sum(np.sum(white**2, axis=1) ** 2))
    if not mean:
        return 1.0
    # A few rows with large pulls leave few pairs to estimate the variance from, so it is at least a Gaussian's.
    variance = max(variance, 2 * mean / TESTED_STRETCHES)
    return float(chdtrc(2 * mean**2 / variance, 2 * mean * statistic / variance))
