"""drift.parquet: how the level and the leading effects moved along the file, as the run's own predictions show it.

In each stretch of rows, the run's scores less those of one fixed model are regressed on the leading features.
"""

import numpy as np
import pyarrow as pa
from scipy import sparse

from slabagg.design.batch import Batch
from slabagg.design.rows import MOST_CHUNK_CELLS
from slabagg.models.affine import AffinePredictor
from slabagg.numerics.arrays import Floats, Ints
from slabagg.online.drift.filters import scaled_entries
from slabagg.online.session import Session
from slabagg.storage.results import LEVEL_PATH
from slabagg.tables import arrow

MOST_STRETCHES = 40
ROWS_FOR_A_POINT = 50
LEADING_EFFECTS = 4


def paths_table(session: Session, fixed: AffinePredictor) -> pa.Table:
    """Return `row`, `name` and `value` for each stretch: the level, and each leading feature's effect on the score.

    The level is the score of an average row. An effect is that of a level, or of one standard deviation of a number.
    """
    features = session.forecaster.features
    link = session.forecaster.link
    sample = _rows_with_kept_predictions(session)
    fixed_scores = link.scores(fixed.predict(sample.design))
    shifts = link.scores(session.trace.predictions[sample.positions // session.trace.stride]) - fixed_scores
    starts, columns, values = scaled_entries(features, sample.design, np.empty((len(shifts), 0)))
    Z = sparse.csr_array((values, columns, starts), shape=(len(shifts), len(features.scale)))
    fixed_effects = fixed.score.slopes[: Z.shape[1]] * np.nan_to_num(features.scale, posinf=0.0)

    count = int(np.clip(len(shifts) // ROWS_FOR_A_POINT, 2, MOST_STRETCHES))
    stretches = np.array_split(np.arange(len(shifts)), count)
    leading = _leading_features(Z, fixed_effects, shifts, stretches)
    X = Z[:, leading].toarray()
    X = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    ridge = np.diag(np.r_[0.0, np.ones(len(leading))])  # one row's worth, for a feature that a stretch lacks
    moves = [np.linalg.solve(X[rows].T @ X[rows] + ridge, X[rows].T @ shifts[rows]) for rows in stretches]
    paths = np.r_[fixed_scores.mean(), fixed_effects[leading]] + moves

    names = [LEVEL_PATH, *session.dataset.encoding.name_array.take(arrow.from_numpy(leading)).to_pylist()]
    middles = np.array([sample.positions[rows[len(rows) // 2]] for rows in stretches])
    repeated = [name for name in names for _ in stretches]
    return arrow.table({"row": np.tile(middles, len(names)), "name": repeated, "value": paths.T.ravel()})


def _rows_with_kept_predictions(session: Session) -> Batch:
    entries = len(session.trace.predictions) * session.forecaster.features.entries_a_row
    stride = session.trace.stride * (int(entries // MOST_CHUNK_CELLS) | 1)
    pieces: list[Batch] = session.dataset.fold(lambda chunk: [chunk.take(chunk.positions % stride == 0)], list.__add__)
    return Batch.stacked(pieces)


def _leading_features(Z: sparse.csr_array, effects: Floats, shifts: Floats, stretches: list[Ints]) -> Ints:
    """Return the features that add most to the variance of the score, by their fixed effects and by their moves."""
    n_rows = Z.shape[0]
    variances = Z.power(2).sum(axis=0) / n_rows - (Z.sum(axis=0) / n_rows) ** 2
    moved = np.zeros(Z.shape[1])
    for rows in stretches:
        moved += ((shifts[rows] - shifts[rows].mean()) @ Z[rows]) ** 2 / len(rows)
    is_common = variances * n_rows > len(stretches) / 2  # else most stretches would say nothing of it
    sizes = effects**2 * variances + moved / n_rows / np.where(is_common, variances, np.inf)
    order = np.argsort(-sizes, kind="stable")
    return order[is_common[order]][:LEADING_EFFECTS]
