"""The prior over sampled slab-experts, cut into strata with independent populations for each.

Slabs of very different volumes give θ very different priors. The one that wins in the end may trail for hundreds of
labels, and one population would have lost it by then.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from slabagg.design.frame import LONGEST_ENTRY, Frame
from slabagg.design.span import Span
from slabagg.experts.group import GROUP_PARTICLES, Group
from slabagg.experts.slabs.sampled.population import Population
from slabagg.experts.slabs.sampled.priors import SlabPrior, Stratum
from slabagg.numerics.arrays import Floats
from slabagg.numerics.stream import new_stream
from slabagg.settings import Settings

CHAIN_WORK = 1e6  # chains × rows × dimension, in a stratum
FEWEST_CHAINS = 128
MOST_CHAINS = 1024
CHAINS_PER_DIMENSION = 8
FEWEST_POPULATIONS = 2  # in a stratum; their disagreement measures the error
MOST_POPULATIONS = 32
PILOT_BATCH = 256
MOST_PILOT_BATCHES = 16
PILOT_WORK = 2e9  # draws × rows × dimension²
FEWEST_PILOT_DRAWS = 8  # in a stratum, so that rejection finds its first chains
MOST_STRATA = 6
LEAST_VOLUME_RATIO = 1000  # between the ends of a stratum
ORDINARY_LENGTH = 3.0  # times the median row's


def default_chains(n_rows: int, rank: int) -> int:
    return 2 * int(np.clip(CHAIN_WORK / n_rows / max(rank, 1), FEWEST_CHAINS, MOST_CHAINS) / 2)


def find_strata(prior: SlabPrior) -> list[Stratum]:
    """Find ranges of volume that a pilot sample of the prior reaches. They depend on neither labels nor seed.

    θ's prior allows margins of about T, so a slab stands in for those up to T times thinner. One stratum holds the
    slabs of ordinary rows, one all wider slabs, and each of the others a factor of T below.
    """
    stream = new_stream("pilot")
    batches = int(np.clip(PILOT_WORK / PILOT_BATCH / prior.n_rows / prior.rank**2, 1, MOST_PILOT_BATCHES))
    volumes = np.concatenate([prior.volumes(prior.draw(PILOT_BATCH, stream, Stratum()).sides) for _ in range(batches)])
    ordinary = _ordinary_volume(prior.rows)
    width = math.log(max(prior.n_rows, LEAST_VOLUME_RATIO))
    edges: list[float] = []
    for edge in [*np.arange(ordinary - width, volumes.min(), -width)[::-1], ordinary + width / 2]:
        below = np.count_nonzero((volumes < edge) & (volumes >= (edges[-1] if edges else -np.inf)))
        if min(below, np.count_nonzero(volumes >= edge)) >= FEWEST_PILOT_DRAWS:
            edges.append(float(edge))
    if len(edges) >= MOST_STRATA:
        edges = [edges[round(at)] for at in np.linspace(0, len(edges) - 1, MOST_STRATA - 1)]
    ends = pairwise([-math.inf, *edges, math.inf])
    return [Stratum(_stratum_name(low - ordinary, high - ordinary), low, high) for low, high in ends]


def _ordinary_volume(rows: Floats) -> float:
    """Return the log volume of the full slab, once its long rows are shortened."""
    lengths = np.abs(rows).max(axis=1, keepdims=True)
    longest = ORDINARY_LENGTH * np.median(lengths[lengths > 0])
    shortened = SlabPrior(rows * (longest / np.maximum(lengths, longest)))
    return float(shortened.volumes(np.zeros((len(rows), 1), np.int8))[0])


def _stratum_name(low: float, high: float) -> str:
    ends = [
        f"{word} 1e{end / math.log(10):.0f}" for word, end in (("over", low), ("under", high)) if math.isfinite(end)
    ]
    return f"volume {' and '.join(ends)}" if ends else "any volume"


def sampled_groups(X: Floats, frame: Frame, settings: Settings, mass: float) -> list[Group]:
    """Make the populations. The strata have equal mass, and each has `settings.particles` chains in all."""
    assert settings.particles
    prior = SlabPrior(Span.independent(frame).columns(X, LONGEST_ENTRY))
    least = min(settings.particles, max(GROUP_PARTICLES, CHAINS_PER_DIMENSION * prior.rank))
    count = min(max(settings.particles // least, FEWEST_POPULATIONS), MOST_POPULATIONS)
    settings = replace(settings, particles=max(settings.particles // count, least))
    strata = find_strata(prior) * count
    strata.sort(key=lambda stratum: -stratum.low)
    return [
        Population(X, prior, stratum, settings, mass / len(strata), number) for number, stratum in enumerate(strata)
    ]
