"""Gibbs sampling of the anchors, which reads no label: p(S | θ, s) ∝ |det X_S| Π_S φ(⟨x, θ⟩ / s).

Here s is the margins' common deviation. Add a row drawn in proportion to its normal density. The d + 1 densities are
then the same whichever row is dropped, so drop one in proportion to the determinant that the others leave.
"""

import numpy as np

from slabagg.experts.anchored.lines import assign, largest, margin_scale, resolved
from slabagg.experts.anchored.target import AnchoredChain
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.simd import exp_negative
from slabagg.numerics.stream import Stream, uniforms

LEAST_DETERMINANT = 1e-3  # as a share of the largest of the d + 1: smaller ones may be rounding, and are left to pivots


@compiled
def swap_anchors(candidates: Floats, chain: AnchoredChain, rows: Ints, scores: Floats, stream: Stream) -> int:
    """Offer the chain `rows`, uniform draws with `scores` under θ. Return how many passed the rejection step."""
    rank = len(chain.theta)
    added = _passing(scores, chain.margins, stream)
    tableau = np.empty((rank + min(len(added), rank + 2), rank))
    for i in range(len(tableau)):
        assign(tableau[i], candidates[chain.anchors[i] if i < rank else rows[added[i - rank]]])

    # Elimination brings the anchors in for the axes. Each later row then holds its coefficients on the anchors.
    anchors = chain.anchors.copy()
    margins = chain.margins.copy()
    sizes = np.empty(rank)
    axes_left = np.ones(rank)
    for i in range(rank):
        for j in range(rank):
            sizes[j] = axes_left[j] * tableau[i, j]
        k = largest(sizes, rank)[0]
        if not abs(sizes[k]) > 0:
            return len(added)
        anchors[k] = chain.anchors[i]
        margins[k] = chain.margins[i]
        axes_left[k] = 0.0
        _exchange(tableau, i, k)
    draws = uniforms(stream, len(tableau))
    for i in range(rank, len(tableau)):
        k = _dropped(tableau[i], draws[i])
        if k >= 0:
            anchors[k] = rows[added[i - rank]]
            margins[k] = scores[added[i - rank]]
            _exchange(tableau, i, k)
    if resolved(candidates, anchors, chain.theta):
        assign(chain.anchors, anchors)
        assign(chain.margins, margins)
    return len(added)


@compiled
def _passing(scores: Floats, margins: Floats, stream: Stream) -> Ints:
    """Draw s given the margins, and return the places of the scores that pass with probability exp(-(score/s)²/2)."""
    draws = uniforms(stream, len(scores))
    scale = margin_scale(margins, stream)
    for i in range(len(scores)):
        draws[i] -= exp_negative((scores[i] / scale) ** 2 / 2)
    places = np.empty(len(scores), np.int64)
    count = 0
    for i in range(len(scores)):
        places[count] = i
        if draws[i] < 0:
            count += 1
    return places[:count]


@compiled
def _dropped(coefficients: Floats, draw: float) -> int:
    """Draw the anchor to drop, or -1 for the new row. By Cramer's rule, k leaves a determinant of coefficient k."""
    top = 1.0
    for value in coefficients:
        top = abs(value) if abs(value) > top else top
    least = LEAST_DETERMINANT * top
    if least >= 1:
        return -1
    total = 1.0
    for k in range(len(coefficients)):
        total += abs(coefficients[k]) if abs(coefficients[k]) > least else 0.0
    left = draw * total
    for k in range(len(coefficients)):
        left -= abs(coefficients[k]) if abs(coefficients[k]) > least else 0.0
        if left < 0:
            return k
    return -1


@compiled
def _exchange(tableau: Floats, i: int, k: int) -> None:
    """Rewrite the rows after i on the basis in which row i has taken the place of vector k."""
    row = tableau[i].copy()
    column = np.uint64(k)
    for later in range(np.uint64(i + 1), np.uint64(len(tableau))):
        factor = tableau[later, column] / row[column]
        for j in range(np.uint64(len(row))):
            tableau[later, j] -= factor * row[j]
        tableau[later, column] = factor
