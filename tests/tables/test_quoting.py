"""No quotation mark swallows rows in silence, and values with line breaks stay whole."""

import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabagg.errors import InputError
from slabagg.tables.loading import open_training
from slabagg.tables.options import Columns, TextOptions


def read(path, **text):
    dataset = open_training(str(path), Columns("label", keep=("note",)), TextOptions(**text), regression=False)
    return dataset.passthrough(0)["note"].to_pylist(), " ".join(dataset.notices)


def write(path, notes, delimiter, place=2):
    rows = [["x", "label"]] + [[str(k / 4), ["no", "yes"][k % 2]] for k in range(len(notes))]
    for row, note in zip(rows, ["note", *notes], strict=True):
        row.insert(place, note)
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", "|", " "])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("closing", ['12"', 'a"b', "none"])
def test_rows_between_stray_marks_are_read(tmp_path, delimiter, place, closing):
    notes = [f"n{k}" for k in range(40)]
    notes[10] = '"noon'
    notes[20] = closing
    found, notices = read(write(tmp_path / "data.txt", notes, delimiter, place))
    assert found == notes and "from line 12, a quotation mark is read as text" in notices


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(["a", "b", '"a', 'b"', '"', '""', '"a"']), min_size=3, max_size=8),
    st.sampled_from("\t,;"),
    st.integers(0, 2),
)
def test_rows_are_all_read_or_the_flag_is_named_and_works(tmp_path_factory, notes, delimiter, place):
    notes = ["a", "b", *notes]
    path = write(tmp_path_factory.getbasetemp() / "strays.txt", notes, delimiter, place)
    try:
        found, notices = read(path)
        assert len(found) == len(notes) or "--quotes literal" in notices
    except InputError as error:
        assert "--quotes literal" in str(error)
    assert read(path, quotes="literal")[0] == notes


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize("note", ["Dear all,\nred, green, blue\none, two, three\nbye", 'a "b"\n\nc', "Flat\n1, 2, Ayr"])
def test_a_value_with_line_breaks_stays_whole(tmp_path, delimiter, note):
    with open(tmp_path / "data.txt", "w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(
            [["x", "label", "note"], [1, 0, "a"], [2, 1, note], [3, 0, "b"]]
        )
    assert read(tmp_path / "data.txt")[0] == ["a", note, "b"]


def test_standard_quotes_keep_a_value_that_looks_like_rows(tmp_path):
    path = write(tmp_path / "data.tsv", ["a", "b", '"c', "d", 'e"', "f"], "\t")
    assert read(path, quotes="standard") == (["a", "b", "c\n0.75\tyes\td\n1.0\tno\te", "f"], "")


def test_a_stray_mark_in_the_header_is_refused(tmp_path):
    (tmp_path / "data.tsv").write_text('note\tlabel\t"x\n' + "a\t0\t1\nb\t1\t2\n" * 3 + 'c\t0\t3"\nd\t1\t4\ne\t0\t5\n')
    with pytest.raises(InputError, match="line 1: a quotation mark in the header is open until line 8"):
        read(tmp_path / "data.tsv")
