"""The dense predictors against their closed forms."""

import numpy as np
import pytest
from regression_support import issued, least_loss, linear_data, ridge, run, start, vaw, with_ones
from scipy.stats import multivariate_normal

import slabagg
from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.experts.ridge.mixture import LOG_PRIOR, RidgeRungs
from slabagg.numerics.givens import Triangle, cross_products

X, Y = linear_data(60, [0.5, -0.3, 0.0])


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("algorithm", ["aggregate", "clipped"])
@pytest.mark.parametrize("prior", ["paper", "inductive"])
def test_predictions_are_the_closed_forms(prior, algorithm, intercept):
    Z, radius = with_ones(X) if intercept else X, 3.0 if prior == "inductive" else None
    A = np.eye(Z.shape[1]) * (1.5 / radius) ** 2 if radius else Z.T @ Z / len(Z)
    expected = vaw(Z, Y, A) if algorithm == "aggregate" else np.clip(ridge(Z, Y, A), -1.5, 1.5)
    found = issued(X, Y, prior=prior, algorithm=algorithm, radius=radius, bound=1.5, intercept=intercept)
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_the_identity_of_appendix_c():
    A = np.diag([0.3, 2.0, 1e-3])
    triangle = Triangle.around(np.zeros(3), A)
    mean, shrink = triangle.learn(X, Y)
    theta = np.linalg.solve(A + X.T @ X, Y @ X)
    least = np.sum((Y - X @ theta) ** 2) + theta @ A @ theta
    assert np.sum(shrink * (Y - mean) ** 2) == pytest.approx(least)
    assert triangle.residual == pytest.approx(least)
    assert -np.log(shrink).sum() == pytest.approx(np.linalg.slogdet(A + X.T @ X)[1] - np.linalg.slogdet(A)[1])


def test_the_evidence_is_the_gaussian_integral():
    covariance = np.eye(len(X)) + len(X) * X @ np.linalg.solve(X.T @ X, X.T)
    expected = multivariate_normal(cov=covariance).logpdf(Y) + len(X) / 2 * np.log(2 * np.pi)
    assert run(X, Y, prior="paper", bound=1, intercept=False).summary["log_evidence"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "changed",
    [X * [1e-200, 1, 1e100], X + 1e6, np.c_[X, X[:, 0] - X[:, 1], np.ones(60), np.zeros(60)], X @ np.tri(3)],
    ids=["units", "offset", "rank-deficient", "mixed"],
)
def test_only_the_span_of_the_design_matters(changed):
    np.testing.assert_allclose(issued(changed, Y, prior="paper"), issued(X, Y, prior="paper"), atol=1e-7)
    assert start(changed, Y).plan.dimension == 4


@pytest.mark.parametrize("prior", ["paper", "adaptive"])
def test_wild_values_cost_the_other_columns_no_precision(prior):
    wild, limit = X.copy(), X.copy()
    wild[[10, 40], 2] = 1e30, 2e30
    limit[:, 2] = 0
    limit[[10, 40], 2] = 1, 2
    summary = run(wild, Y, prior=prior).summary
    assert summary["comparator_loss"] == pytest.approx(least_loss(with_ones(limit), Y))
    assert summary["certified"]
    assert summary["total_loss"] < run(X, Y, prior=prior).summary["total_loss"] + 4


def test_more_features_than_rows():
    wide, y = linear_data(8, np.ones(30) / 9)
    summary = run(wide, y).summary
    assert (summary["dimension"], summary["comparator_loss"], summary["certified"]) == (8, 0, True)


def test_the_ladder_is_the_bayesian_mixture_of_its_rungs():
    correlated = X @ np.tri(3)
    frame = Frame.of(ArrayRows(correlated, Y), intercept=True)
    rungs = RidgeRungs.of(frame)
    U = rungs.coordinates(correlated)
    contrasts = np.linalg.qr(np.ones((60, 1)), mode="complete")[0][:, 1:]  # what a flat intercept leaves
    y, log_weights, fits = Y @ contrasts, [], []
    for features in (frame.standardized(correlated)[:, 1:], U[:, 1:]):
        kernel = contrasts.T @ features @ features.T @ contrasts
        for penalty, log_prior in zip(rungs.penalties, LOG_PRIOR, strict=True):
            covariance = np.eye(59) + kernel / penalty
            pull = np.linalg.solve(covariance, y)
            log_weights.append(log_prior - np.linalg.slogdet(covariance)[1] / 2 - 59 / 2 * np.log(y @ pull))
            fits.append(Y.mean() + contrasts @ (y - pull))
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    mixture = rungs.mix(cross_products(U, Y), 60)
    np.testing.assert_allclose(np.exp(mixture.log_weights).ravel(), weights, atol=1e-7)
    np.testing.assert_allclose(U @ mixture.mean, weights @ fits, atol=1e-7)


def test_the_default_is_centred_and_beats_the_papers_prior():
    np.testing.assert_allclose(issued(X, 1e6 + 50 * Y), 1e6 + 50 * issued(X, Y), rtol=0, atol=1e-6)
    assert run(X, Y).summary["total_loss"] < run(X, Y, prior="paper").summary["total_loss"]


def test_a_range_read_from_the_data_is_announced():
    assert any("was read from the data" in notice for notice in run(X, Y).summary["diagnostics"]["notices"])
    assert not run(X, Y, bound=1).summary["diagnostics"]["notices"]


@pytest.mark.parametrize(
    ("features", "response", "options", "message"),
    [
        (X, np.where(np.arange(60) == 17, -3, Y), {"bound": 1}, "-3.0 in row 17 .* beyond the bound 1"),
        (X, Y * 1e200, {}, "rescale"),
        (X * 1e200, Y, {"prior": "inductive", "radius": 1}, "too large for prior inductive"),
        (X, Y, {"prior": "inductive", "radius": 1e300}, "bound / radius"),
        (X, Y, {"sparsity": "screening", "method": "full"}, "use method enumerate or mcmc"),
        (np.eye(60), Y, {"sparsity": "screening", "method": "enumerate"}, "too many to enumerate"),
    ],
)
def test_bad_input_is_named(features, response, options, message):
    with pytest.raises(slabagg.InputError, match=message):
        run(features, response, **options)


def one_at_a_time(learner, X, y):
    predictions = []
    for row, label in zip(X, y, strict=True):
        predictions.append(learner.predict_one(row))
        learner.learn_one(row, label)
    return np.array(predictions)


def test_one_row_at_a_time_needs_no_bound_where_the_predictor_needs_none():
    found = one_at_a_time(slabagg.OnlineRegressor(X, prior="paper"), X, 1e9 * Y)
    np.testing.assert_allclose(found / 1e9, issued(X, Y, prior="paper"), atol=1e-11)
    least_squares = np.sum((ridge(with_ones(X), Y, 0) - Y)[30:] ** 2)
    for options in ({}, {"sparsity": 2, "particles": 16}):
        found = one_at_a_time(slabagg.OnlineRegressor(X, **options), X, 1e6 + 50 * Y)
        assert np.sum(((found - 1e6) / 50 - Y)[30:] ** 2) < 1.1 * least_squares


@pytest.mark.parametrize(
    "options", [{"algorithm": "clipped"}, {"prior": "inductive", "radius": 1}, {"prior": "paper", "sparsity": 1}]
)
def test_one_row_at_a_time_asks_for_a_bound_where_it_is_needed(options):
    with pytest.raises(slabagg.InputError, match="set bound"):
        slabagg.OnlineRegressor(X, **options)


def test_the_inductive_learner_needs_no_design():
    options = {"prior": "inductive", "radius": 2, "bound": 1}
    found = one_at_a_time(slabagg.OnlineRegressor(None, **options), X, Y)
    np.testing.assert_allclose(found, vaw(with_ones(X), Y, np.eye(4) / 4), atol=1e-11)
