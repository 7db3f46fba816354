"""Metropolis-Hastings moves of θ that leave a target unchanged, repeated until the particles have decorrelated.

The loop over the moves is Python that numba can also compile. That takes ten seconds once, and halves the time of
a small population, so it pays only where there are many.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from slabagg.experts.samplers.smc.guide import Guide, fit_guide, from_guide, to_guide
from slabagg.experts.samplers.smc.target import (
    Target,
    add_scaled,
    add_squares,
    energy,
    energy_gradient,
    standardized,
    unstandardized,
)
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, normals, uniforms

MOVES = ("guided", "hamiltonian", "rescale", "prior")
GUIDED, HAMILTONIAN, RESCALE, PRIOR = range(len(MOVES))
WANTED_ACCEPTANCE = (0.3, 0.6, 0.4, 0.3)
LONGEST_STEP = (1.0, 1.2, 2.0, 1.0)
FIRST_STEP = 0.7
MOST_LEAPFROGS = 8
DECORRELATED = 0.2

ThetaProposal = tuple[Floats, Floats]  # new particles (rank, N), and the log of each one's Hastings ratio


class Tuning(NamedTuple):
    """One entry for each kind of move. The arrays change in place."""

    steps: Floats
    proposed: Floats  # sweeps over the particles
    accepted: Floats  # the sum of those sweeps' acceptance rates

    @classmethod
    def initial(cls, n_moves: int) -> "Tuning":
        return cls(np.full(n_moves, FIRST_STEP), np.zeros(n_moves), np.zeros(n_moves))

    def tallies(self, moves: Iterable[str]) -> dict[str, float]:
        tallies = {}
        for move, proposed, accepted in zip(moves, self.proposed, self.accepted, strict=True):
            tallies[f"proposed {move}"] = float(proposed)
            tallies[f"accepted {move}"] = float(accepted)
        return tallies

    def state(self) -> State:
        return {"steps": self.steps.copy(), "proposed": self.proposed.copy(), "accepted": self.accepted.copy()}

    def restore(self, state: State) -> None:
        self.steps[:] = state["steps"]
        self.proposed[:] = state["proposed"]
        self.accepted[:] = state["accepted"]


@register_jitable
def adapt(tuning: Tuning, move: int, acceptance: float, wanted: float, longest: float) -> None:
    """Record one sweep of a move, and adapt its step towards the wanted acceptance rate (Robbins-Monro)."""
    step = tuning.steps[move] * math.exp(1.5 * (acceptance - wanted))
    tuning.steps[move] = min(longest, max(1e-9, step))
    tuning.proposed[move] += 1
    tuning.accepted[move] += acceptance


@np.errstate(all="ignore")  # a proposal that overflows is refused
def rejuvenate(
    target: Target, theta: Floats, tuning: Tuning, stream: Stream, most_cycles: int, compile_loop: bool
) -> float:
    """Move the particles in place, and return the correlation that is left with where they started."""
    cycle = _cycle_moves_compiled if compile_loop else _cycle_moves
    return cycle(target, theta, tuning, stream, most_cycles)


def _cycle_moves(target: Target, theta: Floats, tuning: Tuning, stream: Stream, most_cycles: int) -> float:
    guide = fit_guide(target, theta)
    energies = energy(target, theta)
    start_energies = energies.copy()
    start = to_guide(guide, theta)
    position = start
    n_moves = len(MOVES) if len(target.factors) > 0 else PRIOR  # the guide takes in a prior that all particles share
    left = 1.0
    for _ in range(most_cycles):
        for move in range(n_moves):
            step = tuning.steps[move]
            if move == GUIDED:  # reversible for the guide, and at step 1 an independent draw from it
                noise, log_hastings = crank_nicolson(position, step, stream)
                proposal = from_guide(guide, noise)
            elif move == HAMILTONIAN:
                proposal, log_hastings = _leapfrog(target, guide, theta, step, stream)
            elif move == RESCALE:
                proposal, log_hastings = _rescale(theta, step, stream)
            else:  # reversible for each particle's prior
                noise, log_hastings = crank_nicolson(standardized(target.factors, theta), step, stream)
                proposal = unstandardized(target.factors, noise)
            draws = uniforms(stream, len(energies))
            acceptance = _accept(theta, energies, proposal, energy(target, proposal), log_hastings, draws)
            adapt(tuning, move, acceptance, WANTED_ACCEPTANCE[move], LONGEST_STEP[move])

            position = to_guide(guide, theta)
            # The energy decorrelates slowest, so it is allowed twice the correlation.
            energy_correlation = _correlation(start_energies.reshape(1, -1), energies.reshape(1, -1))
            left = max(_correlation(start, position), energy_correlation / 2)
            if left < DECORRELATED:
                return left
            if move == GUIDED and step == 1 and acceptance > 0.5:  # independent draws work, and are the cheapest move
                break
    return left


_cycle_moves_compiled = compiled(_cycle_moves)


@register_jitable
def crank_nicolson(position: Floats, step: float, stream: Stream) -> ThetaProposal:
    """Propose √(1 - step²) position + step noise, which is reversible for the standard normal."""
    rank, count = position.shape
    proposal = np.zeros((rank, count))
    add_scaled(normals(stream, rank, count), step, proposal)
    add_scaled(position, math.sqrt(1 - step * step), proposal)
    log_hastings = np.zeros(count)
    add_squares(proposal, 0.5, log_hastings)
    add_squares(position, -0.5, log_hastings)
    return proposal, log_hastings


@register_jitable
def _leapfrog(target: Target, guide: Guide, theta: Floats, step: float, stream: Stream) -> ThetaProposal:
    """Follow Hamilton's equations for about a quarter of a period, with the guide's covariance as the inverse mass."""
    rank, count = theta.shape
    step *= 0.75 + 0.5 * uniforms(stream, 1)[0]
    leapfrogs = min(MOST_LEAPFROGS, math.ceil(1.3 / step))
    momentum = normals(stream, rank, count)
    log_hastings = np.zeros(count)
    add_squares(momentum, 0.5, log_hastings)
    position = theta.copy()
    for leap in range(leapfrogs + 1):
        kick = step if 0 < leap < leapfrogs else step / 2
        add_scaled(np.dot(guide.factor.T, energy_gradient(target, position)), -kick, momentum)
        if leap < leapfrogs:
            add_scaled(np.dot(guide.factor, momentum), step, position)
    add_squares(momentum, -0.5, log_hastings)
    return position, log_hastings


@register_jitable
def _rescale(theta: Floats, step: float, stream: Stream) -> ThetaProposal:
    """Step along the ray from the origin: on separable data the posterior is a cone, whose scale is what collapses."""
    rank, count = theta.shape
    log_factors = step * normals(stream, 1, count)[0]
    return theta * np.exp(log_factors), rank * log_factors


@compiled
def _accept(
    theta: Floats, energies: Floats, proposal: Floats, proposed: Floats, log_hastings: Floats, draws: Floats
) -> float:
    """Apply the Metropolis-Hastings test in place, and return the share accepted.

    `theta` and `proposal` are (rank, N), `energies` and `proposed` are their -log π, and `draws` are uniform.
    """
    accepted = 0
    for p in range(len(energies)):
        if math.log(draws[p]) < energies[p] - proposed[p] + log_hastings[p]:
            energies[p] = proposed[p]
            accepted += 1
            for j in range(len(theta)):
                theta[j, p] = proposal[j, p]
    return accepted / len(energies)


@compiled
def _correlation(before: Floats, after: Floats) -> float:
    """Return the root mean square over coordinates of the particles' correlation between two times, each (k, N)."""
    count = before.shape[1]
    total = 0.0
    for j in range(len(before)):
        sum_before = 0.0
        sum_after = 0.0
        for p in range(count):
            sum_before += before[j, p]
            sum_after += after[j, p]
        mean_before = sum_before / count
        mean_after = sum_after / count
        cross = 0.0
        spread_before = 0.0
        spread_after = 0.0
        for p in range(count):
            deviation_before = before[j, p] - mean_before
            deviation_after = after[j, p] - mean_after
            cross += deviation_before * deviation_after
            spread_before += deviation_before * deviation_before
            spread_after += deviation_after * deviation_after
        if spread_before > 0 and spread_after > 0:
            total += (cross / spread_before) * (cross / spread_after) - 1 / count  # less what noise alone gives
        elif spread_after == 0:  # the particles are all alike, so they have not moved
            total += 1.0
    return math.sqrt(total / len(before)) if total > 0 else 0.0
