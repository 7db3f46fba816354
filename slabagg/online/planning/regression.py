"""The experts for the squared loss."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from slabagg.design.frame import Frame
from slabagg.design.response import response_range
from slabagg.design.rows import Rows
from slabagg.design.span import Span
from slabagg.design.standardization import LARGEST_ENTRY
from slabagg.errors import InputError
from slabagg.experts.group import Group
from slabagg.experts.ridge.closed_form import Ridge
from slabagg.experts.ridge.ladder import RidgeLadder
from slabagg.experts.ridge.mixture import RidgeRungs
from slabagg.losses.squared import SquaredLoss, Unbounded
from slabagg.numerics.givens import Triangle
from slabagg.online.certificate import squared_theorems
from slabagg.online.engine.plan import Plan
from slabagg.online.planning.scales import SCALES_MERGE, scale_rungs
from slabagg.online.planning.wide import is_wide, plan_wide
from slabagg.settings import Settings

TRIANGLE_CELLS_PER_BLOCK = 2**24  # of triangles


def plan_regression(rows: Rows, settings: Settings) -> Plan:
    rule, notices = choose_rule(rows, settings)
    if not 1 / LARGEST_ENTRY < rule.bound < LARGEST_ENTRY:
        raise InputError(f"squared losses of a response of size {rule.bound:.3g} do not fit in a float: rescale it")
    if is_wide(rows, settings):
        return plan_wide(rows, settings, rule, notices)
    if settings.sparsity is not None:
        from slabagg.online.planning.sparse import plan_sparse  # late: a dense run loads none of its compiled code

        return plan_sparse(rows, settings, rule, notices)
    plan = _inductive if settings.prior == "inductive" else _transductive
    return plan(rows, resolve_dense(settings, notices), rule, notices)


def choose_rule(rows: Rows, settings: Settings) -> tuple[SquaredLoss, list[str]]:
    """Choose the interval that holds the response: as stated, or else read from the labels, with a notice."""
    found = response_range(rows, settings.bound)
    if settings.bound is not None:
        return SquaredLoss(0.0, settings.bound), []
    if found.n_labels:
        centre, bound = found.interval(centred=settings.prior == "adaptive" and settings.intercept)
        notice = (
            f"No bound was given, so the response's range, {found.low:g} to {found.high:g}, was read from the data: "
            f"m = {bound:g}" + (f" around {centre:g}." if centre else ".")
        )
        return SquaredLoss(centre, bound), [notice]
    needs = {
        "algorithm clipped": settings.algorithm == "clipped",
        "prior inductive": settings.prior == "inductive",
        "the paper's sparse prior": settings.prior == "paper" and settings.sparsity is not None,
    }
    for name, needed in needs.items():
        if needed:
            raise InputError(f"{name} needs the response's bound, and there are no labels to read it from: set bound")
    return Unbounded(0.0, 1.0), []


def resolve_dense(settings: Settings, notices: list[str]) -> Settings:
    if settings.sampler == "particles":
        notices.append("The squared loss has an exact Gaussian posterior, so no particles are used.")
    return replace(settings, method="full", sampler="gaussian")


def inductive_penalty(rows: Rows, settings: Settings, rule: SquaredLoss) -> float:
    """Return λ = m² / b², once it is clear that this prior, which is in the data's units, fits in floats."""
    ratio = rule.bound / (settings.radius or math.inf)
    if not 1 / LARGEST_ENTRY < ratio < LARGEST_ENTRY:
        raise InputError(f"bound / radius = {ratio:.3g} cannot be squared in a float: rescale the data")
    largest = rows.fold(lambda chunk: float(np.abs(chunk.X).max(initial=0.0)), max)
    if largest > min(ratio, 1.0) * LARGEST_ENTRY:
        raise InputError(f"a feature of size {largest:.3g} is too large for prior inductive: rescale it")
    return ratio**2


def predictor_name(settings: Settings) -> str:
    return "clipped ridge" if settings.algorithm == "clipped" else "Vovk-Azoury-Warmuth"


def _inductive(rows: Rows, settings: Settings, rule: SquaredLoss, notices: list[str]) -> Plan:
    span = Span.raw(rows.n_features, settings.intercept)
    clipped = settings.algorithm == "clipped"
    penalty = inductive_penalty(rows, settings, rule)
    description = f"inductive {predictor_name(settings)}, λ = {penalty:.3g}"
    ridge = Ridge(span, Triangle.ridge(span.width, penalty), clipped, description, rule, 0.0)
    theorem = partial(squared_theorems.inductive, span, settings.radius or math.inf, clipped, rule)
    reason = f"One expert, {description} = m²/b², which uses nothing of the design in advance."
    return Plan(settings, reason, span.width, rule, theorem, [ridge], _block_rows(span), notices)


def _transductive(rows: Rows, settings: Settings, rule: SquaredLoss, notices: list[str]) -> Plan:
    frame = Frame.of(rows, settings.intercept)
    span = Span.independent(frame)
    design = span.triangle(rows)
    clipped = settings.algorithm == "clipped"
    description = f"transductive {predictor_name(settings)}, λ = 1/T"
    paper_mass = 1.0 if settings.prior == "paper" else 0.5

    def ridge() -> Group:
        return Ridge(span, design.times(1 / rows.n_rows), clipped, description, rule, math.log(paper_mass))

    if settings.prior == "paper":
        groups = [ridge()]
        reason = f"One expert in closed form: {description}."
    elif isinstance(rule, Unbounded):
        groups = [RidgeLadder(RidgeRungs.of(frame), rule, 0.0)]
        reason = "With no bound there is no rate to mix at, so the ladder of ridge penalties plays alone."
    else:
        rungs, ladder_mass = scale_rungs(rows, settings, rule, 1 - paper_mass)
        groups = [ridge(), RidgeLadder(RidgeRungs.of(frame), rule, math.log(ladder_mass)), *rungs]
        others = "a ladder of ridge penalties and learned scales" if rungs else "a ladder of ridge penalties"
        reason = f"Half the prior is on {description}, and half on {others}."
    theorem = partial(squared_theorems.transductive, frame, clipped, rule, paper_mass)
    return Plan(settings, reason, span.width, rule, theorem, groups, _block_rows(span), notices, dict(SCALES_MERGE))


def _block_rows(span: Span) -> int:
    return max(64, TRIANGLE_CELLS_PER_BLOCK // (span.width + 1) ** 2)
