"""Weights, offsets, three or more classes and reference levels, as far as the encoded rows."""

import numpy as np
import pyarrow as pa
import pyarrow.csv as csv
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.design.batch import Batch
from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables.limits import MOST_CLASSES
from slabagg.tables.loading import from_arrays, open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.stored_encoding import read_encoding, write_encoding


@pytest.fixture
def train(tmp_path):
    def opened(columns, many_classes=True, **roles):
        csv.write_csv(pa.table(columns), tmp_path / "data.csv")
        options = Columns("label", **roles), TextOptions()
        return open_training(str(tmp_path / "data.csv"), *options, regression=False, many_classes=many_classes)

    return opened


def rows_of(dataset):
    return Batch.stacked(list(dataset.chunks()))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(["table", "dense", "sparse"]))
def test_whole_weights_give_the_encoding_of_repeated_rows(seed, form):
    rng = np.random.default_rng(seed)
    X, y, counts = rng.normal(size=(30, 2)), rng.integers(4, size=30), rng.integers(4, size=30)
    counts[y == 3], X[rng.random(30) < 0.1, 0] = 0, 0 if form == "sparse" else np.nan
    town = rng.choice(np.array(["a", "b", "c", None]), 30)
    town[y == 3] = "weightless"
    table = pa.table({"x": X[:, 0], "z": X[:, 1], "town": town})
    copies = np.repeat(np.arange(30), counts)
    data, copied = {
        "table": (table, table.take(copies)),
        "dense": (X, X[copies]),
        "sparse": (scipy.sparse.csr_array(X), scipy.sparse.csr_array(X[copies])),
    }[form]
    weighted = from_arrays(data, y, regression=False, weight=counts, many_classes=True)
    repeated = from_arrays(copied, y[copies], regression=False, many_classes=True)

    assert weighted.encoding.names == repeated.encoding.names and weighted.encoding.labels == repeated.encoding.labels
    assert rows_of(weighted).weight.tolist() == counts.tolist()
    np.testing.assert_array_equal(rows_of(weighted).take(copies).X, rows_of(repeated).X)
    np.testing.assert_array_equal(rows_of(weighted).y[copies], rows_of(repeated).y)
    theta = rng.normal(size=weighted.n_features)
    np.testing.assert_allclose(weighted.encoding.effect_sds(theta), repeated.encoding.effect_sds(theta), rtol=1e-12)


@pytest.mark.parametrize(
    ("role", "value", "problem"),
    [
        ("weight", "-1", "weight is negative"),
        ("weight", "inf", "weight is infinite"),
        ("weight", "", "weight is missing"),
        ("weight", "many", "'many' is not a number"),
        ("offset", "", "offset is missing"),
        ("offset", "-inf", "offset is infinite"),
    ],
)
def test_a_bad_weight_or_offset_is_refused_with_its_row(train, role, value, problem):
    with pytest.raises(InputError, match=f"row 3, column 'n': (the )?{problem}"):
        train({"x": [1, 2, 3], "n": ["1", value, "2"], "label": [0, 1, 0]}, **{role: "n"})


def test_weights_and_offsets_from_python_are_checked():
    with pytest.raises(InputError, match=r"every weight .* is zero"):
        from_arrays(np.eye(2), [0, 1], regression=False, weight=[0, 0])
    with pytest.raises(InputError, match="X has 2 rows, but sample_weight has 3"):
        from_arrays(np.eye(2), [0, 1], regression=False, weight=[1, 1, 1])
    with pytest.raises(InputError, match=r"row 1, .* offset is missing"):
        from_arrays(np.eye(2), [0, 1], regression=False, offset=[1.0, None])
    dataset = from_arrays({"offset": [1, 2]}, [0, 1], regression=False, offset=[5, -6])
    assert dataset.encoding.offset == "" and rows_of(dataset).offset.tolist() == [5, -6]


def test_the_roles_are_stored_and_new_rows_bring_their_offset(train, tmp_path):
    columns = {
        "a=b": list("uvwu"),
        "n": [1, 0.5, 2, 1],
        "known": [-1.5, 0, 2, 3],
        "label": ["top", "low", "mid", "TOP"],
    }
    dataset = train(columns, weight="N", offset="known", reference=("a=b=V",))
    folder = Place.of(str(tmp_path))
    stored = read_encoding(folder, write_encoding(folder, dataset.encoding))

    assert stored == dataset.encoding and stored.columns == ["a=b"] and stored.references == {"a=b": "v"}
    assert (stored.label, stored.weight, stored.labels.classes) == ("label", "n", ("low", "mid", "TOP"))
    assert rows_of(dataset).y.tolist() == [2, 0, 1, 2]
    scored = rows_of(open_scoring(str(tmp_path / "data.csv"), stored, (), TextOptions()))
    assert scored.offset.tolist() == columns["known"] and scored.weight is None


def test_a_positive_class_is_set_against_the_rest(train):
    dataset = train({"x": [1, 2, 3, 4], "label": [0, 1, 2, None]}, many_classes=False, positive="1")
    np.testing.assert_array_equal(rows_of(dataset).y, [-1, 1, -1, np.nan])
    assert dataset.encoding.labels.classes == ("not 1", "1")
    assert dataset.passthrough(0)["label"].to_pylist()[:3] == ["0", "1", "2"]


@pytest.mark.parametrize("label", [np.arange(3 * MOST_CLASSES + 3) // 3, np.arange(12) % 3 / 2, np.arange(12)])
def test_a_response_or_an_id_is_not_taken_for_classes(train, label):
    with pytest.raises(InputError, match=f"up to {MOST_CLASSES} that repeat"):
        train({"x": np.arange(len(label)) / 2, "label": label})


def test_a_class_that_may_be_a_typo_is_pointed_out(train):
    dataset = train({"x": np.arange(61) / 2, "label": ["yes", "no"] * 30 + ["yse"]})
    assert "row 62, column 'label': 'yse' is a class of its own" in dataset.notices[0]


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("town", "COL=LEVEL"),
        ("town=z", "no level 'z': it has 'a', 'b'"),
        ("x=1", "holds numbers"),
        ("u=a", "no column 'u'"),
    ],
)
def test_a_reference_must_be_a_level(train, reference, message):
    with pytest.raises(InputError, match=message):
        train({"x": [1, 2, 3], "town": list("aba"), "label": [0, 1, 0]}, reference=(reference,))
