"""A lower bound on the least loss of any θ on the rows so far, kept up at O(d) a row. See docs/proofs/default-bound.md.

Each new row gets the multiplier a = σ(-y ⟨u, θ⟩), which adds φ(a) to the value and a y u to the residual g. Whenever
the reserve can remove g, the value less the cost of that is a bound. It is one for any θ, so θ is free to be steered:
toward the best θ, which keeps the bound tight, and against g, which keeps g within the reserve's reach.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from slabagg.design.batch import Batch
from slabagg.numerics.arrays import Floats, State, keyed, nest, unkeyed, unnest
from slabagg.numerics.compiled import compiled
from slabagg.numerics.givens import plain
from slabagg.numerics.triangular import dot, matvec, vecmat
from slabagg.online.engine.reserve import Reserve

LONGEST_ROW_MOVE = 0.25  # of δ: a row that would move it further, as one of a rare level does, gets the multiplier 0
STEERING_GAIN = 0.5  # θ removes g over about twice as many rows as the reserve has
RESERVE_KEYS = (
    "intercept",
    "centre",
    "factors",
    "whitener",
    "inverse_gram",
    "sketch",
    "value_slopes",
    "theta",
    "typical_length",
    "n_rows",
    "is_logistic",
)
RUNNING_KEYS = ("value", "n_rows", "residual", "pending", "theta", "mean_theta", "scaled_theta")


class RunningSums(NamedTuple):
    """All change in place. Vectors are (D,)."""

    value: Floats  # (1,): Σ φ(a)
    n_rows: Floats  # (1,): those after the reserve
    residual: Floats  # Σ a y u, up to the last evaluation
    pending: Floats  # Σ a y z since then
    theta: Floats  # for u
    mean_theta: Floats  # over all rows so far
    scaled_theta: Floats  # the same θ, for z


class RunningBound:
    def __init__(self, reserve: Reserve, sums: RunningSums) -> None:
        self.reserve = reserve
        self.sums = sums

    @classmethod
    def starting_from(cls, reserve: Reserve, value: float, residual: Floats) -> "RunningBound":
        sums = RunningSums(
            value=np.array([value]),
            n_rows=np.zeros(1),
            residual=residual.copy(),
            pending=np.zeros(len(residual)),
            theta=reserve.theta.copy(),
            mean_theta=reserve.theta.copy(),
            scaled_theta=reserve.theta @ reserve.whitener,
        )
        return cls(reserve, sums)

    def evaluate(self) -> float:
        """Return the bound as of the last evaluation, or 0 if the residual is out of reach."""
        return _bound(self.reserve, self.sums, self.reserve.inverse_gram @ self.sums.residual)

    def extend(self, X: Floats, y: Floats) -> Floats:
        """Take in labelled rows. Return a bound for each: on the rows up to it if one is evaluated there, else 0."""
        bounds = np.zeros(len(y))
        z, delta = np.empty((2, 1 + X.shape[1]))
        _extend(self.reserve, self.sums, plain(X), plain(y), bounds, z, delta, np.empty(len(self.reserve.sketch)))
        return bounds

    def multipliers(self, chunk: Batch) -> Floats:
        """Return the multipliers of labelled rows under the present estimate of the best θ."""
        reserve = self.reserve
        newton_step = self.sums.residual * reserve.n_rows / (reserve.n_rows + self.sums.n_rows[0])
        theta = (self.sums.mean_theta + newton_step) @ reserve.whitener
        slopes = theta[1:] * reserve.factors
        scores = chunk.design.matvec(slopes) + (theta[0] * reserve.intercept - reserve.centre @ slopes)
        return np.asarray(expit(-chunk.y * scores))

    def state(self) -> State:
        sums = keyed(RUNNING_KEYS, map(np.copy, self.sums))
        return nest("reserve", keyed(RESERVE_KEYS, self.reserve)) | nest("sums", sums)

    @classmethod
    def from_state(cls, state: State) -> "RunningBound":
        reserve = Reserve(*unkeyed(RESERVE_KEYS, unnest("reserve", state)))
        return cls(reserve, RunningSums(*unkeyed(RUNNING_KEYS, unnest("sums", state))))


@compiled
def _extend(
    reserve: Reserve, sums: RunningSums, X: Floats, y: Floats, bounds: Floats, z: Floats, delta: Floats, move: Floats
) -> None:
    """Take in rows X (n, D - 1), and fill in `bounds` (n,). The last three arrays are scratch.

    An evaluation costs O(D²), and so comes once in D + 4 rows.
    """
    entries = z[1:]
    centre = reserve.centre
    factors = reserve.factors
    sketch = reserve.sketch
    pending = sums.pending
    period = len(z) + 4
    waiting = int(sums.n_rows[0]) % period
    z[0] = reserve.intercept
    for t in range(len(y)):
        for j in range(len(entries)):
            entries[j] = (X[t, j] - centre[j]) * factors[j]
        multiplier, entropy = _multiplier_and_entropy(y[t] * dot(z, sums.scaled_theta))
        matvec(sketch, z, move)
        squared_move = dot(move, move)
        if multiplier * squared_move < LONGEST_ROW_MOVE * LONGEST_ROW_MOVE:  # false too for a row that overflows
            sums.value[0] += entropy if reserve.is_logistic else multiplier
            signed_multiplier = multiplier * y[t]
            for j in range(len(z)):
                pending[j] += signed_multiplier * z[j]
        sums.n_rows[0] += 1
        waiting += 1
        if waiting == period:
            waiting = 0
            _add_pending(reserve, sums, delta)
            bounds[t] = _bound(reserve, sums, delta)
            _steer(reserve, sums, delta, period)


@compiled
def _multiplier_and_entropy(margin: float) -> tuple[float, float]:
    """Return a = σ(-margin), and -a log a - (1 - a) log(1 - a)."""
    odds = math.exp(-abs(margin))
    lesser = odds / (1 + odds)
    entropy = math.log1p(odds) + abs(margin) * lesser
    return (lesser if margin > 0 else 1 - lesser), entropy


@compiled
def _add_pending(reserve: Reserve, sums: RunningSums, delta: Floats) -> None:
    """Move the pending rows into the residual g, and set δ = G⁻¹g."""
    matvec(reserve.whitener, sums.pending, delta)
    for j in range(len(delta)):
        sums.residual[j] += delta[j]
        sums.pending[j] = 0.0
    matvec(reserve.inverse_gram, sums.residual, delta)


@compiled
def _bound(reserve: Reserve, sums: RunningSums, delta: Floats) -> float:
    """Return the feasible point's value, from below: the entropy's curvature costs at most (1 + ‖δ‖) δᵀg / r."""
    length = math.sqrt(dot(delta, delta))
    if not length <= 1:
        return 0.0
    bound = sums.value[0] - dot(delta, reserve.value_slopes)
    if reserve.is_logistic:
        bound -= (1 + length) * dot(delta, sums.residual) / reserve.typical_length
    return bound


@compiled
def _steer(reserve: Reserve, sums: RunningSums, delta: Floats, period: int) -> None:
    """Set θ to its mean so far, plus a share of the Newton step g, plus the gradient of a barrier at ‖δ‖ = 1.

    The barrier is (D + 8) ‖δ‖⁶ / 6. With it ‖δ‖² stays near 0.8 where the reserve is small for its dimension.
    """
    width = len(delta)
    share = period / (reserve.n_rows + sums.n_rows[0])
    square = dot(delta, delta)
    barrier = (width + 8) * (square * square if square < 1 else 1 / math.sqrt(square))
    for j in range(width):
        sums.mean_theta[j] += share * (sums.theta[j] - sums.mean_theta[j])
        push = STEERING_GAIN * sums.residual[j] + barrier * dot(reserve.inverse_gram[j], delta)
        sums.theta[j] = sums.mean_theta[j] + push
    vecmat(sums.theta, reserve.whitener, sums.scaled_theta)
