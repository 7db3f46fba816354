"""The compiled parser gives Python's own reading of each decimal, or declines the block."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from slabagg.errors import InputError
from slabagg.tables.loading import open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.readers import decoding, parsing
from slabagg.tables.readers.decimal_lines import Cells, parse_decimal_lines

KINDS = np.array([Cells.DECIMALS, Cells.TEXT, Cells.WHOLE])


@settings(max_examples=1000, deadline=None, derandomize=True)
@given(st.text("0123456789.eE+-", min_size=1, max_size=8) | st.floats().map(repr) | st.integers().map(str))
@example("9007199254740993")  # a tie
@example("4503599627370497.5")
@example("-0")
def test_a_cell_is_read_as_python_reads_it_or_not_at_all(cell):
    table = parse_decimal_lines(f"{cell},a,1".encode(), ",", KINDS)
    assert table is None or repr(table[0][0].as_py()) == repr(float(cell))


@pytest.mark.parametrize("form", ["{!r}", "{:.5f}", "{:.17e}", "{:+.3E}"])
def test_usual_numbers_are_taken_and_correctly_rounded(form):
    rng = np.random.default_rng(0)
    cells = list(map(form.format, (rng.choice([-1, 1], 50_000) * 10 ** rng.uniform(-4, 9, 50_000)).tolist()))
    table = parse_decimal_lines("".join(f"{cell},é,7\n" for cell in cells).encode() + b",,", ",", KINDS)
    assert table[0].to_pylist() == [*map(float, cells), None]
    assert table[1].to_pylist() == ["é"] * len(cells) + [None] and table[2][-2:].to_pylist() == [7, None]


@pytest.mark.parametrize("line", ["1,a", "1,a,2,3", "", '1,"a",2', "1,a,2.5", "NA,a,2", " 1,a,2", "1e999,a,2"])
def test_anything_unusual_is_declined(line):
    assert parse_decimal_lines(f"1.5,a,2\n{line}\n1.5,a,2\n".encode(), ",", KINDS) is None


@pytest.mark.parametrize("names", ["a,b,town,label", "2020,2021,town,label"])
@pytest.mark.parametrize(
    "odd", ["", ",,,", "HEADER", "NA,1,Ayr,0", "0.5,1.234,Ayr,1", "oops,1,Ayr,1", ",,Total,9", "0,0,Total,1", "1,2"]
)
@pytest.mark.parametrize("at", [1000, 1500])
def test_a_file_reads_the_same_with_and_without_it(tmp_path, monkeypatch, names, odd, at):
    lines = [f"{row / 7!r},{row % 5 or ''},{['Ayr', 'Ely', ''][row % 3]},{row % 2}" for row in range(1500)]
    lines.insert(at, odd.replace("HEADER", names))
    (tmp_path / "data.csv").write_text("\n".join([names, *lines]))
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 4096)
    taken = []

    def outcome(parser):
        monkeypatch.setattr(parsing, "parse_decimal_lines", parser)
        try:
            dataset = open_training(str(tmp_path / "data.csv"), Columns("label"), TextOptions(), regression=False)
        except InputError as error:
            return str(error)
        return [array.tobytes() for array in dataset.gather()], dataset.encoding, dataset.notation, dataset.notices

    def recording(*arguments):
        taken.append(parse_decimal_lines(*arguments))
        return taken[-1]

    assert outcome(recording) == outcome(lambda *arguments: None)
    assert any(taken) == names.startswith("a")
