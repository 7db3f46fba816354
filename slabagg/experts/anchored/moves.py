"""Moves of θ given the anchors."""

import math

import numpy as np

from slabagg.experts.anchored.lines import MARGIN_SCALE, assign, margin_loss, resolved
from slabagg.experts.anchored.target import AnchoredChain, AnchoredTarget, MoveEffort, total_loss
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, normals, uniforms
from slabagg.numerics.triangular import dot

LEAPS = 6
STRETCHES = 16


@compiled
def hamiltonian_move(target: AnchoredTarget, effort: MoveEffort, chain: AnchoredChain, stream: Stream) -> bool:
    """Leapfrog in q, where θ moves by root · q, on the near rows' loss plus `margin_loss`. Say whether θ moved."""
    rank = len(chain.theta)
    kind = target.kind
    powers = target.near.powers
    anchors = np.empty((rank, rank))
    for k in range(rank):
        assign(anchors[k], target.candidates[chain.anchors[k]])
    anchors = anchors @ target.root
    row_margins = chain.theta @ target.near.columns
    anchor_margins = chain.margins.copy()
    momentum = normals(stream, 1, rank)[0]
    q = np.zeros(rank)
    level = _hamiltonian(kind, row_margins, powers, anchor_margins, momentum) - math.log(uniforms(stream, 1)[0])
    step = effort.step * (0.25 + 1.5 * uniforms(stream, 1)[0])
    slopes = np.empty(len(powers))
    for leap in range(LEAPS + 1):
        if leap:
            _add(q, step, momentum)
            _add(anchor_margins, step, anchors @ momentum)
            _add(row_margins, step, momentum @ target.whitened)
        for i in range(len(slopes)):
            slopes[i] = -powers[i] * kernels.negative_gradient(kind, row_margins[i])
        kick = step if 0 < leap < LEAPS else step / 2
        prior_precision = (rank + 1) / (MARGIN_SCALE**2 + dot(anchor_margins, anchor_margins))
        _add(momentum, -kick, target.whitened @ slopes)
        _add(momentum, -kick * prior_precision, anchor_margins @ anchors)
    theta = target.root @ q
    _add(theta, 1.0, chain.theta)
    accepted = _hamiltonian(kind, row_margins, powers, anchor_margins, momentum) <= level
    if not (accepted and resolved(target.candidates, chain.anchors, theta)):
        return False
    assign(chain.theta, theta)
    assign(chain.margins, anchor_margins)
    return True


@compiled
def stretch(target: AnchoredTarget, chain: AnchoredChain, stream: Stream) -> None:
    """Multiply θ's part along the axis, and the rest of it, by two random factors.

    Where rows crowd toward the boundary, these two sizes are the slowest to mix.
    """
    rank = len(chain.theta)
    parts = np.zeros((2, rank))
    _add(parts[0], dot(target.axis, chain.theta), target.axis)
    if not resolved(target.candidates, chain.anchors, parts[0]):  # the parts would cancel
        return
    assign(parts[1], chain.theta)
    _add(parts[1], -1.0, parts[0])
    anchor_parts = np.empty((2, rank))
    for k in range(rank):
        anchor_parts[0, k] = dot(target.candidates[chain.anchors[k]], parts[0])
        anchor_parts[1, k] = chain.margins[k] - anchor_parts[0, k]
    along, across = _stretch_factors(target, parts @ target.near.columns, anchor_parts, stream)
    theta = np.empty(rank)
    _combine(parts, along, across, theta)
    candidates = target.candidates
    if resolved(candidates, chain.anchors, theta) and resolved(candidates, chain.anchors, along * parts[0]):
        assign(chain.theta, theta)
        _combine(anchor_parts, along, across, chain.margins)


@compiled
def _stretch_factors(
    target: AnchoredTarget, row_parts: Floats, anchor_parts: Floats, stream: Stream
) -> tuple[float, float]:
    """Run random-walk Metropolis on the logs of the factors, given the two parts of the margins, (2, n) and (2, d).

    A step changes the first factor, the second or both, by up to 0.2 to 2 in the logarithm.
    """
    rank = anchor_parts.shape[1]
    row_margins = np.empty(row_parts.shape[1])
    anchor_margins = np.empty(rank)
    along = 1.0
    across = 1.0
    energy = np.inf  # so that step 0, which changes nothing, measures it
    draws = uniforms(stream, 4 * STRETCHES + 4)
    for i in range(STRETCHES + 1):
        which = draws[4 * i]
        factor = math.exp((2 * draws[4 * i + 1] - 1) * 0.2 * 10 ** draws[4 * i + 2]) if i else 1.0
        new_along = along * factor if which < 0.8 else along
        new_across = across * factor if which > 0.5 else across
        _combine(row_parts, new_along, new_across, row_margins)
        _combine(anchor_parts, new_along, new_across, anchor_margins)
        log_jacobian = math.log(new_along) + (rank - 1) * math.log(new_across)
        loss = total_loss(target.kind, row_margins, target.near.powers)
        new_energy = loss + margin_loss(anchor_margins) - log_jacobian
        if new_energy <= energy - math.log(draws[4 * i + 3]):
            energy = new_energy
            along = new_along
            across = new_across
    return along, across


@compiled
def _combine(pair: Floats, first: float, second: float, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = first * pair[0, j] + second * pair[1, j]


@compiled
def _add(to: Floats, factor: float, values: Floats) -> None:
    for j in range(len(to)):
        to[j] += factor * values[j]


@compiled
def _hamiltonian(
    kind: kernels.LossKind, row_margins: Floats, powers: Floats, anchor_margins: Floats, momentum: Floats
) -> float:
    return total_loss(kind, row_margins, powers) + margin_loss(anchor_margins) + dot(momentum, momentum) / 2
