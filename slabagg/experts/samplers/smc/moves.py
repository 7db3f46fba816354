"""Metropolis-Hastings moves of θ that leave a target unchanged, repeated until the particles have decorrelated."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from slabagg.experts.samplers.smc.guide import Guide, fit_guide
from slabagg.experts.samplers.smc.target import (
    Target,
    log_posterior_gradient,
    negative_log_posterior,
    squared_norms,
    standardized,
    unstandardized,
)
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, normals, uniforms

FIRST_STEP = 0.7
MOST_LEAPFROGS = 8
DECORRELATED = 0.2

ThetaProposal = tuple[Floats, Floats]  # new particles (rank, N), and the log of each one's Hastings ratio


class ThetaMove(NamedTuple):
    propose: Callable[[Target, Guide, Floats, float, Stream], ThetaProposal]
    wanted_acceptance: float
    longest_step: float


class Tuning(NamedTuple):
    """One entry for each kind of move. The arrays change in place."""

    steps: Floats
    proposed: Floats  # sweeps over the particles
    accepted: Floats  # the sum of those sweeps' acceptance rates

    @classmethod
    def initial(cls, n_moves: int) -> "Tuning":
        return cls(np.full(n_moves, FIRST_STEP), np.zeros(n_moves), np.zeros(n_moves))

    def adapt(self, move: int, acceptance: float, wanted: float, longest: float) -> None:
        """Record one sweep of a move, and adapt its step towards the wanted acceptance rate (Robbins-Monro)."""
        step = self.steps[move] * math.exp(1.5 * (acceptance - wanted))
        self.steps[move] = min(longest, max(1e-9, step))
        self.proposed[move] += 1
        self.accepted[move] += acceptance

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


@np.errstate(all="ignore")  # a proposal that overflows is refused
def rejuvenate(target: Target, theta: Floats, tuning: Tuning, stream: Stream, most_cycles: int) -> float:
    """Move the particles in place, and return the correlation that is left with where they started."""
    guide = fit_guide(target, theta)
    energies = negative_log_posterior(target, theta)
    start = guide.whiten(theta)
    start_energies = energies.copy()
    left = 1.0
    for _ in range(most_cycles):
        for number, (name, move) in enumerate(MOVES.items()):
            if name == "prior" and not len(target.factors):  # with one prior for all, the guide has taken it in
                continue
            step = float(tuning.steps[number])
            proposal, log_hastings = move.propose(target, guide, theta, step, stream)
            proposed = negative_log_posterior(target, proposal)
            acceptance = _accept(theta, energies, proposal, proposed, log_hastings, uniforms(stream, len(energies)))
            tuning.adapt(number, acceptance, move.wanted_acceptance, move.longest_step)
            # The log posterior decorrelates slowest, so it is allowed twice the correlation.
            left = max(_correlation(start, guide.whiten(theta)), _correlation(start_energies[None], energies[None]) / 2)
            if left < DECORRELATED:
                return left
            if name == "guided" and step == 1 and acceptance > 0.5:  # independent draws work, and are the cheapest move
                break
    return left


def crank_nicolson(position: Floats, step: float, stream: Stream) -> ThetaProposal:
    """Propose √(1 - step²) position + step noise, which is reversible for the standard normal."""
    proposal = normals(stream, *position.shape)
    log_hastings = np.zeros(position.shape[1])
    _blend_with_noise(position, step, proposal, log_hastings)
    return proposal, log_hastings


def _propose_guided(target: Target, guide: Guide, theta: Floats, step: float, stream: Stream) -> ThetaProposal:
    """Take a Crank-Nicolson step that is reversible for the guide. At step 1 it is an independent draw."""
    position, log_hastings = crank_nicolson(guide.whiten(theta), step, stream)
    return guide.unwhiten(position), log_hastings


def _propose_hamiltonian(target: Target, guide: Guide, theta: Floats, step: float, stream: Stream) -> ThetaProposal:
    """Leapfrog for about a quarter of a period, with the guide's covariance as the inverse mass."""
    step *= 0.75 + 0.5 * uniforms(stream, 1)[0]
    leapfrogs = min(MOST_LEAPFROGS, math.ceil(1.3 / step))
    momentum = normals(stream, *theta.shape)
    kinetic_before = squared_norms(momentum) / 2
    drift = step * guide.factor
    position = theta.copy()
    momentum += np.dot(drift.T, log_posterior_gradient(target, position)) / 2
    for leap in range(1, leapfrogs + 1):
        position += np.dot(drift, momentum)
        kick = np.dot(drift.T, log_posterior_gradient(target, position))
        momentum += kick if leap < leapfrogs else kick / 2
    return position, kinetic_before - squared_norms(momentum) / 2


def _propose_rescaled(target: Target, guide: Guide, theta: Floats, step: float, stream: Stream) -> ThetaProposal:
    """Step along the ray from the origin: on separable data the posterior is a cone, whose scale is what collapses."""
    log_factors = step * normals(stream, 1, theta.shape[1])[0]
    return theta * np.exp(log_factors), len(theta) * log_factors


def _propose_from_prior(target: Target, guide: Guide, theta: Floats, step: float, stream: Stream) -> ThetaProposal:
    """Take a Crank-Nicolson step that is reversible for each particle's own prior."""
    noise, log_hastings = crank_nicolson(standardized(target.factors, theta), step, stream)
    return unstandardized(target.factors, noise), log_hastings


MOVES = {
    "guided": ThetaMove(_propose_guided, 0.3, 1.0),
    "hamiltonian": ThetaMove(_propose_hamiltonian, 0.6, 1.2),
    "rescale": ThetaMove(_propose_rescaled, 0.4, 2.0),
    "prior": ThetaMove(_propose_from_prior, 0.3, 1.0),
}


@compiled
def _blend_with_noise(position: Floats, step: float, noise: Floats, log_hastings: Floats) -> None:
    """Turn `noise` (rank, N) into the Crank-Nicolson proposal, and add (|it|² - |position|²) / 2 to `log_hastings`."""
    kept = math.sqrt(1 - step * step)
    for j in range(len(position)):
        for p in range(len(log_hastings)):
            noise[j, p] = kept * position[j, p] + step * noise[j, p]
        for p in range(len(log_hastings)):
            log_hastings[p] += (noise[j, p] * noise[j, p] - position[j, p] * position[j, p]) / 2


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
