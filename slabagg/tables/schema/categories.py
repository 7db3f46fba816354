"""From the values that a column takes to its levels, in alphabetical order and with "no value" last."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.numerics.arrays import Bools, Ints
from slabagg.tables import arrow
from slabagg.tables.cells import listed, shown
from slabagg.tables.schema.columns import CategoryColumn
from slabagg.tables.schema.keys import as_texts, category_keys, folded, is_among
from slabagg.tables.schema.profile import Profile
from slabagg.tables.schema.tally import Tally


def category_column(
    name: str, profile: Profile, missing: frozenset[str], is_declared: bool, notices: list[str]
) -> tuple[CategoryColumn, int]:
    """Build a column from its counted values, and count its gaps. `is_declared`: it has a categorical type."""
    tally = profile.tally.total()
    assert tally
    if is_declared and pa.types.is_string(tally.values.type):
        texts, counts = _declared_levels(tally, missing)
    else:
        texts, counts = _merged_levels(name, tally, missing, notices)
    n_rows = int(tally.counts.sum())
    n_gaps = n_rows - int(counts.sum())
    if n_gaps:
        texts = pa.concat_arrays([texts, pa.nulls(1, pa.string())])
        counts = np.r_[counts, n_gaps]
    return CategoryColumn(name, texts, counts / n_rows, unseen_rule="rarest"), n_gaps


def _merged_levels(name: str, tally: Tally, missing: frozenset[str], notices: list[str]) -> tuple[pa.Array, Ints]:
    """Make one level of the values with one key, under their commonest spelling."""
    texts = as_texts(tally.values)
    keys = category_keys(texts, missing)
    order = _order(keys, -tally.counts, tally.values if pa.types.is_string(tally.values.type) else texts)
    keys = keys.take(arrow.from_numpy(order))
    texts = texts.take(arrow.from_numpy(order))
    is_first = _differs_from_previous(keys)
    is_respelled = ~is_first & _differs_from_previous(texts)
    if is_respelled.any():
        variants = set(texts.filter(pc.equal(keys, keys[int(is_respelled.argmax())])).to_pylist())
        notices.append(f"column {shown(name)}: spellings such as {listed(sorted(variants))} count as one category")
    return texts.filter(arrow.from_numpy(is_first)), np.add.reduceat(tally.counts[order], np.flatnonzero(is_first))


def _declared_levels(tally: Tally, missing: frozenset[str]) -> tuple[pa.Array, Ints]:
    """Take the texts of a categorical type as they stand: aa is not AA, and NA is a value."""
    texts = as_texts(tally.values)
    forms = folded(texts)
    keys = arrow.without(pc.coalesce(category_keys(texts), forms), is_among(forms, missing | {""}))
    order = _order(keys, tally.values)
    return tally.values.take(arrow.from_numpy(order)), tally.counts[order]


def _order(keys: pa.Array, *ties: pa.Array | Ints) -> Ints:
    """Return the positions of the keys that are not null, sorted."""
    table = arrow.table({str(at): column for at, column in enumerate((keys, *ties))})
    order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
    return arrow.to_ints(order)[: len(keys) - keys.null_count]


def _differs_from_previous(texts: pa.Array) -> Bools:
    return np.r_[True, arrow.to_bools(pc.not_equal(texts[1:], texts[:-1]))][: len(texts)]
