"""The sample, the moments, the robust units and the frame, against dense arithmetic on repeated rows."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.design.batch import Batch, Design
from slabagg.design.curves import Curves
from slabagg.design.frame import Frame
from slabagg.design.moments import ColumnMoments
from slabagg.design.rows import ArrayRows
from slabagg.design.sample import LARGEST_KEY, draw_sample, hash_rows
from slabagg.design.standardization import median_deviations
from slabagg.design.summary import column_summary
from slabagg.fitting.solver.summary import class_ranges, summarize
from slabagg.numerics.compiled import KERNEL_CELLS

seeds = st.integers(0, 2**32)


def unlabelled(X, weights=None):
    return ArrayRows(X, np.full(len(X), np.nan), weights)


def in_three_parts(X):
    """Column 0 in the block, the dummies 1 and 2 as levels, and the rest sparse."""
    levels = np.select([X[:, 1] == 1, X[:, 2] == 1], [1, 2], -1).astype(np.int32)[:, None]
    sparse = Design.of_sparse(sp.csr_array(X * (np.arange(X.shape[1]) > 2)))
    return replace(sparse, block=X[:, :1].copy(), block_features=np.arange(1), levels=levels)


def mixed_columns(rng, n):
    dummies = np.eye(3)[rng.integers(3, size=n), :2]
    return np.c_[rng.lognormal(0, 1.5, n), dummies, rng.normal(size=n) * (rng.random(n) < 0.1), 1e9 + rng.random(n)]


@settings(max_examples=8, derandomize=True, deadline=None)
@given(seeds, st.sampled_from([9, 6000]))
def test_the_summary_is_that_of_the_repeated_rows_in_any_order_and_storage(seed, n):
    rng = np.random.default_rng(seed)
    X = mixed_columns(rng, n)
    counts = rng.integers(4, size=n) + (np.arange(n) < 2)
    repeated = rng.permutation(X.repeat(counts, axis=0))
    weighted = column_summary(ArrayRows(in_three_parts(X), rng.normal(size=n), counts.astype(float)))
    plain = column_summary(unlabelled(repeated))
    for moments in weighted.moments, plain.moments:
        np.testing.assert_array_equal(moments.range(), [repeated.min(axis=0), repeated.max(axis=0)])
        np.testing.assert_array_equal(moments.nonzero, np.count_nonzero(repeated, axis=0))
        np.testing.assert_allclose([moments.mean, moments.sd], [repeated.mean(axis=0), repeated.std(axis=0)], rtol=1e-6)
    np.testing.assert_array_equal(weighted.sample.batch.X, plain.sample.batch.X)
    np.testing.assert_array_equal(weighted.sample.batch.weight, plain.sample.batch.weight)


@pytest.mark.parametrize("values", [[-1.0, 1.0], [0.0, 1.0], [1.0, 1.5], [1e15, 1e15 + 1], [1.0, 1 + 2.0**-52]])
def test_rows_that_differ_in_few_bits_get_distinct_and_uniform_keys(values):
    X = np.array(values)[(np.arange(2**16)[:, None] >> np.arange(16)) & 1]
    keys = hash_rows(X)
    assert len(np.unique(keys)) == len(X)
    # Five standard errors of a share of 4096 rows.
    np.testing.assert_allclose((X[np.argsort(keys)[:4096]] == values[0]).mean(axis=0), 0.5, atol=0.04)


def test_a_large_block_gives_what_its_small_pieces_do():
    rng = np.random.default_rng(0)
    X = mixed_columns(rng, 20_000) * rng.choice([-1, 1], (20_000, 1))  # with zeros of both signs
    weights = rng.random(20_000)
    pieces = np.array_split(np.arange(20_000), 4)
    assert X[pieces[0]].size < KERNEL_CELLS <= X.size
    assert np.array_equal(hash_rows(X), np.concatenate([hash_rows(X[piece]) for piece in pieces]))
    joined = reduce(ColumnMoments.plus, [ColumnMoments.of_matrix(X[piece], weights[piece]) for piece in pieces])
    np.testing.assert_allclose(ColumnMoments.of_matrix(X, weights)[1:], joined[1:], rtol=1e-9)


def test_a_key_ignores_the_sign_of_zero_and_an_offset_of_zero_but_not_the_label():
    X = np.array([[0.0, 1], [-0.0, 1], [0.0, 1]])
    y = np.array([1.0, 1, -1])
    plain = draw_sample(ArrayRows(X, y), 9)
    assert sorted(plain.batch.weight) == [1, 2]
    assert np.array_equal(plain.keys, draw_sample(ArrayRows(X, y, offset=np.zeros(3)), 9).keys)
    assert draw_sample(ArrayRows(X, y), 9, Batch.without_labels).batch.weight.tolist() == [3]


def test_a_sample_is_full_when_most_rows_are_repeats():
    rows = unlabelled(np.arange(20_000.0)[:, None] % 200)
    sample = draw_sample(rows, 50)
    assert sample.batch.weight.tolist() == [100] * 50
    assert np.array_equal(sample.keys, draw_sample(rows, 200, limit=LARGEST_KEY).keys[:50])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(seeds, st.integers(1, 12), st.booleans())
def test_medians_are_those_of_the_repeated_rows_and_continuous_in_the_weights(seed, n, intercept):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=n), rng.integers(3, size=n), np.full(n, 0.1)]
    counts = rng.integers(1, 3, n)
    found = median_deviations(X, counts.astype(float), intercept)
    for column, middle, deviation in zip(X.repeat(counts, axis=0).T, *found, strict=True):
        assert middle == (np.sort(column)[len(column) // 2] if intercept else 0)
        distances = np.sort(np.abs(column - middle)[column != middle])
        assert 2 * deviation == (distances[(len(distances) - 1) // 2] if len(distances) else 0)
    nudged = median_deviations(X, counts + 1e-5 * rng.normal(size=n), intercept)
    varies = found[1] > 0
    np.testing.assert_allclose(np.array(nudged)[:, varies], np.array(found)[:, varies], atol=2e-3)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n", [50, 9000])
def test_the_frame_has_the_gram_matrix_of_the_repeated_rows_in_any_order(n, intercept):
    rng = np.random.default_rng(0)
    X = mixed_columns(rng, n)[:, :4]
    X[3, 0] = 1e4
    X = np.c_[X, X[:, 1] + X[:, 2]]
    counts = rng.integers(1, 4, n)
    repeated = rng.permutation(X.repeat(counts, axis=0))
    frame = Frame.of(unlabelled(X, counts.astype(float)), intercept)
    plain = Frame.of(unlabelled(repeated), intercept)
    U = frame.coordinates(repeated)

    assert frame.rank == 4 + intercept and frame.n_rows == len(repeated)
    np.testing.assert_allclose(frame.gram, U.T @ U, rtol=1e-9, atol=1e-7)
    assert frame.longest_norm == pytest.approx(np.linalg.norm(U, axis=1).max())
    for name in "centre", "scale", "spreads", "typical_norm":
        np.testing.assert_allclose(getattr(frame, name), getattr(plain, name), rtol=1e-10)


def test_tame_columns_get_the_mean_and_sd_of_all_rows_and_not_of_the_sample():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(30_000, 1)) * (rng.random((30_000, 1)) < 0.5)  # one row stands for half of them
    frame = Frame.of(unlabelled(X), True)
    np.testing.assert_allclose([frame.centre, frame.scale], [X.mean(axis=0), X.std(axis=0)], rtol=1e-12)


def test_a_rare_level_does_not_pass_for_a_wild_row():
    frame = Frame.of(unlabelled(np.eye(3), np.array([1e6, 1e6, 1])), True)
    assert frame.rank == 3 and not frame.has_wild_rows


def test_a_rare_separating_column_gets_the_class_ranges_of_all_rows():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=40_000), np.arange(40_000) == 7]
    y = rng.choice([-1.0, 1.0], 40_000)
    rows = ArrayRows(X, y)
    low, high = class_ranges(rows, summarize(rows))
    assert np.array_equal(low, [X[y < 0].min(axis=0), X[y > 0].min(axis=0)])
    assert np.array_equal(high, [X[y < 0].max(axis=0), X[y > 0].max(axis=0)])


@pytest.mark.parametrize("ties", [[0.0], [5.0], [0.0, 10.0]])
def test_a_column_that_is_mostly_tied_has_knots_among_its_other_values(ties):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(20_000) < 0.985, rng.choice(ties, 20_000), rng.uniform(0, 10, 20_000))
    curves = Curves.at_quantiles(unlabelled(x[:, None]), np.arange(1), x.mean(keepdims=True), x.std(keepdims=True))
    assert len(curves.low) >= 4 and (curves.high - curves.low).max() < 4.5
    assert curves.low[0] < 0.2 and curves.high[-1] > 9.8
