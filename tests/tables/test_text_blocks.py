"""A text file reads the same in one block or many, in memory or on disk, with its numbers converted early or late."""

import errno
import gzip
import hashlib
import os

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.errors import InputError
from slabagg.numerics.threads import threaded_map
from slabagg.tables.loading import open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.readers import blocks, decoding, layout, parsing, text

USUAL = ["0.25", "17", "1.234", "", "Ayr", '"1,5"', '"1,234"', "true"]
RARE = ["NA", "nan", " 3", "-0", "inf", "oops", "0x10", "1.5", "2.345", "5%", "Total", '"a\nb"', "é", "1.234.567"]
LINES = ["", ",,", "a,b,label", "Total,1,1", "(kg),(m),", "# note", "1,2,3,4"]


def train(path, **columns):
    return open_training(str(path), Columns("label", **columns), TextOptions(), regression=False)


def outcome(path):
    try:
        dataset = train(path)
        scored = open_scoring(str(path), dataset.encoding, (), TextOptions())
    except InputError as error:
        return str(error)
    arrays = [array.tobytes() for array in (*dataset.gather(), scored.gather()[0])]
    rows = [dataset.source.locate(row) for row in range(dataset.n_rows)]
    return arrays, rows, dataset.encoding, dataset.notation, dataset.notices, scored.notices


def in_small_blocks_on_disk(patch):
    patch.setattr(decoding, "BLOCK_BYTES", 61)
    patch.setattr(text, "SAMPLE_RECORDS", layout.SAMPLE_RECORDS // 50)
    patch.setattr(blocks, "holding_budget", lambda: 200)


@st.composite
def files(draw):
    usual, count = draw(st.tuples(*[st.sampled_from(USUAL)] * 2)), draw(st.integers(30, 60))
    rows = [[*usual, str(row % 2)] for row in range(count)]
    for row, column, cell in draw(
        st.lists(st.tuples(st.integers(0, count - 1), st.booleans(), st.sampled_from(RARE)), max_size=2)
    ):
        rows[row][column] = cell
    lines = [draw(st.sampled_from(["a,b,label", ",b,label"])), *map(",".join, rows)]
    for line in draw(st.lists(st.sampled_from(LINES), max_size=1)):
        lines.insert(draw(st.sampled_from([1, 25, count + 1])), line)
    end, encoding = (
        draw(st.sampled_from(["\n", "\r\n", "\r\r\n"])),
        draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])),
    )
    return (end.join(lines) + draw(st.sampled_from([end, ""]))).encode(encoding)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(files())
def test_blocks_and_early_conversion_change_no_answer_and_no_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "blocks.csv"
    path.write_bytes(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "FITTING_SPELLINGS", {})  # every column stays text
        expected = outcome(path)
    assert outcome(path) == expected
    with pytest.MonkeyPatch.context() as patch:
        in_small_blocks_on_disk(patch)
        assert outcome(path) == expected


@pytest.mark.parametrize(
    ("cells", "points"),
    [(["1", "NA"], "NONE"), (["1.234", "12"], "AMBIGUOUS"), (["1.234", "0.234"], "DECIMAL"), (["1", "a"], "NOT_PLAIN")],
)
def test_what_points_show(cells, points):
    assert text._convert(pa.chunked_array([cells])).points.name == points


@pytest.fixture
def long_file(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("x,code,label\n" + "".join(f"{row / 8},00{row % 3},{row % 2}\n" for row in range(500)))
    return path


def test_a_file_that_does_not_fit_is_parsed_once_and_comes_in_parts(long_file, monkeypatch):
    expected, parsed, parse = train(long_file, keep=("code",)), [], parsing._parse_lines
    in_small_blocks_on_disk(monkeypatch)
    monkeypatch.setattr(blocks, "CELLS_PER_PART", 3 * 130)
    monkeypatch.setattr("slabagg.tables.dataset.holding_budget", lambda: 0)
    monkeypatch.setattr(parsing, "_parse_lines", lambda *given: parsed.append(len(given[1])) or parse(*given))
    dataset = train(long_file, keep=("code",))
    assert dataset.held is None and all(isinstance(own, blocks.Extent) for own in dataset.source._stored)
    assert dataset.source.part_sizes == [130, 130, 130, 110] and dataset.source.types["x"] == pa.float64()
    assert dataset.gather()[0].tolist() == expected.gather()[0].tolist()
    assert pa.concat_tables(map(dataset.passthrough, range(4))) == expected.passthrough(0)
    assert expected.passthrough(0)["code"][1].as_py() == "001"
    assert sum(parsed) == long_file.stat().st_size - len("x,code,label\n")


def test_a_full_temporary_folder_is_named(long_file, monkeypatch):
    def write(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    in_small_blocks_on_disk(monkeypatch)
    monkeypatch.setattr(blocks.Spill, "write", write)
    with pytest.raises(InputError, match="No space left.*TMPDIR"):
        train(long_file)


def test_the_fingerprint_is_of_the_text_that_was_read(long_file):
    content = long_file.read_bytes()
    long_file.write_bytes(gzip.compress(content))
    source = train(long_file).source
    assert source.fingerprint() == {"data": hashlib.sha256(content).hexdigest()}
    long_file.write_bytes(content + b"1,001,0\n")
    assert source.fingerprint() != train(long_file).source.fingerprint()


def test_threads_keep_the_order_of_results_and_of_errors(monkeypatch):
    def items():
        yield from (4, 2, 1, 0)
        raise KeyError

    monkeypatch.setattr(pa, "cpu_count", lambda: 3)
    assert list(threaded_map(abs, range(0, -50, -1))) == list(range(50))
    with pytest.raises(ZeroDivisionError):
        list(threaded_map(lambda item: 1 / item, items()))
    with pytest.raises(KeyError):
        list(threaded_map(abs, items()))
