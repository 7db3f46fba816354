"""Estimates and intervals against maximum likelihood, least squares, and the truth behind simulated rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadrature import logistic_sample, with_intercept
from scipy import stats
from scipy.special import expit
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression

import slabagg
from slabagg import SlabClassifier, SlabRegressor
from slabagg.fitting.inference import margins
from slabagg.fitting.inference.intervals import infer
from slabagg.fitting.solver.objective import Objective, Precision
from slabagg.numerics.threads import one_blas_thread
from slabagg.settings import Settings
from slabagg.tables.loading import from_arrays

LOSSES = ["logistic", "hinge", "squared"]


def inferred(X, y, **options):
    """The estimates, their sds and half-widths, and the notices as one text."""
    chosen = Settings(**options)
    found = infer(from_arrays(X, y, regression=chosen.loss == "squared", may_shift=True), chosen)
    return *found.intervals[:3], " ".join(found.notices)


@pytest.fixture(autouse=True)
def blas_as_in_a_fit():
    with one_blas_thread():
        yield


def labels(scores, random):
    return np.where(random.random(len(scores)) < expit(scores), 1.0, -1.0)


def response(scores, loss, random):
    return scores + random.normal(size=len(scores)) if loss == "squared" else labels(scores, random)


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
    "options",
    [
        {},
        {"loss": "hinge"},
        {"loss": "squared"},
        pytest.param({"loss": "squared", "sparsity": "screening"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_runs_table_does_not_depend_on_the_order(options):
    X, y = logistic_sample(2, 300, [1.0, -1.0], offset=-1)
    mixed, by_label = (
        slabagg.run(X[rows], y[rows], particles=16, **options)._details["coefficients"].to_pandas()
        for rows in (slice(None), np.argsort(y))
    )
    # `model` is the run's learner, which does.
    pd.testing.assert_frame_equal(mixed.drop(columns="model"), by_label.drop(columns="model"), rtol=1e-9, atol=0)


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
    notice = model.summary_["diagnostics"]["notices"][0]
    assert "'x1' (1 row), 'x2' (200 rows)" in notice and "trusted" not in notice


def test_separation_and_one_class_give_finite_estimates():
    X, _ = logistic_sample(12, 300, [1.0, 1.0])
    estimate, _, half_width, notices = inferred(X, X[:, 0] > 0)
    assert half_width[1] < estimate[1] < 1e4 and abs(estimate[2]) < half_width[2] and "leak" in notices
    estimate, _, half_width, notices = inferred(X, np.ones(300))
    assert 3 < estimate[0] < 20 and np.all(np.abs(estimate[1:]) < half_width[1:]) and "one class" in notices


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("weight_kind", ["counts", "sampling"])
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(loss, weight_kind):
    X, y = logistic_sample(15, 40, [1.5, 0.7, 0.0, 0.0])
    chosen = Settings(loss=loss, weight_kind=weight_kind)
    dataset = from_arrays(np.c_[X, np.ones(40)], y, regression=loss == "squared", positive=None)
    estimate, sd, half_width, p_value = infer(dataset, chosen).intervals
    law = stats.t(35) if loss == "squared" else stats.norm
    np.testing.assert_allclose(p_value[:-1], 2 * law.sf(np.abs(estimate / sd))[:-1])
    assert np.array_equal(p_value < 0.05, np.abs(estimate) > half_width) and p_value[1] < 0.05 and p_value[-1] == 1


@pytest.mark.parametrize("loss", [*LOSSES, "softmax"])
def test_under_sampling_weights_the_sd_is_the_spread_of_the_estimate(loss):
    random, estimates, sds = np.random.default_rng(16), [], []
    for _ in range(80):
        x, weights = random.integers(-2, 3, size=(600, 1)).astype(float), random.lognormal(5, 0.8, 600)
        weights *= np.where(x[:, 0] == 0, 6, 1)  # so that the effective number of rows alone gives the wrong sd
        if loss == "squared":
            y = x[:, 0] + random.normal(size=600) * (0.2 + x[:, 0] ** 2)
        else:
            y = np.argmax(x * [0, 0.5, -0.5] + random.gumbel(size=(600, 3)), axis=1)
            y = y if loss == "softmax" else y == 1
        chosen = Settings(loss="logistic" if loss == "softmax" else loss, weight_kind="sampling")
        dataset = from_arrays(x, y, regression=loss == "squared", positive=None, weight=weights, many_classes=True)
        found = infer(dataset, chosen).intervals
        estimates.append(found.estimate)
        sds.append(found.sd)
    np.testing.assert_allclose(np.mean(sds, axis=0), np.std(estimates, axis=0), rtol=3 / np.sqrt(2 * 80))


def test_under_sampling_weights_a_level_of_one_row_is_not_certain():
    random = np.random.default_rng(17)
    X, y = np.c_[random.normal(size=300), np.arange(300) == 0], random.normal(size=300)
    assert inferred(X, y, loss="squared", weight_kind="sampling")[1][2] == pytest.approx(1, rel=0.2)


def test_a_separated_class_leaves_the_others_the_intervals_that_they_have_alone():
    X, y = load_iris(return_X_y=True)
    model = SlabClassifier().fit(X[:, :3], y)
    virginica = model.coefficients_.to_pandas()[-4:]
    theta, errors = maximum_likelihood(with_intercept(X[y > 0, :3]), y[y > 0])
    assert model.summary_["diagnostics"]["separated_classes"] == ["0"] and virginica.low.iloc[3] > 0
    assert np.abs((2 * virginica.estimate - theta) / errors).max() < 1
    assert np.all((errors / 2 < 2 * virginica.sd) & (2 * virginica.sd < 1.1 * errors))


def hessians_of_the_intervals(monkeypatch):
    """The precision of each Hessian that the intervals take."""
    taken, evaluate = [], Objective.evaluate

    def counting(objective, theta, hessian=False, variances=None):
        taken.extend([objective.precision] if hessian else [])
        return evaluate(objective, theta, hessian, variances)

    monkeypatch.setattr(margins._BudgetedObjective, "evaluate", counting)
    return taken


def test_many_classes_that_need_a_costly_factorization_go_without_intervals(monkeypatch):
    random, taken = np.random.default_rng(18), hessians_of_the_intervals(monkeypatch)
    x, y = random.normal(size=600), random.integers(4, size=600)
    X = np.c_[x, x + 1e-7 * random.normal(size=600)]
    assert np.isfinite(SlabClassifier().fit(X, y).coefficients_["high"]).all() and Precision.ROOT in taken
    taken.clear()
    monkeypatch.setattr(margins, "WORK_BUDGET", 1e6)
    model = SlabClassifier().fit(X, y)
    assert Precision.ROOT not in taken and "too long" in model.summary_["diagnostics"]["notices"][-1]
    table = model.coefficients_
    assert np.isinf(table["high"]).all() and table["estimate"] == table["model"]


def test_a_search_that_runs_out_of_rounds_says_so(monkeypatch):
    X, _ = logistic_sample(12, 300, [1.0, 1.0])
    taken = hessians_of_the_intervals(monkeypatch)
    monkeypatch.setattr(margins, "MOST_STEPS", 2)
    _, _, half_width, notices = inferred(X, X[:, 0] > 0)
    assert np.isinf(half_width).all() and "No interval is bounded" in notices and len(taken) <= 8


@pytest.mark.parametrize("scale", [1.0, -3.0, 1e9])
def test_a_good_start_takes_one_pass_and_a_bad_one_does_no_harm(monkeypatch, scale):
    random = np.random.default_rng(19)
    monkeypatch.setattr(margins, "START_ROWS", 250)
    monkeypatch.setattr(margins, "LARGE_WORK", 1e6)
    table = pd.DataFrame(random.normal(3, 10, size=(8000, 30))).add_prefix("x")
    dataset = from_arrays(table, labels(table.x0.to_numpy() / 10, random), regression=False, positive=None)
    cold = infer(dataset, Settings()).intervals
    taken = hessians_of_the_intervals(monkeypatch)
    warm = infer(dataset, Settings(), start=scale * cold.estimate).intervals
    assert np.abs((warm.estimate - cold.estimate) / cold.sd).max() < 0.05 and (len(taken) == 1) == (scale == 1)
    np.testing.assert_allclose(warm.sd, cold.sd, rtol=0.01)


def test_the_intercept_of_a_shifted_column_is_in_the_datas_units():
    random = np.random.default_rng(20)
    ticks = random.integers(1000, size=500)
    y = 0.01 * ticks + random.normal(size=500)
    near, far = (inferred(pd.DataFrame({"t": origin + ticks}), y, loss="squared") for origin in (0, 17 * 10**17))
    assert far[0] == pytest.approx([near[0][0] - 17e17 * near[0][1], near[0][1]], rel=1e-9)
    assert far[1] == pytest.approx([17e17 * near[1][1], near[1][1]], rel=1e-9)
