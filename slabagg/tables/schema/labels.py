"""The classes, and the number that stands for each in a row's y."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.errors import InputError
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.tables import arrow, spellings
from slabagg.tables.cells import as_text, category_key, distinct, listed, shown

Key = float | int | str


@dataclass(frozen=True)
class Labels:
    """Either is None if the data had one class and did not suggest the other. Both are, if there are `many`."""

    negative: Any
    positive: Any
    many: tuple[Any, ...] = ()  # three or more classes
    is_against_rest: bool = False  # every label but the positive one is negative

    @classmethod
    def against_rest(cls, positive: Any) -> "Labels":
        return cls(f"not {as_text(positive)}", as_text(positive), is_against_rest=True)

    @property
    def classes(self) -> tuple[Any, ...]:
        return self.many or (self.negative, self.positive)

    @property
    def probability_columns(self) -> list[str]:
        """The names of the classes' columns in predictions."""
        return [f"p_{as_text(value)}" for value in self.many] or ["p_positive"]

    def sign(self, value: Any) -> float:
        """Return -1, +1, or NaN for no label. Among many classes, return the class's index."""
        key = class_key(value)
        if key is None:
            return math.nan
        if key in self._signs or self.is_against_rest:
            return self._signs.get(key, -1.0)
        if self.many:
            raise InputError(f"the label {shown(value)} is none of {listed(self.many)}")
        raise InputError(f"the label {shown(value)} is neither {shown(self.negative)} nor {shown(self.positive)}")

    def signs(self, array: pa.Array, missing: frozenset[str]) -> Floats:
        values, codes = distinct(array)
        signs = [math.nan if category_key(value, missing) is None else self.sign(value) for value in values.to_pylist()]
        return np.array(signs)[codes]

    def decode(self, indices: Bools | Ints) -> pa.Array:
        """Return the classes at these positions in `classes`, so that True is the positive one of two."""
        return arrow.from_list(self.classes).take(arrow.from_numpy(indices.astype(np.int16)))

    @cached_property
    def _signs(self) -> dict[Key | None, float]:
        if self.many:
            return {class_key(value): float(at) for at, value in enumerate(self.many)}
        return {class_key(self.negative): -1.0, class_key(self.positive): 1.0}


def class_key(value: Any) -> Key | None:
    """Return what is equal for labels of one class, such as 1, "1.0" and True, and ordered as the classes are."""
    key = category_key(value)
    return None if key is None else _number_or_word(key)


@lru_cache(maxsize=1024)
def _number_or_word(key: str) -> Key:
    if key.removeprefix("-").isdecimal() and len(key) < 19:
        return int(key)
    cell = arrow.from_list([key])
    numbers = (float(spellings.read(cell, spelling)[0]) for spelling in spellings.NUMBER_SPELLINGS)
    return next((number for number in numbers if math.isfinite(number)), key)
