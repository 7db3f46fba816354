"""The anchored experts against sums over every set of anchors, and against their bound."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy.special import expit, log_expit, ndtri
from scipy.stats import qmc

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.experts.anchored.chains import run_chains
from slabagg.experts.anchored.design import AnchorDesign
from slabagg.experts.anchored.family import anchored_groups
from slabagg.experts.anchored.target import AnchoredParticles, Labelled, MoveEffort
from slabagg.experts.anchored.tuning import make_target
from slabagg.losses import kernels
from slabagg.numerics.stream import new_stream
from slabagg.settings import Settings

# Rank 3 in four columns, with a repeated row, a parallel row, a zero row, three rows in a plane and a rare dummy.
SMALL = np.array([[1, 0.3, 0], [1, 0.3, 0], [1, -1, 0], [2, -2, 0], [0, 0, 0], [1, 2, 0], [1, 0.1, 1], [0.2, 1, 1]])
DEFICIENT = np.column_stack([SMALL, SMALL[:, 0] - 3 * SMALL[:, 1]])
LABELS = np.array([1.0, -1, -1, -1, 1, 1, 1, -1])
LENGTH = 1200
SETS = [S for S in itertools.combinations(range(8), 3) if np.linalg.matrix_rank(SMALL[list(S)]) == 3]


def groups_for(X, **options):
    return anchored_groups(ArrayRows(X, np.full(len(X), np.nan)), Settings(**options), 1.0)


def play(groups, rows, X, y):
    """The mixture's vote for +1."""
    votes = np.logaddexp.reduce([group.play(Batch.of(np.asarray(rows), X[rows], y)) for group in groups])
    return expit(votes[:, 1] - votes[:, 0])


def bound(n_rows, rank):
    return (3 * rank + 1) * math.log(n_rows) + 5.1


def exact(loss):
    """By quasi-Monte Carlo for each set: votes for +1, log evidence, the sets' weights, and the last votes."""
    normal = ndtri(qmc.Sobol(4, seed=0).random(2**14))
    margins = 2.5 * normal[:, :3] / np.abs(normal[:, 3:])
    scores = np.array([margins @ np.linalg.inv(SMALL[list(S)]).T @ SMALL.T for S in SETS])  # (sets, draws, rows)
    hinge = loss == "hinge"
    votes = (1 + np.clip(scores, -1, 1)) / 2 if hinge else expit(scores)
    gains = -0.3 * np.maximum(1 - LABELS * scores, 0) if hinge else log_expit(LABELS * scores)
    before, last = np.exp(np.cumsum(gains, axis=2) - gains), np.exp(gains.sum(axis=2))
    final = np.einsum("sn,snt->t", last, votes) / last.sum()
    return (before * votes).sum((0, 1)) / before.sum((0, 1)), np.log(last.mean()), last.sum(1) / last.sum(), final


def frequencies(anchors, weights):
    named = np.sort(anchors, axis=1)
    return np.array([weights[(named == S).all(axis=1)].sum() for S in SETS]) / weights.sum()


def assert_within_error(estimates, truth, slack=0.0):
    """Four and a half standard errors of independent estimates, which must themselves be small."""
    error = np.std(estimates, axis=0, ddof=1) / math.sqrt(len(estimates))
    assert error.max() < 0.03
    np.testing.assert_array_less(np.abs(np.mean(estimates, axis=0) - truth), 4.5 * error + slack + 1e-9)


def test_the_first_draw_is_uniform_over_independent_sets():
    posteriors = [group.posterior for group in groups_for(DEFICIENT, intercept=False, particles=2**14)]
    found = np.array([frequencies(own.particles.anchors, own.weights) for own in posteriors])
    assert found.sum(axis=1) == pytest.approx(1)  # no dependent set
    assert_within_error(found, 1 / len(SETS))


def test_a_lone_dummy_is_always_an_anchor_and_the_baseline_level_is_not_mistaken():
    rng = np.random.default_rng(0)
    level = np.r_[0, 0, 1, rng.integers(2, 4, 400)]
    X = np.column_stack([rng.normal(size=(len(level), 8)), np.eye(4)[level, 1:]])
    (group,) = groups_for(X, particles=64)
    play([group], np.arange(3, 60), X, rng.choice([-1.0, 1.0], 57))
    anchors = group.posterior.particles.anchors
    assert (anchors == 2).any(axis=1).all() and (anchors < 2).any(axis=1).all()


@pytest.mark.parametrize("loss", ["logistic", pytest.param("hinge", marks=pytest.mark.slow)])
def test_predictions_evidence_and_anchors_are_the_exact_ones(loss):
    votes, log_evidence, shares, _ = exact(loss)
    groups = groups_for(DEFICIENT, intercept=False, loss=loss, particles=2**15)
    assert_within_error([play([group], np.arange(8), DEFICIENT, LABELS) for group in groups], votes, 2e-3)
    posteriors = [group.posterior for group in groups]
    assert sum(own.tallies.refreshes for own in posteriors) >= len(groups)
    assert_within_error([frequencies(own.particles.anchors, own.weights) for own in posteriors], shares, 5e-4)
    fitted = groups_for(DEFICIENT, intercept=False, loss=loss, particles=2**14)
    for group in fitted:
        group.learn(Batch.of(np.arange(8), DEFICIENT, LABELS))
    for own in (fitted, groups) if loss == "logistic" else (fitted,):  # the hinge weighs a player by its votes
        assert_within_error([math.exp(group.log_weight - log_evidence) * len(own) for group in own], 1.0, 5e-3)


@pytest.mark.parametrize(("loss", "freed"), [("logistic", 2), pytest.param("hinge", 1, marks=pytest.mark.slow)])
def test_long_chains_with_held_anchors_and_far_rows_have_the_exact_law(loss, freed):
    *_, shares, votes = exact(loss)
    (group,) = groups_for(SMALL, intercept=False, particles=32)
    rows, starts = group.design.candidates, group.posterior.particles
    signed = rows * LABELS[:, None]
    target = make_target(kernels.KINDS[loss], rows, starts, signed[2:], np.ones(6))
    target = target._replace(far=Labelled(signed[:2].T.copy(), np.ones(2)))
    runs = []
    for chain in range(32):  # one at a time, since chains that run together share their draws of rows
        first = AnchoredParticles(*(field[[chain]] for field in starts))
        runs.append(AnchoredParticles(*(np.repeat(field, LENGTH, axis=0) for field in first)))
        run_chains(target, MoveEffort(freed, 4, 16, 5, 0.5), first, runs[-1], new_stream(chain))
    anchors, _, theta = np.swapaxes(runs, 0, 1)[:, :, 100:]
    assert_within_error([frequencies(own, np.ones(len(own))) for own in anchors], shares, 5e-4)
    scores = theta @ rows.T
    found = (1 + np.clip(scores, -1, 1)) / 2 if loss == "hinge" else expit(scores)
    assert_within_error(found.mean(axis=1), votes, 2e-3)


@pytest.mark.parametrize("loss", ["logistic", pytest.param("hinge", marks=pytest.mark.slow)])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_an_adversary_with_thresholds_over_a_hundred_orders_stays_within_the_bound(rank, loss):
    """It asks for every prediction, and plays the worst row and label that some threshold still explains."""
    rng, n_rows = np.random.default_rng(rank), 200
    X = np.column_stack([np.logspace(-100, 0, n_rows), rng.normal(size=n_rows)])[:, : max(1, rank - 1)]
    groups, left, total = groups_for(X, intercept=rank > 1, loss=loss, particles=256), np.arange(n_rows), 0.0
    negative, positive = -1, n_rows if rank > 1 else 0  # with no intercept, the only threshold is 0
    while len(left):
        up = play(groups, left, X, np.full(len(left), np.nan))
        wrong = np.array([np.where(left < positive, up, -1), np.where(left > negative, 1 - up, -1)])
        side, place = np.unravel_index(wrong.argmax(), wrong.shape)
        total += 2 * wrong.max() if loss == "hinge" else -math.log(max(1 - wrong.max(), 1e-300))
        play(groups, left[[place]], X, np.array([2.0 * side - 1]))
        negative, positive = (negative, min(positive, left[place])) if side else (max(negative, left[place]), positive)
        left = np.delete(left, place)
    assert total <= (bound(n_rows, rank) if loss == "logistic" else 4.44 * (bound(n_rows, rank) - 2) + 1.33)


def test_a_label_that_no_particle_foresaw_does_not_end_a_group():
    """Thresholds come in ascending order, so the first positive label follows hundreds of negative ones."""
    x = np.logspace(-100, 0, 2000)
    y, groups = np.where(x > 1e-60, 1.0, -1.0), groups_for(x[:, None], particles=1024)
    play(groups, np.arange(len(x)), x[:, None], y)
    assert min(group.diagnostics()["log_evidence"] for group in groups) > -bound(len(x), 2)


def test_theta_keeps_its_anchors_margins_beside_a_code_of_1e30():
    """The code stands on rows of both classes, so its column's coefficient must be about 1e-30."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    y = np.where(rng.random(len(X)) < expit(3 * X[:, 0]), 1.0, -1.0)
    X[::15, 1] = 1e30
    groups = groups_for(X, particles=512)
    play(groups, np.arange(len(X)), X, y)
    for group in groups:
        anchors, margins, theta = group.posterior.particles
        np.testing.assert_allclose(np.einsum("pkj,pj->pk", group.design.candidates[anchors], theta), margins, atol=0.1)
    assert np.ptp([group.log_weight for group in groups]) < 20


@hypothesis_settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**30),
    st.sampled_from(["wild", "wild cells", "offset", "units", "integers", "repeated", "collinear", "zeros"]),
    st.sampled_from([1, 2, 4, 10]),
    st.sampled_from([3, 150]),
    st.booleans(),
)
def test_awkward_designs_stay_within_the_bound(seed, kind, width, n_rows, intercept):
    rng = np.random.default_rng(seed)
    X, some = rng.normal(size=(n_rows, width)), rng.random(n_rows) < 0.1
    if kind == "wild":
        X[some] *= 10 ** rng.uniform(6, 30, (some.sum(), 1))
    if kind == "wild cells":
        X[some, 0] *= 1e30
    if kind == "repeated":
        X = X[rng.integers(0, 3, n_rows)]
    if kind == "zeros":
        X[1:][~some[1:]] = 0
    X = np.ceil(X) + 0.5 if kind == "integers" else X
    scores = X @ rng.normal(size=width) * 30
    y = np.where(rng.random(n_rows) < expit(scores), 1.0, -1.0)
    X = {"offset": X + 1e12 * intercept, "units": X * 10 ** rng.uniform(-200, 200, width)}.get(kind, X)
    X = np.column_stack([X, 0.1 * X.sum(axis=1), np.zeros(n_rows)]) if kind == "collinear" else X
    groups = groups_for(X, intercept=intercept, particles=128)
    up = play(groups, np.arange(n_rows), X, y)
    regret = log_expit(y * scores).sum() - np.log(np.where(y > 0, up, 1 - up) + 1e-4).sum()
    assert groups[0].design.rank <= width + intercept
    assert regret <= bound(n_rows, groups[0].design.rank)


def test_a_design_of_zeros_has_no_group():
    assert groups_for(np.zeros((5, 2)), intercept=False) == groups_for(np.zeros((5, 0)), intercept=False) == []
    assert groups_for(np.zeros((5, 0)))[0].design.rank == 1


def test_a_sample_of_a_large_design_keeps_its_rare_directions(monkeypatch):
    X = np.column_stack([np.random.default_rng(0).normal(size=20_000), np.zeros((20_000, 2))])
    X[[7001, 15_002], [1, 2]] = 1
    monkeypatch.setattr("slabagg.experts.anchored.design.MOST_CELLS", 2000)
    rows = ArrayRows(X, np.zeros(len(X)))
    design = AnchorDesign.of(rows, Frame.of(rows, True))
    assert design.rank == 4 and len(design.candidates) < 520 and not design.complete
    assert {7001, 15_002} <= set(design.positions[design.spanning])


def test_the_anchors_span_the_difference_of_two_timestamps_and_learn_from_it():
    """In microseconds over three years, so that the difference is 3e-13 of either's spread."""
    rng = np.random.default_rng(0)
    start, wait = 17e14 + rng.integers(10**14, size=400), rng.integers(100, size=400)
    X, scores = np.column_stack([start, start + wait]), (wait - 50) / 5
    y = np.where(rng.random(len(X)) < expit(scores), 1.0, -1.0)
    groups = groups_for(X, particles=128)
    assert groups[0].design.rank == Frame.of(ArrayRows(X, y), True).rank == 3
    up = play(groups, np.arange(len(X)), X, y)
    assert log_expit(y * scores).sum() - np.log(np.where(y > 0, up, 1 - up)).sum() < 30
