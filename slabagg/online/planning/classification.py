"""The experts for a margin loss."""

from dataclasses import replace
from functools import partial

import numpy as np

from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.experts.anchored.family import ANCHORED, anchored_groups, merge_anchored
from slabagg.experts.anchored.sleeping import sleeping_groups
from slabagg.experts.group import Group
from slabagg.experts.inductive import Inductive
from slabagg.experts.ladder import Ladder
from slabagg.experts.one_slab import OneSlab, gaussian_full_slab, looked_up, paper_alpha, slab_coordinates
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.sampler import Sampler
from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.experts.slabs import enumerated
from slabagg.experts.slabs.census import take_census
from slabagg.experts.slabs.sampled import mixing
from slabagg.losses import kernels, loss_class
from slabagg.losses.interface import Loss, MarginLoss
from slabagg.numerics.stream import new_stream
from slabagg.online.certificate.margin_theorems import against_every_theta, within_radius
from slabagg.online.engine.plan import FAST_BLOCK_ROWS, SLOW_BLOCK_ROWS, Plan
from slabagg.online.engine.waking import WakingWatch
from slabagg.online.engine.watch import watch_for_group
from slabagg.online.planning.choice import choose_method, choose_sampler
from slabagg.online.planning.scales import SCALES_MERGE, scale_rungs
from slabagg.online.planning.wide import is_wide, plan_wide
from slabagg.settings import Settings

MERGES = {
    enumerated.ENUMERATED: enumerated.merge_enumerated,
    mixing.SAMPLED: mixing.merge_sampled,
    ANCHORED: merge_anchored,
    **SCALES_MERGE,
}
ANCHORED_BLOCK_ROWS = 1024  # refreshes are rare and costly, so short blocks would leave actors waiting for each other
SLEEPING_SHARE = 0.25  # of the prior, under auto; it changes no prediction while the anchored experts sleep
FULL_SLAB_SHARE = 0.25  # of the mass that it shares with sampled experts
PARTICLE_WORK = 1e8  # particles × rows × dimension²
DEFAULT_PARTICLE_RANGE = (512, 16384)
INDUCTIVE_PARTICLES = 2048


def plan_classification(rows: Rows, settings: Settings) -> Plan:
    loss = loss_class(settings.loss)(rows.n_rows, settings.margin)
    if is_wide(rows, settings):
        return plan_wide(rows, settings, loss, [])
    if settings.prior == "inductive":
        return _inductive_plan(rows, settings, loss)
    frame = Frame.of(rows, settings.intercept, may_be_rough=_leaves_the_choice(settings))
    method, reason = choose_method(rows, frame, settings)
    is_watched = method == "full" and frame.rank > 0 and _leaves_the_choice(settings)
    settings = replace(settings, method=method, sampler=choose_sampler(method, settings))
    groups = _awake_groups(rows, frame, settings, loss, 1 - SLEEPING_SHARE if is_watched else 1.0)
    watch = None
    if is_watched:
        full_slab = groups[0]
        assert isinstance(full_slab, OneSlab)
        full_slab.may_retire = True  # the watch keeps the bound
        # Under the hinge loss the Gaussian form would cost the theorem a factor, so the chains never hand over.
        new_watch = partial(watch_for_group, loss)
        groups += sleeping_groups(rows, frame.rank, settings, SLEEPING_SHARE, new_watch, loss.gives_probabilities)
        watch = WakingWatch(rows, frame, loss)
    theorem = partial(against_every_theta, loss, frame)
    return Plan(settings, reason, frame.rank, loss, theorem, groups, _block_rows(settings), [], MERGES, watch)


def new_sampler(settings: Settings, n_rows: int, rank: int) -> Sampler:
    """Make a sampler for a standard normal prior. Small problems get more particles, since they cost little there."""
    kind = kernels.KINDS[settings.loss]
    if settings.sampler == "gaussian":
        return GaussianSampler(kind, Rungs.standard(rank))
    affordable = int(np.clip(PARTICLE_WORK / n_rows / max(rank, 1) ** 2, *DEFAULT_PARTICLE_RANGE))
    return ParticleSampler(kind, rank, settings.particles or affordable, new_stream(settings.seed, OneSlab.family))


def _leaves_the_choice(settings: Settings) -> bool:
    """Say whether the user named no method, prior or sampler that rules out waking the anchored experts."""
    return settings.method == "auto" and settings.prior == "adaptive" and settings.sampler != "gaussian"


def _block_rows(settings: Settings) -> int:
    if settings.method == "mcmc" and settings.prior == "adaptive":
        return ANCHORED_BLOCK_ROWS
    return FAST_BLOCK_ROWS if settings.method == "full" and settings.sampler == "gaussian" else SLOW_BLOCK_ROWS


def _awake_groups(rows: Rows, frame: Frame, settings: Settings, loss: MarginLoss, mass: float) -> list[Group]:
    """Return the slab-experts, and under the adaptive prior the ladder too, which shares half the mass with rungs."""
    if settings.prior != "adaptive":
        return _slab_groups(rows, frame, settings, loss, mass)
    slabs = _slab_groups(rows, frame, settings, loss, mass / 2)
    rungs, ladder_mass = scale_rungs(rows, settings, loss, mass / 2)
    return [*slabs, Ladder(kernels.KINDS[settings.loss], frame, ladder_mass), *rungs]


def _slab_groups(rows: Rows, frame: Frame, settings: Settings, loss: MarginLoss, mass: float) -> list[Group]:
    kind = kernels.KINDS[settings.loss]
    if settings.method == "full" and settings.sampler == "gaussian":
        return [gaussian_full_slab(kind, frame, mass)]
    if settings.method == "mcmc" and settings.prior == "adaptive":
        anchored = anchored_groups(rows, settings, mass * (1 - FULL_SLAB_SHARE), partial(watch_for_group, loss))
        return [gaussian_full_slab(kind, frame, mass * FULL_SLAB_SHARE if anchored else mass), *anchored]
    X = rows.gather()[0]
    if settings.method == "enumerate":
        return enumerated.enumerated_groups(X, take_census(X), settings, mass)
    U = slab_coordinates(X, settings.intercept, paper_alpha(rows.n_rows))
    if settings.method == "full" or not frame.rank:
        return [OneSlab(new_sampler(settings, *U.shape), looked_up(U), mass)]
    from slabagg.experts.slabs.sampled import strata  # late: other plans load none of its compiled code

    settings = replace(settings, particles=settings.particles or strata.default_chains(*U.shape))
    full = OneSlab(new_sampler(settings, *U.shape), looked_up(U), mass * FULL_SLAB_SHARE)
    return [full, *strata.sampled_groups(X, frame, settings, mass * (1 - FULL_SLAB_SHARE))]


def _inductive_plan(rows: Rows, settings: Settings, loss: Loss) -> Plan:
    """Plan experts that use nothing of the design but its width. Only the certificate reads the rest."""
    settings = replace(settings, method="full", sampler=choose_sampler("full", settings))
    assert settings.radius is not None
    radius = settings.radius / settings.margin
    width = rows.n_features + int(settings.intercept)
    sampler = new_sampler(replace(settings, particles=settings.particles or INDUCTIVE_PARTICLES), 1, width)
    longest = rows.fold(lambda chunk: float(np.hypot.reduce(chunk.X, axis=1, initial=settings.intercept).max()), max)
    theorem = partial(within_radius, radius, settings.intercept, longest)
    group = Inductive(sampler, radius, settings.intercept)
    reason = "One prior of the stated radius plays, blind to later rows."
    return Plan(settings, reason, width, loss, theorem, [group], _block_rows(settings))
