"""Least squares, with Student's t on the residual degrees of freedom."""

import numpy as np
from scipy.linalg import solve_triangular

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.fitting.inference.estimate import Estimate
from slabagg.fitting.inference.gaussian import cross_products, precise_root, sandwich_root
from slabagg.fitting.inference.levels import LevelLikelihood
from slabagg.fitting.inference.parameters import Parameters
from slabagg.fitting.solver.summary import RowSummary
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.givens import gram_root, qr_root
from slabagg.numerics.limits import MOST_STEPS

LARGEST_VARIANCE_RATIO = 1e8  # in units of the noise's
LARGEST_INFLATION = 1e12  # of a standard error by collinearity: beyond it, wild rows' rounding swamps the others


def least_squares(rows: Rows, summary: RowSummary, parameters: Parameters, is_sampled: bool) -> Estimate:
    """Regress the response on the parameters' columns. Sampling weights get a sandwich covariance."""
    span = parameters.span
    width = parameters.width
    n_free = parameters.n_free
    origin, unit = _response_units(summary, parameters)

    def weighted(chunk: Batch) -> Floats:
        """Return the rows √w (z, y)."""
        A = np.column_stack([span.columns(chunk.X), chunk.y / unit - origin / unit])
        return A if chunk.weight is None else A * np.sqrt(chunk.weight)[:, None]

    data = precise_root(rows, weighted, checked=np.r_[:n_free, width])  # the levels' prior regularizes the rest
    freedom = summary.target.weight - n_free
    prior = np.zeros((width - n_free + 1, width + 1))
    if width > n_free:
        levels = qr_root(np.vstack([data, prior]))[n_free:, n_free:]
        variances = _level_variances(levels, parameters.level_counts, freedom)
        prior[:-1, n_free:-1] = np.diag(np.repeat(variances, parameters.level_counts) ** -0.5)

    triangle = qr_root(np.vstack([data, prior]))
    root = solve_triangular(triangle[:width, :width], np.eye(width), check_finite=False)
    theta = root @ triangle[:width, width]
    noise_sd = abs(triangle[width, width]) / freedom**0.5 if freedom > 0 else 1.0
    inflation = np.linalg.norm(data[:, :width], axis=0) * np.linalg.norm(root, axis=1)
    is_swamped = len(parameters.wild) > 0 and not inflation.max() < LARGEST_INFLATION

    def gradients(chunk: Batch) -> Floats:
        """Return the rows w e z, whitened. e² = r² + h σ², since a row of leverage h loses that share of its r²."""
        A = weighted(chunk)
        whitened = A[:, :-1] @ root
        leverages = np.sum(whitened**2, axis=1)
        squares = (A[:, -1] - A[:, :-1] @ theta) ** 2 + chunk.weights() * leverages * noise_sd**2
        return whitened * np.sqrt(squares)[:, None]

    if is_sampled:
        meat = gram_root(cross_products(rows, gradients)) @ triangle[:width, :width]
        spread = sandwich_root(root, [meat, noise_sd * prior[:, :width]])
    else:
        spread = noise_sd * root
    return Estimate(theta[None], spread[None], unit, origin, freedom, converged=not is_swamped)


def _response_units(summary: RowSummary, parameters: Parameters) -> tuple[float, float]:
    """Return the sample's median, or 0 without an intercept, and half the response's greatest distance from it."""
    y = parameters.sample.batch.y
    origin = float(np.sort(y)[len(y) // 2]) if parameters.span.intercept else 0.0
    least, greatest = summary.target.range()
    return origin, max(greatest.item() / 2 - origin / 2, origin / 2 - least.item() / 2) or 1.0


def _level_variances(triangle: Floats, counts: Ints, freedom: float) -> Floats:
    """Learn each column's τ² from the triangle of the levels and the response, with the rest regressed out."""
    Z = triangle[:, :-1]
    y = triangle[:, -1]

    def noise_variance(mean: Floats, prior: Floats) -> float:
        if freedom <= 0:
            return 1.0
        return max(float(np.sum((y - Z @ mean) ** 2) + mean @ (mean / prior)) / freedom, 1e-200)

    levels = LevelLikelihood(counts, Z.T @ Z, y @ Z)
    return levels.learn_variances(np.ones(len(counts)), LARGEST_VARIANCE_RATIO, MOST_STEPS, 1e-3, noise_variance)
