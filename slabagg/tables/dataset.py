"""A source and its encoding as rows in batches."""

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.design.batch import Batch, Design
from slabagg.design.passes import Keeping, Mapper
from slabagg.design.rows import Rows, split
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.threads import threaded_map
from slabagg.tables import arrow
from slabagg.tables.cells import TYPED_MARK
from slabagg.tables.encoding import Encoding
from slabagg.tables.readers.memory import holding_budget
from slabagg.tables.readers.source import Slice, Source
from slabagg.tables.schema.notation import Notation


@dataclass(eq=False, repr=False)
class Dataset(Rows):
    """With `trials`, each row of the source becomes two weighted rows: its successes, and then its failures."""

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
    trials: str | None = None
    rounded: tuple[str, ...] = ()  # the columns whose last digits are lost, so that no certificate holds for them
    absent: tuple[str, ...] = ()  # those of `inputs` that are not read, and have a gap in every row

    def __post_init__(self) -> None:
        self.n_rows = self._expansion * self.source.n_rows
        self.n_parts = len(self.source.part_sizes)
        self.n_features = self.encoding.n_features
        self.mapper = self.source.mapper

    @property
    def sources(self) -> Ints:
        """Each feature's column, as its position among the encoding's inputs."""
        return self.encoding.sources

    @property
    def has_weights(self) -> bool:
        return self.weight is not None or self.trials is not None

    @property
    def has_offset(self) -> bool:
        return self.offset is not None

    def part(self, index: int) -> Iterator[Batch]:
        for block in self._blocks(index):
            yield from split(block)

    def part_start(self, part: int) -> int:
        return self._expansion * self.source.starts[part]

    def gather(self) -> tuple[Floats, Floats]:
        if self.held is not None and self.n_parts == len(self.held[0]) == 1:
            return self.held[0][0].X, self.held[0][0].y
        return super().gather()

    def passthrough(self, part: int) -> pa.Table:
        """Return, for one part of the source, the label as in the input (named "label") and the kept columns."""
        columns = {}
        if self.label:
            columns["label"] = pa.chunked_array(map(self._label_as_given, self.source.slices(part, [self.label])))
        if self.kept:
            tables = list(self.source.read_as_shown(part, list(self.kept), self.source.slice_rows(len(self.kept))))
            for name in self.kept:
                columns[name] = pa.chunked_array([_unmarked(arrow.plain(table[name])) for table in tables])
        return arrow.table(columns)

    def holding(self) -> "Dataset":
        """Return the same rows, encoded once and for all if memory allows, since learning makes several passes."""
        n_bytes = self.n_rows * self._row_bytes
        if type(self.mapper) is not Mapper:
            return replace(self, keeping=Keeping(uuid.uuid4().hex, n_bytes))
        if n_bytes > holding_budget():
            return self
        held = [list(self._encode(part)) for part in range(self.n_parts)]
        copied = [self.label, *self.kept] if self.label else list(self.kept)
        return replace(self, held=held, source=self.source.narrowed(copied or self._read_inputs[:1]))

    def with_design(self, design: Design) -> "Dataset":
        """Return the rows of a source of one part, which does not supply the features."""
        return replace(self, held=[[self._batch(self.row_values(), design)]])

    def row_values(self) -> Slice:
        """Return the label, the weight and the like of a source of one part."""
        names = self._role_columns
        slices = list(self.source.slices(0, names)) if names else []
        columns = {name: pa.concat_arrays([slice_.columns[name] for slice_ in slices]) for name in names}
        return Slice(0, self.source.n_rows, columns)

    @property
    def _expansion(self) -> int:
        return 2 if self.trials else 1

    @property
    def _role_columns(self) -> list[str]:
        return [name for name in (self.label, self.weight, self.offset, self.trials) if name]

    @property
    def _read_inputs(self) -> list[str]:
        return [name for name in self.inputs if name not in self.absent]

    @property
    def _row_bytes(self) -> int:
        """Of a row's entries, its position, its label, the start of its sparse entries, and any weight and offset."""
        return 8 * (self.encoding.row_entries + 3 + [self.has_weights, self.has_offset].count(True))

    def _blocks(self, part: int) -> Iterable[Batch]:
        if self.held is not None:
            return self.held[part]
        if self.keeping is None:
            return self._encode(part)
        n_bytes = (self.part_start(part + 1) - self.part_start(part)) * self._row_bytes
        return self.mapper.kept(self.keeping, part, n_bytes, partial(self._encode, part))

    def _encode(self, part: int) -> Iterator[Batch]:
        slices = self.source.slices(part, self._read_inputs + self._role_columns, self.encoding.slice_width)
        return threaded_map(self._encode_slice, slices)

    def _encode_slice(self, slice_: Slice) -> Batch:
        columns = slice_.columns | dict.fromkeys(self.absent, pa.nulls(slice_.size))
        return self._batch(slice_, self.encoding.encode(slice_._replace(columns=columns), self.inputs, self.notation))

    def _batch(self, slice_: Slice, design: Design) -> Batch:
        positions = slice_.start + np.arange(slice_.size)
        weight = self._numbers(slice_, self.weight) if self.weight else None
        offset = self._numbers(slice_, self.offset) if self.offset else None
        if not self.trials:
            return Batch(positions, design, self._targets(slice_, weight), weight, offset)

        assert self.label and self.encoding.trials
        y, counts = self.encoding.trials.outcomes(self._numbers(slice_, self.label), self._numbers(slice_, self.trials))
        groups = Batch(positions, design, np.empty(slice_.size), weight, offset)
        doubled = groups.take(np.repeat(np.arange(slice_.size), 2))
        return doubled._replace(positions=2 * slice_.start + np.arange(len(y)), y=y, weight=counts * doubled.weights())

    def _numbers(self, slice_: Slice, name: str) -> Floats:
        """Return a copy of a column's numbers, since compiled code wants arrays that it may write to."""
        return self.notation.numbers(slice_, name).copy()

    def _targets(self, slice_: Slice, weight: Floats | None = None) -> Floats:
        if self.label is None:
            return np.full(slice_.size, np.nan)
        if self.encoding.labels is None:
            return self._numbers(slice_, self.label)
        cells = slice_.columns[self.label]
        if weight is not None:  # a row with no weight may be of a class that the model lacks
            cells = arrow.without(cells, weight == 0)
        return self.encoding.labels.signs(cells, self.notation.missing)

    def _label_as_given(self, slice_: Slice) -> pa.Array:
        """Return the labels, with the type of the classes or of numbers where the file has no types."""
        assert self.label
        labels = self.encoding.labels
        is_decodable = labels is None or not (labels.is_against_rest or labels.many or self.trials)
        if self.label not in self.source.untyped or not is_decodable:
            return _unmarked(slice_.columns[self.label])
        y = self._targets(slice_)
        return arrow.without(labels.decode(y > 0) if labels else arrow.from_numpy(y), np.isnan(y))


def _unmarked(cells: pa.Array) -> pa.Array:
    """Take the mark off the real numbers in a column of text."""
    if pa.types.is_string(cells.type) and pc.any(pc.starts_with(cells, TYPED_MARK)).as_py():
        return pc.ascii_ltrim(cells, TYPED_MARK)
    return cells
