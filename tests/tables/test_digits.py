"""A column that float64 cannot hold keeps its digits through an exact origin, or is named as rounded."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import slabagg
from slabagg.places import Place
from slabagg.tables.loading import from_arrays, open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.readers import decoding
from slabagg.tables.spellings import exceeds_float
from slabagg.tables.stored_encoding import read_encoding, write_encoding

WAIT = np.random.default_rng(0).permutation(100)
START = 17 * 10**17
LONG = START + WAIT
NANOSECOND = 1 / 86_400e9
# Each column, and what one step of WAIT is worth in its feature.
COLUMNS = {
    "int64": (pa.array(LONG), 1),
    "negative": (pa.array(WAIT - START), 1),
    "uint64": (pa.array([2**63 + int(k) for k in WAIT], pa.uint64()), 1),
    "floats by chance": (pa.array(START + 256 * WAIT), 256),
    "timestamps": (pa.array(LONG, pa.timestamp("ns", "UTC")), NANOSECOND),
    "decimals": (pa.array([10**30 + int(k) for k in WAIT], pa.decimal128(38, 2)), 1),
    "whole text": (pa.array(LONG).cast(pa.string()), 1),
    "decimal text": (pa.array([f"1700000000.{k:09}" for k in WAIT]), 1e-9),
    "grouped text": (pa.array([f"{k:,} kg" for k in LONG]), 1),
    "date text": (pa.array([f"2023-11-14 22:13:20.{k:09}" for k in WAIT]), NANOSECOND),
}


def learn(X, may_shift=True):
    return from_arrays(X, None, regression=False, may_shift=may_shift)


def train(path):
    return open_training(str(path), Columns(), TextOptions(), regression=False, may_shift=True)


def assert_keeps_the_steps(X, step):
    np.testing.assert_allclose((X[:, 0] - X[:, 0].min()) / step, WAIT, atol=1e-9)


@pytest.mark.parametrize(("column", "step"), COLUMNS.values(), ids=COLUMNS)
def test_an_origin_keeps_the_digits_in_training_and_for_new_rows(tmp_path, column, step):
    table = pa.table({"a": column})
    pq.write_table(table, tmp_path / "data.parquet", row_group_size=30)
    dataset = train(tmp_path / "data.parquet")
    X = dataset.gather()[0]
    assert_keeps_the_steps(X, step)
    assert not dataset.rounded

    folder = Place.of(tmp_path)
    encoding = read_encoding(folder, json.loads(json.dumps(write_encoding(folder, dataset.encoding))))
    assert np.array_equal(open_scoring(str(tmp_path / "data.parquet"), encoding, (), TextOptions()).gather()[0], X)
    assert np.array_equal(encoding.transform(table)[0].dense, X)
    assert [encoding.transform_one(row).dense[0, 0] for row in table[:3].to_pylist()] == X[:3, 0].tolist()

    rounded = learn(table, may_shift=False)
    assert rounded.rounded == ("a",) and "last ones are lost" in rounded.notices[-1]
    np.testing.assert_allclose(X + encoding.shifts, rounded.gather()[0], rtol=1e-15)


@pytest.mark.parametrize(
    ("X", "step"),
    [
        (LONG[:, None], 1),
        ([[int(k), 0.5] for k in LONG], 1),
        ([[Decimal(int(k)).scaleb(-9)] for k in LONG], 1e-9),
        (LONG.astype("datetime64[ns]")[:, None], NANOSECOND),
        (pd.DataFrame({"a": pd.to_datetime(LONG), "b": "word"}).to_numpy(), NANOSECOND),
        (WAIT.astype("timedelta64[ns]")[:, None], NANOSECOND),
    ],
)
def test_python_values_keep_their_digits(X, step):
    dataset = learn(X)
    assert_keeps_the_steps(dataset.gather()[0], step)
    assert np.array_equal(dataset.encoding.transform(X)[0].dense, dataset.gather()[0])
    assert np.array_equal(dataset.encoding.transform_one(X[5]).dense[0], dataset.gather()[0][5])


@pytest.mark.parametrize("form", ["{}", "{}.0", "0.{}"])
@pytest.mark.parametrize("start", [10**16, 10**17, START])
def test_long_numbers_are_noticed_late_in_a_text_file(tmp_path, monkeypatch, start, form):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 4096)
    cells = [form.format(k) for k in [*range(1000), *(9 * start + WAIT.astype(object))]]
    (tmp_path / "data.csv").write_text("a,b\n" + "".join(f"{cell},1\n" for cell in cells))
    could_be_a_float = start == 10**16 and "." in form
    assert train(tmp_path / "data.csv").rounded == (() if could_be_a_float else ("a",))


@pytest.mark.parametrize("width", [10**13, 10**17])
def test_a_range_too_wide_to_resolve_is_named_as_rounded(width):
    assert learn({"a": LONG + WAIT * (width // 100), "b": WAIT}).rounded == ("a",)


def test_coefficients_are_in_the_units_of_the_data_and_only_kept_digits_are_certified():
    y = np.random.default_rng(2).random(100) < WAIT / 100
    near, far = (slabagg.SlabClassifier().fit(column[:, None], y) for column in (WAIT, LONG))
    np.testing.assert_allclose(far.predict_proba(LONG[:, None]), near.predict_proba(WAIT[:, None]), atol=1e-6)
    intercept, slope = near.coefficients_["estimate"].to_pylist()
    np.testing.assert_allclose(far.coefficients_["estimate"], [intercept - slope * START, slope], rtol=1e-5)

    exact, kept = (slabagg.run(column[:, None], y).summary for column in (WAIT, LONG))
    assert kept["certified"] and kept["comparator_loss"] == pytest.approx(exact["comparator_loss"], abs=0.01)
    assert not slabagg.run((LONG + WAIT * 10**13)[:, None], y).summary["certified"]


def test_a_long_response_or_sparse_entry_is_named_as_rounded():
    assert from_arrays(WAIT[:, None], LONG, regression=True, may_shift=True).rounded == ("y",)
    assert learn(scipy.sparse.csr_array(np.c_[WAIT, LONG])).rounded == ("x1",)


def test_a_code_does_not_hide_long_values():
    assert learn({"a": np.r_[np.full(50, 2**63 - 1), 10**16 + WAIT]}).rounded == ("a",)


def test_ordinary_columns_get_no_origin_and_lose_nothing():
    floats = np.random.default_rng(1).lognormal(20, 15, 100)
    dataset = learn(
        {
            "floats": floats,
            "printed": list(map(repr, floats.tolist())),
            "savetxt": [f"{value:.18e}" for value in floats],
            "microseconds": (START + 1000 * WAIT).astype("datetime64[ns]"),
            "seconds": START + 10**9 * WAIT,
            "code": np.r_[WAIT[1:], 2**63 - 1],
            "money": pa.array([Decimal(int(k)) / 4 + 10**9 for k in WAIT], pa.decimal128(38, 18)),
        }
    )
    assert not dataset.rounded and not dataset.encoding.shifts.any()


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:.17g}", "{:.18e}", "{:.40e}"]))
def test_a_printed_float_has_no_more_digits_than_a_float(value, form):
    text = form.format(value)
    assert not exceeds_float(text) or text.lstrip("-").isdecimal()
