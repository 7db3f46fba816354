"""A file's format, known by its content, and the formats that are refused by name."""

import re
from enum import Enum, auto

from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables.readers.decoding import SNIFFED_BYTES, marked_encoding
from slabagg.tables.readers.json_rows import NOTE_STARTS
from slabagg.tables.readers.listing import STARTS
from slabagg.tables.readers.unpacking import archive_members, compression_of, unpacked_blocks


class Format(Enum):
    DELIMITED = auto()
    JSON_LINES = auto()
    JSON_ARRAY = auto()
    SVMLIGHT = auto()
    PARQUET = auto()
    ARROW = auto()
    WORKBOOK = auto()
    PACKED = auto()  # compressed, and of a format that cannot be read as a stream


SAVE = "save the table as CSV or Parquet"
SAVE_SHEET = "save it as .xlsx with no password, or as CSV"


def _convert(reader: str) -> str:
    return f"convert it to CSV or Parquet, as with {reader}"


# By their first bytes: what each is, and the remedy.
REFUSED = {
    rb"\xd0\xcf\x11\xe0": ("an .xls workbook, or one with a password", SAVE_SHEET),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": ("a Stata file", _convert("pandas.read_stata")),
    rb"\$FL[23]@\(#\)": ("an SPSS file", _convert("pandas.read_spss")),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS file", _convert("pandas.read_sas")),
    rb"(?i)(\xef\xbb\xbf)?(\s|%[^\n]*\n)*+@relation\s": ("an ARFF file", _convert("scipy.io.arff.loadarff")),
    rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", "save the table with write.csv"),
    rb"SQLite format 3\0": ("an SQLite database", SAVE),
    rb"\x89HDF\r\n": ("an HDF5 file", SAVE),
    rb"\x93NUMPY": ("a NumPy file", SAVE),
    rb"\x80[\x04\x05]\x95": ("a pickle", SAVE),
    rb"Obj\x01": ("an Avro file", SAVE),
    rb"%PDF": ("a PDF", SAVE),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)[\s>]": ("XML or a web page", SAVE),
    rb"(?s).{257}ustar[\0 ][0 ]": ("a tar archive", "unpack it"),
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": ("a 7z or RAR archive", "unpack it"),
}
# By a member of the zip archive that each is.
REFUSED_ARCHIVES = {
    "xl/workbook.bin": "an .xlsb workbook",
    "content.xml": "an OpenDocument file",
    "Index/Document.iwa": "a Numbers document",
    "word/document.xml": "a Word document",
}
ARROW_STARTS = (b"ARROW1\0\0", b"FEA1\0\0\0\0", b"\xff\xff\xff\xff")
SVMLIGHT_LINE = re.compile(r"[-+]?[\d.][-+\d.,eE]*(\s+qid:\d+)?(\s+\d+:[^\s,;|]+)*")


def format_of(place: Place) -> Format:
    compression = compression_of(place.head(8))
    if compression == "zip":
        members = archive_members(place)
        if "xl/workbook.xml" in members:
            return Format.WORKBOOK
        if kind := next((kind for member, kind in REFUSED_ARCHIVES.items() if member in members), None):
            raise InputError(f"{place.name}: this is {kind}: {SAVE_SHEET}")
    head = next(unpacked_blocks(place, SNIFFED_BYTES), b"")
    if compression and (head.startswith((*STARTS, *ARROW_STARTS)) or compression_of(head)):
        return Format.PACKED
    if head.startswith(STARTS) or place.path.lower().endswith(".parquet"):
        return Format.PARQUET
    if head.startswith(ARROW_STARTS):
        return Format.ARROW
    for start, (kind, remedy) in REFUSED.items():
        if re.match(start, head):
            raise InputError(f"{place.name}: this is {kind}: {remedy}")
    return _text_format(place, head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff \t\r\n"))


def _text_format(place: Place, head: str) -> Format:
    if re.match(rf'(?:(?:{"|".join(NOTE_STARTS)}).*\n\s*)*+\{{\s*["}}]', head):
        return Format.JSON_LINES
    if re.match(r"\[\s*\{", head):
        return Format.JSON_ARRAY
    if re.match(r"\[\s*\[", head):
        raise InputError(f"{place.name}: this is a JSON array of arrays, with no names: write an object for each row")
    whole = head if head.endswith(("\n", "\r")) else re.sub(r"\s\S*\Z", "", head)  # the last word may be cut
    lines = [line for line in (line.partition("#")[0].strip() for line in whole.splitlines()) if line]
    with_entries = next((line for line in lines if ":" in line), "")
    if SVMLIGHT_LINE.fullmatch(with_entries) and SVMLIGHT_LINE.fullmatch(lines[0]):
        return Format.SVMLIGHT
    return Format.DELIMITED
