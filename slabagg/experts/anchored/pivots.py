"""The pivot: free one anchor, so that θ can move on a line, and choose the row that takes its place."""

import math
from typing import NamedTuple

import numpy as np

from slabagg.experts.anchored.lines import (
    LEAST_ENTRY,
    assign,
    can_anchor,
    column_sizes,
    holding,
    margin_scale,
    ranking,
    solutions,
    swap,
)
from slabagg.experts.anchored.target import AnchoredChain, AnchoredTarget, MoveEffort, total_loss
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, normals, uniforms
from slabagg.numerics.triangular import dot

SAME_ANCHOR_SHARE = 0.1  # of pivots, which redraw only the margin: a rare dummy's row may have no other candidate


class Proposals(NamedTuple):
    """Independent draws of a row and a margin from the prior. Chains may share them."""

    rows: Ints  # (K,)
    margins: Floats  # (K,), in units of the margins' common deviation
    X: Floats  # (K, d)


class _Line(NamedTuple):
    """θ and the near rows' margins along the line, each as a slope and an offset."""

    theta: Floats  # (2, d)
    margins: Floats  # (2, n)
    powers: Floats  # (n,)
    held_sizes: Floats  # (d,)
    position: float  # of the current state
    loss: float  # there


@compiled
def draw_rows(candidates: Floats, count: int, stream: Stream) -> tuple[Ints, Floats]:
    """Draw candidates uniformly, and return their numbers and their rows."""
    rows = (uniforms(stream, count) * len(candidates)).astype(np.int64)
    X = np.empty((count, candidates.shape[1]))
    for i in range(count):
        assign(X[i], candidates[rows[i]])
    return rows, X


@compiled
def draw_proposals(candidates: Floats, count: int, stream: Stream) -> Proposals:
    rows, X = draw_rows(candidates, count, stream)
    return Proposals(rows, normals(stream, 1, count)[0], X)


@compiled
def pivot_block(
    target: AnchoredTarget, effort: MoveEffort, chain: AnchoredChain, proposals: Proposals, stream: Stream
) -> int:
    """Pivot within the subspace that holds all but b anchors. Returns how many pivots moved.

    All rows are projected on the subspace once, by matrix products. Under the prior the proposals are exchangeable with
    the freed anchors, and a pivot swaps one of each.
    """
    candidates = target.candidates
    rank = len(chain.theta)
    b = effort.freed
    count = len(proposals.rows)
    order = ranking(uniforms(stream, rank))
    freed = order[:b]
    held = order[b:]
    basis, free = holding(candidates, chain.anchors[held], chain.margins[held])  # (b + 1, d)
    held_sizes = column_sizes(candidates, chain.anchors[held], np.full(rank, LEAST_ENTRY))
    anchors = chain.anchors[freed]
    margins = chain.margins[freed]
    proposed_rows = proposals.rows.copy()
    proposed_margins = margin_scale(chain.margins, stream) * proposals.margins

    # In the subspace θ = point · basis, and a row's score is the product of its projection with the point.
    point = np.ones(b + 1)
    projected_anchors = np.empty((b, b + 1))
    projected_proposals = proposals.X @ basis.T  # (K, b + 1)
    near = basis @ target.near.columns
    powers = target.near.powers
    for i in range(b):
        point[i] = chain.theta[free[i]]
        assign(projected_anchors[i], basis @ candidates[anchors[i]])
    for i in range(b):
        if not abs(dot(projected_anchors[i], point) - margins[i]) < 1:
            return 0  # the held anchors are too nearly dependent to solve for

    loss = total_loss(target.kind, point @ near, powers)
    positions = np.empty(count)
    moves = 0
    for _ in range(effort.pivots):
        draws = uniforms(stream, 3)
        k = int(draws[0] * b)  # the anchor to replace, which moves to the front
        shift = int(draws[1] * count)
        swap(anchors, 0, anchors, k)
        swap(margins, 0, margins, k)
        _swap_rows(projected_anchors, 0, projected_anchors, k)
        equations = projected_anchors[1:].copy()
        for i in range(b - 1):
            equations[i, b] -= margins[i + 1]
        inner, along = solutions(equations)  # (2, b + 1)
        sizes = column_sizes(candidates, anchors[1:], held_sizes)
        line = _Line(inner @ basis, inner @ near, powers, sizes, point[along[0]], loss)
        if not can_anchor(candidates[anchors[0]], sizes, line.theta, line.position, True):
            continue  # no pivot on this line could come back
        same_anchor = draws[2] < SAME_ANCHOR_SHARE
        if same_anchor:
            slope = dot(inner[0], projected_anchors[0])
            offset = dot(inner[1], projected_anchors[0])
            for i in range(count):
                positions[i] = (proposed_margins[i] - offset) / slope
        else:
            _positions(inner @ projected_proposals.T, proposed_margins, shift, positions)
        rows = np.full(count, anchors[0]) if same_anchor else proposed_rows
        choice, loss = _slice(target.kind, candidates, line, rows, positions, stream)
        if choice < 0:
            continue
        swap(margins, 0, proposed_margins, choice if same_anchor else (choice + shift) % count)
        if not same_anchor:
            swap(anchors, 0, proposed_rows, choice)
            _swap_rows(projected_anchors, 0, projected_proposals, choice)
        for j in range(b):
            point[j] = inner[1, j] + positions[choice] * inner[0, j]
        moves += 1

    if moves:
        assign(chain.theta, point @ basis)
        for i in range(b):
            chain.anchors[freed[i]] = anchors[i]
            chain.margins[freed[i]] = margins[i]
    return moves


@compiled
def _positions(line: Floats, margins: Floats, shift: int, out: Floats) -> None:
    """Find where on the line proposal i has the margin of proposal i + shift, which is as good as a fresh one."""
    slopes = line[0]
    offsets = line[1]
    wrap = len(out) - shift
    later = margins[shift:]
    for i in range(wrap):
        out[i] = (later[i] - offsets[i]) / slopes[i]
    slopes = slopes[wrap:]
    offsets = offsets[wrap:]
    out = out[wrap:]
    for i in range(shift):
        out[i] = (margins[i] - offsets[i]) / slopes[i]


@compiled
def _slice(
    kind: kernels.LossKind, candidates: Floats, line: _Line, rows: Ints, positions: Floats, stream: Stream
) -> tuple[int, float]:
    """Choose uniformly among the current state (-1) and the candidates whose loss is under a random level.

    Returns the choice and its loss. The loss is convex, so a tangent above the level rules out all that lies beyond
    the point where it crosses the level.
    """
    level = line.loss - math.log(uniforms(stream, 1)[0])
    left = np.arange(len(rows))  # its first `count` entries are the candidates not yet ruled out
    count = len(rows)
    low = -np.inf
    high = np.inf
    while True:
        slot = int(uniforms(stream, 1)[0] * (count + 1))
        if slot == count:
            return -1, line.loss
        choice = left[slot]
        position = positions[choice]
        count -= 1
        left[slot] = left[count]
        if not can_anchor(candidates[rows[choice]], line.held_sizes, line.theta, position, True):
            continue
        loss, gradient = _loss_on_line(kind, line.margins, line.powers, position)
        if loss <= level:
            return choice, loss
        cut = position - (1 - 1e-6) * (loss - level) / gradient  # short of the crossing by more than rounding
        if position > line.position:
            high = cut if line.position < cut < position else position
        else:
            low = cut if position < cut < line.position else position
        kept = 0
        for i in range(count):
            other = left[i]
            left[kept] = other
            if (low < positions[other]) & (positions[other] < high):  # `and` would branch, and mispredict
                kept += 1
        count = kept


@compiled
def _loss_on_line(kind: kernels.LossKind, line: Floats, powers: Floats, position: float) -> tuple[float, float]:
    """Return the loss of the margins line[1] + position · line[0], and its derivative in the position."""
    loss = 0.0
    gradient = 0.0
    slopes = line[0]
    offsets = line[1]
    for i in range(len(powers)):
        margin = offsets[i] + position * slopes[i]
        loss += powers[i] * kernels.value(kind, margin)
        gradient -= powers[i] * slopes[i] * kernels.negative_gradient(kind, margin)
    return loss, gradient


@compiled
def _swap_rows(first: Floats, i: int, second: Floats, j: int) -> None:
    for column in range(first.shape[1]):
        held = first[i, column]
        first[i, column] = second[j, column]
        second[j, column] = held
