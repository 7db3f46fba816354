"""The sparse priors against quadrature and against sums over every support."""

import numpy as np
import pytest
from regression_support import all_supports, issued, least_loss, linear_data, ridge, run, support_mass, with_ones
from scipy.stats import kstest

from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.experts.sparse.heavy_tailed import draw_variances
from slabagg.experts.sparse.support_posterior import (
    EMPTY,
    LOG_SLAB_PRIOR,
    SLAB_VARIANCES,
    SupportPosterior,
    SupportStates,
)
from slabagg.experts.sparse.supports import log_support_masses
from slabagg.losses.squared import SquaredLoss
from slabagg.online.certificate.best_subset import SubsetSearch

PAPER = {"prior": "paper", "bound": 1, "intercept": False}


def assert_within_monte_carlo_error(runs, expected):
    """The mean of independent runs is as near as their own spread allows, and that spread is small."""
    error = np.sqrt(np.mean(np.var(runs, axis=0, ddof=1)) / len(runs))
    assert np.sqrt(np.mean((np.mean(runs, axis=0) - expected) ** 2)) < 3 * error < 0.03


def test_the_scale_mixture_has_the_papers_prior_as_its_margin():
    random, tau = np.random.default_rng(0), 0.3
    u = tau * (random.random(20_000) ** (-1 / 3) - 1)
    for _ in range(5):
        u = random.normal(0, np.sqrt(draw_variances(u, tau, random)))
    assert kstest(np.abs(u), lambda size: 1 - (1 + size / tau) ** -3).pvalue > 0.01


@pytest.mark.slow
def test_heavy_tailed_predictions_match_quadrature():
    X, y = linear_data(48, [1.5, 0.0], seed=1)
    X[:, 1] = 100 * (X[:, 1] + X[:, 0] / 2)
    Z, tau, knots = X / np.linalg.norm(X, axis=0), np.sqrt(1 / 2), (np.arange(200) - 99.5) / 22
    grid = np.stack(np.meshgrid(*[0.3 * np.sinh(knots)] * 2), axis=-1).reshape(-1, 2)
    weights = np.prod(np.hypot(0.3, grid) * (1 + np.abs(grid) / tau) ** -4, axis=1)
    weights /= weights.sum()
    expected = []
    for scores, label in zip(Z @ grid.T, y, strict=True):
        down, up = (weights @ np.exp(-((outcome - scores) ** 2) / 2) for outcome in (-1, 1))
        expected.append(np.log(up / down) / 2)
        weights = weights * np.exp(-((label - scores) ** 2) / 2)

    results = [run(X, y, sparsity=1, particles=128, seed=seed, **PAPER) for seed in range(5)]
    assert_within_monte_carlo_error([result.rounds["prediction"].to_numpy() for result in results], expected)
    evidence = [result.summary["log_evidence"] for result in results]
    assert abs(np.mean(evidence) - np.log(weights.sum())) < 4 * np.std(evidence, ddof=1) / np.sqrt(5) < 0.6
    theta = weights @ grid / weights.sum() / np.linalg.norm(X, axis=0)
    table = results[0]._details["coefficients"].to_pydict()
    sd = np.sqrt(weights @ (grid / np.linalg.norm(X, axis=0) - theta) ** 2 / weights.sum())
    assert np.all(np.abs(table["model"] - theta) < 0.2 * sd)
    np.testing.assert_allclose(table["estimate"], np.linalg.lstsq(X, y)[0])
    assert table["importance"][0] > 0.5 > table["importance"][1]


def screening_by_brute_force(X, y, intercept=False):
    """Appendix A's predictions, and each feature's final weight."""
    supports, predictions = all_supports(X.shape[1]), []
    for support in supports:
        Z = with_ones(X[:, support]) if intercept else X[:, support]
        predictions.append(np.clip(ridge(Z, y, Z.shape[1] / len(y) * Z.T @ Z), -1, 1))
    losses = np.cumsum(np.pad((predictions - y) ** 2, ((0, 0), (1, 0))), axis=1)
    weights = np.exp(-losses / 8) * [[support_mass(X.shape[1], len(support))] for support in supports]
    weights /= weights.sum(axis=0)
    held = np.array([[j in support for j in range(X.shape[1])] for support in supports])
    return np.sum(weights[:, :-1] * predictions, axis=0), weights[:, -1] @ held


@pytest.mark.parametrize("intercept", [False, True])
def test_enumerated_screening_is_the_sum_over_supports(intercept):
    X, y = linear_data(30, [0.9, 0.0, -0.4])
    X = np.c_[X, 2 * X[:, 0]]  # supports with both copies need the pseudo-inverse
    expected, importance = screening_by_brute_force(X, y, intercept)
    result = run(X, y, sparsity="screening", **PAPER | {"intercept": intercept})
    assert (result.summary["method"], result.summary["n_experts"]) == ("enumerate", 16)
    np.testing.assert_allclose(result.rounds["prediction"], expected, atol=1e-9)
    played = result.summary["diagnostics"]["families"]["screening"]["importance"]
    np.testing.assert_allclose(played, importance, atol=1e-9)


@pytest.mark.slow
def test_sampled_screening_matches_enumeration():
    X, y = linear_data(100, [0.8, 0, 0, -0.8, 0, 0])
    runs = [issued(X, y, sparsity="screening", method="mcmc", particles=128, seed=seed, **PAPER) for seed in range(3)]
    assert_within_monte_carlo_error(runs, issued(X, y, sparsity="screening", method="enumerate", **PAPER))


def test_spike_and_slab_chains_reach_the_posterior_over_supports():
    X, y = linear_data(12, [0.4, 0.0, 0.2, 0.0], noise=0.3)
    X[:, 1] += X[:, 0]
    supports, exact = all_supports(4), []
    for support in supports:
        covariances = np.eye(12) + SLAB_VARIANCES[:, None, None] * (X[:, support] @ X[:, support].T)
        log_evidence = -np.linalg.slogdet(covariances)[1] / 2 - 6 * np.log(np.linalg.solve(covariances, y) @ y)
        exact.append(support_mass(4, len(support)) * np.exp(log_evidence + LOG_SLAB_PRIOR).sum())
    exact = np.array(exact) / sum(exact)

    count, random = 3000, np.random.default_rng(0)
    posterior = SupportPosterior(np.c_[X, y], 12, log_support_masses(4))
    chains = SupportStates(np.full((count, 0), EMPTY), np.full(count, 4))
    for _ in range(40):
        chains = posterior.move_slabs(posterior.move_supports(chains, random), random)
    visited = [sorted(row[row != EMPTY].tolist()) for row in chains.supports]
    found = np.array([visited.count(support) for support in supports]) / count
    assert np.all(np.abs(found - exact) < 4 * np.sqrt(exact / count) + 1 / count)


@pytest.mark.parametrize("sparsity", [2, pytest.param("screening", marks=pytest.mark.slow)])
def test_the_true_features_are_found_among_more_than_there_are_rows(sparsity):
    X, y = linear_data(40, np.r_[0.3, 0, -0.3, np.zeros(57)], noise=0.05)
    result = run(X * 7 + 100, y * 10 + 500, sparsity=sparsity, particles=16)
    table = result._details["coefficients"].slice(1).to_pydict()
    assert np.flatnonzero(np.array(table["importance"]) > 0.5).tolist() == [0, 2]
    assert table["low"][0] < 3 / 7 < table["high"][0] < table["low"][0] + 0.1
    played = result.summary["diagnostics"]["families"]["spike-and-slab"]["importance"]
    assert np.flatnonzero(np.array(played) > 0.5).tolist() == [0, 2]
    assert result.summary["total_loss"] < 0.7 * run(X, y * 10).summary["total_loss"]


def test_the_exhaustive_comparator_is_the_best_support():
    X, y = linear_data(25, [0.3, 0.3, -0.2, 0.1, 0.0, 0.0])
    X = np.c_[X, X[:, 0]]
    best = min(least_loss(with_ones(X[:, support]), y) for support in all_supports(7) if len(support) == 3)
    summary = run(X, y, sparsity=3, prior="paper", particles=16).summary
    assert summary["comparator_loss"] == pytest.approx(best)
    assert summary["certified"]


def test_a_searched_comparator_claims_only_what_it_knows():
    X, y = linear_data(30, np.r_[np.full(5, 0.2), np.zeros(55)], noise=0.01)
    summary = run(X, y, sparsity=6, prior="paper", particles=16).summary
    assert summary["comparator_loss"] == 0 < summary["diagnostics"]["comparator_gap"]
    assert "too many supports" in summary["diagnostics"]["notices"][-1]
    rows = ArrayRows(X, y)
    found = SubsetSearch(rows, Frame.of(rows, False), SquaredLoss(0.0, 1.0)).best(6)
    assert np.count_nonzero(found.slopes) == 6
    assert found.loss == pytest.approx(np.sum((y - X @ found.slopes) ** 2))
    assert found.loss <= least_loss(X[:, :5], y)
