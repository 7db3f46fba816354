"""Which files slabagg wrote, judged by their content. Nothing else is ever replaced or deleted.

Parquet files and pages carry a mark, so they may change from release to release. Those of release 0.1.0 have none, and
are known by the exact form that it gave them.
"""

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from slabagg.places import HEAD_BYTES, MARK, MODEL_MARKER, RESULT_MARKER, Place

Recognizer = Callable[[Place], bool]

PREDICTIONS = "predictions"
REPORT = "report.html"
MODEL_OF_RESULT = "model"  # the folder, within a result, of the learner as it stood after the last row
LARGEST_DOCUMENT = 2**28

_COMMON_KEYS = {"format_version", "rows", "dimension", "loss", "diagnostics"}
_KEYS = {
    RESULT_MARKER: _COMMON_KEYS | {"total_loss", "regret_bound"},
    MODEL_MARKER: _COMMON_KEYS | {"predictor", "encoding"},
}
# Each column's name is followed by a tab.
_UNMARKED_COLUMNS = {
    "rounds.parquet": r"row\tlabel\t(.*\t)?(p_positive|prediction)\tloss\tcumulative_loss\t",
    "experts.parquet": r"family\tdescription\tlog_weight\t((n_)?certain_(negative|positive)\t){4}",
    "trace.parquet": r"row\tcumulative_loss\tcomparator_loss\t(weight of [^\t]*\t)*",
    "coefficients.parquet": r"name\testimate\tsd\tlow\thigh\t(importance\t)?",
    "sample.parquet": r"row\ty\tx0\t(x1\t)?",
    "parameters.parquet": r"name\tdtype\tshape\tdata\t",
    PREDICTIONS: r"row\t(.*\t)?prediction\t",
}
_PREDICTIONS_CSV = re.compile(rb'"row",(?:"(?:[^"]|"")*",)*"prediction"(?:,"base"(?:,"effect_(?:[^"]|"")*")*)?\n0,')
_COEFFICIENTS_CSV = re.compile(
    rb'("class",)?"name","column","level","compared_with","estimate","sd","low","high"'
    rb'(,"(odds_ratio(_low|_high)?|p_value|importance|model)")*\n'
)
_SEAL = b"<!-- slabagg "
_UNSEALED_PAGE = re.compile(
    rb'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">[^\n]{0,300}'
    rb"<title>(slabagg report|What knowing the design is worth)</title><style>.*</main></body></html>\n",
    re.DOTALL,
)


def foreign_files(folder: Place) -> list[str]:
    """Name what is no part of a result or a model. Predictions that were put there are the user's."""
    foreign = []
    for name in folder.children():
        if name == MODEL_OF_RESULT and _is_model_of_result(folder):
            model = folder / name
            foreign += [f"{name}/{inner}" for inner in model.children() if not _is_part(model, inner)]
        elif not _is_part(folder, name):
            foreign.append(name)
    return foreign


def _is_model_of_result(result: Place) -> bool:
    """Tell the model that a run left from one that `fit` was told to write there, which holds no learner."""
    model = result / MODEL_OF_RESULT
    if model.is_link() or not model.is_folder():
        return False
    return (model / "learner.parquet").exists() or not (model / MODEL_MARKER).exists()


def _is_part(folder: Place, name: str) -> bool:
    file = folder / name
    if not file.is_plain_file():
        return False
    if name in _KEYS:
        return _KEYS[name] <= json_object(file).keys()
    if is_finder_file(file):
        return True
    if name == REPORT:
        return is_page(file)
    summary = folder / RESULT_MARKER
    rows = json_object(summary).get("rows") if name == "rounds.parquet" and summary.is_plain_file() else None
    return name != PREDICTIONS and is_table(file, name, rows)


def is_finder_file(file: Place) -> bool:
    """Recognize the .DS_Store that macOS leaves in each folder that it shows."""
    return file.path.endswith("/.DS_Store") and file.head(8) == b"\0\0\0\1Bud1"


def json_object(file: Place) -> dict[str, Any]:
    """Read a JSON object, or return an empty one if the file holds anything else."""
    try:
        document = json.loads(file.head(LARGEST_DOCUMENT))
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def is_predictions(file: Place) -> bool:
    return bool(_PREDICTIONS_CSV.match(file.head(HEAD_BYTES))) or is_table(file, PREDICTIONS)


def is_coefficients_csv(file: Place) -> bool:
    return bool(_COEFFICIENTS_CSV.match(file.head(HEAD_BYTES)))


def is_table(file: Place, role: str, rows: int | None = None) -> bool:
    try:
        with file.fs.open_input_file(file.path) as stream:
            parquet = pq.ParquetFile(stream)
    except (OSError, ValueError, pa.ArrowException):
        return False
    footer = parquet.metadata
    entries = footer.metadata or {}
    if MARK in entries:
        # We keep the mark out of the Arrow schema. A program that rewrites the table and keeps it puts it there.
        return entries[MARK] == role.encode() and MARK not in (parquet.schema_arrow.metadata or {})
    columns = "".join(f"{name}\t" for name in parquet.schema_arrow.names)
    return (
        set(entries) == {b"ARROW:schema"}
        and footer.created_by.startswith("parquet-cpp")
        and role in _UNMARKED_COLUMNS
        and re.fullmatch(_UNMARKED_COLUMNS[role], columns, re.DOTALL) is not None
        and rows in (None, footer.num_rows)
        and (role != PREDICTIONS or _has_every_row(footer))
    )


def _has_every_row(footer: pq.FileMetaData) -> bool:
    """Say whether the first column runs from 0 to the number of rows, as it does until someone filters the table."""
    ranges = [footer.row_group(group).column(0).statistics for group in range(footer.num_row_groups)]
    return bool(ranges and ranges[0] and ranges[-1]) and (ranges[0].min, ranges[-1].max) == (0, footer.num_rows - 1)


def sealed(page: bytes) -> bytes:
    """Append the page's digest, which tells a page as we wrote it from one that was edited."""
    return page + _SEAL + hashlib.sha256(page).hexdigest().encode() + b" -->\n"


def is_page(file: Place) -> bool:
    content = file.head(LARGEST_DOCUMENT)
    page, seal, _ = content.rpartition(_SEAL)
    return content == sealed(page) if seal else _UNSEALED_PAGE.fullmatch(content) is not None
