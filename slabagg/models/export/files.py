"""An export's file. It ends with a digest of itself, by which it is known to be ours and unedited."""

import csv
import hashlib
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from slabagg.errors import InputError
from slabagg.models.export.formula import ModelFormula
from slabagg.places import Place
from slabagg.storage.staging import staged_file

ENDING_BYTES = 65  # a SHA-256 digest in hexadecimal, and a line break
LARGEST_EXPORT = 2**31  # bytes, which is what a protobuf holds


def sql_content(formula: ModelFormula, dialect: str, table: str, kept: Sequence[str]) -> bytes:
    with _needing_the_extra():
        from slabagg.models.export.sql import to_sql
    steps = next(csv.reader([table], delimiter="."), [])
    if not 1 <= len(steps) <= 3:
        raise InputError("--table takes a name, with at most a catalog and a schema before it, joined by dots")
    notes = [f"A model's predictions, written by slabagg export for {dialect}.", *formula.notices]
    comments = "".join(f"-- {line}\n" for note in notes for line in textwrap.wrap(note, 110))
    return _with_digest(f"{comments}{to_sql(formula, dialect, steps, kept)}\n-- slabagg ".encode())


def onnx_content(formula: ModelFormula) -> tuple[bytes, list[str]]:
    """Return the file's bytes, and notices beyond the formula's."""
    with _needing_the_extra():
        from slabagg.models.export.onnx_graph import metadata_entry, to_onnx
    model, notices = to_onnx(formula)
    return _with_digest(model + metadata_entry("slabagg", " " * ENDING_BYTES)[:-ENDING_BYTES]), notices


def write_export(file: Place, content: bytes) -> None:
    with staged_file(file, is_export) as stage:
        stage.write_bytes(content)


def is_export(file: Place) -> bool:
    content = file.head(LARGEST_EXPORT)
    return content == _with_digest(content[:-ENDING_BYTES])


def _with_digest(content: bytes) -> bytes:
    return content + hashlib.sha256(content).hexdigest().encode() + b"\n"


@contextmanager
def _needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"export needs the package {error.name}: in slabagg's clone, pip install '.[export]'"
        ) from error
