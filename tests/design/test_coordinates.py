import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.design.whitening import whiten
from slabagg.numerics.svm import max_margin_direction, max_margin_direction_of_many


def frame_of(X, intercept=True):
    return Frame.of(ArrayRows(X, np.zeros(len(X))), intercept)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 4), st.booleans())
def test_both_whitenings_keep_the_column_space_in_any_units(seed, n_rows, n_columns, intercept):
    rng = np.random.default_rng(seed)
    X = rng.integers(-1, 2, size=(n_rows, n_columns)).astype(float)
    design = np.column_stack([np.full(n_rows, float(intercept)), X])
    projection, rescaled = design @ np.linalg.pinv(design), X * 10.0 ** rng.integers(-200, 200, n_columns)

    U, V = whiten(rescaled, intercept), frame_of(rescaled, intercept).coordinates(rescaled)

    assert U.shape[1] == V.shape[1] == np.linalg.matrix_rank(design)
    np.testing.assert_allclose(U @ U.T, projection, atol=1e-9)
    np.testing.assert_allclose(V @ np.linalg.pinv(V), projection, atol=1e-9)


def test_one_wild_row_neither_lowers_the_rank_nor_blurs_the_others():
    X = np.random.default_rng(0).normal(size=(50, 3))
    X[7] *= 1e30
    U, tame = whiten(X, intercept=False), np.delete(X, 7, axis=0)
    # In the limit the wild row takes one direction for itself, and the others share the rest.
    across = tame @ np.linalg.svd(X[7:8])[2][1:].T

    assert U.shape[1] == frame_of(X, intercept=False).rank == 3
    np.testing.assert_allclose(np.delete(np.sum(U**2, axis=1), 7), np.diag(across @ np.linalg.pinv(across)), atol=1e-9)


def test_a_column_that_varies_in_one_row_of_many_counts():
    X = np.random.default_rng(0).normal(size=(40_000, 2))
    X[:, 1] = 0
    X[1, 1] = 5
    assert frame_of(X).rank == 3


def test_the_frame_knows_which_new_rows_it_spans():
    x = np.random.default_rng(0).normal(size=30)
    frame = frame_of(np.column_stack([x, 2 * x + 1, np.full(30, 7.0)]))
    assert frame.spans(np.array([[9, 19, 7.0], [9, 18, 7], [9, 19, 8]])).tolist() == [True, False, False]


def test_the_svm_has_the_widest_margin_of_all_directions():
    X = np.random.default_rng(0).normal(size=(3000, 2))
    signed = X * np.sign(X @ [1, 2])[:, None] + 0.01 * np.array([1, 2])
    turns = np.arctan2(2, 1) + np.linspace(-0.05, 0.05, 2001)
    widest = (signed @ np.array([np.cos(turns), np.sin(turns)])).min(axis=0).max()

    assert widest <= (signed @ max_margin_direction_of_many(signed)).min() < widest + 1e-3
    assert max_margin_direction_of_many(np.vstack([signed, [-1, -2]])) is None
    assert max_margin_direction(np.array([[1.0, 2], [-1, -2]])) is None


@pytest.mark.parametrize(("difference", "is_rough"), [(1.0, True), (1e-3, False), (0.0, False)])
def test_a_rough_frame_whitens_to_four_digits_and_a_faint_direction_gets_all_of_them(monkeypatch, difference, is_rough):
    monkeypatch.setattr("slabagg.design.frame.SINGLE_WORK", 0)
    X = np.random.default_rng(0).normal(5, 3, size=(9000, 6))
    X[:, 1] = X[:, 0] + difference * X[:, 1]
    rows = ArrayRows(X, np.zeros(len(X)))
    rough = Frame.of(rows, True, may_be_rough=True)
    assert np.array_equal(rough.basis, Frame.of(rows, True).basis) != is_rough
    U = rough.coordinates(X)
    np.testing.assert_allclose(U.T @ U / len(X), np.eye(7 if difference else 6), atol=1e-4)
