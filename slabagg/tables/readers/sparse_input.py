"""SciPy's sparse matrices and arrays, in any format. SciPy is not imported for it."""

from typing import Any

import numpy as np

from slabagg.design.batch import Design
from slabagg.errors import InputError
from slabagg.tables.limits import MOST_FEATURES
from slabagg.tables.spellings import LARGEST_EXACT


def is_sparse(X: Any) -> bool:
    return hasattr(X, "tocsr") and hasattr(X, "nnz")


def sparse_design(X: Any) -> Design:
    """Convert X, which is left as it was. Entries for one cell add up, and stored zeros are dropped."""
    if X.ndim != 2:
        raise InputError(
            f"X must have two dimensions, and has the shape {X.shape}: use X.reshape(-1, 1) for one feature"
        )
    if X.dtype.kind == "c":
        raise InputError("X holds complex numbers, which are not supported")
    if not 0 < X.shape[1] <= MOST_FEATURES:
        raise InputError(f"X has {X.shape[1]:,} columns: a sparse matrix needs from 1 to {MOST_FEATURES:,}")
    rows = X.tocsr()
    _check_indices(rows)
    if not (rows.has_canonical_format and rows.data.all()):
        rows = rows.copy()
        rows.sum_duplicates()
        rows.eliminate_zeros()
    design = Design.of_sparse(rows)
    starts, features, values = design.sparse
    if not (is_finite := np.isfinite(values)).all():
        at = is_finite.argmin()
        raise InputError(
            f"X, row {np.searchsorted(starts, at, 'right') - 1}, column 'x{features[at]}': {values[at]} is not a "
            "finite number, and a sparse matrix cannot have gaps: correct it, or fill it in"
        )
    return design


def rounded_sparse_columns(X: Any) -> tuple[str, ...]:
    """Name the columns with whole numbers beyond those that float64 holds. Their zeros rule out an origin."""
    if X.dtype.kind not in "iu" or X.dtype.itemsize < 8:
        return ()
    rows = X.tocsr()
    return tuple(f"x{at}" for at in np.unique(rows.indices[np.abs(rows.data) > LARGEST_EXACT]))


def _check_indices(rows: Any) -> None:
    """Refuse indices that SciPy did not check, with which compiled code would read outside its arrays."""
    columns = rows.indices[: rows.indptr[-1]]
    if (np.diff(rows.indptr) < 0).any() or (len(columns) and not 0 <= columns.min() <= columns.max() < rows.shape[1]):
        raise InputError(f"X has entries outside its shape {rows.shape}: correct its indices")
