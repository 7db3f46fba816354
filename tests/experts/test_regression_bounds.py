"""Each theorem's inequality, with comparator and bound worked out here, on random and on adversarial sequences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from regression_support import all_supports, least_loss, linear_data, run, start, with_ones
from scipy.optimize import minimize

from slabagg.design.batch import Batch

BARE = {"bound": 1, "intercept": False}
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)


@st.composite
def designs(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    X = random.normal(size=(draw(st.integers(1, 50)), draw(st.integers(1, 4))))
    kind = draw(st.sampled_from(["plain", "growing", "heavy", "repeated"]))
    if kind == "growing":
        X *= 1.3 ** np.arange(len(X))[:, None]
    elif kind == "heavy":
        X /= random.normal(size=X.shape)
    elif kind == "repeated":
        X = np.sign(X)[:, random.integers(X.shape[1], size=X.shape[1])]
    return X, random, draw(st.booleans())


def play(X, random, adversarial, **options):
    """The labels and the total loss. The adversary sees each prediction and answers with the farther outcome."""
    coordinator, total = start(X, **BARE, **options), 0.0
    y = np.clip(2 * X[:, 0] / np.abs(X[:, 0]).max() + 0.1 * random.normal(size=len(X)), -1, 1)
    for t in range(len(X)):
        if adversarial:
            y[t] = -np.copysign(
                1, coordinator.play(Batch.of(np.array([t]), X[t : t + 1], np.array([np.nan]))).issued[0]
            )
        total += coordinator.play(Batch.of(np.array([t]), X[t : t + 1], y[t : t + 1])).loss[0]
    return y, total


@pytest.mark.parametrize("prior", ["paper", "adaptive"])
@pytest.mark.parametrize(("algorithm", "factor"), [("aggregate", 1), ("clipped", 4)])
@quick
@given(designs())
def test_transductive_regret(prior, algorithm, factor, case):
    X, (y, total) = case[0], play(*case, prior=prior, algorithm=algorithm)
    bound = 1 + factor * np.linalg.matrix_rank(X) * np.log1p(len(X)) + 2 * np.log(2) * (prior == "adaptive")
    assert total - least_loss(X, y) <= bound
    if prior == "adaptive":  # a whole run also gives the drifting experts a sixteenth of the prior
        bound += 2 * np.log(16 / 15)
    summary = run(X, y, prior=prior, algorithm=algorithm, **BARE).summary
    assert summary["regret_bound"] == pytest.approx(bound)
    assert least_loss(X, y) - 1e-7 <= summary["comparator_loss"] <= least_loss(X, y)
    assert summary["certified"]


@pytest.mark.parametrize(("algorithm", "factor"), [("aggregate", 1), ("clipped", 4)])
@quick
@given(designs(), st.sampled_from([0.05, 1.0, 30.0]))
def test_inductive_regret(algorithm, factor, case, radius):
    options = {"prior": "inductive", "radius": radius, "algorithm": algorithm}
    X, (y, total) = case[0], play(*case, **options)
    stacked = np.vstack([X, np.eye(X.shape[1]) / radius])
    penalized = least_loss(stacked, np.r_[y, np.zeros(X.shape[1])])
    log_determinant = 2 * np.log(np.linalg.svd(radius * stacked, compute_uv=False)).sum()
    assert total <= penalized + factor * log_determinant + 1e-9
    summary = run(X, y, **options, **BARE).summary
    assert summary["regret_bound"] == pytest.approx(1 + factor * log_determinant)
    assert summary["certified"]


@pytest.mark.parametrize("radius", [0.1, 10.0])
def test_the_inductive_comparator_stays_in_its_ball(radius):
    X, y = linear_data(40, [0.5, -0.3])
    inside = {"type": "ineq", "fun": lambda theta: radius**2 - theta @ theta}
    best = minimize(lambda theta: np.sum((y - with_ones(X) @ theta) ** 2), np.zeros(3), constraints=inside, tol=1e-12)
    summary = run(X, y, prior="inductive", radius=radius, bound=2).summary
    assert summary["comparator_loss"] == pytest.approx(best.fun, abs=1e-6)


@quick
@given(designs())
def test_screening_regret_at_every_sparsity(case):
    check_screening(case, "paper")


def test_the_adaptive_half_keeps_the_screening_bound():
    random = np.random.default_rng(0)
    check_screening((random.normal(size=(20, 3)), random, True), "adaptive")


def check_screening(case, prior):
    options = {"sparsity": "screening", "prior": prior, "particles": 16}
    X, (y, total) = case[0], play(*case, **options)
    (T, d), mixing = X.shape, 2 * np.log(2) * (prior == "adaptive")
    for support in all_supports(d)[1:]:
        s = len(support)
        bound = s + 4 * s * np.log1p(T / s) + 16 * s * np.log(np.e * d / s) + 4
        assert total - least_loss(X[:, support], y) <= bound + mixing
    assert run(X, y, **options, **BARE).summary["certified"]


@settings(quick, max_examples=6)
@given(designs())
def test_heavy_tailed_regret(case):
    options = {"sparsity": 1, "prior": "paper", "particles": 16}
    X, (y, total) = case[0], play(*case, **options)
    (T, d), norms = X.shape, np.linalg.norm(X, axis=0)
    best = min(least_loss(X[:, [j]], y) for j in range(d))
    theorem = 1 + 8 * np.log1p(2 * norms.max() / norms.min() * np.sqrt(d * T))
    summary = run(X, y, **options, **BARE).summary
    assert summary["comparator_loss"] == pytest.approx(best, abs=1e-7)
    assert total - best <= summary["regret_bound"] <= theorem


def test_unlabelled_rows_count_in_the_prior_and_so_in_the_bound():
    X = np.r_[np.ones(200), 1e4][:, None]
    summary = run(X, np.r_[np.ones(200), np.nan], prior="paper", **BARE).summary
    assert 1 + np.log1p(201) < summary["regret"] <= summary["regret_bound"]


def test_the_comparator_ignores_a_column_that_only_unlabelled_rows_use():
    X, y = linear_data(30, [0.5, 0.0])
    X[:25, 1], y[25:] = 4 * X[:25, 0], np.nan
    summary = run(X, y).summary
    assert summary["comparator_loss"] == pytest.approx(least_loss(with_ones(X[:25, :1]), y[:25]))
    assert summary["certified"]
