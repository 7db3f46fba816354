"""How to read a table and which columns to use. Imports nothing heavy: `--help` reads it."""

from dataclasses import dataclass

STANDARD_INPUT = "-"  # as DATA
EXAMPLE_PREFIX = "example:"


@dataclass(frozen=True)
class Columns:
    label: str | None = None
    features: tuple[str, ...] = ()  # empty: all but the label, the ignored and the kept
    ignore: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()  # copied to the output
    categorical: tuple[str, ...] = ()
    positive: str | None = None
    weight: str | None = None
    offset: str | None = None
    reference: tuple[str, ...] = ()  # each is COL=LEVEL
    trials: str | None = None  # the label then counts the successes among them, or is their share


@dataclass(frozen=True)
class TextOptions:
    """How to read an ambiguous text file. None means: detect it."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None  # "dmy" or "mdy"
    header_line: int | None = None  # counted from 1
    missing: tuple[str, ...] = ()  # more words that mean "no value"
    no_header: bool = False  # the columns are named 1, 2 and so on
    quotes: str | None = None  # "standard": they enclose values, line breaks too. "literal": they are only text.
    sheet: str | None = None  # of a workbook: its name, or its number from 1
