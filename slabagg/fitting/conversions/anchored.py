"""`fit --method mcmc` under the default prior: weighted draws from the anchored experts' posterior."""

import copy
import json
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Coefficients, Frame
from slabagg.design.passes import Mapper
from slabagg.design.rows import Rows
from slabagg.design.standardization import LARGEST_ENTRY
from slabagg.experts.anchored.design import AnchorDesign
from slabagg.experts.anchored.family import ANCHORED, anchored_groups, merge_anchored
from slabagg.experts.anchored.group import Anchored
from slabagg.experts.samplers.sampler import Mixture
from slabagg.fitting.conversions.rounds import snapshot_rounds
from slabagg.fitting.outcome import Fit
from slabagg.models.posteriors import PosteriorAverage, Snapshot, WeightedPosterior
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.threads import one_blas_thread, one_thread
from slabagg.settings import Settings


class GroupDraws(NamedTuple):
    """The lists have an entry for each snapshot."""

    weights: list[Floats]
    theta: list[Floats]
    diagnostics: str  # as JSON, which a checkpoint can store


def with_anchored_draws(fit: Fit, rows: Rows, settings: Settings, mapper: Mapper) -> Fit:
    """Return `fit` with its predictor replaced. The rows are in memory and in random order, and all have a label."""
    groups = anchored_groups(rows, settings, 1.0)
    if not groups:  # every row is zero, so no θ differs from another
        return fit
    counts, shares = snapshot_rounds(rows.n_rows, settings.average)
    design = groups[0].design
    block = Batch.of(0, *rows.gather())
    with one_thread():  # a group can take minutes, and Ctrl-C does not stop a thread
        drawn = list(mapper.map(partial(_learn_group, groups, block, counts), len(groups)))
    # Every group samples the same posterior, so they count equally. By evidence, one would take nearly all the weight.
    mixtures = [
        Mixture.of_points(
            np.concatenate([draws.weights[k] for draws in drawn]) / len(drawn),
            np.concatenate([draws.theta[k] for draws in drawn]),
        )
        for k in range(len(counts))
    ]
    snapshots = [
        Snapshot(float(share), [WeightedPosterior(0.0, mixture)])
        for share, mixture in zip(shares, mixtures, strict=True)
    ]
    facts = merge_anchored([json.loads(draws.diagnostics) for draws in drawn])
    warnings = facts.pop("warnings", [])
    settings = replace(settings, sampler="particles")
    which = "averaged over all rounds" if settings.average == "all" else "given all rows"
    return replace(
        fit,
        predictor=PosteriorAverage(_frame(design), LARGEST_ENTRY, snapshots, settings),
        settings=settings,
        reason=f"The model holds draws from the anchored experts' posterior, {which}. Its coefficients are their mean.",
        coefficients=_moments(mixtures[-1].weights[:, 0], settings.margin * design.coefficients(mixtures[-1].means)),
        notices=fit.notices + warnings,
        diagnostics={"families": {ANCHORED: facts}},
    )


def _learn_group(groups: list[Anchored], block: Batch, counts: Ints, number: int) -> GroupDraws:
    """Draw from one group after each count of labels. They at most double at a time, so most steps read few rows."""
    group = copy.deepcopy(groups[number], {id(groups[number].design): groups[number].design})  # this may run twice
    weights = []
    theta = []
    with one_blas_thread():
        for count in counts.tolist():
            stops = [count >> halvings for halvings in range(count.bit_length(), 0, -1)]
            for stop in [*(stop for stop in stops if stop >= group.design.rank), count]:
                if stop > len(group.labels):
                    group.learn(block.cut(len(group.labels), stop))
            weights.append(group.posterior.weights.copy())
            theta.append(group.posterior.particles.theta.copy())
    return GroupDraws(weights, theta, json.dumps(group.diagnostics()))


def _frame(design: AnchorDesign) -> Frame:
    """Return the design's coordinates: in the user's units, an offset in a column would cost θ its digits."""
    plain = Frame.as_given(len(design.scale), design.intercept, design.n_rows)
    basis = np.ascontiguousarray(np.eye(1 + len(design.scale))[:, design.columns])
    return replace(plain, centre=design.centre, scale=design.scale, basis=basis, gram=np.eye(design.rank))


def _moments(weights: Floats, draws: Floats) -> Coefficients:
    mean = weights @ draws
    return Coefficients(mean, np.hypot.reduce(np.sqrt(weights)[:, None] * (draws - mean), axis=0))
