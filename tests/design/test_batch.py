"""A mixed design's products against those of the dense matrix that it stands for."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.design.batch import NO_LEVEL, Design
from slabagg.design.rows import ArrayRows, labelled_rows


def mixed_and_dense(rng, n):
    """Features 1 and 9 are dense, 2-4 and 5-6 are two columns' levels, and 0, 7 and 8 are sparse."""
    X = np.zeros((n, 10))
    X[:, [0, 7, 8]] = rng.normal(size=(n, 3)) * (rng.random((n, 3)) < 0.4)
    sparse = Design.of_sparse(sp.coo_array(X)).sparse
    X[:, [1, 9]] = block = rng.normal(size=(n, 2))
    levels = np.column_stack([rng.choice([NO_LEVEL, 2, 3, 4], n), rng.choice([5, 6], n)]).astype(np.int32)
    X[:, 2:7] = (levels[:, :, None] == np.arange(2, 7)).any(axis=1)
    return Design(10, block, np.array([1, 9]), levels, sparse), X


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(0, 30))
def test_products_are_the_dense_ones(seed, n):
    rng = np.random.default_rng(seed)
    design, X = mixed_and_dense(rng, n)
    assert np.array_equal(design.dense, X)
    theta, weights = rng.normal(size=10), rng.random(n)
    assert np.allclose(design.matvec(theta), X @ theta)
    assert np.allclose(design.rmatvec(weights), weights @ X)
    assert np.allclose(design.gram(weights), X.T * weights @ X)


def test_rows_are_taken_as_from_an_array():
    design, X = mixed_and_dense(np.random.default_rng(0), 20)
    for rows in slice(3, 11), slice(15, 40), slice(9, 2), slice(None, None, 3), X[:, 1] > 0, np.array([7, 7, 0]):
        assert np.array_equal(design.take(rows).dense, X[rows])


def test_repeated_entries_are_added_and_the_matrix_is_left_alone():
    matrix = sp.csr_array(([1, 2, 5], [1, 1, 0], [0, 2, 3]), shape=(2, 2))
    assert np.array_equal(Design.of_sparse(matrix).dense, [[0, 3], [5, 0]])
    assert matrix.nnz == 3


def test_rows_in_memory_are_cut_and_thinned_without_a_dense_copy():
    matrix = sp.random_array((9000, 10**6), density=1e-4, rng=np.random.default_rng(0), format="csr")
    y = np.where(np.arange(9000) % 2, np.nan, 1.0)
    rows = ArrayRows(Design.of_sparse(matrix), y)
    assert [len(chunk.y) for chunk in rows.chunks()] == [5242, 3758]
    theta = np.arange(1e6)
    assert np.allclose(labelled_rows(rows).design.matvec(theta), matrix[::2] @ theta)
