"""Counts a column's different values over any number of slices, in time linear in their rows."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.numerics.arrays import Ints
from slabagg.tables import arrow
from slabagg.tables.cells import distinct
from slabagg.tables.limits import MOST_LEVEL_BYTES
from slabagg.tables.schema.lookup import hashes

FEWEST_MERGED = 16
FEWEST_SKETCHED = 2**16  # different values
SKETCH_SIZE = 2**14  # the estimate's relative error is 1 / sqrt(size), or 0.8%
NEARLY_ALL = 0.96  # of the rows: eight such errors above the 90% that make an id


class Tally(NamedTuple):
    values: pa.Array  # all different, null among them, in the order of their first rows
    counts: Ints
    rows: Ints  # the first of each

    @classmethod
    def of(cls, array: pa.Array, start: int) -> "Tally":
        values, codes = distinct(array)
        if len(values) == 2:
            second = np.count_nonzero(codes)
            return cls(values, np.array([len(codes) - second, second]), np.array([start, start + codes.argmax()]))
        return cls(values, np.bincount(codes), start + _firsts(codes, len(values)))

    @property
    def n_bytes(self) -> int:
        return self.counts.nbytes + self.text_bytes

    @property
    def text_bytes(self) -> int:
        if not pa.types.is_string(self.values.type):
            return 0
        offsets, _ = arrow.text_buffers(self.values)
        return int(offsets[-1] - offsets[0])


@dataclass
class RunningTally:
    """Tallies of consecutive slices. They are added up once the later ones outweigh the first, not one by one.

    Counting ids would take memory for each row. So if `may_sketch`, and nearly all of many rows differ, only the lowest
    hashes of the values are kept from then on, which tell how many there are.
    """

    most: int = 0  # different values, past which counting stops
    may_sketch: bool = False
    pieces: list[Tally] | None = field(default_factory=list)  # None: counting has stopped
    n_rows: int = 0
    n_bytes: int = 0  # of the pieces
    sketch: np.ndarray | None = None  # sorted

    @classmethod
    def of(cls, array: pa.Array, start: int, most: int, may_sketch: bool = False) -> "RunningTally":
        piece = Tally.of(array, start)
        return cls(most, may_sketch and not pa.types.is_null(array.type), [piece], len(array), piece.n_bytes)

    @property
    def nearly_all_differ(self) -> bool:
        """By the sketch. If there is one and this is false, the column has to be counted again."""
        return self.sketch is not None and _distinct_count(self.sketch) > NEARLY_ALL * self.n_rows

    @property
    def _has_given_up(self) -> bool:
        return self.pieces is None and self.sketch is None

    def merge(self, later: "RunningTally") -> "RunningTally":
        self.most = max(self.most, later.most)
        self.n_rows += later.n_rows
        self.may_sketch |= later.may_sketch
        if self._has_given_up or later._has_given_up:
            self.pieces = self.sketch = None
        elif self.pieces is None or later.pieces is None:
            self.sketch = _lowest_hashes(self, later)
            self.pieces = None
        elif later.pieces:
            self.pieces += later.pieces
            self.n_bytes += later.n_bytes
            is_due = len(self.pieces) > FEWEST_MERGED or self.n_bytes > MOST_LEVEL_BYTES
            if is_due and self.n_bytes >= 2 * self.pieces[0].n_bytes:
                self._compact()
        return self

    def total(self) -> Tally | None:
        """Add up the pieces, or return None if the values are too many, however they were sliced."""
        if not self.pieces:
            return None
        total = self.pieces[0] if len(self.pieces) == 1 else _added(self.pieces)
        if total is None or len(total.values) > self.most or total.text_bytes > MOST_LEVEL_BYTES:
            self.pieces = None
            return None
        self.pieces = [total]
        self.n_bytes = total.n_bytes
        return total

    def __getstate__(self) -> dict[str, object]:
        """Add up a worker's slices before it sends them."""
        self._compact()
        return self.__dict__

    def _compact(self) -> None:
        count = sum(len(piece.values) for piece in self.pieces or ())
        if self.may_sketch and count > max(FEWEST_SKETCHED, NEARLY_ALL * self.n_rows):
            sketch = _lowest_hashes(self)
            if _distinct_count(sketch) > NEARLY_ALL * self.n_rows:
                self.sketch = sketch
                self.pieces = None
        self.total()


def _lowest_hashes(*tallies: RunningTally) -> np.ndarray:
    sketches = [tally.sketch for tally in tallies if tally.sketch is not None]
    highest = min((sketch[-1] for sketch in sketches), default=np.iinfo(np.uint64).max)
    fresh = (hashes(piece.values.drop_null()) for tally in tallies for piece in tally.pieces or ())
    codes = np.sort(np.concatenate([*sketches, *(found[found <= highest] for found in fresh)]))
    return codes[np.r_[True, codes[1:] != codes[:-1]]][:SKETCH_SIZE]


def _distinct_count(sketch: np.ndarray) -> float:
    """Estimate the number of different values from their k lowest hashes, as (k - 1) / the k-th in [0, 1]."""
    return (len(sketch) - 1) * 2.0**64 / float(sketch[-1])


def _added(pieces: list[Tally]) -> Tally | None:
    arrays, counts, rows = zip(*pieces, strict=True)
    kind = arrays[0].type
    if pa.types.is_string(kind):  # together they may pass the 2 GB of 32-bit offsets
        arrays = tuple(array.cast(pa.large_string()) for array in arrays)
    values, codes = distinct(pa.concat_arrays(arrays))
    if values.nbytes >= 2**31:
        return None
    total = np.bincount(codes, np.concatenate(counts)).astype(np.int64)
    return Tally(values.cast(kind), total, np.concatenate(rows)[_firsts(codes, len(values))])


def _firsts(codes: Ints, count: int) -> Ints:
    """Find each code's first place. Codes are given in order of appearance, so their running maximum steps up there."""
    return np.searchsorted(np.maximum.accumulate(codes), np.arange(count))
