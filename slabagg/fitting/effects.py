"""The table of a model's curves."""

import numpy as np
import pyarrow as pa

from slabagg.experts.scales.ramps import Ramps
from slabagg.fitting.inference.curves import Curves
from slabagg.fitting.solver.learner import LearnedMode
from slabagg.storage.details import NORMAL_QUANTILE_975, with_classes
from slabagg.tables import arrow
from slabagg.tables.encoding import Encoding

POINTS_PER_PIECE = 3  # the band bends between knots, though the curve does not


def curves_table(encoding: Encoding, curves: Curves, mode: LearnedMode, unit: float) -> pa.Table:
    """What each column adds to the score, against its average over the rows, with the model's own 95% band."""
    found, units, K = mode.solution, mode.units, mode.objective.n_scores
    width, tables = len(found.theta) // K, []
    for k in range(K):
        for feature in np.unique(curves.features):
            own = np.flatnonzero(curves.features == feature)
            knots = np.r_[curves.low[own], curves.high[own[-1]]]
            x = np.interp(np.arange(len(own) * POINTS_PER_PIECE + 1) / POINTS_PER_PIECE, np.arange(len(knots)), knots)
            ramps = Ramps(np.zeros(len(own), np.int64), curves.low[own], curves.high[own]).values(x[:, None])
            at = np.r_[feature, encoding.n_features + own]
            rows, places = (np.c_[x, ramps] - units.centre[at]) / units.scale[at], k * width + 1 + at
            picks = np.zeros((len(at), len(found.theta)))
            picks[np.arange(len(at)), places] = 1.0
            covariance = found.dispersion * found.posterior.solve(picks)[:, places]
            effect = unit * rows @ found.theta[places]
            half = unit * NORMAL_QUANTILE_975 * np.sqrt(np.abs(np.einsum("ij,ij->i", rows @ covariance, rows)))
            names = [encoding.name_array[int(feature)].as_py()] * len(x)
            tables.append(
                arrow.table({"column": names, "x": x, "effect": effect, "low": effect - half, "high": effect + half})
            )
    return with_classes(pa.concat_tables(tables).combine_chunks(), encoding.labels)
