"""The rungs that learn their prior scales, and the one with curves."""

from collections.abc import Callable
from functools import partial

from slabagg.design.rows import Rows
from slabagg.errors import InputError
from slabagg.experts.group import Group
from slabagg.experts.scales.features import Features
from slabagg.experts.scales.rung import (
    BY_COLUMN,
    WITH_CURVES,
    LearnedScales,
    MarginScales,
    Pooling,
    SquaredScales,
    merge_scales,
)
from slabagg.losses import kernels
from slabagg.losses.interface import Loss
from slabagg.losses.squared import SquaredLoss, Unbounded
from slabagg.online.engine.plan import Plan
from slabagg.settings import Settings

SCALES_MERGE = {LearnedScales.family: merge_scales}
FEWEST_FEATURES_FOR_SCALES = 8  # with fewer, the ladder's one scale costs under a nat or two more
SCALES_SHARE = 0.25  # of the adaptive half of the prior
CURVES_SHARE = 0.5  # of that half too, or of the whole prior on a wide design


def scale_rungs(rows: Rows, settings: Settings, loss: Loss, mass: float) -> tuple[list[Group], float]:
    """Make the rungs that play beside the ladder, and return them with what they leave it of `mass`."""
    curves: list[Group] = [*curves_rung(rows, settings, loss, mass * CURVES_SHARE)]
    if curves:
        mass *= 1 - CURVES_SHARE
    if rows.n_features < FEWEST_FEATURES_FOR_SCALES:
        return curves, mass
    rung = rung_maker(Features.of(rows, settings.intercept), settings, loss)(BY_COLUMN, mass * SCALES_SHARE)
    return [rung, *curves], mass * (1 - SCALES_SHARE)


def check_curves(settings: Settings) -> None:
    """Refuse the settings under which no rung plays."""
    refusal = "curves are one more expert of the adaptive prior, so they do not go with"
    if settings.prior != "adaptive":
        raise InputError(f"{refusal} prior {settings.prior}")
    if settings.sparsity is not None:
        raise InputError(f"{refusal} sparsity")


def curves_notice(plan: Plan) -> str:
    if any(isinstance(group, LearnedScales) and group.features.ramps for group in plan.groups):
        return (
            "An expert with curves plays too. The certificate and the coefficients are still about linear models, "
            "so the regret may be far below 0."
        )
    return (
        "No curve plays: that takes a dense numeric column of over two values and, for a response, labels or a bound."
    )


def curves_rung(rows: Rows, settings: Settings, loss: Loss, mass: float) -> list[LearnedScales]:
    if not settings.curves or isinstance(loss, Unbounded):  # with no bound there is no rate to mix at
        return []
    features = Features.of(rows, settings.intercept, curves=True)
    return [rung_maker(features, settings, loss)(WITH_CURVES, mass)] if features.ramps else []


def rung_maker(features: Features, settings: Settings, loss: Loss) -> Callable[[Pooling, float], LearnedScales]:
    if isinstance(loss, SquaredLoss):
        return partial(SquaredScales, loss, features)
    return partial(MarginScales, kernels.KINDS[settings.loss], features)
