"""The table of a model's curves."""

import numpy as np
import pyarrow as pa

from slabagg.design.curves import Curves
from slabagg.fitting.solver.learner import LearnedMode
from slabagg.numerics.arrays import Floats
from slabagg.storage.details import NORMAL_QUANTILE_975, with_classes
from slabagg.tables import arrow
from slabagg.tables.encoding import Encoding

POINTS_PER_PIECE = 3  # the band bends between knots, though the curve does not


def curves_table(encoding: Encoding, curves: Curves, mode: LearnedMode, unit: float) -> pa.Table:
    """Return what each column adds to the score, against its average over the rows, with the model's 95% band."""
    tables = []
    for k in range(mode.objective.n_scores):
        for feature in np.unique(curves.features).tolist():
            x, effect, sd = _curve(curves, mode, k, feature)
            columns = {
                "column": [encoding.name_array[feature].as_py()] * len(x),
                "x": x + encoding.shifts[feature],
                "effect": unit * effect,
                "low": unit * (effect - NORMAL_QUANTILE_975 * sd),
                "high": unit * (effect + NORMAL_QUANTILE_975 * sd),
            }
            tables.append(arrow.table(columns))
    return with_classes(pa.concat_tables(tables).combine_chunks(), encoding.labels)


def _curve(curves: Curves, mode: LearnedMode, k: int, feature: int) -> tuple[Floats, Floats, Floats]:
    """Return points along one feature, and the mean and standard deviation there of its part of score k."""
    ramps = np.flatnonzero(curves.features == feature)
    knots = np.r_[curves.low[ramps], curves.high[ramps[-1]]]
    x = np.interp(np.arange(len(ramps) * POINTS_PER_PIECE + 1) / POINTS_PER_PIECE, np.arange(len(knots)), knots)
    ramp_values = Curves(curves.features[ramps], curves.low[ramps], curves.high[ramps]).values(x[:, None])

    width = len(mode.units.centre)
    features = np.r_[feature, width - len(curves.features) + ramps]
    rows = (np.c_[x, ramp_values] - mode.units.centre[features]) / mode.units.scale[features]
    entries = k * (1 + width) + 1 + features
    solution = mode.solution
    picks = np.zeros((len(entries), len(solution.theta)))
    picks[np.arange(len(entries)), entries] = 1.0
    covariance = solution.dispersion * solution.posterior.solve(picks)[:, entries]
    return x, rows @ solution.theta[entries], np.sqrt(np.abs(np.einsum("ij,ij->i", rows @ covariance, rows)))
