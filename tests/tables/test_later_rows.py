"""What later rows may bring: unseen levels, one row on its own, and a file that extends an earlier run's encoding."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables.cells import typed_number
from slabagg.tables.loading import from_arrays, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.stored_encoding import read_encoding, write_encoding

SHOPS = ["big"] * 12 + ["mid"] * 3 + ["tiny"]


def learn(X, y=None, **keywords):
    return from_arrays(X, y, regression=False, **keywords)


def test_an_unseen_level_is_like_the_rare_ones_and_a_gap_like_an_average_row():
    encoding = learn({"shop": SHOPS}).encoding
    design, notices = encoding.transform({"shop": ["new", None]})
    np.testing.assert_allclose(design.dense, [np.array([1, 4, 12]) / 17, np.array([12, 3, 1]) / 16])
    assert np.array_equal(encoding.transform_one({"shop": "new"}).dense[0], design.dense[0])
    assert "an empty cell" in notices[0] and "'new'" in notices[1]
    with_gap = learn({"shop": [*SHOPS, None]}).encoding
    np.testing.assert_allclose(with_gap.transform({"shop": ["new"]})[0].dense[0], np.array([1, 4, 12, 0]) / 17)


def test_a_stored_encoding_keeps_its_rule(tmp_path):
    folder = Place.of(tmp_path)
    encoding = learn({"shop": SHOPS}).encoding
    document = write_encoding(folder, encoding)
    assert read_encoding(folder, document) == encoding
    del document["inputs"][0]["unseen"]
    assert read_encoding(folder, document).transform({"shop": ["new"]})[0].dense.tolist() == [[0.75, 0.1875, 0.0625]]


def test_an_object_array_one_dict_and_one_series_read_as_the_frame_does():
    frame = pd.DataFrame({"x": [1.5, np.nan, 3, 4], "town": ["Ayr", "Ely", None, "Ayr"]})
    dataset = learn(frame)
    X = dataset.gather()[0]
    assert np.array_equal(learn(frame.to_numpy()).gather()[0], X)
    for row in frame.iloc[1], frame.iloc[1].to_dict(), frame.to_numpy()[1:2]:
        assert np.array_equal(dataset.encoding.transform(row)[0].dense, X[1:2])
    with pytest.raises(InputError, match="reshape"):
        learn(frame.x)


def test_references_from_python():
    X = {"shop": SHOPS, "open": ["no", "yes"] * 8}
    encoding = learn(X, reference={"Shop": "MID", "open": "yes"}).encoding
    assert encoding.references == {"shop": "mid", "open": "yes"} and encoding.names[-1] == "open=no"
    with pytest.raises(InputError, match="reference 'x0=1': column 'x0' holds numbers"):
        learn(np.eye(2), reference={"x0": 1})


@pytest.mark.parametrize(("text", "value"), [("2,5", 2.5), ("2.5", 2.5), ("1.234,5", 1234.5)])
def test_real_numbers_among_text_neither_follow_nor_decide_its_spelling(text, value):
    numbers = [1.234, -0.5, 1e-7, 17.0, 1e300]
    dataset = learn({"x": pa.array([*map(typed_number, numbers), text])})
    assert dataset.gather()[0].ravel().tolist() == [*numbers, value]


def test_real_numbers_among_words_are_plain_levels():
    cells = [typed_number(1.5), "1.5", "many", "few"] * 3
    assert learn({"x": cells}).encoding.names == ["x=1.5", "x=few", "x=many"]


def test_an_unnamed_index_is_no_feature_even_if_it_repeats():
    index = [0, 1, 2] * 4
    assert learn({"Unnamed: 0": index, "__index_level_0__": index, "x": index}).encoding.columns == ["x"]


@pytest.fixture
def earlier():
    X = {"Age": [20, 30, 40, 50], "code": ["07", "x", "x", "y"], "gone": [1.0, 2, 3, 4]}
    return learn(X, ["no", "yes", "yes", "no"]).encoding


def test_a_later_file_extends_the_encoding(earlier, tmp_path):
    (tmp_path / "day.csv").write_text("new,code,age,label\n5,07,90,YES\n6,8,,yes\n")
    dataset = open_training(
        str(tmp_path / "day.csv"), Columns("label"), TextOptions(), regression=False, earlier=earlier
    )
    X, y = dataset.gather()
    assert dict(zip(dataset.encoding.names, X.T.tolist(), strict=True)) == {
        "Age": [90, 30],
        "Age is missing": [0, 1],
        "code=07": [1, 0],
        "code=x": [0, 0],
        "code=y": [0, 0],
        "code=8": [0, 1],
        "gone": [2, 2],
        "gone is missing": [1, 1],
        "new": [5, 6],
    }
    assert y.tolist() == [1, 1] and dataset.encoding.labels == earlier.labels
    assert dataset.encoding.inputs[1].shares.tolist() == [0.375, 0.25, 0.125, 0.25]
    assert "'gone' of the earlier run" in dataset.notices[-1] and "tell apart" not in str(dataset.notices)


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        ({"other": [1]}, ["no"], "none of the earlier run's columns"),
        ({"age": [1]}, ["maybe"], "'maybe' is none of the earlier run's classes"),
        ({"age": ["old"]}, ["no"], "'old' is not a number"),
        (np.ones((1, 2)), ["no"], "X has 2 columns"),
    ],
)
def test_a_later_table_that_does_not_fit_is_refused(earlier, X, y, message):
    with pytest.raises(InputError, match=message):
        learn(X, y, earlier=earlier)


def test_a_later_label_names_the_class_that_was_not_seen(earlier):
    one_class = replace(earlier, labels=learn([[1]], ["cat"]).encoding.labels)
    assert learn({"age": [1]}, ["dog"], earlier=one_class).encoding.labels.classes == ("dog", "cat")


def test_a_later_sparse_matrix_is_at_least_as_wide():
    earlier = learn(scipy.sparse.csr_array(np.eye(3))).encoding
    assert [learn(np.eye(width), earlier=earlier).n_features for width in (2, 4)] == [3, 4]


def test_a_sample_keeps_columns_that_only_look_useless():
    X = {"name": list("abcdef"), "user_id": range(6), "later": [None] * 6, "index": range(6)}
    encoding = learn(X, is_sample=True).encoding
    assert encoding.columns == ["name", "user_id", "later"] and list(encoding.categories) == [0, 1]
