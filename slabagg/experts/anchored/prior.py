"""The first draw: anchors uniform over the sets of independent rows, with multivariate Cauchy margins."""

import math

import numpy as np

from slabagg.experts.anchored.lines import (
    LEAST_ENTRY,
    assign,
    can_anchor,
    column_sizes,
    holding,
    margin_scale,
    resolved,
    swap,
)
from slabagg.experts.anchored.target import AnchoredParticles
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, normals, uniforms
from slabagg.numerics.triangular import dot

PRIOR_DISTANCE = 1e-9  # in total variation, between each draw and the prior


@compiled
def draw_prior(candidates: Floats, spanning: Ints, out: AnchoredParticles, stream: Stream) -> None:
    """Fill `out` by the basis-exchange walk from the rows `spanning`, each step of which replaces one anchor.

    Its modified log-Sobolev constant is at least 1/d, so d (log log T^d + log 1/(2ε²)) steps come within ε.
    """
    n_rows, rank = candidates.shape
    anchors = spanning.copy()
    margins = np.ones(rank)
    steps = int(rank * (math.log(rank * math.log(n_rows + 2)) - math.log(2 * PRIOR_DISTANCE**2))) + 1
    for slot in range(len(out.theta)):
        for _ in range(2 * rank if slot else steps):
            k = int(uniforms(stream, 1)[0] * rank)
            swap(anchors, 0, anchors, k)
            swap(margins, 0, margins, k)
            _exchange_first(candidates, anchors, margins, stream)
        fresh = margin_scale(margins[:0], stream) * normals(stream, 1, rank)[0]
        if resolved(candidates, anchors, holding(candidates, anchors, fresh)[0][0]):
            margins = fresh
        assign(out.anchors[slot], anchors)
        assign(out.margins[slot], margins)
        assign(out.theta[slot], holding(candidates, anchors, margins)[0][0])


@compiled
def _exchange_first(candidates: Floats, anchors: Ints, margins: Floats, stream: Stream) -> None:
    """Replace the first anchor and its margin by uniform draws of rows, until one is independent of the rest."""
    line = holding(candidates, anchors[1:], margins[1:])[0]
    scale = margin_scale(margins, stream)
    sizes = column_sizes(candidates, anchors[1:], np.full(len(anchors), LEAST_ENTRY))
    for _ in range(2 * len(candidates) + 8):  # 32 T draws find even a lone row, but for a chance of exp(-32)
        for draw in uniforms(stream, 16):
            anchor = int(draw * len(candidates))
            row = candidates[anchor]
            slope = dot(row, line[0])
            if slope != 0:
                margin = scale * normals(stream, 1, 1)[0, 0]
                if can_anchor(row, sizes, line, (margin - dot(row, line[1])) / slope, False):
                    anchors[0] = anchor
                    margins[0] = margin
                    return
