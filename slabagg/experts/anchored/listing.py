"""A population's anchor sets, as rows of experts.parquet."""

import math

import numpy as np

from slabagg.errors import joined
from slabagg.experts.anchored.posterior import AnchoredPosterior
from slabagg.experts.group import Expert
from slabagg.numerics.arrays import Floats

LISTED_ANCHOR_SETS = 2  # of each group, the heaviest have their certain rows listed


def anchor_sets(posterior: AnchoredPosterior) -> list[tuple[list[int], float, Floats]]:
    """Return, heaviest first, each set's positions in the design, its share of the weight, and its likeliest θ."""
    particles = posterior.particles
    order = np.argsort(-posterior.weights, kind="stable")
    named = np.sort(posterior.design.positions[particles.anchors[order]], axis=1)
    sets, firsts, set_of = np.unique(named, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(set_of.ravel(), posterior.weights[order])
    leading = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    return [(sets[k].tolist(), float(shares[k]), particles.theta[order[firsts[k]]]) for k in leading]


def list_experts(posterior: AnchoredPosterior, log_weight: float) -> list[Expert]:
    """Describe each anchor set. A row is certain if its score is beyond log T, the half-width of the paper's slab."""
    design = posterior.design
    positions, firsts = np.unique(design.positions, return_index=True)  # a row may be a candidate twice
    rows = design.candidates[firsts]
    among = "rows" if design.complete else "sampled rows"
    experts = []
    for place, (anchors, share, theta) in enumerate(anchor_sets(posterior)):
        scores = rows @ theta / math.log(max(design.n_rows, 3))
        negative = positions[scores < -1]
        positive = positions[scores > 1]
        description = (
            f"anchors {joined(anchors)}: {len(negative):,} certainly negative "
            f"and {len(positive):,} certainly positive, of {len(rows):,} {among}"
        )
        expert = Expert(description, log_weight + math.log(share), len(negative), len(positive), anchors=anchors)
        if place < LISTED_ANCHOR_SETS:
            expert = expert._replace(certain_negative=negative.tolist(), certain_positive=positive.tolist())
        experts.append(expert)
    return experts
