"""An encoding in a model's folder. The keys here are part of the stored format, whatever the fields are called.

The document goes into model.json. What can have millions of entries goes into a table beside it: the levels of
many-level columns end to end, or a row for each column of a sparse matrix.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.places import Place
from slabagg.tables import arrow
from slabagg.tables.cells import shown
from slabagg.tables.encoding import Encoding
from slabagg.tables.schema.columns import CategoryColumn, Column, NumberColumn, SparseColumns, Style, Variation
from slabagg.tables.schema.labels import Labels
from slabagg.tables.schema.trials import Trials

ENCODING_TABLE = "encoding.parquet"

Document = dict[str, Any]


def write_encoding(folder: Place, encoding: Encoding) -> Document:
    """Write the table, if there is one, and return the document."""
    trials = encoding.trials
    optional = {
        "offset": encoding.offset,
        "label": encoding.label,
        "weight": encoding.weight,
        "references": encoding.references or None,
        "missing": list(encoding.missing) or None,
        "trials": trials and {"column": trials.column, "label_is_share": trials.label_is_share},
    }
    return _write_inputs(folder, encoding) | _without_none(optional)


def read_encoding(folder: Place, stored: Document) -> Encoding:
    """Return the encoding of a document. A damaged one raises ValueError, LookupError or TypeError."""
    roles = {role: stored.get(role) for role in ("offset", "label", "weight")}
    if not all(isinstance(name, str | None) for name in roles.values()):
        raise ValueError("the name of a column is not text")
    trials = stored.get("trials")
    return replace(
        _read_inputs(folder, stored),
        offset=roles["offset"],
        label=roles["label"],
        weight=roles["weight"],
        references=dict(stored.get("references", {})),
        missing=tuple(map(str, stored.get("missing", ()))),
        trials=Trials(str(trials["column"]), bool(trials["label_is_share"])) if trials else None,
    )


def _without_none(document: Document) -> Document:
    return {key: value for key, value in document.items() if value is not None}


def _write_inputs(folder: Place, encoding: Encoding) -> Document:
    labels = encoding.labels and _labels_document(encoding.labels)
    if isinstance(encoding.inputs, SparseColumns):
        (folder / ENCODING_TABLE).write_table(arrow.table({"sd": encoding.inputs.sds}))
        return {"sparse_columns": len(encoding.inputs), "labels": labels}
    tables = [
        arrow.table({"level": column.texts, "share": column.shares})
        for column in encoding.categories.values()
        if column.has_many_levels
    ]
    if tables:
        (folder / ENCODING_TABLE).write_table(pa.concat_tables(tables))
    inputs = [_column_document(column) for column in encoding.inputs]
    return {"inputs": inputs, "labels": labels, "offered": list(encoding.offered)}


def _labels_document(labels: Labels) -> Document:
    if labels.many:
        return {"classes": list(labels.many)}
    pair = {"negative": labels.negative, "positive": labels.positive}
    return pair | {"against_rest": True} if labels.is_against_rest else pair


def _column_document(column: Column) -> Document:
    if isinstance(column, NumberColumn):
        return _number_document(column)
    if column.has_many_levels:
        return {"kind": "many levels", "name": column.name, "n_levels": column.n_levels}
    document = {"kind": "category", "name": column.name, "levels": column.levels, "shares": column.shares.tolist()}
    if column.unseen_rule != "commonest":
        document["unseen"] = column.unseen_rule
    return document


def _number_document(column: NumberColumn) -> Document:
    optional = {
        "extremes": column.extremes,
        "spelling": column.style.spelling,
        "unit": column.style.unit,
        "origin": str(column.origin) if column.origin else None,  # as text, since JSON's numbers are read as floats
    }
    variation = column.variation
    return {
        "kind": "number",
        "name": column.name,
        "fill": column.fill,
        "has_gaps": column.has_gaps,
        **_without_none(optional),
        "is_date": column.is_date,
        "variation": variation and [variation.mean, variation.sd, variation.gap_share],
    }


def _read_inputs(folder: Place, stored: Document) -> Encoding:
    labels = stored["labels"] and _read_labels(stored["labels"])
    if "sparse_columns" in stored:
        sds = _read_tables(folder, [stored["sparse_columns"]])[0]["sd"]
        return Encoding.of_sparse(SparseColumns(arrow.to_floats(sds)), labels)
    lengths = [column["n_levels"] for column in stored["inputs"] if column["kind"] == "many levels"]
    tables = iter(_read_tables(folder, lengths) if lengths else ())
    inputs = tuple(
        _read_number(column) if column["kind"] == "number" else _read_category(column, tables)
        for column in stored["inputs"]
    )
    offered = tuple(stored["offered"])
    if not {column.name for column in inputs} <= set(offered):
        raise ValueError("the encoding's lists of columns disagree")
    return Encoding(inputs, labels, offered)


def _read_labels(stored: Document) -> Labels:
    if "classes" in stored:
        return Labels(None, None, tuple(stored["classes"]))
    return Labels(stored["negative"], stored["positive"], is_against_rest=bool(stored.get("against_rest")))


def _read_tables(folder: Place, lengths: list[int]) -> list[pa.Table]:
    table = (folder / ENCODING_TABLE).read_table()
    if len(table) != sum(lengths):
        raise ValueError(f"{ENCODING_TABLE} belongs to another model")
    return [table.slice(end - length, length) for length, end in zip(lengths, np.cumsum(lengths), strict=True)]


def _read_number(stored: Document) -> NumberColumn:
    try:
        origin = Decimal(stored.get("origin", 0))
    except InvalidOperation as error:
        raise _unsound(stored) from error
    column = NumberColumn(
        name=stored["name"],
        fill=float(stored["fill"]),
        has_gaps=bool(stored["has_gaps"]),
        is_date=bool(stored["is_date"]),
        variation=Variation(*map(float, stored["variation"])) if stored.get("variation") else None,
        extremes=(float(stored["extremes"][0]), float(stored["extremes"][1])) if "extremes" in stored else None,
        style=Style(stored.get("spelling"), stored.get("unit")),
        origin=origin,
    )
    if not (isinstance(column.name, str) and math.isfinite(column.fill) and origin.is_finite()):
        raise _unsound(stored)
    return column


def _read_category(stored: Document, tables: Iterator[pa.Table]) -> CategoryColumn:
    if stored["kind"] == "many levels":
        table = next(tables)
        texts = arrow.plain(table["level"])
        shares = arrow.to_floats(table["share"])
        rule = "rarest"  # so many levels are not averaged by either rule
    else:
        texts = arrow.from_list(stored["levels"])
        shares = np.array(list(map(float, stored["shares"])))
        rule = stored.get("unseen", "commonest")
    column = CategoryColumn(stored["name"], texts, shares, rule)
    has_levels = pa.types.is_string(texts.type) and len(texts) == len(shares) and math.isclose(shares.sum(), 1)
    if not (isinstance(column.name, str) and has_levels and column.unseen_rule in ("commonest", "rarest")):
        raise _unsound(stored)
    return column


def _unsound(stored: Document) -> ValueError:
    return ValueError(f"the encoding of column {shown(stored['name'])} is not sound")
