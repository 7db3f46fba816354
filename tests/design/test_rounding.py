"""Directions are kept down to the rounding of the input, and no further."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.design.whitening import affine_columns, whiten


def with_total(parts):
    return np.c_[parts, parts.sum(axis=1)].astype(float)


def written(X, form):
    return np.array([[float(form(value)) for value in row] for row in X])


def designs(rng, n):
    """Each with its rank beside an intercept."""
    x, parts, money = rng.normal(size=n), rng.random((n, 3)), rng.uniform(1, 500, (n, 2)).round(2)
    start, shares = np.round(1.7e15 + rng.uniform(0, 3e13, n)), rng.dirichlet(np.ones(8), n)
    return {
        "timestamps": (np.c_[start, start + rng.integers(200, 5000, n)], 2),
        "timestamps in days": (np.c_[start, start + rng.integers(200, 5000, n)] / 864e8, 2),
        "near-collinear": (np.c_[x, x + 1e-11 * rng.normal(size=n)], 2),
        "large whole numbers": (np.c_[1e15 + np.arange(n) % 2], 1),
        "bid and ask": (np.c_[20 * money[:, 0], 20 * money[:, 0] + (1 + np.arange(n) % 2) / 100].round(2), 2),
        "tiny units": (np.c_[x * 1e-13], 1),
        "shares that sum to one": (np.c_[x, shares.sum(axis=1)], 1),
        "float32 shares": (np.c_[x, shares.astype("f4").sum(axis=1)], 1),
        "a balance of zero": (np.c_[x, money.sum(axis=1) - money.sum(axis=1).round(2)], 1),
        "a float32 total": (with_total(parts.astype("f4")), 3),
        "a float32 total as text": (written(with_total(parts.astype("f4")), lambda value: str(np.float32(value))), 3),
        "a total with an offset": (with_total(1e9 + money).round(2), 2),
        "six decimals": (with_total(parts).round(6), 3),
        "twelve digits": (written(with_total(100 * parts), "{:.12g}".format), 3),
        "dummies": (np.eye(7)[np.arange(n) % 7], 6),
    }


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([30, 300, 1500]))
def test_the_rank_counts_signal_and_not_rounding(seed, n):
    for name, (X, rank) in designs(np.random.default_rng(seed), n).items():
        found = Frame.of(ArrayRows(X, np.zeros(n)), True).rank - 1, whiten(X, True).shape[1] - 1, len(affine_columns(X))
        assert found == (rank, rank, rank), name


@pytest.mark.parametrize("zeros", ["cancelled", "literal"])
def test_residues_of_zero_do_not_set_a_columns_scale(zeros):
    rng = np.random.default_rng(0)
    total = rng.uniform(1, 500, (2000, 2)).round(2).sum(axis=1)
    residues = total - total.round(2) if zeros == "cancelled" else rng.choice([-1e-13, 1e-13], 2000)
    column = np.where(rng.random(2000) < 0.9, residues, total)
    frame = Frame.of(ArrayRows(column[:, None], np.zeros(2000)), True)
    assert frame.scale[0] == pytest.approx(column.std(), rel=0.01)
