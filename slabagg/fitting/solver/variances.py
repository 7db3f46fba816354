"""A prior variance for each group of features, learned from the rows.

Within a kind, the groups' log variances are independent with density ∝ sech((log v - μ) / τ). A small τ is one common
variance, as in ridge regression, and τ = 2 is the horseshoe. μ and τ are integrated out on a grid. Each group's
likelihood of its own variance, given the others', is read from the Gaussian posterior.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from slabagg.fitting.solver.units import PriorKind
from slabagg.numerics.arrays import Floats, Ints

WIDTHS = (0.25, 0.5, 1.0, 2.0)  # τ, equally likely
CENTRE_WIDTH = 3.0  # that of μ's own density, about the variance that gives the scores a variance of 1
CURVE_DISCOUNT = 5.0  # in log v: a ramp is expected to bend the line far less than the line rises
GRID_STEP, GRID_BELOW, GRID_ABOVE = 0.5, 10.0, 8.0  # in log v
SHARPEST = 30.0  # a group's likelihood is flattened to that of this many coefficients, which the grid resolves
LARGEST_MOVE = 2.0  # of a log variance in one update
FREE_UPDATES = 10  # after these, a damped group speeds up again only while it is far from its target
LARGEST_VARIANCE = 1e100
INTERCEPT_PRIOR = (
    25.0  # its variance, to which the scores' is added, since the boundary may lie anywhere among the rows
)
MOST_EXACT_GROUPS = 4096  # more single features of one kind are interpolated
PRECISION_STEP, SIGNAL_STEP = 0.5, 0.1  # of that table: in the log of a feature's precision, and in asinh of its z


class _GroupLikelihoods(NamedTuple):
    """Each group as `size` coefficients of equal precision h. Exact for one, and in its slope at `current` for any.

    log L(v) = -size/2 log(1 + v h) + signal/2 v h / (1 + v h).
    """

    size: Floats
    precision: Floats
    signal: Floats  # Σ z²

    def log_values(self, variances: Floats) -> Floats:
        """Up to a constant for each group. `variances` is (groups or 1, points)."""
        ratios = self.precision[:, None] * variances
        return -(self.size[:, None] * np.log1p(ratios) + self.signal[:, None] / (1 + ratios)) / 2


class GroupVariances:
    """θ's first entry is the intercept, and then comes one for each entry of `group`; and so for each score."""

    def __init__(self, group: Ints, kind: Ints, mean_square: Floats, n_scores: int = 1) -> None:
        self._n_scores = n_scores
        self.free_share = 1 - 1 / n_scores or 1.0  # the scores of many classes sum to zero
        self._group, self._mean_square = group, mean_square
        self._sizes = np.bincount(group)
        self._kinds = np.zeros(len(self._sizes), np.int64)
        self._kinds[group] = kind
        self._centre = -math.log(mean_square.sum() or 1.0)
        self.values = np.full(len(self._sizes), math.exp(self._centre))
        self.log_occam = 0.0  # what integrating over the variances adds to the log evidence at their values
        self.restart()

    def restart(self) -> None:
        self._rates, self._moves = np.ones(len(self.values)), np.zeros(len(self.values))
        self._updates = 0

    def prior(self) -> Floats:
        own = self.values[self._group]
        return np.tile(np.r_[INTERCEPT_PRIOR + own @ self._mean_square, own], self._n_scores)

    def widen(self, variances: Floats) -> None:
        """To at least these, by feature."""
        np.maximum.at(self.values, self._group, variances)

    def update(self, mean: Floats, variances: Floats, dispersion: float) -> float:
        """From the posterior under `prior()`. Returns the change in the log variances, as a root mean square."""
        mean, variances = (own.reshape(self._n_scores, -1)[:, 1:] for own in (mean, variances))
        likelihoods, freedom = self._likelihoods(mean, variances, dispersion)
        top = max(self._centre, math.log(max(self.values.max(), (mean**2).max() / dispersion))) + GRID_ABOVE
        bottom = min(self._centre, -math.log(likelihoods.size @ likelihoods.precision + 1e-100)) - GRID_BELOW
        grid = self._centre + GRID_STEP * np.arange(
            math.floor((bottom - self._centre) / GRID_STEP), math.ceil((top - self._centre) / GRID_STEP)
        )
        targets, self.log_occam = np.log(self.values), 0.0
        for kind in np.unique(self._kinds[freedom > 0]):
            at = np.flatnonzero((self._kinds == kind) & (freedom > 0))
            own = _GroupLikelihoods(*(field[at] for field in likelihoods))
            single = len(at) > MOST_EXACT_GROUPS and (self._sizes[at] == 1).all()
            targets[at], evidence = (_interpolated if single else _matched)(
                own, grid, self._centre - CURVE_DISCOUNT * (kind == PriorKind.CURVE)
            )
            self.log_occam += evidence - float(own.log_values(self.values[at, None]).sum())
        moves = np.clip(
            np.minimum(targets, math.log(LARGEST_VARIANCE)) - np.log(self.values), -LARGEST_MOVE, LARGEST_MOVE
        )
        # Correlated groups, which each answer as if the others stood still, overshoot together.
        recovers = (self._updates < FREE_UPDATES) | (np.abs(moves) == LARGEST_MOVE)
        self._rates = np.minimum(self._rates * np.where(moves * self._moves < 0, 0.5, 1 + 0.2 * recovers), 1.0)
        self._updates += 1
        self._moves = moves
        self.values = self.values * np.exp(self._rates * moves)
        return math.sqrt(freedom @ (self._rates * moves) ** 2 / max(freedom.sum(), 1e-100))

    def _likelihoods(self, mean: Floats, variances: Floats, dispersion: float) -> tuple[_GroupLikelihoods, Floats]:
        """With MacKay's γ = 1 - posterior variance / prior variance, summed over each group."""
        left = np.clip(variances / self.values[self._group], 1e-100, 1.0)
        gamma = np.where(self._mean_square > 0, np.maximum(1 - left, 1e-14), 0.0)
        free = self.free_share * gamma
        freedom, squares, rest, size = (
            np.bincount(self._group, own.sum(axis=0)).astype(float)
            for own in (free, free * gamma, free * left, mean**2 / dispersion)
        )
        squares, rest = np.maximum(squares, 1e-200), np.maximum(rest, 1e-200)
        flattening = SHARPEST / np.maximum(squares, SHARPEST)
        signal = size / self.values * freedom**2 / squares / rest
        return _GroupLikelihoods(
            flattening * freedom**2 / squares, squares / rest / self.values, flattening * signal
        ), freedom


def _matched(
    groups: _GroupLikelihoods, grid: Floats, centre: float, copies: Floats | None = None
) -> tuple[Floats, float]:
    """The log variance that gives each group its posterior mean under the mixture; and the log evidence."""
    copies = np.ones(len(groups.size)) if copies is None else copies
    variances = np.exp(grid)
    logs = groups.log_values(variances[None])
    peaks = logs.max(axis=1)
    likelihoods = np.exp(np.maximum(logs - peaks[:, None], -200))
    densities = np.concatenate([_sech((grid - grid[:, None]) / width) for width in WIDTHS])  # (τ and μ, log v)
    marginals = likelihoods @ densities.T
    log_weights = copies @ np.log(marginals) + np.log(
        np.tile(_sech((grid - centre) / CENTRE_WIDTH), len(WIDTHS)) / len(WIDTHS)
    )
    evidence = logsumexp(log_weights)
    posterior = likelihoods * (np.exp(np.maximum(log_weights - evidence, -200)) / marginals @ densities)
    posterior /= 1 + groups.precision[:, None] * variances
    return np.log(posterior @ variances / posterior.sum(axis=1)), float(evidence + copies @ peaks)


def _interpolated(singles: _GroupLikelihoods, grid: Floats, centre: float) -> tuple[Floats, float]:
    """`_matched` for very many single coefficients, bilinearly from a table over their precision and their z."""
    size = singles.size.mean()  # 1, or nearly one less than the classes
    z = np.sqrt(singles.signal * size / singles.size)
    places = np.stack([np.log(singles.precision) / PRECISION_STEP, np.arcsinh(z) / SIGNAL_STEP])
    corners = np.floor(places).astype(np.int64)
    (across, up), first = places - corners, corners[0].min()
    height = corners[1].max() + 2
    cells = (corners[0] - first) * height + corners[1] + np.array([[0], [1], [height], [height + 1]])
    shares = np.stack([(1 - across) * (1 - up), (1 - across) * up, across * (1 - up), across * up])
    copies = np.bincount(cells.ravel(), shares.ravel()).astype(float)
    used = np.flatnonzero(copies)
    nodes = (
        np.full(len(used), size),
        np.exp((used // height + first) * PRECISION_STEP),
        np.sinh(used % height * SIGNAL_STEP) ** 2,
    )
    table = np.zeros(len(copies))
    table[used], evidence = _matched(_GroupLikelihoods(*nodes), grid, centre, copies[used])
    return (table[cells] * shares).sum(axis=0), evidence


def _sech(x: Floats) -> Floats:
    """Normalized along the last axis."""
    density = 1 / np.cosh(np.minimum(np.abs(x), 200))
    return density / density.sum(axis=-1, keepdims=True)
