"""Least squares, with Student's t on the residual degrees of freedom."""

import numpy as np
from scipy.linalg import solve_triangular

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.fitting.inference.estimate import Estimate
from slabagg.fitting.inference.gaussian import RowSums
from slabagg.fitting.inference.levels import LevelLikelihood
from slabagg.fitting.inference.parameters import Parameters
from slabagg.fitting.solver.summary import ColumnMoments
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.givens import qr_root

LARGEST_VARIANCE_RATIO = 1e8  # in units of the noise's
MOST_VARIANCE_STEPS, VARIANCE_TOLERANCE = 100, 1e-4
LARGEST_INFLATION = 1e12  # of a standard error by collinearity: beyond it, wild rows' rounding swamps the others


def least_squares(rows: Rows, parameters: Parameters, target: ColumnMoments) -> Estimate:
    span, width = parameters.span, parameters.width
    y, (least, greatest) = parameters.sample.batch.y, target.range()
    origin = float(np.sort(y)[len(y) // 2]) if span.intercept else 0.0
    unit = max(greatest.item() / 2 - origin / 2, origin / 2 - least.item() / 2) or 1.0

    def terms(chunk: Batch) -> tuple[float, Floats, Floats]:
        A = np.column_stack([span.columns(chunk.X), chunk.y / unit - origin / unit])
        return 0.0, np.empty(0), A if chunk.weight is None else A * np.sqrt(chunk.weight)[:, None]

    data = RowSums(rows, np.r_[: parameters.n_free, width]).sum(terms).root
    free, freedom = parameters.n_free, target.weight - parameters.n_free
    prior = np.zeros((width - free + 1, width + 1))
    if width > free:
        variances = _level_variances(qr_root(np.vstack([data, prior]))[free:, free:], parameters.level_counts, freedom)
        prior[:-1, free:-1] = np.diag(np.repeat(variances, parameters.level_counts) ** -0.5)
    R = qr_root(np.vstack([data, prior]))
    root = solve_triangular(R[:width, :width], np.eye(width), check_finite=False)
    theta, noise = root @ R[:width, width], abs(R[width, width]) / freedom**0.5 if freedom > 0 else 1.0
    inflation = np.linalg.norm(data[:, :width], axis=0) * np.linalg.norm(root, axis=1)
    swamped = len(parameters.wild) > 0 and not inflation.max() < LARGEST_INFLATION
    return Estimate(theta, noise * root, unit, origin, freedom, converged=not swamped)


def _level_variances(root: Floats, counts: Ints, freedom: float) -> Floats:
    """From the triangle of the levels and the response, once the other columns are regressed out."""
    Z, y = root[:, :-1], root[:, -1]

    def noise(mean: Floats, prior: Floats) -> float:
        return max(float(np.sum((y - Z @ mean) ** 2) + mean @ (mean / prior)) / freedom, 1e-200) if freedom > 0 else 1.0

    effort = MOST_VARIANCE_STEPS, VARIANCE_TOLERANCE
    return LevelLikelihood(counts, Z.T @ Z, y @ Z).learn_variances(
        np.ones(len(counts)), LARGEST_VARIANCE_RATIO, *effort, noise
    )
