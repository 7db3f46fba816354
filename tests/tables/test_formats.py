"""One table in other formats reads like its CSV file, or is refused with the cause. No file here has a suffix."""

import datetime as dt
import gzip
import io
import json
import lzma
import tarfile
import zipfile
from types import SimpleNamespace

import click
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import run_command
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from slabagg.cli.job import Request
from slabagg.errors import InputError
from slabagg.tables.limits import LONGEST_ROW
from slabagg.tables.loading import open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.readers import blocks, json_rows, svmlight
from slabagg.tables.readers.workbook import table as workbook

openpyxl = pytest.importorskip("openpyxl")
pytestmark = pytest.mark.usefixtures("on_command_line")

HEADER = ["x0", "x1", "label"]
ROWS = [[1.234, 3, 1], [-20.25, 0, 0], [5.0, 7, 0], [0.5, 2, 1], [8.5, 2, 1], [1e-7, 9, 0]]
FRAME = pd.DataFrame(ROWS, columns=HEADER)
CSV, LINES = FRAME.to_csv(index=False).encode(), FRAME.to_json(orient="records", lines=True).encode()
BODY = CSV.partition(b"\n")[2]


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(members):
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def book(**sheets):
    made = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(made.save)


def arrow_stream(stream):
    with pa.ipc.new_stream(stream, (table := pa.table(FRAME)).schema) as writer:
        writer.write_table(table, 4)


def r_table(names):
    return '"x0" "x1" "label"\n' + "".join(
        f'"{name}" {a} {b} {c}\n' for name, (a, b, c) in zip(names, ROWS, strict=True)
    )


FORMATS = {
    "workbook": book(data=[HEADER, *ROWS]),
    "workbook with a title, totals and a note": book(
        a=[["Sales"], [], HEADER, *ROWS, ["Total", 23], [], ["Source: us"]]
    ),
    "workbook with a cover": book(
        about=[["label", "what happened"], ["x0", "dose"]], data=[[None, *row] for row in [HEADER, *ROWS]]
    ),
    "json lines": LINES,
    "json array": FRAME.to_json(orient="records"),
    "json array from Windows": FRAME.to_json(orient="records", indent=2).replace("\n", "\r\n").encode("utf-16"),
    "json lines from Windows": LINES.decode().replace("\n", "\r\n\r\n").encode("utf-16"),
    "json lines with notes": b"```json\n// export\n" + LINES + b"```\n",
    "json lines, gzip": gzip.compress(LINES),
    "feather": written(FRAME.to_feather),
    "arrow stream": written(arrow_stream),
    "xz": lzma.compress(CSV),
    "zip": zipped({"a/": "", "a/table.csv": CSV, "__MACOSX/a/._table.csv": "x", "README.txt": "x"}),
    "zipped parquet": zipped({"a": written(FRAME.to_parquet)}),
    "zipped workbook": zipped({"a": book(data=[HEADER, *ROWS])}),
    "svmlight": written(lambda stream: dump_svmlight_file(FRAME[HEADER[:2]], FRAME.label, stream, comment="a: b")),
    "r table": r_table(range(1, 7)),
    "r table with row names": r_table(["Fiat 128", *"abcde"]),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / "data")

    return save


def train(path, label="label", keep=(), **options):
    return open_training(path, Columns(label, keep=keep), TextOptions(**options), regression=False)


def rows_of(dataset):
    X, y = dataset.gather()
    return np.c_[X, y > 0].tolist()


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_reads_like_csv(save, name):
    encoding = train(save(CSV)).encoding
    path = save(FORMATS[name])
    dataset = train(path)
    assert rows_of(dataset) == ROWS and (dataset.encoding.inputs, dataset.encoding.labels) == (
        encoding.inputs,
        encoding.labels,
    )
    assert open_scoring(path, encoding, (), TextOptions()).gather()[0].tolist() == [row[:2] for row in ROWS]


@pytest.mark.parametrize(
    "content", [CSV, gzip.compress(LINES), written(FRAME.to_parquet)], ids=["csv", "json", "parquet"]
)
def test_standard_input(monkeypatch, content):
    monkeypatch.setattr("sys.stdin", SimpleNamespace(isatty=lambda: False, buffer=io.BytesIO(content)))
    dataset = train("-")
    assert rows_of(dataset) == ROWS and dataset.source.locate(0).startswith("standard input, row")


def test_a_job_has_no_standard_input():
    with pytest.raises(click.UsageError, match="no standard input"):
        Request.here(["fit", "-", "--label", "y", "--out", "model"]).flags()


def test_sheets_are_chosen_by_name_or_number(save):
    path = save(book(Train=[HEADER, *ROWS], Test=[HEADER, *ROWS[:2], ["oops", 1, 1]]))
    assert "sheet 'Train' is read, and not 'Test'" in train(path).notices[0]
    for sheet in "test", "3":
        with pytest.raises(InputError, match="sheet 'Test', row 4, column 'x0': 'oops'"):
            train(path, sheet=sheet)
    with pytest.raises(InputError, match="no sheet 'Other': it has .*'Train', 'Test'"):
        train(path, sheet="Other")


def test_a_workbooks_typed_cells_keep_their_values_beside_text(save):
    cells = [
        [1.234, "1,5", dt.date(1970, 1, 3), dt.time(6), True, 1],
        [2.345, "2,25", dt.datetime(1970, 1, 1, 12), dt.time(0), False, 0],
    ]
    dataset = train(save(book(a=[[*"abcde", "label"], *cells])))
    assert rows_of(dataset) == [[1.234, 1.5, 2, 0.25, 1, 1], [2.345, 2.25, 0.5, 0, 0, 0]]
    beside_commas_alone = book(a=[["a", "b", "label"], [1.234, "1,5", 1], [2.345, "2,25", 0]])
    assert rows_of(train(save(beside_commas_alone))) == [[1.234, 1.5, 1], [2.345, 2.25, 0]]


@pytest.mark.parametrize("cells_per_block", [1, 1000])
def test_json_keys_and_types_may_differ_from_line_to_line(save, monkeypatch, cells_per_block):
    rows = [
        {"a": 1, "b": 2, "id": 2**64 + 1, "label": True},
        {"label": False, "b": "3.5", "a": 0.5, "in": {"c": 4}, "id": 7},
        {"a": None, "b": 1e3, "in": {"c": 4}, "label": True},
    ]
    monkeypatch.setattr(json_rows, "CELLS_PER_TASK", cells_per_block)
    monkeypatch.setattr(blocks, "holding_budget", lambda: cells_per_block)
    dataset = train(save("\n".join(map(json.dumps, rows))), keep=("id",))
    assert list(dataset.encoding.names) == ["a", "a is missing", "b", "in.c", "in.c is missing"]
    assert rows_of(dataset) == [[1, 0, 2, 4, 1, 1], [0.5, 0, 3.5, 4, 0, 0], [0.5, 1, 1000, 4, 0, 1]]
    assert dataset.passthrough(0)["id"].to_pylist() == [str(2**64 + 1), "7", None]


@pytest.mark.parametrize("most_columns", [1, 1000])
def test_svmlight_indices_mean_the_same_in_every_file(save, monkeypatch, most_columns):
    monkeypatch.setattr(svmlight, "MOST_TABLE_COLUMNS", most_columns)
    dataset = train(save("+1 qid:1 0:2 1:3\n-1 qid:1 2:5 # note\n-1\n"))
    assert rows_of(dataset) == [[2, 3, 0, 1], [0, 0, 5, 0], [0, 0, 0, 0]]
    assert next(dataset.chunks()).design.is_dense == (most_columns > 1)
    for line, row in ("0 1:7", [0, 7, 0]), ("0 2:1 9:4", [0, 0, 1]):
        scored = open_scoring(save(line + "\n"), dataset.encoding, (), TextOptions())
        assert scored.gather()[0].tolist() == [row] and ("'x9'" in str(scored.notices)) == ("9:" in line)


def test_a_wide_svmlight_file_is_a_sparse_design(save):
    X = sparse.random_array((40, 100_000), density=1e-3, format="csr", rng=np.random.default_rng(0))
    dataset = train(save(written(lambda stream: dump_svmlight_file(X, np.arange(40) % 2, stream))))
    design = next(dataset.chunks()).design
    assert design.n_entries == X.nnz
    np.testing.assert_allclose(design.matvec(np.arange(design.n_features, dtype=float)), X @ np.arange(100_000))


@pytest.mark.parametrize(
    "content",
    [BODY, BODY.replace(b",", b" "), BODY.replace(b",", b";").replace(b".", b","), book(a=ROWS)],
    ids=range(4),
)
def test_a_file_with_no_header_is_refused_until_that_is_said(save, content):
    for label in "label", "1", "3":
        with pytest.raises(InputError, match="--no-header"):
            train(save(content), label)
    assert rows_of(train(save(content), "3", no_header=True)) == ROWS


def test_with_no_header_no_row_is_taken_for_one(save):
    assert train(save("1,2\n1,2\n3,4\n"), "2", no_header=True).n_rows == 3


@pytest.mark.parametrize(("first", "label"), [("1.5,Rye,yes", "yes"), ("NA,Rye,no", "no"), ("0,Ayr,no", "3")])
def test_a_first_line_with_words_can_be_data_too(save, first, label):
    with pytest.raises(InputError, match="line 1: values instead of column names: pass --no-header"):
        train(save(f"{first}\n2,Ayr,no\n3,Ely,yes\n4,Ayr,yes\n"), label)


@pytest.mark.parametrize(
    ("header", "label"), [("0,1,2", "2"), ("1,2,label", "label"), ("2019,2020,2021", "2021"), ("400.5,7,y", "y")]
)
def test_numbers_can_be_names(save, header, label):
    assert rows_of(train(save(header.encode() + b"\n" + BODY), label)) == ROWS


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table.csv"))


REFUSALS = {
    "stata": (written(FRAME.to_stata), "a Stata file"),
    "new stata": (written(lambda stream: FRAME.to_stata(stream, version=118)), "a Stata file"),
    "spss": (b"$FL2@(#) SPSS DATA FILE\0", "an SPSS file"),
    "sas": (bytes(12) + b"\xc2\xea\x81\x60", "a SAS file"),
    "arff": ("% Iris\n\n@RELATION iris\n@attribute x real\n@data\n1\n", "an ARFF file"),
    "xls": (b"\xd0\xcf\x11\xe0\xa1\xb1", "an .xls workbook"),
    "ods": (zipped({"content.xml": ""}), "an OpenDocument file"),
    "tar": (written(tar), "a tar archive"),
    "two tables": (zipped({"a.csv": CSV, "b.csv": CSV}), "holds 'a.csv', 'b.csv'"),
    "archives within archives": (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))), "another archive"),
    "cut xz": (lzma.compress(CSV)[:-20], "damaged"),
    "cut workbook": (FORMATS["workbook"][:-50], "damaged workbook"),
    "hollow workbook": (zipped({"xl/workbook.xml": ""}), "damaged workbook"),
    "cut feather": (FORMATS["feather"][:-9], "damaged"),
    "json arrays": (FRAME.to_json(orient="values"), "a JSON array of arrays"),
    "cut json array": (FRAME.to_json(orient="records")[:-1], "after row 6: the array is cut short"),
    "two json arrays": (FRAME.to_json(orient="records") * 2, "more text follows the array"),
    "json document": (FRAME.to_json(), "one JSON document"),
    "cut json": (LINES[:-5], "line 6: not JSON"),
    "json list": (LINES + b"[1]\n", "line 7: this is not an object"),
    "doubled key": ('{"x": 1, "x": 2}', "line 1: the key 'x' occurs twice"),
    "svmlight out of order": ("1 1:2\n\n0 1:2\n0 3:1 2:1\n1 1:1\n", "line 4: .*sorted"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(save, name):
    content, cause = REFUSALS[name]
    with pytest.raises(InputError, match=f"data.*{cause}"):
        train(save(content))


@pytest.mark.parametrize("pack", [bytes, lambda content: zipped({"a": content})], ids=["plain", "zip"])
def test_the_limit_on_a_line_holds_to_the_byte(save, pack):
    start = b"x,label" + b"," * 30 + b"\n" + (b"1,0" + b"," * 30 + b"\n") * 500
    line = b",".join([b"2", b"1", *[b" " * 550_000] * 30])
    line += b" " * (LONGEST_ROW - len(line))
    assert train(save(pack(start + line + b"\n"))).n_rows == 501
    with pytest.raises(InputError, match="line 502: a line is longer than the limit"):
        train(save(pack(start + line + b" \n")))


def test_a_workbook_is_judged_by_what_it_unpacks_to(save, monkeypatch):
    monkeypatch.setattr(workbook, "holding_budget", lambda: 2 * len(FORMATS["workbook"]))
    with pytest.raises(InputError, match="unpacks to"):
        train(save(FORMATS["workbook"]))


@pytest.mark.parametrize(
    ("content", "flags"),
    [(CSV, ["--sheet", "a"]), (LINES, ["--no-header"]), (CSV, ["--no-header", "--header-line", "1"])],
    ids=range(3),
)
def test_a_flag_that_cannot_apply_is_refused(save, tmp_path, capsys, content, flags):
    assert run_command("fit", save(content), "--label", "label", "--out", tmp_path / "model", *flags) == 1
    assert flags[0] in capsys.readouterr().err


def _notices_and_rows(path):
    dataset = open_training(str(path), Columns("y.y"), TextOptions(), regression=False)
    return " ".join(dataset.notices), dataset.n_rows


def test_a_table_about_licences_is_not_taken_for_an_archives_licence(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("LICENSE.txt", "Free to use.")
        archive.writestr("licenses.csv", "x,y.y\n1,0\n2,1\n")
    assert _notices_and_rows(tmp_path / "data.zip")[1] == 2


@pytest.mark.parametrize(
    "text, notice, rows",
    [
        ("x,y.y\n,\n1,0\n2,1\n", "skipped 1 row", 2),
        ('{"x.x": 1, "y.y": 0}\n// a note\n', "skipped 1 comment, from line 2", 1),
        ("born,y.y\n1/31/55,0\n1/31/70,1\n", "read as 1970-01-31 to 2055-01-31", 2),
    ],
)
def test_what_is_skipped_or_guessed_gets_a_notice(tmp_path, text, notice, rows):
    (tmp_path / "data").write_text(text)
    notices, found = _notices_and_rows(tmp_path / "data")
    assert notice in notices and found == rows
