"""The plan for a design that is too wide for any expert but the learned scales."""

import math
from dataclasses import replace

import numpy as np

from slabagg.design.rows import MOST_DIMENSIONS, MOST_WIDE_CELLS, SPARSE_SHARE, Rows
from slabagg.errors import InputError
from slabagg.experts.scales.features import Features
from slabagg.experts.scales.rung import BASE_RATE, BY_COLUMN, BY_KIND
from slabagg.losses.interface import Loss
from slabagg.losses.squared import Unbounded
from slabagg.numerics.arrays import Floats
from slabagg.online.certificate.comparator import Comparator, Guarantee
from slabagg.online.engine.plan import FAST_BLOCK_ROWS, Plan
from slabagg.online.planning.scales import CURVES_SHARE, SCALES_MERGE, curves_rung, rung_maker
from slabagg.settings import Settings
from slabagg.tables.limits import MOST_COLUMNS

# A mostly sparse design keeps the dense experts, and its certificate, up to about five minutes of them.
MOST_DENSE_WORK = 1e11


def is_wide(rows: Rows, settings: Settings) -> bool:
    """Say whether only the learned scales play. Settings that need a d × d matrix are refused past its limits."""
    T = rows.n_rows
    d = rows.n_features
    is_plain = settings.prior == "adaptive" and settings.sparsity is None and settings.algorithm == "aggregate"
    is_plain &= settings.method in ("auto", "full") and settings.sampler != "particles" and not settings.particles
    if min(T, d) > MOST_DIMENSIONS or d > MOST_COLUMNS:
        if not is_plain:
            raise InputError(
                f"{d:,} features are over the limit of {MOST_DIMENSIONS:,} for these settings, whose memory grows with "
                "their square: leave the prior, method, sampler, algorithm and sparsity at their defaults"
            )
        return True
    is_costly = T * d * min(T, d) > MOST_DENSE_WORK or (d > MOST_DIMENSIONS and T * d > MOST_WIDE_CELLS)
    if not (is_plain and settings.method == "auto" and is_costly):
        return False
    design = next(rows.chunks()).design
    return design.n_entries < SPARSE_SHARE * len(design) * d


def plan_wide(rows: Rows, settings: Settings, loss: Loss, notices: list[str], features: Features | None = None) -> Plan:
    """Plan the learned scales alone, by default on the features of `rows`."""
    settings = replace(settings, method="full", sampler="gaussian")
    rung = rung_maker(features or Features.of(rows, settings.intercept), settings, loss)
    curves = curves_rung(rows, settings, loss, CURVES_SHARE)
    poolings = [BY_COLUMN] if isinstance(loss, Unbounded) else [BY_COLUMN, BY_KIND, BASE_RATE]
    groups = [rung(pooling, (1 - CURVES_SHARE * len(curves)) / len(poolings)) for pooling in poolings] + curves
    groups[0].may_retire = False  # the others cannot follow a signal that comes late
    reason = (
        f"{rows.n_features:,} features are too many for the paper's experts, whose cost a row is their square. "
        "Posteriors with a mostly diagonal covariance play, and learn their priors' scales."
    )
    dimension = min(rows.n_rows, rows.n_features + settings.intercept)
    return Plan(settings, reason, dimension, loss, _no_theorem, [*groups], FAST_BLOCK_ROWS, notices, dict(SCALES_MERGE))


def _no_theorem(rows: Rows, start: Floats | None = None) -> Guarantee:
    cause = "the features are too many to verify the best loss, or to find the rank that the regret bound needs"
    return Guarantee(Comparator(0.0, math.inf, lambda chunk: np.zeros(len(chunk.y)), cause), math.nan)
