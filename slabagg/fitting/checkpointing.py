"""The checkpoint of a fit: the result of each part of each pass over the data."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import lru_cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.design.passes import Mapper, Result, same_mapper
from slabagg.storage import codecs
from slabagg.storage.checkpoint import MOST_UNSAVED_BYTES, Checkpoint
from slabagg.storage.schedule import SaveSchedule
from slabagg.tables import arrow

REPEAT_TOLERANCE = 1e-9  # of an array's largest entry: another machine may sum in another order
JOINED = "joins_row_groups"  # in the state. Without it, each stored part is one row group.

log = logging.getLogger("slabagg")


class Location(NamedTuple):
    piece: int
    start: int
    length: int


class CheckpointingMapper(Mapper):
    """Keeps each part's result in the checkpoint, and answers from there where it can.

    A fit is a fixed function of its passes' results. So a resumed one runs again from the top, and reaches the place
    where it stopped without reading most rows. Passes are known only by number, and another release may make other
    ones, so two parts of each are computed again before the rest are believed.
    """

    def __init__(self, mapper: Mapper, checkpoint: Checkpoint, schedule: SaveSchedule) -> None:
        self._mapper = mapper
        self._checkpoint = checkpoint
        self._schedule = schedule
        self._piece = lru_cache(1)(checkpoint.piece)
        self._stored = _locations(checkpoint)
        self._passes = 0
        self._unsaved: list[pa.Table] = []
        self._unsaved_bytes = 0

    def __reduce__(self) -> tuple[Callable[[Mapper], Mapper], tuple[Mapper]]:
        """Pickle as the plain mapper: rows take theirs along to a worker, where nothing is saved."""
        return same_mapper, (self._mapper,)

    def map(self, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        self._passes += 1
        return self._resumed(self._passes, work, count) if count > 1 else self._mapper.map(work, count)

    def _resumed(self, number: int, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        known = self._stored[number] if len(self._stored[number]) <= count else []
        probes = [0, len(known) - 1] if known else []
        fresh = list(self._compute(work, probes))
        if self._stored[number] and not (known and self._still_hold([known[part] for part in probes], fresh)):
            log.warning("Pass %d of the checkpoint differs from this release's, so it is done again.", number)
            known = []
        for part, location in enumerate(known):
            try:
                yield self._recall(location, fresh[0])
            except TypeError:  # it holds a type of which the first part has no example
                yield from self._compute(work, [part])
        rest = range(len(known), count)
        for part, result in zip(rest, self._compute(work, rest), strict=True):
            with suppress(TypeError):  # a result that cannot be stored is computed again
                self._remember(number, part, codecs.state_to_table(codecs.to_state(result)))
            yield result

    def _compute(self, work: Callable[[int], Result], parts: Sequence[int]) -> Iterator[Result]:
        return self._mapper.map(partial(_work_on, work, parts), len(parts))

    def _still_hold(self, locations: list[Location], fresh: list[Any]) -> bool:
        try:
            return _alike(list(map(self._recall, locations, fresh)), fresh)
        except TypeError:
            return False

    def _recall(self, location: Location, like: Any) -> Any:
        arrays = self._piece(location.piece).slice(location.start, location.length)
        return codecs.from_state(codecs.state_from_table(arrays), like)

    def _remember(self, number: int, part: int, arrays: pa.Table) -> None:
        for name, value in (("pass", number), ("part", part)):
            arrays = arrays.append_column(name, arrow.from_numpy(np.full(len(arrays), value, np.int64)))
        self._unsaved.append(arrays)
        self._unsaved_bytes += arrays.nbytes
        if self._schedule.is_due or self._unsaved_bytes >= MOST_UNSAVED_BYTES:
            with self._schedule.saving():
                self._checkpoint.save({JOINED: np.array(True)}, pa.concat_tables(self._unsaved))
            self._unsaved = []
            self._unsaved_bytes = 0


def _work_on(work: Callable[[int], Result], parts: Sequence[int], index: int) -> Result:
    return work(parts[index])


def _locations(checkpoint: Checkpoint) -> dict[int, list[Location]]:
    """Return where each pass's first parts are stored. A pass that was done again replaces what it had."""
    stored: dict[int, list[Location]] = defaultdict(list)
    for piece in range(checkpoint.n_pieces):
        table = checkpoint.piece(piece)
        start = 0
        for (number, part), rows in groupby(zip(table["pass"].to_pylist(), table["part"].to_pylist(), strict=True)):
            length = len(list(rows))
            if part <= len(stored[number]):
                stored[number][part:] = [Location(piece, start, length)]
            start += length
    return stored


def _alike(then: Any, now: Any) -> bool:
    """Tell whether two results are the same but for rounding."""
    if type(then) is not type(now):
        return False
    if is_dataclass(then):
        return _alike(codecs.parts_of(then), codecs.parts_of(now))
    if isinstance(then, list | tuple):
        return len(then) == len(now) and all(map(_alike, then, now))
    if np.asarray(then).dtype.kind != "f" or np.shape(then) != np.shape(now):
        return bool(np.array_equal(then, now))
    largest = np.max(np.abs(now), initial=0.0, where=np.isfinite(now))
    return np.allclose(then, now, rtol=0, atol=REPEAT_TOLERANCE * largest, equal_nan=True)
