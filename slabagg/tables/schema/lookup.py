"""Finds texts in a list of up to millions, in time that does not grow with the list."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.numerics.arrays import Ints
from slabagg.numerics.compiled import compiled
from slabagg.tables import arrow

UNSEEN = -1
SHORT_LIST = 1000  # Arrow hashes the list anew on each call, so a longer one gets a table that is kept


class TextIndex:
    def __init__(self, texts: pa.Array, positions: Ints) -> None:
        """Index `texts`, which all differ and are not null. Each stands for its entry of `positions`."""
        self._texts = texts
        self._positions = np.r_[positions, UNSEEN]  # so that -1, for no match, gives UNSEEN

    def find(self, texts: pa.Array) -> Ints:
        """Return each text's position, or UNSEEN for a null and for a text that is not in the list."""
        if len(self._texts) <= SHORT_LIST:
            return self._positions[arrow.to_ints(pc.index_in(texts, value_set=self._texts))]
        found = _probe(self._slots, *arrow.text_buffers(self._texts), *arrow.text_buffers(texts), False)
        if texts.null_count:
            found[arrow.to_bools(texts.is_null())] = -1
        return self._positions[found]

    @cached_property
    def as_dict(self) -> dict[str, int]:
        """For one text at a time."""
        return dict(zip(self._texts.to_pylist(), self._positions[:-1].tolist(), strict=True))

    @cached_property
    def _slots(self) -> np.ndarray:
        slots = np.full(2 << len(self._texts).bit_length(), -1, np.int32)
        buffers = arrow.text_buffers(self._texts)
        _probe(slots, *buffers, *buffers, True)
        return slots


def hashes(values: pa.Array) -> np.ndarray:
    """Hash texts or numbers, none null, near uniformly over 64 bits."""
    if pa.types.is_string(values.type):
        return _hashes(*arrow.text_buffers(values))
    width = values.type.byte_width
    ends = width * np.arange(values.offset, values.offset + len(values) + 1)
    return _hashes(ends, np.frombuffer(values.buffers()[1] or b"", np.uint8))


@compiled
def _hash(data: np.ndarray, first: int, length: int) -> np.uint64:
    """Hash bytes by FNV-1a, and spread the code over all bits by two products."""
    code = np.uint64(0xCBF29CE484222325)
    for k in range(length):
        code = (code ^ np.uint64(data[first + k])) * np.uint64(0x100000001B3)
    for _ in range(2):
        code = (code ^ (code >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return code


@compiled
def _hashes(ends: np.ndarray, data: np.ndarray) -> np.ndarray:
    codes = np.empty(len(ends) - 1, np.uint64)
    for i in range(len(codes)):
        codes[i] = _hash(data, ends[i], ends[i + 1] - ends[i])
    return codes


@compiled
def _probe(
    slots: np.ndarray, ends: np.ndarray, data: np.ndarray, their_ends: np.ndarray, their_data: np.ndarray, add: bool
) -> Ints:
    """Find each text's number in the list (`ends`, `data`), or -1, by linear probing of a power of two of `slots`."""
    found = np.empty(len(their_ends) - 1, np.int64)
    mask = len(slots) - 1
    for i in range(len(found)):
        first = their_ends[i]
        length = their_ends[i + 1] - first
        slot = np.int64(_hash(their_data, first, length) >> np.uint64(32)) & mask
        while slots[slot] >= 0:
            start = ends[slots[slot]]
            same = 0
            if ends[slots[slot] + 1] - start == length:
                while same < length and data[start + same] == their_data[first + same]:
                    same += 1
                if same == length:
                    break
            slot = (slot + 1) & mask
        if add:
            slots[slot] = i
        found[i] = slots[slot]
    return found
