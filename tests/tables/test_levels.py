"""Category columns of any size: how they are counted, looked up and stored."""

import json
import pickle
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.design.batch import NO_LEVEL
from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.storage.ownership import foreign_files
from slabagg.tables import spellings
from slabagg.tables.cells import as_text, category_key
from slabagg.tables.encoding import FeatureKind
from slabagg.tables.loading import from_arrays, open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.schema.keys import as_texts, category_keys, tidy
from slabagg.tables.schema.lookup import SHORT_LIST, UNSEEN, TextIndex
from slabagg.tables.schema.tally import RunningTally
from slabagg.tables.stored_encoding import read_encoding, write_encoding

QUICK = settings(max_examples=60, derandomize=True, deadline=None, database=None)
TEXTS = st.none() | st.sampled_from(["NA", " n/a", "x."]) | st.text("aAnN.1 \t\x1c\x85\xa0\u2028\u200bßÉ．", max_size=5)


def learn(columns):
    return from_arrays(columns, None, regression=False)


@pytest.fixture(scope="module")
def clicks():
    rng = np.random.default_rng(0)
    users = [f"u{code}" for code in (20_000 ** rng.random(12_000)).astype(int)]
    users[5], users[6], users[7] = None, " U1", "é"
    hours = np.where(rng.random(len(users)) < 0.1, np.nan, rng.random(len(users)))
    return pa.table({"site": rng.choice(["a", "b", "c"], len(users)), "hour": hours, "user": users})


@QUICK
@given(st.lists(TEXTS, min_size=1) | st.lists(st.none() | st.floats()) | st.lists(st.integers(-9, 2**62)))
def test_keys_of_an_array_are_those_of_its_cells(values):
    texts, missing = as_texts(pa.array(values)), frozenset({"a", "1"})
    assert texts.to_pylist() == [None if value is None else as_text(value) for value in values]
    assert category_keys(texts, missing).to_pylist() == [category_key(value, missing) for value in values]


@QUICK
@given(st.lists(TEXTS, min_size=1), st.lists(TEXTS, min_size=1), st.booleans())
def test_a_table_and_one_row_find_the_same_level(known, new, declared):
    column = pa.array(["word"] * 200 + known)
    encoding = learn({"g": column.dictionary_encode() if declared else column}).encoding
    rows = [encoding.transform_one([value]).dense[0] for value in new]
    assert np.array_equal(encoding.transform({"g": new})[0].dense, rows)


@QUICK
@given(st.lists(st.lists(st.none() | st.sampled_from("abcdefgh"), min_size=1), min_size=1, max_size=40))
def test_slices_add_up_to_the_counts_of_all_rows(slices):
    running, cells = RunningTally(), []
    for own in slices:
        running.merge(pickle.loads(pickle.dumps(RunningTally.of(pa.array(own, pa.string()), len(cells), 6))))
        cells += own
    tally, counts = running.total(), Counter(cells)
    if len(counts) > 6:
        assert tally is None
    else:
        assert list(zip(tally.values.to_pylist(), tally.counts, strict=True)) == list(counts.items())
        assert tally.rows.tolist() == list(map(cells.index, counts))


@QUICK
@given(st.lists(st.text("019.,-+e%$( )infty/ajr", max_size=9) | st.sampled_from(["1 jan 2024", "-inf", "true"])))
def test_no_readable_text_is_ruled_out_as_a_word(values):
    text = tidy(pa.array(values, pa.string()), frozenset())
    for spelling in spellings.SPELLINGS:
        assert np.isnan(spellings.read(text, spelling)[~spellings.may_be_readable(text)]).all()


@pytest.mark.parametrize("count", [SHORT_LIST, 5 * SHORT_LIST])
def test_an_index_finds_what_a_dict_does(count):
    known = ["", *(f"é{at}" for at in range(1, count))]
    index = TextIndex(pa.array(["before", *known])[1:], 2 * np.arange(count))
    asked = [None, "before", "é", *(f"é{at}" for at in range(0, 2 * count, 3)), ""]
    expected = {text: 2 * at for at, text in enumerate(known)}
    assert index.find(pa.array(["é1", *asked])[1:]).tolist() == [expected.get(text, UNSEEN) for text in asked]


def test_categories_are_levels_beside_the_numbers(clicks):
    dataset = learn(clicks)
    encoding, design = dataset.encoding, next(dataset.chunks()).design
    users = sorted({user.strip().lower() for user in clicks["user"].to_pylist() if user})
    assert len(users) > 2000
    assert encoding.names[2:] == ["site=c", "hour", "hour is missing", *(f"user={u}" for u in users), "user is missing"]
    assert dataset.sources.tolist() == [0, 0, 0, 1, 1] + [2] * (len(users) + 1)
    assert encoding.kinds[2:6].tolist() == [FeatureKind.LEVEL, FeatureKind.NUMBER, FeatureKind.GAP, FeatureKind.LEVEL]
    assert design.block_features.tolist() == [3, 4] and design.n_entries == 4 * len(design)
    written = [f"user={user.strip().lower()}" if user else "user is missing" for user in clicks["user"].to_pylist()]
    assert [encoding.names[at] for at in design.levels[:, 1]] == written[: len(design)]


def test_an_unseen_category_is_the_average_of_few_levels_and_none_of_many(clicks):
    encoding = learn(clicks).encoding
    design, notices = encoding.transform({"site": ["new", "a"], "hour": [0.5, 0.5], "user": ["new", "U1 "]})
    assert design.levels.tolist() == [[NO_LEVEL, NO_LEVEL], [0, encoding.names.index("user=u1")]]
    assert design.sparse.starts.tolist() == [0, 3, 3]
    rarity = np.array([1 / np.sum(np.array(clicks["site"]) == site) for site in "abc"])
    np.testing.assert_allclose(design.sparse.values, rarity / rarity.sum())
    assert "rarer" in notices[0] and "adds nothing" in notices[1]


def test_row_groups_do_not_change_the_encoding(clicks, tmp_path):
    # Whole row groups of numbers, and of no value, are not counted until words turn up.
    codes = [None] * 300 + [str(at % 7) for at in range(3000)] + [f"k{at % 9}" for at in range(len(clicks) - 3300)]
    table = clicks.append_column("code", pa.array(codes))
    pq.write_table(table, tmp_path / "data.parquet", row_group_size=300)
    dataset = open_training(str(tmp_path / "data.parquet"), Columns(), TextOptions(), regression=False)
    assert dataset.encoding == learn(table).encoding and dataset.encoding.inputs[3].n_levels == 17
    scored = open_scoring(
        str(tmp_path / "data.parquet"), pickle.loads(pickle.dumps(dataset.encoding)), (), TextOptions()
    )
    levels = np.concatenate([chunk.design.levels for chunk in scored.chunks()])
    assert np.array_equal(levels, dataset.encoding.transform(table)[0].levels)


def test_only_ids_and_free_text_are_left_out():
    rows = np.arange(9000)
    dataset = learn(
        {
            "ticket": [f"t{row * 2 // 3}" for row in rows],
            "remark": [f"they said it was {row * 2 // 3}" for row in rows],
            "hash": [f"h{row}" for row in rows],
            "user_id": rows // 2,
            "order_id": rows,
            "index": rows // 2,
        }
    )
    widths = {column.name: column.n_features for column in dataset.encoding.inputs}
    assert widths == {"ticket": 6000, "user_id": 4500, "index": 1}


@pytest.mark.parametrize("kind", [pa.int32(), pa.string()])
def test_ids_are_sketched_and_not_kept(kind):
    running = RunningTally()
    for start in range(0, 200_000, 5000):
        running.merge(RunningTally.of(pa.array(np.arange(start, start + 5000)).cast(kind), start, 10**6, True))
    assert running.nearly_all_differ and running.pieces is None and len(running.sketch) == 2**14
    running.merge(RunningTally.of(pa.array(np.arange(20_000)).cast(kind), 200_000, 10**6, True))
    assert not running.nearly_all_differ


def test_values_that_repeat_only_late_are_counted_after_all(tmp_path, monkeypatch):
    monkeypatch.setattr("slabagg.tables.readers.source.MOST_SLICE_ROWS", 4096)
    rows = np.arange(140_000)
    table = pa.table({"user": [f"u{row % 70_000}" for row in rows], "hash": [f"h{row}" for row in rows]})
    dataset = learn(table)
    assert dataset.encoding.columns == ["user"] and dataset.n_features == 70_000
    assert "nearly all its values differ" in dataset.notices[0]
    pq.write_table(table, tmp_path / "data.parquet")
    asked = open_training(str(tmp_path / "data.parquet"), Columns(features=("hash",)), TextOptions(), regression=False)
    assert asked.n_features == 140_000


def test_many_levels_are_stored_in_a_table_that_is_known_as_ours(clicks, tmp_path):
    encoding, folder = learn(clicks.append_column("again", clicks["user"])).encoding, Place.of(tmp_path)
    document = json.loads(json.dumps(write_encoding(folder, encoding)))
    assert document["inputs"][2] == {"kind": "many levels", "name": "user", "n_levels": encoding.inputs[2].n_levels}
    assert pq.read_schema(tmp_path / "encoding.parquet").names == ["level", "share"]
    assert read_encoding(folder, document) == encoding and foreign_files(folder) == []
    document["inputs"][2]["n_levels"] += 1
    with pytest.raises(ValueError, match="another model"):
        read_encoding(folder, document)


def test_the_effect_of_a_column_is_its_sd_over_the_rows(clicks):
    encoding = learn(clicks).encoding
    design, theta = encoding.transform(clicks)[0], np.random.default_rng(0).normal(size=encoding.n_features)
    assert encoding.effect_sds(theta)[2] == pytest.approx(design.matvec(theta * (encoding.sources == 2)).std())


def test_too_many_features_are_refused(clicks, monkeypatch):
    monkeypatch.setattr("slabagg.tables.loading.learning.MOST_FEATURES", 2000)
    with pytest.raises(InputError, match="features, more than the limit of 2,000"):
        learn(clicks)
