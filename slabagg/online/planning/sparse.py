"""The experts for the squared loss under a sparse prior."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.design.span import Span
from slabagg.errors import InputError
from slabagg.experts.group import GROUP_PARTICLES, Group
from slabagg.experts.sparse.heavy_tailed import HeavyTailed
from slabagg.experts.sparse.moments import merge_sparse
from slabagg.experts.sparse.populations import PopulationSeed
from slabagg.experts.sparse.screening import CompressedDesign, SupportChains, Supports
from slabagg.experts.sparse.spike_slab import SpikeAndSlab
from slabagg.experts.sparse.supports import log_support_masses
from slabagg.losses.squared import SquaredLoss, Unbounded, WeightedMean
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import compressed
from slabagg.online.certificate import squared_theorems
from slabagg.online.certificate.comparator import Theorem
from slabagg.online.engine.plan import SLOW_BLOCK_ROWS, Plan
from slabagg.settings import Settings

PAPER_POPULATIONS = 4
ADAPTIVE_POPULATIONS = 2
WIDE_FOR_PARTICLES = 256  # features, beyond which there are half as many
FEATURES_TO_ENUMERATE = 12
MOST_ENUMERATED_FEATURES = 16
SUPPORTS_PER_GROUP = 512
LARGEST_ADAPTIVE_SUPPORT = 64  # or twice the stated sparsity
UNSTATED_SPARSITY = 10  # the paper's prior expects under one feature, and so notices several late


class _Family(NamedTuple):
    groups: list[Group]
    theorem: Theorem
    description: str


def plan_sparse(rows: Rows, settings: Settings, rule: SquaredLoss, notices: list[str]) -> Plan:
    frame = Frame.of(rows, settings.intercept)
    span = Span.varying(frame)
    settings = _resolve(settings, span, notices)
    Z = span.columns(rows.gather()[0])
    paper_mass = 1.0 if settings.prior == "paper" else 0.5
    if isinstance(settings.sparsity, int):
        paper = _heavy_tailed(span, Z, settings.sparsity, settings, rule, paper_mass)
    else:
        # Beside the adaptive half the supports are mixed by Vovk's rule, which learns faster and keeps their bound.
        rule = WeightedMean(rule.centre, rule.bound) if settings.prior == "paper" else rule
        paper = _screening(span, Z, settings, rule, paper_mass)

    if settings.prior == "paper":
        groups = paper.groups
        reason = f"The prior is {paper.description}."
    elif isinstance(rule, Unbounded):
        groups = _spike_and_slab(span, settings, rule, 1, 1.0)
        reason = "With no bound there is no rate to mix at, so the spike-and-slab prior plays alone."
    else:
        groups = paper.groups + _spike_and_slab(span, settings, rule, ADAPTIVE_POPULATIONS, 1 - paper_mass)
        reason = f"Half the prior is on {paper.description}, and half on a spike and slab that learns the noise level."
    merges = {group.family: merge_sparse for group in groups}
    block_rows = max(SLOW_BLOCK_ROWS, min(rows.n_rows // 100, 2048))
    return Plan(settings, reason, frame.rank, rule, paper.theorem, groups, block_rows, notices, dict(merges))


def _resolve(settings: Settings, span: Span, notices: list[str]) -> Settings:
    """Fill in the method, the sampler and the number of particles."""
    method = settings.method
    count = len(span.features)
    if settings.sparsity != "screening":
        method = "full"
    elif method == "auto":
        method = "enumerate" if count <= FEATURES_TO_ENUMERATE else "mcmc"
    elif method == "full":
        raise InputError("sparsity screening mixes over supports: use method enumerate or mcmc")
    elif method == "enumerate" and count > MOST_ENUMERATED_FEATURES:
        raise InputError(f"{count:,} features have 2^{count} supports, too many to enumerate: use method mcmc")
    exact = method == "enumerate" and settings.prior == "paper"
    sampler = "gaussian" if exact else "particles"
    if settings.sampler not in ("auto", sampler):
        notices.append(f"These settings have only the sampler {sampler}, so that one is used.")
    default_particles = GROUP_PARTICLES if count <= WIDE_FOR_PARTICLES else GROUP_PARTICLES // 2
    particles = None if exact else settings.particles or default_particles
    return replace(settings, method=method, sampler=sampler, particles=particles)


def _populations(settings: Settings, count: int) -> list[PopulationSeed]:
    return [PopulationSeed(settings.seed, number, settings.particles or GROUP_PARTICLES) for number in range(count)]


def _heavy_tailed(span: Span, Z: Floats, sparsity: int, settings: Settings, rule: SquaredLoss, mass: float) -> _Family:
    """Make the heavy-tailed family. An intercept is one more column, and one more of the s."""
    norms = np.linalg.norm(Z, axis=0)
    tau = math.sqrt(min((sparsity + int(span.intercept)) / max(span.width, 1), 1))
    groups: list[Group] = [
        HeavyTailed(span, norms, tau, population, rule, math.log(mass / PAPER_POPULATIONS))
        for population in _populations(settings, PAPER_POPULATIONS)
    ]
    description = f"the paper's heavy tails for sparsity {sparsity}, sampled"
    return _Family(groups, partial(squared_theorems.heavy_tailed, span, norms, tau, sparsity, rule, mass), description)


def _screening(span: Span, Z: Floats, settings: Settings, rule: SquaredLoss, mass: float) -> _Family:
    root = np.ascontiguousarray(compressed(np.column_stack([Z, np.zeros(len(Z))]))[:, :-1])
    design = CompressedDesign(span, root, len(Z))
    count = len(span.features)
    groups: list[Group]
    if settings.method == "enumerate":
        masks = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
        log_priors = math.log(mass) + log_support_masses(count)[masks.sum(axis=1)]
        cuts = [slice(start, start + SUPPORTS_PER_GROUP) for start in range(0, len(masks), SUPPORTS_PER_GROUP)]
        groups = [Supports(design, masks[cut], log_priors[cut], rule) for cut in cuts]
        description = f"the paper's mixture over all {len(masks):,} supports"
    else:
        groups = [
            SupportChains(design, population, rule, math.log(mass / PAPER_POPULATIONS))
            for population in _populations(settings, PAPER_POPULATIONS)
        ]
        description = f"the paper's mixture over the 2^{count} supports, sampled by Metropolis-Hastings"
    return _Family(groups, partial(squared_theorems.screening, span, rule, mass), description)


def _spike_and_slab(span: Span, settings: Settings, rule: SquaredLoss, count: int, mass: float) -> list[Group]:
    """Make the adaptive populations. The size of a support is geometric, with the stated sparsity as its mean."""
    mean = settings.sparsity if isinstance(settings.sparsity, int) else UNSTATED_SPARSITY
    largest = max(LARGEST_ADAPTIVE_SUPPORT, 2 * mean)
    log_masses = log_support_masses(len(span.features), math.log1p(1 / mean))[: largest + 1]
    return [
        SpikeAndSlab(span, log_masses, population, rule, math.log(mass / count))
        for population in _populations(settings, count)
    ]
