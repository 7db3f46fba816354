"""A few of a table's columns on a sample of its rows: their values, and what each adds to the scores."""

from typing import NamedTuple

import numpy as np

from slabagg.design.batch import NO_LEVEL, Design
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.tables.encoding import Encoding, FeatureKind


class SampledColumns(NamedTuple):
    effects: Floats  # (columns, scores, rows), with a column's levels, gap mark and curve together
    ranks: Ints  # (columns, rows): the place of a row's value among the column's distinct ones, with a gap's last
    gaps: Bools  # (columns, rows)
    is_ordered: Bools  # (columns,): a number, or a category of two levels

    @classmethod
    def of(cls, design: Design, encoding: Encoding, sources: Ints, slopes: Floats, columns: Ints) -> "SampledColumns":
        """Read `columns`, which are positions in the encoding's inputs.

        `sources` has that position for each of the design's features, ramps included. `slopes` is (scores, features).
        """
        slot_of_column = np.full(len(encoding.inputs), -1)
        slot_of_column[columns] = np.arange(len(columns))
        features = np.flatnonzero(slot_of_column[sources] >= 0)
        slots = slot_of_column[sources[features]]

        # Two more rows of coefficients read off a column's number or level, and the mark of its gaps.
        kinds = np.full(len(features), -1)
        is_encoded = features < encoding.n_features
        kinds[is_encoded] = encoding.kinds[features[is_encoded]]
        reads_value = np.isin(kinds, (FeatureKind.NUMBER, FeatureKind.SPARSE)).astype(float)
        reads_value[kinds == FeatureKind.LEVEL] = 1 + features[kinds == FeatureKind.LEVEL]
        coefficients = np.vstack([slopes[:, features], reads_value, kinds == FeatureKind.GAP])

        sums = _sums_by_slot(design, features, slots, coefficients)
        gaps = sums[:, -1] > 0
        values = np.where(gaps, np.inf, sums[:, -2])
        ranks = np.array([np.unique(column, return_inverse=True)[1] for column in values])
        return cls(sums[:, :-2], ranks, gaps, np.bincount(slots, kinds == FeatureKind.LEVEL) <= 1)


def _sums_by_slot(design: Design, features: Ints, slots: Ints, coefficients: Floats) -> Floats:
    """Return Σ coefficient × cell over each slot's features, for each row of coefficients: (slots, those, rows)."""
    place = np.full(design.n_features, -1)
    place[features] = np.arange(len(features))
    sums = np.zeros((slots.max() + 1, len(coefficients), len(design)))
    for at in np.flatnonzero(place[design.block_features] >= 0):
        chosen = place[design.block_features[at]]
        sums[slots[chosen]] += np.outer(coefficients[:, chosen], design.block[:, at])

    level_rows, level_columns = np.nonzero(design.levels != NO_LEVEL)
    rows = np.r_[level_rows, np.repeat(np.arange(len(design)), np.diff(design.sparse.starts))]
    places = place[np.r_[design.levels[level_rows, level_columns], design.sparse.features]]
    cells = np.r_[np.ones(len(level_rows)), design.sparse.values]
    kept = np.flatnonzero(places >= 0)
    targets = slots[places[kept]] * len(design) + rows[kept]
    for k, row in enumerate(coefficients if len(kept) else []):
        sums[:, k] += np.bincount(targets, row[places[kept]] * cells[kept], sums[:, k].size).reshape(len(sums), -1)
    return sums
