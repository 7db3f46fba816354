"""The small tables that a run and a model both keep for people to read."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from slabagg.design.batch import Batch
from slabagg.design.sample import draw_sample
from slabagg.numerics.arrays import Floats
from slabagg.tables import arrow
from slabagg.tables.cells import as_text
from slabagg.tables.dataset import Dataset
from slabagg.tables.schema.labels import Labels

DRAWN_ROWS = 2000
NORMAL_QUANTILE_975 = 1.959963984540054
INTERCEPT = "(intercept)"


class Intervals(NamedTuple):
    """Each (1 + features,), the intercept first; or with many classes, a row of those for each."""

    estimate: Floats
    sd: Floats
    half_width: Floats  # of the 95% interval; infinite where the rows do not determine the coefficient
    p_value: Floats  # two-sided: below 0.05 just where the interval excludes 0


class Importance(NamedTuple):
    """What a model loses without a column and its near twins. A summary's diagnostics store these fields by name."""

    column: str
    label: str  # what `direction` is of: the column, or the second of its two levels
    loss: float  # added to each row's. For a regression, as a share of the response's variance.
    direction: int  # 1 if the score rises with the column, -1 if it falls, and otherwise 0
    is_clear: bool  # beyond chance
    is_leak: bool  # it alone gives the label away
    twins: list[str]

    @classmethod
    def stored_in(cls, summary: dict[str, Any]) -> "list[Importance] | None":
        """Return the columns from the most important down, or None if the summary has none, as in older formats."""
        records = summary["diagnostics"].get("importance")
        return None if records is None else [cls(**record) for record in records]

    @property
    def remarks(self) -> list[str]:
        remarks = {1: ["raises"], -1: ["lowers"], 0: []}[self.direction]
        return [*remarks, "a likely leak"] if self.is_leak else remarks


def coefficient_table(
    names: pa.ChunkedArray, intervals: Intervals, model: Floats, intercept: bool, importance: ArrayLike | None = None
) -> pa.Table:
    """Return estimates with 95% intervals, any sparse prior's importances, the predictor's coefficients, and p."""
    first = 0 if intercept else 1
    n_scores = len(np.atleast_2d(model))
    estimate, sd, half_width, p_value, model = (
        np.asarray(values, float)[..., first:].ravel() for values in (*intervals, model)
    )
    labels = pa.concat_arrays([arrow.from_list([INTERCEPT]), *names.chunks])
    columns = {
        "name": pa.concat_arrays([labels[first:]] * n_scores),
        "estimate": estimate,
        "sd": sd,
        "low": estimate - half_width,
        "high": estimate + half_width,
    }
    if importance is not None:
        columns["importance"] = arrow.from_list([None, *np.asarray(importance).tolist()][first:])
    return arrow.table(columns | {"model": model, "p_value": p_value})


def with_classes(table: pa.Table, labels: Labels | None) -> pa.Table:
    """Add a column `class` to a table that has equally many rows for each of many classes in turn."""
    if not (labels and labels.many):
        return table
    classes = arrow.from_list([as_text(value) for value in labels.many])
    positions = np.arange(len(table)) * len(classes) // len(table)
    return table.append_column("class", classes.take(arrow.from_numpy(positions)))


def sample_table(dataset: Dataset) -> dict[str, pa.Table]:
    """Return a sample of the distinct rows (`row`, `y`, `x0` and perhaps `x1`), if one or two features can be drawn."""
    if dataset.n_features not in (1, 2):
        return {}
    sample = draw_sample(dataset, DRAWN_ROWS, _with_weight).batch
    sample = sample.take(np.argsort(sample.positions))
    features = {f"x{j}": column for j, column in enumerate((sample.X + dataset.encoding.shifts).T)}
    return {"sample": arrow.table({"row": sample.positions, "y": sample.y, **features})}


def _with_weight(chunk: Batch) -> Batch:
    return chunk.where(chunk.weights() > 0)
