"""The experts for the logistic and hinge losses."""

from dataclasses import replace

import numpy as np

from slabagg.engine.choice import choose_method, choose_sampler
from slabagg.engine.classification_games import InductiveHingeGame, margin_game
from slabagg.engine.game import Plan
from slabagg.experts import enumerated
from slabagg.experts.census import take_census
from slabagg.experts.group import Group
from slabagg.experts.inductive import Inductive
from slabagg.experts.ladder import Ladder
from slabagg.experts.one_slab import OneSlab, looked_up, mapped, paper_alpha, prior_shape, slab_coordinates
from slabagg.experts.sampled import mixing
from slabagg.numerics import losses
from slabagg.numerics.frame import Frame, survey
from slabagg.numerics.rows import Rows
from slabagg.numerics.stream import new_stream
from slabagg.samplers.gaussian import GaussianSampler
from slabagg.samplers.particles import ParticleSampler
from slabagg.samplers.rungs import Rungs
from slabagg.samplers.sampler import Sampler
from slabagg.settings import Settings

MERGES = {enumerated.FAMILY: enumerated.merge_enumerated, mixing.FAMILY: mixing.merge_sampled}
SLOW_BLOCK_ROWS, FAST_BLOCK_ROWS = 64, 65536
FULL_SLAB_SHARE = 0.25  # of the sampled slabs' prior
PARTICLE_WORK, FEWEST_PARTICLES, MOST_PARTICLES = 1e8, 512, 16384
INDUCTIVE_PARTICLES = 2048


def plan_classification(rows: Rows, settings: Settings) -> Plan:
    frame = survey(rows, settings.intercept)
    if settings.prior == "inductive":
        return _inductive_plan(rows, frame, settings)
    method, reason = choose_method(rows, frame, settings)
    settings = replace(settings, method=method, sampler=choose_sampler(method, settings))
    mass = 0.5 if settings.prior == "adaptive" else 1.0
    groups = _slab_groups(rows, frame, settings, mass)
    if settings.prior == "adaptive":
        groups.append(Ladder(losses.KINDS[settings.loss], frame, 1 - mass, settings.margin))
    game = margin_game(frame, settings)
    fast = method == "full" and settings.sampler == "gaussian"
    return Plan(settings, reason, frame.rank, game, groups, FAST_BLOCK_ROWS if fast else SLOW_BLOCK_ROWS, [], MERGES)


def new_sampler(settings: Settings, n_rows: int, rank: int) -> Sampler:
    """For a standard normal prior. By default, small problems get more particles, since they cost little there."""
    kind = losses.KINDS[settings.loss]
    if settings.sampler == "gaussian":
        return GaussianSampler(kind, Rungs.standard(rank))
    affordable = int(np.clip(PARTICLE_WORK / n_rows / max(rank, 1) ** 2, FEWEST_PARTICLES, MOST_PARTICLES))
    return ParticleSampler(kind, rank, settings.particles or affordable, new_stream(settings.seed, OneSlab.family))


def _slab_groups(rows: Rows, frame: Frame, settings: Settings, mass: float) -> list[Group]:
    alpha = paper_alpha(rows.n_rows)
    if settings.method == "full" and settings.sampler == "gaussian":
        return [
            OneSlab(new_sampler(settings, rows.n_rows, frame.rank), mapped(frame, prior_shape(frame.gram, alpha)), mass)
        ]
    X = rows.gather()[0]
    if settings.method == "enumerate":
        return enumerated.enumerated_groups(X, take_census(X), settings, mass)
    U = slab_coordinates(X, settings.intercept, alpha)
    if settings.method == "full" or not frame.rank:
        return [OneSlab(new_sampler(settings, *U.shape), looked_up(U), mass)]
    from slabagg.experts.sampled import strata  # its SVM brings in scipy.optimize, which a short run would notice

    settings = replace(settings, particles=settings.particles or strata.default_chains(*U.shape))
    full = OneSlab(new_sampler(settings, *U.shape), looked_up(U), mass * FULL_SLAB_SHARE)
    return [full, *strata.sampled_groups(X, frame, settings, mass * (1 - FULL_SLAB_SHARE))]


def _inductive_plan(rows: Rows, frame: Frame, settings: Settings) -> Plan:
    """The experts use nothing of the design but its width. Only the certificate reads the rest."""
    settings = replace(settings, method="full", sampler=choose_sampler("full", settings))
    assert settings.radius is not None
    width = rows.n_features + settings.intercept
    sampler = new_sampler(replace(settings, particles=settings.particles or INDUCTIVE_PARTICLES), 1, width)
    longest = rows.fold(lambda chunk: float(np.hypot.reduce(chunk.X, axis=1, initial=settings.intercept).max()), max)
    game = InductiveHingeGame(frame, settings.margin, settings.radius, longest)
    group = Inductive(sampler, settings.radius / settings.margin, settings.intercept)
    block_rows = FAST_BLOCK_ROWS if settings.sampler == "gaussian" else SLOW_BLOCK_ROWS
    return Plan(
        settings, "One prior of the stated radius plays, blind to later rows.", width, game, [group], block_rows
    )
