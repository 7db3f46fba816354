from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadrature import logistic_sample, with_intercept
from scipy.optimize import linprog, minimize
from scipy.special import entr, expit, log_expit

from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.losses.logistic import LogisticLoss
from slabagg.online.certificate import hinge
from slabagg.online.certificate.hinge_ball import ball_comparator
from slabagg.online.certificate.smooth import smooth_comparator

logistic_comparator = partial(smooth_comparator, loss=LogisticLoss)
quick = settings(max_examples=25, derandomize=True, deadline=None)


def bounds(comparator, X, y, intercept=True):
    rows = ArrayRows(X, y)
    found = comparator(rows, Frame.of(rows, intercept))
    assert sum(found.row_losses(chunk).sum() for chunk in rows.chunks()) == pytest.approx(found.upper, abs=1e-6)
    return found.lower, found.upper


def least_logistic_loss(signed):
    def loss(theta):
        return -log_expit(signed @ theta).sum(), -expit(-signed @ theta) @ signed

    return minimize(loss, np.zeros(signed.shape[1]), jac=True, method="BFGS", options={"gtol": 1e-10}).fun


def least_hinge_loss(signed):
    n, d = signed.shape
    limits = [(None, None)] * d + [(0, None)] * n
    return linprog(np.r_[np.zeros(d), np.ones(n)], np.hstack([-signed, -np.eye(n)]), -np.ones(n), bounds=limits).fun


@quick
@given(st.integers(0, 2**32), st.integers(2, 80), st.integers(1, 4), st.booleans())
def test_the_intervals_hold_the_optimum_tightly_in_any_units(seed, n_rows, n_columns, ties):
    X, y = logistic_sample(seed, n_rows, np.full(n_columns, 2.0))
    X = X.round() if ties else X
    signed, rescaled = y[:, None] * with_intercept(X), X * np.geomspace(1e-100, 1e100, n_columns)
    for comparator, reference in (
        (logistic_comparator, least_logistic_loss),
        (hinge.hinge_comparator, least_hinge_loss),
    ):
        lower, upper = bounds(comparator, rescaled, y)
        assert lower - 1e-6 <= reference(signed) <= upper + 1e-3 and upper - lower < 0.1


def test_quasi_separation_leaves_the_entropy_of_the_mixed_rows():
    X, y = np.repeat([[0.0], [1.0]], 40, axis=0), np.r_[[-1.0, 1, 1, 1] * 10, np.ones(40)]
    lower, upper = bounds(logistic_comparator, X, y)
    assert lower - 1e-9 <= 40 * (entr(0.25) + entr(0.75)) <= upper < lower + 0.1


@pytest.mark.parametrize("comparator", [logistic_comparator, hinge.hinge_comparator])
@pytest.mark.parametrize("threshold", [1e10, 1e50, 1e90])
def test_rows_that_rounding_would_merge_do_not_raise_the_lower_bound(comparator, threshold):
    X = np.geomspace(1, 1e100, 60)[:, None]
    lower, upper = bounds(comparator, X, np.where(X[:, 0] > threshold, 1.0, -1.0))
    assert lower < 1e-6 and upper < 0.1


def test_wild_rows_act_as_constraints():
    X, y = logistic_sample(0, 300, [2.0, 2.0])
    walls = np.array([[1.0, -3.0], [1.0, 1.0]])
    signed = y[:, None] * X
    constraint = {"type": "ineq", "fun": lambda theta: walls @ theta}
    least = minimize(lambda theta: -log_expit(signed @ theta).sum(), [1.0, 0.0], constraints=constraint, tol=1e-10).fun
    assert least > least_logistic_loss(signed) + 5

    lower, upper = bounds(logistic_comparator, np.vstack([X, walls * [[1e25], [1e9]]]), np.r_[y, 1, 1], intercept=False)

    assert lower - 1e-6 <= least <= upper + 1e-6 < lower + 0.1


def test_rows_without_a_label_do_not_count():
    X, y = logistic_sample(0, 60, [1.0])
    lower, upper = bounds(logistic_comparator, X, np.r_[y[:40], np.full(20, np.nan)])
    assert lower <= least_logistic_loss(y[:40, None] * with_intercept(X[:40])) <= upper < lower + 0.1


def test_the_hinge_programme_on_a_band_of_rows_gives_the_whole_answer(monkeypatch):
    monkeypatch.setattr(hinge, "WHOLE_PROGRAMME_ROWS", 100)
    X, y = logistic_sample(0, 1500, [1.0, -2.0])
    lower, upper = bounds(hinge.hinge_comparator, X, y)
    assert lower - 1e-6 <= least_hinge_loss(y[:, None] * with_intercept(X)) <= upper + 1e-6 < lower + 0.1


@pytest.mark.parametrize("radius", [0.1, 1.0, 5.0])
def test_the_ball_comparator_matches_a_grid(radius):
    X, y = logistic_sample(0, 50, [2.0, 1.0])
    turns = np.linspace(0, np.pi / 2, 300)
    grid = np.linspace(0, radius, 300)[:, None, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    least = np.maximum(1 - grid.reshape(-1, 2) @ (y[:, None] * X).T, 0).sum(axis=1).min()
    lower, upper, *_ = ball_comparator(ArrayRows(X, y), radius, intercept=False)
    assert lower <= least < upper + 0.1 and upper - lower < 0.1


def test_a_huge_code_on_rows_of_both_classes_is_certified():
    X, y = logistic_sample(0, 400, [2.0, 1.0])
    X[::10, 1] = 999_999_999
    lower, upper = bounds(logistic_comparator, X, y)
    assert lower - 1e-6 <= least_logistic_loss(y[:, None] * with_intercept(X / [1, 1e9])) <= upper + 1e-6 < lower + 0.1


def test_a_signal_in_the_seventh_digit_of_two_columns_is_certified():
    X, y = logistic_sample(0, 2000, [0.0, 2.0])
    lower, upper = bounds(logistic_comparator, X @ [[1, 1], [0, 1e-7]], y)
    assert lower - 1e-4 <= least_logistic_loss(y[:, None] * with_intercept(X)) <= upper + 1e-4 < lower + 0.1
