"""The comparator is never above the loss of a planted θ, which is evaluated in exact arithmetic."""

from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import entr, expit, log_expit

import slabagg
from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.losses.logistic import LogisticLoss
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.double_double import DoubleDouble
from slabagg.online.certificate.basis import Basis
from slabagg.online.certificate.duality import DualPoint, dual_bound
from slabagg.online.certificate.exact_rank import independent_columns
from slabagg.online.certificate.hinge import hinge_comparator
from slabagg.online.certificate.smooth import smooth_comparator
from slabagg.online.certificate.squared import least_squares

logistic_comparator = partial(smooth_comparator, loss=LogisticLoss)
KINDS = ("offset", "code", "collinear", "thin", "decades", "rounding", "wild", "levels")
exact = np.vectorize(Fraction, otypes=[object])


def planted(kind, seed, n_rows, width, norm):
    """Rows, and the exact scores of a θ (with an intercept) that is about `norm` long for the data's scale."""
    random = np.random.default_rng(seed)
    X, theta = random.normal(size=(n_rows, width)), np.r_[0.0, random.normal(size=width)]
    if kind == "offset":
        X[:, 0] = np.round(norm * (20 + random.random(n_rows)))
        X[:, 1] = X[:, 0] + np.round(3 * X[:, 1])
        theta[1:3] = -1, 1
    elif kind == "code":
        X[random.random(n_rows) < 0.1, :2] = 10 * norm - 1
        theta[1:3] = 3, -3
    elif kind == "collinear":
        X[:, 1] = X[:, 0] + X[:, 1] / norm
        theta[1:3] = -3 * norm, 3 * norm
    elif kind in ("thin", "decades"):
        w = theta[1:] / np.linalg.norm(theta)
        shares = (
            norm ** -random.random(n_rows)
            if kind == "decades"
            else norm ** -(random.random(n_rows) < 0.3).astype(float)
        )
        X, theta = X - np.outer(X @ w * (1 - shares), w), np.r_[0.0, 3 * norm * w]
    elif kind == "rounding":  # the labels follow what a total lost to rounding
        X = np.c_[X, X[:, 0] + X[:, 1]]
        theta = np.r_[0.0, -(2.0**55), -(2.0**55), np.zeros(width - 2), 2.0**55]
    elif kind == "wild":
        X *= np.where(random.random(n_rows) < 0.1, norm ** (2 * random.random(n_rows)), 1)[:, None]
    else:
        levels = np.minimum(random.geometric(0.5, n_rows), 6)
        X = np.c_[X, levels[:, None] == np.arange(1, 7)]
        theta = np.r_[theta, 0, 1, -1, norm, 0.5, -norm]
    return X, (exact(np.c_[np.ones(n_rows), X]) @ exact(theta)), random


def interval(loss, X, y):
    rows = ArrayRows(X, y)
    frame = Frame.of(rows, intercept=True)
    if loss == "squared":
        solution = least_squares(rows, frame, SquaredLoss(0.0, float(np.abs(y).max())))
        return solution.lower, solution.loss
    return {"logistic": logistic_comparator, "hinge": hinge_comparator}[loss](rows, frame)[:2]


def labels_and_loss(loss, scores, random):
    if loss == "squared":
        y = scores.astype(float) + random.normal(size=len(scores))
        return y, float(sum((exact(y) - scores) ** 2))
    y = np.where(random.random(len(scores)) < expit(scores.astype(float)), 1.0, -1.0)
    margins = y * scores.astype(float)
    return y, (-log_expit(margins) if loss == "logistic" else np.maximum(1 - margins, 0)).sum()


@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared"])
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(KINDS), st.integers(0, 2**32), st.integers(3, 150), st.integers(2, 4), st.integers(0, 14))
def test_no_planted_theta_loses_less_than_the_lower_bound(loss, kind, seed, n_rows, width, digits):
    X, scores, random = planted(kind, seed, n_rows, width, 10.0**digits)
    y, witness = labels_and_loss(loss, scores, random)
    lower, upper = interval(loss, X, y)
    assert lower <= witness * (1 + 1e-13)
    assert upper - lower < 0.1 * (np.abs(y).max() ** 2 if loss == "squared" else 1)


@pytest.mark.parametrize("options", [{"sparsity": 2}, {"prior": "inductive", "radius": 1.0}])
def test_the_sparse_and_bounded_classes_see_the_difference_of_two_timestamps(options):
    random = np.random.default_rng(0)
    start, wait = np.round(1.7e15 + random.uniform(0, 3e13, 200)), np.round(random.uniform(-500, 500, 200))
    X = np.c_[start, start + wait, random.normal(size=200)]
    summary = slabagg.run(X, wait / 512, loss="squared", **{"prior": "paper"} | options).summary
    assert summary["comparator_loss"] == 0 and summary["diagnostics"]["comparator_gap"] < 0.1


@pytest.mark.parametrize("comparator", [logistic_comparator, hinge_comparator])
def test_a_rare_level_of_one_class_costs_nothing_and_leaves_the_rest_bounded(comparator):
    sizes, positives = np.array([3000, 900, 40, 3, 1]), np.array([700, 500, 1, 0, 1])
    X = np.repeat(np.eye(5), sizes, axis=0)
    y = np.concatenate([np.where(np.arange(n) < k, 1.0, -1.0) for n, k in zip(sizes, positives, strict=True)])
    shares = positives / sizes
    least = sizes @ (
        entr(shares) + entr(1 - shares) if comparator is logistic_comparator else 2 * np.minimum(shares, 1 - shares)
    )
    rows = ArrayRows(X, y)
    assert least - 0.03 < comparator(rows, Frame.of(rows, True)).lower <= least


def test_a_dual_point_that_is_feasible_to_a_billionth_proves_nothing_against_a_long_theta():
    y = np.resize([1.0, -1.0], 100)
    rows = ArrayRows(np.c_[np.ones(100), 1 + 1e-12 * y], y)
    basis = Basis.of(Frame.of(rows, False)).completed(rows, lambda chunk: chunk.y != 0)

    def halves(chunk):
        return DualPoint(basis.scaling.apply(chunk.X), np.full(100, 0.5), np.full(100, np.log(2)))

    assert dual_bound(rows, basis, halves) == 0


class OneRowAChunk(ArrayRows):
    def part(self, index):
        return (chunk.cut(t, t + 1) for chunk in super().part(index) for t in range(len(chunk.y)))


def exact_pivots(X):
    rows, pivots = exact(X), []
    for j in range(X.shape[1]):
        if len(nonzero := np.flatnonzero(rows[:, j])):
            rows = rows - np.outer(rows[:, j] / rows[nonzero[0], j], rows[nonzero[0]])
            pivots.append(j)
    return pivots


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.integers(1, 12))
def test_the_exact_rank_is_that_of_rational_elimination(seed, n_rows):
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=n_rows), random.integers(-3, 3, n_rows), random.integers(2, size=n_rows)
    columns = [a, 3 * a, a / 4, b, 7 * b - c, c, 0.1 + 0.6 * c, np.ones(n_rows), 5e-324 * b, 2.0**1000 * c, -0.0 * a]
    X = random.permutation(np.array(columns)).T
    assert independent_columns(OneRowAChunk(X, np.ones(n_rows)), lambda chunk: chunk.X).tolist() == exact_pivots(X)


def test_a_double_double_product_keeps_thirty_digits():
    random = np.random.default_rng(0)
    first, second = (DoubleDouble.sum_of(*random.normal(size=(2, 6, 6)) * [[[1]], [[1e-17]]]) for _ in range(2))
    a, b, product = (exact(value.high) + exact(value.low) for value in (first, second, first.times(second)))
    assert np.abs(product - a @ b).max() < 1e-30
