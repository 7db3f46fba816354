"""The svmlight format: on each line a label, then index:value for the features that are not 0."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Design
from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats
from slabagg.places import Place
from slabagg.tables import arrow
from slabagg.tables.cells import listed
from slabagg.tables.limits import MOST_COLUMNS, MOST_FEATURES
from slabagg.tables.readers.decoding import utf8_blocks
from slabagg.tables.readers.memory import holding_budget
from slabagg.tables.readers.source import Source
from slabagg.tables.readers.sparse_input import sparse_design
from slabagg.tables.readers.unpacking import digest_on_demand
from slabagg.tables.spellings import LARGEST_EXACT

LABEL = "label"
MOST_TABLE_COLUMNS = 1000  # past this, the features are not columns of a table but a sparse matrix


class SvmlightSource(Source):
    """Index 7 is the column x7, whether the file counts from 0 or from 1, so that two files always agree."""

    def __init__(self, place: Place, encoding: str | None, expected: list[str]) -> None:
        from scipy import sparse

        self.name = place.name
        self._digest = digest_on_demand(place)
        matrices, labels, lines = zip(*_blocks(place, encoding), strict=True)
        # A column that is 0 throughout does not occur in the file.
        named = (int(name[1:]) for name in expected if re.fullmatch(r"x(0|[1-9]\d{0,7})", name))
        asked = [index for index in named if index < MOST_FEATURES]
        width = max([matrix.shape[1] for matrix in matrices] + [index + 1 for index in asked])
        for matrix in matrices:
            matrix.resize(matrix.shape[0], width)
        self._matrix = sparse.vstack(matrices, "csr")
        self._lines = np.concatenate(lines)
        self._labels = _whole_if_possible(np.concatenate(labels))
        self._used = np.unique(self._matrix.indices).tolist()
        self.is_wide = len(self._used) > MOST_TABLE_COLUMNS
        indices = set() if self.is_wide else set(self._used)
        if len(asked) < MOST_COLUMNS:
            indices.update(asked)
        features = [(f"x{index}", pa.float64()) for index in sorted(indices)]
        self.schema = pa.schema([(LABEL, pa.from_numpy_dtype(self._labels.dtype)), *features])
        self.part_sizes = [len(self._labels)]

    def design(self, width: int | None = None) -> Design:
        """Return the features of the first `width` indices, or of all."""
        return sparse_design(self._matrix[:, :width])

    def unknown_to(self, columns: Sequence[str]) -> list[str]:
        """Return a notice of any features that a model with these columns has not seen."""
        known = set(columns)
        unknown = [name for index in self._used if (name := f"x{index}") not in known]
        return [f"{self.name}: training did not see {listed(unknown)}, which count as 0"] if unknown else []

    def read(self, part: int, columns: list[str], rows: int) -> Iterator[pa.Table]:
        features = [name for name in columns if name != LABEL]
        chosen = self._matrix[:, [int(name[1:]) for name in features]]
        for start in range(0, self.n_rows, rows):
            values = dict(zip(features, chosen[start : start + rows].toarray("F").T, strict=True))
            yield arrow.table({LABEL: self._labels[start : start + rows], **values}).select(columns)

    def locate(self, row: int) -> str:
        return f"{self.name}, row {self._lines[row]}"

    def fingerprint(self) -> dict[str, str]:
        return {"data": self._digest()}

    def narrowed(self, columns: list[str]) -> "SvmlightSource":
        return self


def _whole_if_possible(labels: Floats) -> np.ndarray:
    is_whole = (np.abs(labels) < LARGEST_EXACT).all() and (labels % 1 == 0).all()
    return labels.astype(np.int64) if is_whole else labels


def _blocks(place: Place, encoding: str | None) -> Iterator[tuple[Any, Floats, list[int]]]:
    """Yield sparse rows, their labels and their lines."""
    first = 1
    room = holding_budget()
    for block in filter(None, utf8_blocks(place, encoding)):
        numbered = enumerate(block.removesuffix(b"\n").split(b"\n"), first)
        lines = {number: line for number, line in numbered if line.partition(b"#")[0].strip()}
        first += block.count(b"\n")
        if lines:
            matrix, labels = _parse(place, lines)
            room -= matrix.data.nbytes + matrix.indices.nbytes + 32 * len(lines)
            if room < 0:
                raise InputError(
                    f"{place.name}: an svmlight file is read whole, and this one is too large for the memory"
                )
            yield matrix, labels, list(lines)


def _parse(place: Place, lines: dict[int, bytes]) -> tuple[Any, Floats]:
    from sklearn.datasets import load_svmlight_file

    try:
        matrix, labels = load_svmlight_file(io.BytesIO(b"\n".join(lines.values())), zero_based=True)
        if matrix.shape[1] > MOST_FEATURES:
            raise ValueError(f"an index is past the limit of {MOST_FEATURES:,} features")
        if not np.isfinite(matrix.data).all():
            raise ValueError("a value is not a finite number")
    except (ValueError, OverflowError, IndexError) as error:
        if len(lines) > 1:  # the parser names no line, so halve until one is left
            items = list(lines.items())
            for half in items[: len(items) // 2], items[len(items) // 2 :]:
                _parse(place, dict(half))
        raise InputError(
            f"{place.name}, line {min(lines)}: {str(error).rstrip('.')}: "
            "write one label, then index:value in the order of the indices"
        ) from error
    return matrix, labels
