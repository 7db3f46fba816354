"""A source and its encoding as rows in batches."""

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Batch, Design
from slabagg.design.passes import Keeping, Mapper
from slabagg.design.rows import Rows, split
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.threads import threaded_map
from slabagg.tables import arrow
from slabagg.tables.encoding import Encoding
from slabagg.tables.readers.memory import holding_budget
from slabagg.tables.readers.source import Slice, Source
from slabagg.tables.schema.notation import Notation


@dataclass(eq=False, repr=False)
class Dataset(Rows):
    source: Source
    encoding: Encoding
    notation: Notation
    notices: list[str]
    inputs: list[str]  # the source's names for the encoding's columns
    label: str | None = None
    kept: tuple[str, ...] = ()
    held: list[list[Batch]] | None = None  # each part's encoded rows, once they are in memory
    keeping: Keeping | None = None  # set if the workers may keep them instead
    weight: str | None = None  # like `label`, a column of the source
    offset: str | None = None

    def __post_init__(self) -> None:
        self.n_rows, self.n_parts = self.source.n_rows, len(self.source.part_sizes)
        self.n_features, self.mapper = self.encoding.n_features, self.source.mapper

    @property
    def sources(self) -> Ints:
        """Each feature's column, as its position among the encoding's inputs."""
        return self.encoding.sources

    @property
    def has_weights(self) -> bool:
        return self.weight is not None

    @property
    def has_offset(self) -> bool:
        return self.offset is not None

    def part(self, index: int) -> Iterator[Batch]:
        for block in self._blocks(index):
            yield from split(block)

    def part_start(self, part: int) -> int:
        return self.source.starts[part]

    def gather(self) -> tuple[Floats, Floats]:
        if self.held is not None and self.n_parts == len(self.held[0]) == 1:
            return self.held[0][0].X, self.held[0][0].y
        return super().gather()

    def passthrough(self, part: int) -> pa.Table:
        """For one part's rows, the label as in the input (named "label") and the kept columns."""
        if not self._copied:
            return pa.table({})
        return pa.concat_tables(map(self._copy, self.source.slices(part, self._copied)))

    def holding(self) -> "Dataset":
        """The same rows, encoded once and for all if memory allows, since learning makes several passes."""
        n_bytes = self.n_rows * self._row_bytes
        if type(self.mapper) is not Mapper:
            return replace(self, keeping=Keeping(uuid.uuid4().hex, n_bytes))
        if n_bytes > holding_budget():
            return self
        held = [list(self._encode(part)) for part in range(self.n_parts)]
        return replace(self, held=held, source=self.source.narrowed(self._copied or self.inputs[:1]))

    def with_design(self, design: Design) -> "Dataset":
        """For a source of one part, which does not supply the features."""
        return replace(self, held=[[Batch(np.arange(len(design)), design, *self.all_row_values())]])

    def all_row_values(self) -> tuple[Floats, Floats | None, Floats | None]:
        """y, weight and offset, for a source of one part."""
        if not (names := list(filter(None, (self.label, self.weight, self.offset)))):
            return np.full(self.n_rows, np.nan), None, None
        y, *others = zip(*map(self._row_values, self.source.slices(0, names)), strict=True)
        weight, offset = (None if own[0] is None else np.concatenate(own) for own in others)
        return np.concatenate(y), weight, offset

    @property
    def _copied(self) -> list[str]:
        return [self.label, *self.kept] if self.label else list(self.kept)

    @property
    def _row_bytes(self) -> int:
        """With its position, its label, the start of its sparse entries, and any weight and offset."""
        return 8 * (self.encoding.row_entries + 3 + self.has_weights + self.has_offset)

    def _blocks(self, part: int) -> Iterable[Batch]:
        if self.held is not None:
            return self.held[part]
        if self.keeping is None:
            return self._encode(part)
        n_bytes = self.source.part_sizes[part] * self._row_bytes
        return self.mapper.kept(self.keeping, part, n_bytes, partial(self._encode, part))

    def _encode(self, part: int) -> Iterator[Batch]:
        columns = [*self.inputs, *filter(None, (self.label, self.weight, self.offset))]
        return threaded_map(self._batch, self.source.slices(part, columns, self.encoding.slice_width))

    def _batch(self, slice_: Slice) -> Batch:
        design = self.encoding.encode(slice_, self.inputs, self.notation)
        return Batch(slice_.start + np.arange(slice_.size), design, *self._row_values(slice_))

    def _row_values(self, slice_: Slice) -> tuple[Floats, Floats | None, Floats | None]:
        """A batch's y, weight and offset. They are copies, since compiled code wants arrays that it may write to."""
        weight, offset = (
            self.notation.numbers(slice_, name).copy() if name else None for name in (self.weight, self.offset)
        )
        return self._targets(slice_, weight), weight, offset

    def _targets(self, slice_: Slice, weight: Floats | None = None) -> Floats:
        if self.label is None:
            return np.full(slice_.size, np.nan)
        if self.encoding.labels is None:
            return self.notation.numbers(slice_, self.label).copy()
        label = slice_.columns[self.label]  # a row with no weight may be of a class that the model lacks
        label = label if weight is None else arrow.without(label, weight == 0)
        return self.encoding.labels.signs(label, self.notation.missing)

    def _copy(self, slice_: Slice) -> pa.Table:
        copied = {name: slice_.columns[name] for name in self.kept}
        if self.label is None:
            return arrow.table(copied)
        label, labels = slice_.columns[self.label], self.encoding.labels
        if self.label in self.source.untyped and not (labels and (labels.is_against_rest or labels.many)):
            y = self._targets(slice_)
            labelled = arrow.from_numpy(np.arange(slice_.size), ~np.isnan(y))
            label = (labels.decode(y > 0) if labels else arrow.from_numpy(y)).take(labelled)
        return arrow.table({"label": label, **copied})
