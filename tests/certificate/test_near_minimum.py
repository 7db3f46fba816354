"""The bound that costs O(d) a row holds from any θ, and is all that ordinary rows need."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadrature import logistic_sample, with_intercept
from scipy.special import expit, log_expit

from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.losses.logistic import LogisticLoss
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.double_double import DoubleDouble
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.certificate import near_minimum, smooth
from slabagg.online.certificate.basis import Basis
from slabagg.online.certificate.squared import least_squares
from slabagg.online.marks import trace_marks


class CountedRows(ArrayRows):
    passes = 0

    def fold(self, *arguments):
        self.passes += 1
        return super().fold(*arguments)


@one_blas_thread()
def newton(X, y):
    """Return the least logistic loss, and the coefficients that have it."""
    signed = y[:, None] * with_intercept(X)
    theta = np.zeros(signed.shape[1])
    for _ in range(12):
        wrong = expit(-signed @ theta)
        theta += np.linalg.solve((signed.T * wrong * (1 - wrong)) @ signed, wrong @ signed)
    return -log_expit(signed @ theta).sum(), theta


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.floats(-3, 0.5), st.sampled_from([1, 3, 7]))
def test_one_pass_at_any_theta_gives_a_true_bound(seed, log_distance, stride):
    X, y = logistic_sample(seed, 400, [1.5, -1.0])
    least, best = newton(X, y)
    rows = ArrayRows(X, y)
    basis = Basis.of(Frame.of(rows, True))
    start = basis.scaling.theta(best + 10**log_distance * np.random.default_rng(seed).normal(size=3)).high[:, 0]
    loss = near_minimum.ScoreLoss(lambda y, scores: smooth._logistic_of_scores(0.0, y, scores), 1 / 4, 1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(near_minimum, "_gram_stride", lambda n_rows, rank: stride)
        found = near_minimum.approach_minimum(rows, basis, loss, start, enough=np.inf)
    assert found.lower <= least <= found.loss + 1e-9
    theta = basis.scaling.coefficients(DoubleDouble.of(found.theta[:, None]))
    running = np.cumsum(np.logaddexp(0, -y * (theta[0] + X @ theta[1:])))
    np.testing.assert_allclose(found.losses_at_marks, running[trace_marks(len(y))], rtol=1e-9)
    if log_distance < -2:
        assert found.lower > least - 0.5


def test_a_near_start_needs_few_passes_and_the_gram_matrix_of_a_share_of_the_rows(monkeypatch):
    X, y = logistic_sample(0, 20_000, np.full(70, 0.2))
    X[:, 0] = np.arange(len(y)) % 2001 == 1  # a rare level that no sampled row has
    least, best = newton(X, y)
    rows = CountedRows(X, y)
    frame = Frame.of(rows, True)
    rows.passes = 0
    monkeypatch.setattr(smooth, "minimize", None)
    assert near_minimum._gram_stride(len(y), frame.rank) == 3

    found = smooth.smooth_comparator(rows, frame, LogisticLoss, newton(X[:19_000], y[:19_000])[1])

    assert found.lower <= least <= found.upper + 1e-6 and found.gap <= 0.02
    assert rows.passes <= 4
    np.testing.assert_allclose(found.coefficients[2:], best[2:], atol=0.005)


@pytest.mark.parametrize("size", [1e3, 1e200, np.inf, np.nan])
def test_a_useless_start_only_costs_time(size):
    X, y = logistic_sample(1, 200, [1.0, 2.0])
    rows = ArrayRows(X, y)
    frame = Frame.of(rows, True)
    start = size * np.array([1.0, -1.0, -1.0])
    found = smooth.smooth_comparator(rows, frame, LogisticLoss, start)
    assert found.lower <= newton(X, y)[0] <= found.upper + 1e-9 and found.gap <= 0.02

    solution = least_squares(rows, frame, SquaredLoss(0.0, 1.0), start)
    coefficients, (least,), *_ = np.linalg.lstsq(with_intercept(X), y)
    assert least - 1e-6 < solution.lower <= least
    np.testing.assert_allclose(solution.coefficients, coefficients, atol=1e-4)


def test_the_interval_is_the_same_to_the_last_bit_on_any_number_of_threads(monkeypatch):
    rows = ArrayRows(*logistic_sample(2, 60_000, np.full(20, 0.3)))
    frame = Frame.of(rows, True)
    intervals = set()
    for threads in "1", "3":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        intervals.add(smooth.smooth_comparator(rows, frame, LogisticLoss)[:2])
    assert len(intervals) == 1
