"""The small tables that a run and a model both keep for people to read."""

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from slabagg.io import arrow
from slabagg.numerics.frame import Coefficients
from slabagg.numerics.rows import Chunk, Rows

SAMPLE_ROWS = 2000
NORMAL_QUANTILE_975 = 1.959963984540054
INTERCEPT = "(intercept)"


def coefficient_table(
    names: list[str], coefficients: Coefficients, intercept: bool, importance: ArrayLike | None = None
) -> pa.Table:
    """Posterior means with 95% credible intervals, by the normal approximation, and any sparse prior's importances."""
    first = 0 if intercept else 1
    estimate, sd = np.asarray(coefficients.estimate)[first:], np.asarray(coefficients.sd)[first:]
    table = arrow.table(
        {
            "name": [INTERCEPT, *names][first:],
            "estimate": estimate,
            "sd": sd,
            "low": estimate - NORMAL_QUANTILE_975 * sd,
            "high": estimate + NORMAL_QUANTILE_975 * sd,
        }
    )
    if importance is None:
        return table
    return table.append_column("importance", arrow.from_list([None, *np.asarray(importance).tolist()][first:]))


def sample_table(rows: Rows) -> dict[str, pa.Table]:
    """Evenly spaced rows (`row`, `y`, `x0` and perhaps `x1`), if there are one or two features to draw."""
    if rows.n_features not in (1, 2):
        return {}
    stride = -(-rows.n_rows // SAMPLE_ROWS)

    def thin(chunk: Chunk) -> list[pa.Table]:
        picked = np.arange(-chunk.start % stride, len(chunk.y), stride)
        features = {f"x{j}": column for j, column in enumerate(chunk.X[picked].T)}
        return [arrow.table({"row": chunk.start + picked, "y": chunk.y[picked], **features})]

    return {"sample": pa.concat_tables(rows.fold(thin, list.__add__)).combine_chunks()}
