"""What columns and labels become."""

import json
import math
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables.loading import from_arrays, open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.schema.labels import Labels
from slabagg.tables.stored_encoding import read_encoding, write_encoding

N = 12
LABELS = [0, 1] * (N // 2)


def train(path, regression=False, **columns):
    return open_training(path, Columns(label="label", **columns), TextOptions(), regression=regression)


def test_categories_become_dummies_in_sorted_order(save):
    dataset = train(save(town=["Rye", "Ayr", "ely", None] * 3, sex=["m", "f"] * 6, label=LABELS))
    assert dataset.encoding.names == ["town=Ayr", "town=ely", "town=Rye", "town is missing", "sex=m"]
    assert [dataset.encoding.columns[at] for at in dataset.sources] == ["town"] * 4 + ["sex"]
    assert dataset.gather()[0][:4].tolist() == [[0, 0, 1, 0, 1], [1, 0, 0, 0, 0], [0, 1, 0, 0, 1], [0, 0, 0, 1, 0]]


def test_a_missing_number_gets_the_median_and_a_mark(save):
    dataset = train(save(x=[1, None, 2, 1e30], label=[0, 1, 0, 1]))
    assert dataset.gather()[0].tolist() == [[1, 0], [2, 1], [2, 0], [1e30, 0]]
    assert "'x' is missing in 1 row" in dataset.notices[0]


@pytest.mark.parametrize("draw", ["normal", "poisson"])
def test_the_fill_of_a_large_table_ignores_order_and_wild_values(draw):
    rng = np.random.default_rng(0)
    X = 1e5 + getattr(rng, draw)(3, size=(20_000, 2))
    X[0, 0], X[1, 0] = np.nan, 1e30
    first, second = (from_arrays(rows, None, regression=False).encoding for rows in (X, rng.permutation(X)))
    assert first == second and first.inputs[0].fill == pytest.approx(1e5 + 3, abs=0.15)


def test_scoring_matches_names_and_reports_what_is_new(save, tmp_path):
    encoding = train(save(x=[1, 2, 3, 9], town=["Ayr", "Ely", "Ely", "Ely"], label=[0, 1, 0, 1])).encoding
    folder = Place.of(tmp_path)
    encoding = read_encoding(folder, json.loads(json.dumps(write_encoding(folder, encoding))))
    path = save(ID=["007", "008"], Town=["Rye", "AYR"], other=["?", "!"], X=[None, 5])
    dataset = open_scoring(path, encoding, ("id",), TextOptions())
    X, y = dataset.gather()
    assert X.tolist() == [[2, 0.25], [5, 0]] and np.isnan(y).all()
    assert "'x' is missing in 1 row" in dataset.notices[0] and "such as 'Rye'" in dataset.notices[1]
    assert dataset.passthrough(0).to_pydict() == {"ID": ["007", "008"]}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"z": [1]}, "no column 'x', which the model needs"),
        ({"x": ["1", "two"]}, "row 3, column 'x': 'two' is not a number"),
        ({"x": [1, math.inf]}, "row 3, column 'x': inf"),
    ],
)
def test_scoring_refuses_what_it_cannot_encode(save, columns, cause):
    encoding = train(save(x=[1, 2], label=[0, 1])).encoding
    with pytest.raises(InputError, match=cause):
        open_scoring(save(**columns), encoding, (), TextOptions())


def test_ids_free_text_and_empty_columns_are_left_out(save):
    steps = list(range(N))
    path = save(
        customerId=steps,
        note=[f"said {n}" for n in steps],
        blank=pa.nulls(N),
        t=steps,
        paid=steps,
        index=[n + 0.5 for n in steps],
        shop_id=LABELS,
        label=LABELS,
    )
    dataset = train(path)
    assert dataset.encoding.columns == ["t", "paid", "index", "shop_id"]
    assert [notice.split("'")[1] for notice in dataset.notices] == ["customerId", "note", "blank"]
    assert train(path, features=("customerid", "note")).n_features == 1 + N


def test_flags_choose_the_columns(save):
    path = save(zip=[10, 20, 30] * 4, a=LABELS, b=LABELS, label=LABELS)
    dataset = train(path, ignore=("a",), keep=("b",), categorical=("zip",))
    assert dataset.encoding.names == ["zip=10", "zip=20", "zip=30"]
    assert dataset.passthrough(0).column_names == ["label", "b"]
    with pytest.raises(InputError, match="cannot be a feature too"):
        train(path, features=("label",))
    with pytest.raises(InputError, match="'loss' cannot be kept"):
        train(save(loss=LABELS, a=LABELS, label=LABELS), keep=("loss",))


def test_codes_with_a_word_are_categories_with_a_notice(save):
    dataset = train(save(children=["0", "1", "2", "3+"] * 3, label=LABELS))
    assert dataset.n_features == 4 and "mixes numbers with '3+'" in dataset.notices[0]


def test_too_many_categories_are_left_out_unless_demanded(save, monkeypatch):
    for module in ("inference", "kinds", "profile"):
        monkeypatch.setattr(f"slabagg.tables.schema.{module}.MOST_LEVELS", 1000)
    count = 3 * 1001
    path = save(code=[f"c{n // 3}" for n in range(count)], x=[1] * count, label=[1] * count)
    assert train(path).encoding.columns == ["x"]
    with pytest.raises(InputError, match="limit of 1,000 categories"):
        train(path, categorical=("code",))


@pytest.mark.parametrize(
    ("written", "positive", "labels"),
    [
        (["10", "9"], None, Labels(9, 10)),
        (["+1", "-1"], None, Labels(-1, 1)),
        (["0.5", "1.0"], None, Labels(0.5, 1.0)),
        (["TRUE", "false"], None, Labels(False, True)),
        (["Yes", "no"], None, Labels("no", "Yes")),
        (["none", "some"], "NONE", Labels("some", "none")),
        (["0", "1"], "0", Labels(1, 0)),
        (["1", "1"], None, Labels(0, 1)),
        (["-1", "-1"], None, Labels(-1, 1)),
        (["No", "No"], None, Labels("No", "Yes")),
        (["true", "true"], None, Labels(False, True)),
        (["cat", "cat"], None, Labels(None, "cat")),
        (["cat", "cat"], "dog", Labels("cat", "dog")),
        (["2", "2"], "4", Labels(2, 4)),
    ],
)
def test_the_classes(save, written, positive, labels):
    dataset = train(save(x=[1, 2], label=written), positive=positive)
    found = dataset.encoding.labels
    assert repr(found) == repr(labels)
    assert dataset.gather()[1].tolist() == [labels.sign(value) for value in written]
    assert found.decode(np.array([True, False])).to_pylist() == [labels.positive, labels.negative]


def test_a_label_outside_the_classes_is_refused(save):
    with pytest.raises(InputError, match="neither 0 nor 1"):
        Labels(0, 1).sign(2)
    with pytest.raises(InputError, match="the positive class 'c' is not in column 'label'"):
        train(save(x=[1, 2], label=["a", "b"]), positive="c")


@pytest.mark.parametrize(("regression", "y"), [(False, [-1, np.nan, 1]), (True, [3, np.nan, 7])])
def test_unlabelled_rows_stay(save, regression, y):
    dataset = train(save(x=[1, 2, 3], label=["3", "NA", "7"]), regression)
    np.testing.assert_array_equal(dataset.gather()[1], y)
    assert dataset.passthrough(0)["label"].to_pylist() == [3, None, 7]
    assert "no label in 1 row" in dataset.notices[0]


def test_the_examples():
    cancer, diabetes = train("example:breast-cancer"), train("example:diabetes", regression=True)
    assert (cancer.n_rows, cancer.n_features, cancer.encoding.labels.positive) == (569, 30, "malignant")
    assert (diabetes.n_rows, diabetes.n_features, diabetes.encoding.labels) == (442, 10, None)
    with pytest.raises(InputError, match="example:diabetes"):
        train("example:iris")


def test_a_csv_file_is_read_without_the_heavy_libraries(save):
    script = f"""
import sys
from slabagg.tables.loading import open_training
from slabagg.tables.options import Columns, TextOptions
path = {save(x=[1.5, None], town=["Ayr", "Ely"], label=["no", "yes"])!r}
dataset = open_training(path, Columns(label="label"), TextOptions(), regression=False)
dataset.gather(), dataset.passthrough(0)
print(sorted({{"pandas", "polars", "sklearn", "pyarrow.dataset"}} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_a_damaged_encoding_is_noticed(save, tmp_path):
    stored = write_encoding(Place.of(tmp_path), train(save(town=["Ayr", "Ely"], label=[0, 1])).encoding)
    stored["inputs"][0]["shares"] = [1.0]
    with pytest.raises(ValueError, match="town"):
        read_encoding(Place.of(tmp_path), stored)
