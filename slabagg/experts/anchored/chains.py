"""Markov chains on the anchored posterior, run side by side so that they share their matrix products."""

import math

import numpy as np

from slabagg.experts.anchored.lines import assign
from slabagg.experts.anchored.moves import hamiltonian_move, stretch
from slabagg.experts.anchored.pivots import draw_proposals, draw_rows, pivot_block
from slabagg.experts.anchored.swaps import swap_anchors
from slabagg.experts.anchored.target import (
    AnchoredChain,
    AnchoredParticles,
    AnchoredTarget,
    Moved,
    MoveEffort,
    particle_losses,
)
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, uniforms

PIVOT_PERIOD = 3  # one step in so many is a block of pivots, and the others are Hamiltonian


@compiled
def run_chains(
    target: AnchoredTarget, effort: MoveEffort, starts: AnchoredParticles, out: AnchoredParticles, stream: Stream
) -> Moved:
    """Run a chain on from each start, and fill `out` with their states.

    A step swaps anchors and then moves θ. That move is reversible for the near rows' posterior, so a Metropolis test
    on the far rows' loss makes it exact.
    """
    n_chains = len(starts.theta)
    candidates = target.candidates
    phase = int(uniforms(stream, 1)[0] * PIVOT_PERIOD)
    far_losses = particle_losses(target.kind, starts.theta, target.far)
    moves = np.zeros((n_chains, 2), np.int64)  # in this step: the pivots and the trajectories that moved each chain
    pivot_blocks = 0
    moved_pivots = 0
    moved_trajectories = 0
    offered = 0
    for step in range(len(out.theta) // n_chains):
        first = step * n_chains
        rows, X = draw_rows(candidates, effort.scanned, stream)
        scores = starts.theta @ X.T
        proposals = draw_proposals(candidates, effort.proposals, stream)
        for c in range(n_chains):
            offered += swap_anchors(candidates, _chain(starts, c), rows, scores[c], stream)
            _copy(starts, c, out, first + c)
            chain = _chain(out, first + c)
            stretches_first = uniforms(stream, 1)[0] < 0.5  # a fixed order would not be reversible
            if stretches_first:
                stretch(target, chain, stream)
            moves[c, 0] = 0
            moves[c, 1] = 0
            if (phase + c + step) % PIVOT_PERIOD == 0:
                pivot_blocks += 1
                moves[c, 0] = pivot_block(target, effort, chain, proposals, stream)
            elif hamiltonian_move(target, effort, chain, stream):
                moves[c, 1] = 1
            if not stretches_first:
                stretch(target, chain, stream)
        proposed = particle_losses(target.kind, out.theta[first : first + n_chains], target.far)
        for c in range(n_chains):
            if proposed[c] <= far_losses[c] - math.log(uniforms(stream, 1)[0]):
                _copy(out, first + c, starts, c)
                far_losses[c] = proposed[c]
                moved_pivots += moves[c, 0]
                moved_trajectories += moves[c, 1]
            else:
                _copy(starts, c, out, first + c)
    steps = len(out.theta)
    pivots = pivot_blocks * effort.pivots
    return Moved(pivots, moved_pivots, steps - pivot_blocks, moved_trajectories, steps * effort.scanned, offered)


@compiled
def _chain(particles: AnchoredParticles, row: int) -> AnchoredChain:
    return AnchoredChain(particles.anchors[row], particles.margins[row], particles.theta[row])


@compiled
def _copy(source: AnchoredParticles, row: int, to: AnchoredParticles, to_row: int) -> None:
    assign(to.anchors[to_row], source.anchors[row])
    assign(to.margins[to_row], source.margins[row])
    assign(to.theta[to_row], source.theta[row])
