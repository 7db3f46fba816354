"""Metropolis-Hastings moves of θ that leave a target unchanged, repeated until the particles have decorrelated."""

import math
from typing import NamedTuple

import numpy as np

from slabagg.experts.samplers.smc import target as density
from slabagg.experts.samplers.smc.guide import Guide, fit_guide
from slabagg.experts.samplers.smc.target import Target, add_scaled, squared_norms, standardized, unstandardized
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, normals, uniforms

MOVES = ("guided", "hamiltonian", "rescale", "prior")
GUIDED, HAMILTONIAN, RESCALE, PRIOR = range(len(MOVES))
WANTED_ACCEPTANCE = (0.3, 0.6, 0.4, 0.3)
LONGEST_STEP = (1.0, 1.2, 2.0, 1.0)
MOST_LEAPFROGS = 8
DECORRELATED = 0.2


class Tuning(NamedTuple):
    """One entry for each kind of move. The arrays change in place."""

    steps: Floats
    proposed: Floats  # sweeps over the particles
    accepted: Floats  # the sum of those sweeps' acceptance rates

    @classmethod
    def initial(cls, n_moves: int) -> "Tuning":
        return cls(np.array([0.7] * n_moves), np.zeros(n_moves), np.zeros(n_moves))

    def tallies(self, moves: tuple[str, ...]) -> dict[str, float]:
        counts = {"proposed": self.proposed, "accepted": self.accepted}
        return {f"{name} {move}": float(own[k]) for k, move in enumerate(moves) for name, own in counts.items()}

    def state(self) -> State:
        return {"steps": self.steps.copy(), "proposed": self.proposed.copy(), "accepted": self.accepted.copy()}

    def restore(self, state: State) -> None:
        self.steps[:], self.proposed[:], self.accepted[:] = state["steps"], state["proposed"], state["accepted"]


@compiled
def adapt(tuning: Tuning, move: int, acceptance: float, wanted: float, longest: float) -> None:
    """Record one sweep of a move, and adapt its step size towards the wanted acceptance rate."""
    tuning.steps[move] = min(longest, max(1e-9, tuning.steps[move] * math.exp(1.5 * (acceptance - wanted))))
    tuning.proposed[move] += 1
    tuning.accepted[move] += acceptance


@compiled
def rejuvenate(target: Target, theta: Floats, tuning: Tuning, stream: Stream, most_cycles: int) -> float:
    """Move the particles in place. Returns the correlation that is left with where they started."""
    guide, losses = fit_guide(target, theta), density.negative_log_posterior(target, theta)
    start, start_losses = _whitened(guide, theta), losses.copy().reshape(1, -1)
    left = 1.0
    for _ in range(most_cycles):
        for move in range(len(MOVES) if len(target.factors) else PRIOR):
            step = tuning.steps[move]
            if move == GUIDED:
                proposal, log_hastings = _guided(guide, theta, step, stream)
            elif move == HAMILTONIAN:
                proposal, log_hastings = _hamiltonian(target, theta, guide.factor, step, stream)
            elif move == RESCALE:
                proposal, log_hastings = _rescaled(theta, step, stream)
            else:
                noise, log_hastings = crank_nicolson(standardized(target.factors, theta), step, stream)
                proposal = unstandardized(target.factors, noise)
            proposed = density.negative_log_posterior(target, proposal)
            acceptance = _accept(theta, losses, proposal, proposed, log_hastings, stream)
            adapt(tuning, move, acceptance, WANTED_ACCEPTANCE[move], LONGEST_STEP[move])
            # The log posterior decorrelates slowest, so it is allowed twice the correlation.
            left = correlation(start, _whitened(guide, theta))
            left = max(left, correlation(start_losses, losses.reshape(1, -1)) / 2)
            if left < DECORRELATED:
                return left
            if move == GUIDED and step == 1 and acceptance > 0.5:  # independent draws work, and are the cheapest move
                break
    return left


@compiled
def crank_nicolson(position: Floats, step: float, stream: Stream) -> tuple[Floats, Floats]:
    """A proposal that is reversible for the standard normal, and the log of its Hastings ratio."""
    proposal = normals(stream, position.shape[0], position.shape[1]) * step
    add_scaled(proposal, math.sqrt(1 - step**2), position)
    return proposal, (squared_norms(proposal) - squared_norms(position)) / 2


@compiled
def correlation(before: Floats, after: Floats) -> float:
    """The root mean square over coordinates of the particles' correlation between two times."""
    total, count = 0.0, before.shape[1]
    for j in range(len(before)):
        mean_before, mean_after = before[j].sum() / count, after[j].sum() / count
        cross = spread_before = spread_after = 0.0
        for p in range(count):
            a, b = before[j, p] - mean_before, after[j, p] - mean_after
            cross, spread_before, spread_after = cross + a * b, spread_before + a * a, spread_after + b * b
        if spread_before > 0 and spread_after > 0:
            total += (cross / spread_before) * (cross / spread_after) - 1 / count  # less what noise alone gives
        else:
            total += spread_after == 0
    return math.sqrt(max(0.0, total / len(before)))


@compiled
def _whitened(guide: Guide, theta: Floats) -> Floats:
    return guide.inverse_factor @ _shifted(theta.copy(), -1.0, guide.mean)


@compiled
def _shifted(theta: Floats, sign: float, mean: Floats) -> Floats:
    for j in range(theta.shape[0]):
        for p in range(theta.shape[1]):
            theta[j, p] += sign * mean[j, 0]
    return theta


@compiled
def _guided(guide: Guide, theta: Floats, step: float, stream: Stream) -> tuple[Floats, Floats]:
    """A Crank-Nicolson proposal that is reversible for the guide. At step 1 it is an independent draw."""
    position, log_hastings = crank_nicolson(_whitened(guide, theta), step, stream)
    return _shifted(guide.factor @ position, 1.0, guide.mean), log_hastings


@compiled
def _hamiltonian(target: Target, theta: Floats, factor: Floats, step: float, stream: Stream) -> tuple[Floats, Floats]:
    """Leapfrog for about a quarter of a period, with the guide's covariance as the inverse mass."""
    step *= 0.75 + 0.5 * uniforms(stream, 1)[0]
    leapfrogs = min(MOST_LEAPFROGS, math.ceil(1.3 / step))
    momentum, position = normals(stream, theta.shape[0], theta.shape[1]), theta.copy()
    before = squared_norms(momentum)
    for leap in range(leapfrogs + 1):
        gradient = density.log_posterior_gradient(target, position)
        add_scaled(momentum, step if 0 < leap < leapfrogs else step / 2, factor.T @ gradient)
        if leap < leapfrogs:
            add_scaled(position, step, factor @ momentum)
    return position, (before - squared_norms(momentum)) / 2


@compiled
def _rescaled(theta: Floats, step: float, stream: Stream) -> tuple[Floats, Floats]:
    """Along the ray from the origin: on separable data the posterior is a cone, and its scale is what collapses."""
    log_factors, proposal = step * normals(stream, 1, theta.shape[1])[0], theta.copy()
    for p in range(theta.shape[1]):
        factor = math.exp(log_factors[p])
        for j in range(len(theta)):
            proposal[j, p] *= factor
    return proposal, len(theta) * log_factors


@compiled
def _accept(
    theta: Floats, losses: Floats, proposal: Floats, proposed: Floats, log_hastings: Floats, stream: Stream
) -> float:
    """The Metropolis-Hastings test, in place. `losses` and `proposed` are -log π. Returns the share accepted."""
    draws, accepted = uniforms(stream, len(losses)), 0
    for p in range(len(losses)):
        if math.log(draws[p]) < losses[p] - proposed[p] + log_hastings[p]:
            losses[p] = proposed[p]
            accepted += 1
            for j in range(len(theta)):
                theta[j, p] = proposal[j, p]
    return accepted / len(losses)
