"""An earlier run's columns, widened for a later file so that each of their features keeps its meaning."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from slabagg.tables import arrow
from slabagg.tables.schema.columns import CategoryColumn, Column, NumberColumn


def extended(earlier: Column, later: Column | None) -> Column:
    """Add the later file's levels, gaps and range. `later` is of the same kind, or None if the file lacks it."""
    if isinstance(earlier, CategoryColumn):
        later = later or CategoryColumn(earlier.name, pa.nulls(1, pa.string()), np.ones(1))
        assert isinstance(later, CategoryColumn)
        return _with_new_levels(earlier, later)
    if later is None:
        return replace(earlier, has_gaps=True)
    assert isinstance(later, NumberColumn)
    ends = [*(earlier.extremes or ()), *(later.extremes or ())]
    return replace(
        earlier, has_gaps=earlier.has_gaps or later.has_gaps, extremes=(min(ends), max(ends)) if ends else None
    )


def _with_new_levels(earlier: CategoryColumn, later: CategoryColumn) -> CategoryColumn:
    """Append the new levels, with "no value" still last. The two files count alike in the shares."""
    values = later.texts[: later.n_values]
    positions = earlier.positions(values, frozenset())
    is_new = (positions < 0) | (positions >= earlier.n_values)
    texts = pa.concat_arrays([earlier.texts[: earlier.n_values], values.filter(arrow.from_numpy(is_new))])
    positions[is_new] = np.arange(earlier.n_values, len(texts))
    shares = np.bincount(positions, later.shares[: later.n_values], len(texts)).astype(float)
    shares[: earlier.n_values] += earlier.shares[: earlier.n_values]
    if earlier.has_gaps or later.has_gaps:
        texts = pa.concat_arrays([texts, pa.nulls(1, pa.string())])
        shares = np.r_[shares, earlier.shares[earlier.n_values :].sum() + later.shares[later.n_values :].sum()]
    return replace(earlier, texts=texts, shares=shares / 2)
