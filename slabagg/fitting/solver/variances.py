"""A prior variance for each group of features, learned from the rows.

Within a kind, the groups' log variances are independent with density ∝ sech((log v - μ) / τ). A small τ is one common
variance, as in ridge regression, and τ = 2 is the horseshoe. μ and τ are integrated out on a grid. Each group's
likelihood of its variance, given the others', is read from the Gaussian posterior.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from slabagg.fitting.solver.units import PriorKind
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.limits import NEGLIGIBLE
from slabagg.numerics.mackay import next_variances

WIDTHS = (0.25, 0.5, 1.0, 2.0)  # τ, equally likely
CENTRE_WIDTH = 3.0  # that of μ's density, about the variance that gives the scores a variance of 1
CURVE_DISCOUNT = 5.0  # in log v: a ramp is expected to bend the line far less than the line rises
GRID_STEP = 0.5  # in log v
GRID_MARGINS = (10.0, 8.0)  # in log v: below the least variance that the rows resolve, and above the largest seen
SHARPEST = 30.0  # a group's likelihood is flattened to that of this many coefficients, which the grid resolves
LARGEST_MOVE = 2.0  # of a log variance in one update
FREE_UPDATES = 10  # after these, a damped group speeds up again only while it is far from its target
INTERCEPT_PRIOR = 25.0  # its variance, to which the scores' is added: the boundary may lie anywhere among the rows
MOST_EXACT_GROUPS = 4096  # more single features of one kind are interpolated from a table
TABLE_STEPS = np.array([[0.5], [0.1]])  # in the log of a feature's precision, and in asinh of its z


class _GroupLikelihoods(NamedTuple):
    """Each group as `size` coefficients of equal precision h. Exact for one, and in its slope at today's v for any.

    log L(v) = -size/2 log(1 + v h) + signal/2 v h / (1 + v h).
    """

    size: Floats
    precision: Floats
    signal: Floats  # Σ z²

    def log_values(self, variances: Floats) -> Floats:
        """Return log L, up to a constant for each group. `variances` is (groups or 1, points)."""
        ratios = self.precision[:, None] * variances
        return -(self.size[:, None] * np.log1p(ratios) + self.signal[:, None] / (1 + ratios)) / 2


class GroupVariances:
    """θ's first entry is the intercept, and then comes one for each entry of `group`; and so for each score."""

    def __init__(self, group: Ints, kind: Ints, mean_square: Floats, n_scores: int = 1) -> None:
        self._n_scores = n_scores
        self._free_share = 1 - 1 / n_scores if n_scores > 1 else 1.0  # the scores of many classes sum to zero
        self._group = group
        self._mean_square = mean_square
        self._sizes = np.bincount(group)
        self._kinds = np.zeros(len(self._sizes), np.int64)
        self._kinds[group] = kind
        self._centre = -math.log(mean_square.sum()) if mean_square.any() else 0.0
        self.values = np.full(len(self._sizes), math.exp(self._centre))
        self.log_occam = 0.0  # what integrating over the variances adds to the log evidence at their values
        self.restart()

    def restart(self) -> None:
        """Forget the damping."""
        self._rates = np.ones(len(self.values))
        self._moves = np.zeros(len(self.values))
        self._updates = 0

    def prior(self) -> Floats:
        """Return the variance of each entry of θ."""
        by_feature = self.values[self._group]
        return np.tile(np.r_[INTERCEPT_PRIOR + by_feature @ self._mean_square, by_feature], self._n_scores)

    def widen(self, variances: Floats) -> None:
        """Raise the variances to at least these, by feature."""
        np.maximum.at(self.values, self._group, variances)

    def update(self, mean: Floats, variances: Floats, dispersion: float, pooling: float = 0.0) -> float:
        """Move the variances, given the posterior under `prior()`. Returns the root mean square move of their logs.

        The single features' log variances go the share `pooling` of the way to one that they all have in common.
        """
        squares = mean.reshape(self._n_scores, -1)[:, 1:] ** 2 / dispersion
        likelihoods, freedom = self._likelihoods(squares, variances.reshape(self._n_scores, -1)[:, 1:])
        grid = self._grid(likelihoods, squares.max())
        targets = np.log(self.values)
        self.log_occam = 0.0
        for kind in np.unique(self._kinds[freedom > 0]):
            at = np.flatnonzero((self._kinds == kind) & (freedom > 0))
            of_kind = _GroupLikelihoods(*(field[at] for field in likelihoods))
            centre = self._centre - CURVE_DISCOUNT if kind == PriorKind.CURVE else self._centre
            if len(at) > MOST_EXACT_GROUPS and (self._sizes[at] == 1).all():
                targets[at], log_evidence = _interpolate_variances(of_kind, grid, centre)
            else:
                targets[at], log_evidence = _match_variances(of_kind, grid, centre, np.ones(len(at)))
            self.log_occam += log_evidence - float(of_kind.log_values(self.values[at, None]).sum())
        if pooling:
            pooled = np.isin(self._kinds, (PriorKind.NUMBER, PriorKind.INDICATOR)) & (freedom > 0)
            common = float(next_variances(self._by_group(squares)[pooled].sum(), freedom[pooled].sum()))
            targets[pooled] += pooling * (math.log(max(common, NEGLIGIBLE)) - targets[pooled])
        moves = self._damped(np.minimum(targets, -math.log(NEGLIGIBLE)) - np.log(self.values))
        self.values = self.values * np.exp(moves)
        return math.sqrt(freedom @ moves**2 / max(freedom.sum(), 1e-100))

    def _likelihoods(self, squares: Floats, variances: Floats) -> tuple[_GroupLikelihoods, Floats]:
        """Return each group's likelihood, by matching Σ γ, Σ γ² and Σ (1 - γ); and its freedom Σ γ."""
        undetermined = np.clip(variances / self.values[self._group], 1e-100, 1.0)
        gamma = np.where(self._mean_square > 0, np.maximum(1 - undetermined, 1e-14), 0.0)
        free = self._free_share * gamma
        freedom = self._by_group(free)
        squared = np.maximum(self._by_group(free * gamma), 1e-200)
        mixed = np.maximum(self._by_group(free * undetermined), 1e-200)
        size = SHARPEST / np.maximum(squared, SHARPEST) * freedom**2 / squared
        signal = self._by_group(squares) / self.values * size / mixed
        return _GroupLikelihoods(size, squared / mixed / self.values, signal), freedom

    def _by_group(self, values: Floats) -> Floats:
        return np.bincount(self._group, values.sum(axis=0)).astype(float)

    def _grid(self, likelihoods: _GroupLikelihoods, largest_square: float) -> Floats:
        """Return the values of log v on which to integrate."""
        resolved = -math.log(likelihoods.size @ likelihoods.precision + 1e-100)
        largest = math.log(max(self.values.max(), largest_square))
        below = min(resolved - self._centre, 0.0) - GRID_MARGINS[0]
        above = max(largest - self._centre, 0.0) + GRID_MARGINS[1]
        return self._centre + GRID_STEP * np.arange(math.floor(below / GRID_STEP), math.ceil(above / GRID_STEP))

    def _damped(self, moves: Floats) -> Floats:
        """Slow the groups that reverse: correlated ones each answer as if the others stood still, and overshoot."""
        moves = np.clip(moves, -LARGEST_MOVE, LARGEST_MOVE)
        recovers = (self._updates < FREE_UPDATES) | (np.abs(moves) == LARGEST_MOVE)
        factors = np.where(recovers, 1.2, 1.0)
        factors[moves * self._moves < 0] = 0.5
        self._rates = np.minimum(self._rates * factors, 1.0)
        self._moves = moves
        self._updates += 1
        return self._rates * moves


def _match_variances(groups: _GroupLikelihoods, grid: Floats, centre: float, copies: Floats) -> tuple[Floats, float]:
    """Return the log variance that gives each group its posterior mean under the mixture; and the log evidence."""
    variances = np.exp(grid)
    logs = groups.log_values(variances[None])
    peaks = logs.max(axis=1)
    likelihoods = np.exp(np.maximum(logs - peaks[:, None], -200))
    densities = np.concatenate([_sech((grid - grid[:, None]) / width) for width in WIDTHS])  # (τ and μ, log v)
    hyperprior = np.tile(_sech((grid - centre) / CENTRE_WIDTH), len(WIDTHS)) / len(WIDTHS)
    marginals = likelihoods @ densities.T
    log_weights = copies @ np.log(marginals) + np.log(hyperprior)
    log_evidence = logsumexp(log_weights)
    weights = np.exp(np.maximum(log_weights - log_evidence, -200))
    posterior = likelihoods * (weights / marginals @ densities)
    # A coefficient's mean goes as v / (1 + v h), so the v that matches it is the mean under these weights.
    posterior /= 1 + groups.precision[:, None] * variances
    return np.log(posterior @ variances / posterior.sum(axis=1)), float(log_evidence + copies @ peaks)


def _interpolate_variances(singles: _GroupLikelihoods, grid: Floats, centre: float) -> tuple[Floats, float]:
    """Do `_match_variances` for very many single coefficients, bilinearly from a table over precision and z."""
    size = singles.size.mean()  # 1, or nearly one less than the classes
    z = np.sqrt(singles.signal * size / singles.size)
    places = np.stack([np.log(singles.precision), np.arcsinh(z)]) / TABLE_STEPS
    corners = np.floor(places).astype(np.int64)
    across, up = places - corners
    first = corners[0].min()
    height = corners[1].max() + 2
    cells = (corners[0] - first) * height + corners[1] + np.array([[0], [1], [height], [height + 1]])
    shares = np.stack([(1 - across) * (1 - up), (1 - across) * up, across * (1 - up), across * up])
    copies = np.bincount(cells.ravel(), shares.ravel()).astype(float)

    used = np.flatnonzero(copies)
    log_precision, asinh_z = np.stack([used // height + first, used % height]) * TABLE_STEPS
    nodes = _GroupLikelihoods(np.full(len(used), size), np.exp(log_precision), np.sinh(asinh_z) ** 2)
    table = np.zeros(len(copies))
    table[used], log_evidence = _match_variances(nodes, grid, centre, copies[used])
    return (table[cells] * shares).sum(axis=0), log_evidence


def _sech(x: Floats) -> Floats:
    """Return sech(x), normalized along the last axis."""
    density = 1 / np.cosh(np.minimum(np.abs(x), 200))
    return density / density.sum(axis=-1, keepdims=True)
