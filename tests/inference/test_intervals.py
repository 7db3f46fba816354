"""Estimates and intervals against maximum likelihood, least squares, and the truth behind simulated rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadrature import logistic_sample, with_intercept
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import slabagg
from slabagg import SlabClassifier, SlabRegressor
from slabagg.fitting.inference.intervals import infer
from slabagg.settings import Settings
from slabagg.tables.loading import from_arrays

LOSSES = ["logistic", "hinge", "squared"]


def inferred(X, y, **options):
    """The estimates, their sds and half-widths, and the notices as one text."""
    chosen = Settings(**options)
    found = infer(from_arrays(X, y, regression=chosen.loss == "squared", positive=None), chosen)
    return *found.intervals[:3], " ".join(found.notices)


def labels(margins, random):
    return np.where(random.random(len(margins)) < expit(margins), 1.0, -1.0)


def response(margins, loss, random):
    return margins + random.normal(size=len(margins)) if loss == "squared" else labels(margins, random)


def maximum_likelihood(design, y):
    fit = LogisticRegression(C=np.inf, tol=1e-10, solver="newton-cholesky", fit_intercept=False).fit(design, y)
    p = fit.predict_proba(design)[:, 1]
    return fit.coef_[0], np.sqrt(np.diag(np.linalg.inv((design.T * p * (1 - p)) @ design)))


@pytest.mark.parametrize("intercept", [True, False])
def test_a_null_column_beside_a_correlated_one_is_not_shrunk(intercept):
    random = np.random.default_rng(0)
    X = random.normal(size=(2000, 8))
    X[:, 1] = 0.9 * X[:, 0] + 0.19**0.5 * X[:, 1]
    y = labels(0.3 * X[:, 0], random)
    theta, errors = maximum_likelihood(with_intercept(X) if intercept else X, y)
    model = SlabClassifier(fit_intercept=intercept).fit(X, y)
    table = model.coefficients_.to_pandas()
    assert list(table) == ["name", "estimate", "sd", "low", "high", "model", "p_value"]
    assert np.abs((table.estimate - theta) / errors).max() < 0.02
    np.testing.assert_allclose(table.high - table.low, 3.92 * errors, rtol=0.01)
    assert np.abs((table.model - theta) / errors).max() > 0.2


@pytest.mark.parametrize("n_rows", [5, 12, 400])
def test_the_squared_loss_gets_students_intervals(n_rows):
    random = np.random.default_rng(1)
    X = random.normal(size=(n_rows, 3)) * [1, 100, 0.01] + 7
    y, design = X[:, 0] + random.normal(size=n_rows), with_intercept(X)
    theta, residual = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(residual / (n_rows - 4)) * np.linalg.norm(np.linalg.pinv(design), axis=1)
    table = SlabRegressor().fit(X, y).coefficients_
    np.testing.assert_allclose(table["estimate"], theta, rtol=1e-6)
    np.testing.assert_allclose(table["high"], theta + stats.t.ppf(0.975, n_rows - 4) * errors, rtol=1e-6)


def test_the_hinges_sandwich_is_the_spread_of_its_estimate_and_scales_with_the_margin():
    found = [inferred(*logistic_sample(seed, 600, [1.0, 0.0]), loss="hinge")[:2] for seed in range(150)]
    estimates, sds = np.swapaxes(found, 0, 1)
    np.testing.assert_allclose(sds.mean(axis=0), estimates.std(axis=0), rtol=3 / np.sqrt(2 * 150))
    wider = inferred(*logistic_sample(0, 600, [1.0, 0.0]), loss="hinge", margin=3.0)[:2]
    np.testing.assert_allclose(wider, 3 * np.array(found[0]))


@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**31), n_rows=st.sampled_from([4, 40, 7000]), intercept=st.booleans())
def test_the_order_of_the_rows_and_unlabelled_rows_change_nothing(loss, seed, n_rows, intercept):
    random = np.random.default_rng(seed)
    X = np.c_[random.standard_t(2, size=(n_rows, 4)), np.arange(n_rows) == 1]
    y = response(X[:, 0] * random.choice([1, 100]), loss, random)
    order, options = np.argsort(y), {"loss": loss, "intercept": intercept}
    estimate, sd, *_ = inferred(X, y, **options)
    again = inferred(X[order], y[order], **options)
    assert np.all(np.abs(again[0] - estimate) <= 1e-6 * sd) and np.allclose(again[1], sd, rtol=1e-6, atol=0)
    padded = inferred(np.vstack([X, 50 * X[:2]]), np.r_[y, np.nan, np.nan], **options)
    assert np.all(np.abs(padded[0] - estimate) <= 0.01 * sd)


@pytest.mark.parametrize(
    "options", [{}, {"loss": "hinge"}, {"loss": "squared"}, {"loss": "squared", "sparsity": "screening"}], ids=str
)
def test_a_runs_table_does_not_depend_on_the_order(options):
    X, y = logistic_sample(2, 300, [1.0, -1.0], offset=-1)
    mixed, by_label = (
        slabagg.run(X[rows], y[rows], particles=16, **options)._details["coefficients"].to_pandas()
        for rows in (slice(None), np.argsort(y))
    )
    pd.testing.assert_frame_equal(mixed, by_label, rtol=1e-9, atol=0)


def test_a_sparse_run_on_few_rows_has_the_table_of_its_fit():
    X, y = logistic_sample(2, 12, np.ones(6))
    options = {"sparsity": "screening", "particles": 16}
    result = slabagg.run(X, y, loss="squared", **options)
    assert result._details["coefficients"].equals(SlabRegressor(**options).fit(X, y).coefficients_)
    assert "sparse prior's" in result.summary["diagnostics"]["intervals"]


def test_a_large_fit_that_starts_from_its_model_agrees_with_a_cold_start():
    X, y = logistic_sample(3, 60_000, [1.0, -2.0, 0.0])
    table, (estimate, sd, *_) = SlabClassifier().fit(X, y).coefficients_, inferred(X, y)
    np.testing.assert_allclose([table["estimate"], table["sd"]], [estimate, sd], rtol=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n_levels", [4, 30])
def test_a_levels_interval_covers_its_difference_from_the_average_row(n_levels, intercept, loss):
    random, scores = np.random.default_rng(4), []
    for _ in range(25):
        effects, level, x = (
            random.normal(size=n_levels),
            np.arange(1200) % (n_levels + 2) % n_levels,
            random.random(1200),
        )
        table = pd.DataFrame({"x": x, "g": pd.Categorical([f"g{k:02}" for k in level])})
        y = response(x + effects[level], loss, random)
        estimate, sd, half_width, notices = inferred(table, y, loss=loss, intercept=intercept)
        average = intercept * effects[level].mean()
        first = int(not intercept)
        scores += list((estimate - np.r_[average, 1, effects - average])[first:] / sd[first:])
        assert np.isfinite(half_width).all() and ("shrunk" in notices) == (n_levels == 30)
    assert np.std(scores) == pytest.approx(1, abs=3.5 / np.sqrt(2 * len(scores)))


def test_an_idle_many_level_column_is_shrunk_but_not_to_a_point():
    X, y = logistic_sample(5, 2000, [1.0])
    estimate, sd, *_ = inferred(pd.DataFrame({"x": X[:, 0], "g": [f"g{k % 50}" for k in range(2000)]}), y)
    unshrunk = 2.2 / np.sqrt(40)
    assert estimate[2:].std() < unshrunk / 3 and unshrunk / 10 < sd[2:].min() and sd[2:].max() < unshrunk / 1.5


@pytest.mark.parametrize("loss", LOSSES)
def test_constant_and_dependent_columns_are_unbounded_and_leave_the_others_alone(loss):
    X, y = logistic_sample(6, 5000, [1.0, -1.0])
    alone = inferred(X, y, loss=loss)
    estimate, sd, half_width, notices = inferred(np.c_[X, 2 * X[:, 1], np.full(5000, 3.0)], y, loss=loss)
    assert np.isinf(half_width).tolist() == [False, False, True, True, True] and (sd > 0).all()
    assert "'x1', 'x2', 'x3' are unbounded" in notices
    np.testing.assert_allclose(estimate[:3] + [0, 0, 2 * estimate[3]], alone[0], atol=1e-3)
    np.testing.assert_allclose(sd[:2], alone[1][:2], rtol=1e-2)


@pytest.mark.parametrize("loss", LOSSES)
def test_more_columns_than_rows_bound_nothing(loss):
    estimate, _, half_width, notices = inferred(*logistic_sample(7, 10, np.ones(40)), loss=loss)
    assert np.isfinite(estimate).all() and np.isinf(half_width).all() and "bounded" in notices


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_only_the_difference_of_two_timestamps_matters(loss):
    random = np.random.default_rng(8)
    start, wait = np.round(1.7e15 + random.uniform(0, 1e11, 2000)), np.round(random.uniform(200, 5000, 2000))
    y = response((wait - 2600) / 200, loss, random)
    close, apart = inferred(np.c_[start, start + wait], y, loss=loss), inferred(np.c_[start, wait], y, loss=loss)
    assert close[0][2] == pytest.approx(apart[0][2], rel=1e-3) and close[1][2] == pytest.approx(apart[1][2], rel=1e-3)
    assert abs(close[0][2] - 1 / 200) < 3 * close[1][2]


def test_wild_rows_on_their_labels_side_change_little():
    X, y = logistic_sample(9, 3000, [2.0, -1.0])
    wild = np.flatnonzero(np.abs(X @ [2, -1]) > 2)[:40]
    theta, errors = maximum_likelihood(with_intercept(np.delete(X, wild, 0)), np.delete(y, wild))
    X[wild], y[wild] = 1e20 * X[wild], np.sign(X[wild] @ [2, -1])
    estimate, sd, _, notices = inferred(X, y)
    assert np.abs((estimate - theta) / errors).max() < 0.15 and "converge" not in notices
    np.testing.assert_allclose(sd, errors, rtol=0.02)


@pytest.mark.parametrize("code", [999_999_999, 3.4e38])
def test_a_huge_code_is_taken_as_real_and_named(code):
    X, y = logistic_sample(10, 3000, [2.0, 0.0])
    X[::20, 1] = code
    theta, errors = maximum_likelihood(with_intercept(X / [1, code]), y)
    estimate, sd, _, notices = inferred(X, y)
    assert np.abs((estimate * [1, 1, code] - theta) / errors).max() < 0.1 and "values of 'x1'" in notices
    np.testing.assert_allclose(sd * [1, 1, code], errors, rtol=0.02)


def test_one_wild_row_against_its_label_holds_the_coefficient_at_its_own_scale():
    X, y = logistic_sample(13, 2000, [3.0, -3.0])
    X[0, 0] = -1e9 * y[0]
    assert -30 < inferred(X, y)[0][1] * 1e9 < -5


@pytest.mark.parametrize("code", [1e10, 1e15])
def test_a_code_in_two_columns_gives_the_truth_or_no_interval(code):
    random = np.random.default_rng(14)
    X = random.normal(size=(2000, 2))
    X[::20] = code
    estimate, sd, half_width, notices = inferred(X, X[:, 0] - X[:, 1] + random.normal(size=2000), loss="squared")
    if code == 1e10:
        assert abs(estimate[1] - 1) < 3 * sd[1] < 0.1 and np.isfinite(half_width).all()
    else:
        assert np.isinf(half_width).all() and "precision" in notices


def test_a_one_row_level_claims_no_sign_and_its_rows_are_counted():
    X, y = logistic_sample(11, 8000, [1.0])
    rare = np.zeros((8000, 2))
    rare[np.flatnonzero(y > 0)[0], 0], rare[np.flatnonzero(y < 0)[:200], 1] = 1, 1
    model = SlabClassifier().fit(np.c_[X, rare], y)
    one, many = model.coefficients_.to_pylist()[2:]
    assert -15 < one["low"] < 0 < one["high"] < 15 and many["high"] < 0
    (notice,) = model.summary_["diagnostics"]["notices"]
    assert "'x1' (1 row), 'x2' (200 rows)" in notice and "trusted" not in notice


def test_separation_and_one_class_give_finite_estimates():
    X, _ = logistic_sample(12, 300, [1.0, 1.0])
    estimate, _, half_width, notices = inferred(X, X[:, 0] > 0)
    assert half_width[1] < estimate[1] < 1e4 and abs(estimate[2]) < half_width[2] and "leak" in notices
    estimate, _, half_width, notices = inferred(X, np.ones(300))
    assert 3 < estimate[0] < 20 and np.all(np.abs(estimate[1:]) < half_width[1:]) and "one class" in notices
