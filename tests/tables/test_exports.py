"""Files as compressors, Spark and spreadsheet libraries write them."""

import bz2
import datetime as dt
import gzip
import json
import lzma
import struct
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.design.passes import Mapper
from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables.loading import open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.readers import decoding, unpacking
from slabagg.tables.readers.opening import open_source
from slabagg.tables.readers.workbook.display import displayed

pytestmark = pytest.mark.usefixtures("on_command_line")

HEAD = b"x,label\n" + b"".join(b"%d,%d\n" % (k, k % 2) for k in range(300))
TAIL = b"".join(b"%d,%d\n" % (k * k, k % 2) for k in range(300))
COMPRESSORS = {
    "xz": lzma.compress,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
}


def source_of(path, **options):
    return open_source(str(path), TextOptions(**options), Mapper(), ["label"], lambda name: True)


def cells_of(path, **options):
    source = source_of(path, **options)
    tables = [table for part in range(len(source.part_sizes)) for table in source.read(part, source.schema.names, 999)]
    return pa.concat_tables(tables).to_pydict()


def train(path, keep=(), ignore=(), **options):
    return open_training(
        str(path), Columns("label", keep=keep, ignore=ignore), TextOptions(**options), regression=False
    )


def unpacked(tmp_path, content):
    (tmp_path / "data").write_bytes(content)
    return b"".join(unpacking.unpacked_blocks(Place.of(tmp_path / "data"), 1000))


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_second_stream_is_read_whole_or_refused(tmp_path, name):
    first, second = map(COMPRESSORS[name], (HEAD, TAIL))
    assert unpacked(tmp_path, first + second) == HEAD + TAIL
    for damaged in second[:-9], second[:3], b"?" + second[1:]:
        with pytest.raises(InputError, match="damaged"):
            unpacked(tmp_path, first + damaged)


@pytest.mark.parametrize("read_bytes", [7, 2**20])
def test_xz_streams_may_be_padded_and_a_flipped_bit_is_noticed(tmp_path, monkeypatch, read_bytes):
    monkeypatch.setattr(unpacking, "BLOCK_BYTES", read_bytes)
    first, second = lzma.compress(HEAD), bytearray(lzma.compress(TAIL))
    assert unpacked(tmp_path, first + bytes(40) + second + bytes(8)) == HEAD + TAIL
    second[60] ^= 1
    with pytest.raises(InputError, match="damaged"):
        unpacked(tmp_path, first + second)


def test_zstd_may_begin_with_a_skippable_frame(tmp_path):
    frames = [COMPRESSORS["zstd"](content) for content in (HEAD, TAIL)]
    content = b"".join(struct.pack("<III", 0x184D2A50, 4, len(frame)) + frame for frame in frames)
    assert unpacked(tmp_path, content) == HEAD + TAIL


@pytest.mark.parametrize("store_schema", [False, True])
def test_int96_timestamps_keep_far_dates_and_nanoseconds(tmp_path, store_schema):
    far = pa.array([dt.datetime(9999, 12, 31), None, dt.datetime(1, 1, 2)], pa.timestamp("us"))
    fine = pa.array([17 * 10**17 + 1, None, 0], pa.timestamp("ns"))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
    for name, column in {"far": far, "fine": fine}.items():
        pq.write_table(pa.table({"at": column}), tmp_path / f"{name}.parquet", **options)
        source = source_of(tmp_path / f"{name}.parquet")
        assert next(source.read(0, ["at"], 9))["at"].combine_chunks() == column
        assert not source.rounded_columns
    assert cells_of(tmp_path)["at"][:3] == far.to_pylist()
    assert source_of(tmp_path).rounded_columns == {"at"}


@pytest.mark.parametrize("other", [[2**63 - 1], [0.5], pa.array([Decimal("0.125")], pa.decimal128(3, 3))], ids=range(3))
@pytest.mark.parametrize("name", ["0", "2"])
def test_a_decimal_file_goes_with_other_numbers(tmp_path, other, name):
    pq.write_table(pa.table({"x": pa.array([Decimal("1.25")], pa.decimal128(3, 2))}), tmp_path / "1.parquet")
    pq.write_table(table := pa.table({"x": other}), tmp_path / f"{name}.parquet")
    assert sorted(cells_of(tmp_path)["x"]) == sorted([1.25, *table["x"].to_pylist()])


def test_files_whose_types_cannot_be_joined_are_not_called_damaged(tmp_path):
    pq.write_table(pa.table({"x": [2**60 + 1]}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"x": [0.5]}), tmp_path / "1.parquet")
    with pytest.raises(InputError, match="column 'x' is int64 here, and does not fit the double"):
        cells_of(tmp_path)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.text('é"]},\\\n a', min_size=1), min_size=1, max_size=6), st.integers(1, 30), st.sampled_from([None, 1])
)
def test_a_json_array_may_be_cut_into_blocks_anywhere(tmp_path_factory, words, block_bytes, indent):
    path = tmp_path_factory.mktemp("json") / "data"
    rows = [{"word": word, "label": 10**number} for number, word in enumerate(words)]
    path.write_bytes(json.dumps(rows, indent=indent, ensure_ascii=False).encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "BLOCK_BYTES", block_bytes)
        assert cells_of(path) == {"word": words, "label": [row["label"] for row in rows]}


def test_a_key_that_no_line_of_a_new_file_has_is_a_gap(tmp_path):
    (tmp_path / "old").write_text('{"x": 1, "coupon": 5, "label": 0}\n{"x": 2, "label": 1}\n')
    (tmp_path / "new").write_text('{"x": 3}\n')
    (tmp_path / "other").write_text('{"y": 3}\n')
    encoding = train(tmp_path / "old").encoding
    scored = open_scoring(str(tmp_path / "new"), encoding, (), TextOptions())
    assert scored.gather()[0].tolist() == [[3, 5, 1]] and "no row has 'coupon'" in str(scored.notices)
    with pytest.raises(InputError, match="no column 'x'"):
        open_scoring(str(tmp_path / "other"), encoding, (), TextOptions())


@pytest.fixture
def workbook(tmp_path):
    """Writes rows with openpyxl, after which `edit` may change the sheet."""

    def write(rows, edit=lambda sheet: None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        edit(book.active)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_the_totals_row_of_a_table_is_not_data(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        columns = [{"header": name, "total_function": "average", "total_value": 1} for name in ("x", "label")]
        book.add_worksheet().add_table("B2:C5", {"data": [[3, 0], [4, 1]], "columns": columns, "total_row": True})
    assert cells_of(tmp_path / "book.xlsx") == {"x": [3, 4], "label": [0, 1]}
    assert "row 5 is skipped: it holds totals" in str(source_of(tmp_path / "book.xlsx").notices)


def test_rows_that_sum_up_their_columns_are_not_data(workbook):
    rows = [
        ["town", "x", "label"],
        ["a", 1, 0],
        ["a", 2, 1],
        ["all of a", "=SUM(B2:B3)", "=AVERAGE(C2:C3)"],
        ["b", 5, 1],
    ]
    assert cells_of(workbook(rows)) == {"town": ["a", "a", "b"], "x": [1, 2, 5], "label": [0, 1, 1]}


def test_merged_cells_repeat_their_value_and_a_merged_title_is_no_header(workbook):
    def merge(sheet):
        for area in "A1:C1", "A3:A4", "B5:C5":
            sheet.merge_cells(area)

    rows = [["Visits"], ["town", "x", "label"], ["Ayr", 1, 0], [None, 2, 1], ["Ely", 0, None]]
    assert cells_of(workbook(rows, merge)) == {"town": ["Ayr", "Ayr", "Ely"], "x": [1, 2, 0], "label": [0, 1, 0]}


@pytest.mark.parametrize("writer", ["openpyxl", "xlsxwriter", "xlsxwriter with values"])
def test_formulas_that_were_never_computed_are_refused_unless_left_out(tmp_path, workbook, writer):
    path = workbook([["x", "z", "label"], [0, "=A2^2", 0], [3, "=A3^2", 1]])
    if writer != "openpyxl":
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate([["x", "z", "label"], [0, "=A2^2", 0], [3, "=A3^2", 1]]):
                sheet.write_row(number, 0, row)
            if writer.endswith("values"):
                sheet.write_formula("B3", "=A3^2", None, 9)
    if writer.endswith("values"):
        assert cells_of(path)["z"] == [0, 9]
    else:
        with pytest.raises(InputError, match="row 2, column 'z': its formula was never computed"):
            train(path)
    assert train(path, ignore=("z",)).n_rows == 2


def test_error_cells_are_gaps_with_a_notice(workbook):
    path = workbook([["x", "label"], [1.5, 0], ["#DIV/0!", 1], ["NA", 1], ["#REF!", 0]])
    assert cells_of(path)["x"] == [1.5, None, None, None]
    assert "column 'x' has 2 error cells (#DIV/0!, #REF!)" in str(source_of(path).notices)


def test_real_numbers_neither_follow_nor_settle_the_notation_of_text(workbook):
    path = workbook([["real", "text", "mixed", "label"], [1.234, "2,500", 0.125, 0], [0.5, "3,250", "1,125", 1]])
    assert train(path, decimal=",").gather()[0].tolist() == [[1.234, 2.5, 0.125], [0.5, 3.25, 1.125]]
    assert train(path, decimal=".").gather()[0].tolist() == [[1.234, 2500, 0.125], [0.5, 3250, 1125]]
    with pytest.raises(InputError, match="--decimal"):
        train(path)


def test_kept_cells_are_as_shown_and_hours_may_pass_24(workbook):
    def style(sheet):
        for row in 2, 3:
            sheet[f"A{row}"].number_format = "00000"
            sheet[f"B{row}"].number_format = "h:mm"

    dataset = train(workbook([["zip", "took", "label"], [501, 0.25, 0], [2134, 1.5, 1]], style), keep=("zip",))
    assert dataset.passthrough(0)["zip"].to_pylist() == ["00501", "02134"]
    assert dataset.gather()[0].tolist() == [[0.25], [1.5]]


@pytest.mark.parametrize("value", [None, "a note"])
def test_a_cell_in_the_far_corner_costs_nothing(workbook, value):
    def corner(sheet):
        sheet.cell(1_048_576, 16_384, value).number_format = "0.00"

    assert cells_of(workbook([["x", "label"], [1, 0], [2, 1]], corner)) == {"x": [1, 2], "label": [0, 1]}


def test_a_sheet_has_the_digest_that_earlier_checkpoints_hold(workbook):
    rows = [["Title"], [], ["x", "day", "label"], [1.234, dt.date(2024, 1, 2), True], [2, None, "a,b"], [], ["note"]]
    assert source_of(workbook(rows)).fingerprint() == {
        "data": "88509bd9dda3ee49edfa0b3baeebd1c1e11acbd8c25649abee49b632fa83f623"
    }


@pytest.mark.parametrize(
    ("value", "code", "text"),
    [
        (0.1 + 0.2, "General", "0.3"),
        (7, "000", "007"),
        (5551234, "000-0000", "555-1234"),
        (2.675, "0.00", "2.68"),
        (0.5, "#.##", ".5"),
        (1234567.891, "#,##0.00", "1,234,567.89"),
        (1234567, '#,##0,"k"', "1,235k"),
        (-1234, "$#,##0_);[Red]($#,##0)", "($1,234)"),
        (-3, "0.0 [$€-407]", "-3.0 €"),
        (0, '0;-0;"none"', "none"),
        (0.256, "0.0%", "25.6%"),
        (12345, "0.00E+00", "1.23E+04"),
        (12, '"ID-"0000', "ID-0012"),
        (12, "@", "12"),
        (0.75, "# ?/?", "0.75"),
        (True, "General", "TRUE"),
        (1.5, "[h]:mm", "36:00"),
        (1.0625, "h:mm", "25:30"),
        (0.001, "mm:ss.0", "01:26.4"),
        (dt.datetime(2024, 3, 5, 14, 7), "dd/mm/yyyy hh:mm", "05/03/2024 14:07"),
        (dt.datetime(2024, 3, 5, 0, 7), "ddd d-mmm-yy h:mm AM/PM", "Tue 5-Mar-24 12:07 AM"),
    ],
)
def test_a_number_format_shows_a_value_as_excel_does(value, code, text):
    assert displayed(value, code) == text


def test_the_bundled_penguins_have_their_gaps_and_categories():
    dataset = open_training("example:penguins", Columns("sex"), TextOptions(), regression=False)
    assert dataset.n_rows == 344 and np.isnan(dataset.gather()[1]).sum() == 11
    assert {"species=Gentoo", "body_mass_g is missing"} < set(dataset.encoding.names)
