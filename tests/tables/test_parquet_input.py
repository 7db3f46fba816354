"""Parquet files and folders, held in memory or streamed."""

import datetime as dt
import pickle
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from slabagg.design.batch import Batch
from slabagg.design.passes import Mapper
from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables.loading import open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.readers import parquet, source


class Elsewhere(Mapper):
    """Sends work and results through pickle, as a cluster would."""

    def map(self, work, count):
        return (pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(work))(part))) for part in range(count))


def train(path, mapper=None, **columns):
    columns = Columns(label="label", **columns)
    return open_training(str(path), columns, TextOptions(), regression=False, mapper=mapper or Mapper())


def sample(n):
    rng = np.random.default_rng(0)
    x = pa.array(rng.normal(size=n), mask=rng.random(n) < 0.1)
    return pa.table({"x": x, "town": rng.choice(["Ayr", "Ely", "Rye"], n), "label": rng.integers(2, size=n)})


def test_typed_columns(tmp_path):
    columns = {
        "dictionary": pa.array(["b", "a"]).dictionary_encode(),
        "large": pa.array(["b", "a"], pa.large_string()),
        "decimal": [Decimal("0.10"), Decimal("1234567.89")],
        "timestamp": pa.array([dt.datetime(1970, 1, 2, 12), dt.datetime(1970, 1, 1)], pa.timestamp("ns", "UTC")),
        "date": [dt.date(1970, 1, 3), dt.date(1969, 12, 31)],
        "duration": [dt.timedelta(hours=6), dt.timedelta(days=2)],
        "flag": [True, False],
        "half": np.array([0.5, 2], np.float16),
        "nullable": pa.array([None, 7], pa.uint8()),
        "extreme": [1e-208, 1e200],
        "nested": [[1], [2]],
        "label": pa.array(["no", "yes"]).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), tmp_path / "data")
    dataset = train(tmp_path / "data")
    assert dataset.gather()[0].tolist() == [
        [1, 1, 0.1, 1.5, 2, 0.25, 1, 0.5, 7, 1, 1e-208],
        [0, 0, 1234567.89, 0, -1, 2, 0, 2, 7, 0, 1e200],
    ]
    assert "'nested' is left out" in dataset.notices[0]
    assert dataset.passthrough(0)["label"].to_pylist() == ["no", "yes"]


def test_a_streamed_folder_equals_one_held_file(tmp_path, monkeypatch):
    table, folder = sample(6000), tmp_path / "folder"
    pq.write_table(table, tmp_path / "one.parquet")
    whole = train(tmp_path / "one.parquet")
    folder.mkdir()
    for number in range(12):
        piece = table.slice(500 * number, 500).select(table.column_names[:: 1 if number == 0 else -1])
        pq.write_table(piece, folder / f"part-{number}.parquet", row_group_size=300)
    pq.write_table(table.slice(0, 0), folder / "part-12.parquet")
    for clutter in ("_SUCCESS", ".part-0.parquet.crc", "README.md"):
        (folder / clutter).write_text("not data")
    monkeypatch.setattr(source, "MOST_SLICE_ROWS", 256)
    streamed = train(folder, Elsewhere())
    assert streamed.encoding == whole.encoding and streamed.notices[2:] == whole.notices
    assert streamed.notices[:2] == [
        f"{folder}: skipped as not Parquet: README.md",
        f"{folder}: skipped as hidden: .part-0.parquet.crc, _SUCCESS",
    ]
    assert isinstance(streamed.mapper, Elsewhere) and len(pickle.dumps(streamed)) < 10_000
    for ours, theirs in zip(streamed.gather(), whole.gather(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert [(chunk.positions[0], len(chunk.y)) for chunk in streamed.part(2)] == [(500, 256), (756, 44)]
    assert streamed.part_start(3) == 800 and streamed.passthrough(3)["label"] == table["label"][800:1000]
    scored = open_scoring(str(folder), whole.encoding, (), TextOptions(), mapper=Elsewhere())
    np.testing.assert_array_equal(scored.gather()[0], whole.gather()[0])


def test_parquet_is_known_by_its_content_and_every_other_file_is_named(tmp_path):
    (tmp_path / "_temporary").mkdir()
    for name in "a.parquet", "b.parquet.gzip", "000000_0", *(f"_temporary/{n}" for n in range(9)):
        pq.write_table(sample(10), tmp_path / name)
    (tmp_path / "LICENSE").write_text("PAR1 is not enough")
    (tmp_path / "c.parquet").touch()
    (tmp_path / "d.parquet").symlink_to("absent")
    dataset = train(tmp_path)
    assert dataset.n_rows == 30
    named = [notice.rpartition(": ")[2] for notice in dataset.notices[:3]]
    assert named == ["LICENSE", "c.parquet, d.parquet", "_temporary/* (9 files)"]
    (tmp_path / "e").write_bytes((tmp_path / "a.parquet").read_bytes()[:-20])
    with pytest.raises(InputError, match="e: damaged"):
        train(tmp_path)


@pytest.mark.parametrize("data", ["", "table", "table/data", "table/data/year=2020"])
@pytest.mark.parametrize(
    ("log", "kind"),
    [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_a_table_with_a_log_is_refused_by_name(tmp_path, data, log, kind):
    for path in tmp_path / "table" / log, tmp_path / "table/data/year=2020/a.parquet":
        path.parent.mkdir(parents=True)
        pq.write_table(sample(10), path)
    with pytest.raises(InputError, match=f"{kind} table"):
        train(tmp_path / data)


def test_a_small_file_is_read_once(tmp_path):
    pq.write_table(sample(50), tmp_path / "data.parquet", row_group_size=20)
    dataset = train(tmp_path / "data.parquet")
    (tmp_path / "data.parquet").unlink()
    assert len(dataset.gather()[1]) == 50 and len(dataset.passthrough(2)) == 10


def test_hive_partitions_are_columns(tmp_path):
    for at, (label, town) in enumerate([(0, "New%20York"), (1, parquet.HIVE_NULL)]):
        folder = tmp_path / f"label={label}" / f"town={town}"
        folder.mkdir(parents=True)
        pq.write_table(pa.table({"x": [[1, 2], [0.5]][at]}), folder / "part.parquet")
    dataset = train(tmp_path)
    assert dataset.encoding.inputs[1].levels == ("New York", None)
    assert dataset.gather()[0].tolist() == [[1, 0], [2, 0], [0.5, 1]]
    assert dataset.passthrough(1)["label"].to_pylist() == [1]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"x": [1.0, 2.0, np.inf], "label": [0, 1, 0]}, "b.parquet, row 3, column 'x': inf"),
        ({"x": [1.0, 2.0, 3.0], "label": [0, 1, 2]}, "b.parquet, row 3, column 'label': with 2 there are 3 classes"),
        ({"label": [0]}, "b.parquet: no column 'x'"),
        ({"x": ["a"], "label": [0]}, "b.parquet: its columns differ"),
    ],
)
def test_an_error_names_the_file_in_the_folder(tmp_path, second, cause):
    pq.write_table(pa.table({"x": [1.0, 2.0], "label": [0, 1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table(second), tmp_path / "b.parquet", row_group_size=2)
    with pytest.raises(InputError, match=cause):
        train(tmp_path, Elsewhere())


def test_absent_and_damaged_files(tmp_path):
    with pytest.raises(InputError, match="has no Parquet files"):
        train(tmp_path)
    path = tmp_path / "data.parquet"
    with pytest.raises(InputError, match="no such file"):
        train(path)
    pq.write_table(sample(10), path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="data.parquet: damaged"):
        train(path)


@pytest.mark.parametrize("most_hashed", [0, parquet.MOST_HASHED_BYTES])
def test_the_fingerprint_follows_content(tmp_path, monkeypatch, most_hashed):
    monkeypatch.setattr(parquet, "MOST_HASHED_BYTES", most_hashed)
    prints = []
    for rows in (20, 21):
        pq.write_table(sample(20), tmp_path / "a.parquet")
        pq.write_table(sample(rows), tmp_path / "b.parquet")
        prints.append(train(tmp_path.as_uri()).source.fingerprint())
    assert [name for name in prints[0] if prints[0][name] != prints[1][name]] == ["b.parquet"]


def without_memory(monkeypatch):
    monkeypatch.setattr(parquet, "holding_budget", lambda: 0)
    monkeypatch.setattr("slabagg.tables.dataset.holding_budget", lambda: 0)


@pytest.mark.parametrize("mapper", [Mapper, Elsewhere])
def test_many_row_groups_make_few_parts_and_each_footer_is_read_once(tmp_path, monkeypatch, mapper):
    table, parsed, original = sample(3000), [], pq.ParquetFile
    table = table.append_column("tags", pa.array([[str(row % 5)] for row in range(3000)]))
    for number in range(3):
        pq.write_table(table.slice(1000 * number, 1000), tmp_path / f"{number}.parquet", row_group_size=7)
    held = train(tmp_path, keep=("tags",))

    def counting(file, metadata=None, **options):
        parsed.append(metadata is None)
        return original(file, metadata=metadata, **options)

    without_memory(monkeypatch)
    monkeypatch.setattr(pq, "ParquetFile", counting)
    dataset = train(tmp_path, mapper(), keep=("tags",))
    assert dataset.held is None and dataset.source.part_sizes == held.source.part_sizes and dataset.n_parts == 32
    assert dataset.fold(total, float.__add__) == held.fold(total, float.__add__)
    assert sum(parsed) == 3
    assert dataset.source.locate(2000) == f"{tmp_path}/2.parquet, row 1"
    assert pa.concat_tables(map(held.passthrough, range(32)))["tags"].to_pylist() == table["tags"].to_pylist()


def total(chunk):
    return float(chunk.X.sum())


def test_the_parts_grow_as_the_root_of_the_data():
    for n_groups, n_parts in (4, 4), (200, 63), (20_000, 632):
        groups = [parquet.RowGroup(0, number, 250_000) for number in range(n_groups)]
        parts = parquet._parts(groups, 21)
        assert len(parts) == n_parts and [group for part in parts for group in part] == groups
        assert max(map(len, parts)) - min(map(len, parts)) <= 1


def test_text_that_outgrows_its_dictionary_is_not_held(tmp_path, monkeypatch):
    pq.write_table(sample(2000).append_column("note", pa.array(["a" * 1000] * 2000)), tmp_path / "data.parquet")
    monkeypatch.setattr(parquet, "holding_budget", lambda: 500_000)
    opened = parquet.ParquetSource(Place.of(tmp_path), Mapper())
    assert opened.narrowed(["x", "note"]) is opened and opened.narrowed(["x", "town"]) is not opened


def test_a_file_that_changes_between_passes_is_refused(tmp_path, monkeypatch):
    without_memory(monkeypatch)
    pq.write_table(sample(50), tmp_path / "data.parquet")
    dataset = train(tmp_path)
    pq.write_table(sample(60), tmp_path / "data.parquet")
    with pytest.raises(InputError, match="data.parquet changed"):
        dataset.gather()


def test_a_part_on_s3_takes_two_requests(s3, monkeypatch):
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication as Server

    place, requests, serve = Place.of(s3("data.parquet")), [], Server.__call__
    table = pa.table({f"x{j}": column for j, column in enumerate(np.random.default_rng(0).normal(size=(8, 50_000)))})
    pq.write_table(table, place.path, filesystem=place.fs)
    opened = parquet.ParquetSource(place, Mapper())
    monkeypatch.setattr(Server, "__call__", lambda *call: requests.append(call[1]["REQUEST_METHOD"]) or serve(*call))
    assert pa.concat_tables(opened.read(0, table.column_names, 4096)) == table
    assert requests == ["HEAD", "GET"]


@pytest.mark.parametrize("mapper", [Mapper(), Elsewhere()])
@pytest.mark.parametrize("levels, parts", [(5, 20), (3000, 4), (20_000, 1)])
def test_a_part_has_far_more_cells_than_the_result_of_a_pass_over_it(tmp_path, mapper, levels, parts):
    codes = np.arange(200_000) % levels
    pq.write_table(pa.table({"c": np.char.add("v", codes.astype(str)), "label": codes % 2}), tmp_path / "t", 10_000)
    dataset = train(tmp_path / "t", mapper)
    assert dataset.n_parts == parts
    rows = Batch.stacked(list(dataset.chunks()))
    assert np.array_equal(rows.positions, np.arange(len(codes))) and np.array_equal(rows.y > 0, codes % 2)
    assert np.array_equal(np.array(dataset.encoding.names)[rows.design.levels[:, 0]], [f"c=v{own}" for own in codes])
