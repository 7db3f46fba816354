"""`slabagg fit`: a dataset of any size in, a model folder out, and checkpoints on the way."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.batch.model import Model, fit_model
from slabagg.engine.pacer import Pacer
from slabagg.io import arrow, values
from slabagg.io.checkpoint import SAVING_SHARE_OF_TIME, SECONDS_BETWEEN_SAVES, Checkpoint, Identity, identity_of
from slabagg.io.dataset import Dataset
from slabagg.io.storage import Place, staged
from slabagg.numerics.rows import Mapper, Result
from slabagg.release import code_digest
from slabagg.settings import Settings

BYTES_IN_MEMORY = 2**26


def fit_to_folder(dataset: Dataset, settings: Settings, out: Place, resume: bool = False) -> Model:
    checkpoint = Checkpoint(out, partial(_identity, dataset, settings))
    with checkpoint.kept_until_done(), staged(out, folder=True) as folder:
        checkpoint.open(resume)
        remembering, pacer = copy.copy(dataset), Pacer(SECONDS_BETWEEN_SAVES, SAVING_SHARE_OF_TIME)
        remembering.mapper = RememberingMapper(dataset.mapper, checkpoint, pacer)
        model = fit_model(remembering, settings)
        if checkpoint.is_saved:
            model.summary["diagnostics"]["checkpoints"] = {"count": pacer.saves, "seconds": pacer.seconds_saving}
        model.write(folder)
    return model


def _identity(dataset: Dataset, settings: Settings) -> Identity:
    """Results are known only by their pass's number, and other code may make other passes."""
    return identity_of("fit", dataset, settings) | {"slabagg itself": code_digest()}


class RememberingMapper(Mapper):
    """Keeps each part's result in the checkpoint, and answers from there where it can.

    A fit is a fixed function of its passes' results. So a resumed one runs again from the top, and reaches the place
    where it stopped without reading a row.
    """

    def __init__(self, mapper: Mapper, checkpoint: Checkpoint, pacer: Pacer) -> None:
        self._mapper, self._checkpoint, self._pacer = mapper, checkpoint, pacer
        self._passes = 0
        self._unsaved: list[pa.Table] = []
        self._unsaved_bytes = 0
        self._pieces_of_pass: dict[int, list[int]] = defaultdict(list)
        for piece in range(checkpoint.n_pieces):
            for number in checkpoint.piece(piece)["pass"].unique().to_pylist():
                self._pieces_of_pass[number].append(piece)

    def __reduce__(self) -> tuple[type[Mapper], tuple[()]]:
        """Rows take their mapper along to a worker, where nothing is kept."""
        return Mapper, ()

    def map(self, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        self._passes += 1
        return self._resumed(self._passes, work, count) if count > 1 else self._mapper.map(work, count)

    def _resumed(self, number: int, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        known = 0
        for part, result in self._recalled(number):
            if part == known:
                known += 1
                yield result
        for part, result in enumerate(self._mapper.map(partial(_shifted, work, known), count - known), known):
            with suppress(TypeError):  # a result that cannot be stored is computed again
                self._remember(number, part, values.state_to_table(values.to_state(result)))
            yield result

    def _recalled(self, number: int) -> Iterator[tuple[int, Any]]:
        for piece in map(self._checkpoint.piece, self._pieces_of_pass[number]):
            start = 0
            for key, rows in groupby(zip(piece["pass"].to_pylist(), piece["part"].to_pylist(), strict=True)):
                length = len(list(rows))
                if key[0] == number:
                    yield key[1], values.from_state(values.state_from_table(piece.slice(start, length)))
                start += length

    def _remember(self, number: int, part: int, arrays: pa.Table) -> None:
        for name, value in (("pass", number), ("part", part)):
            arrays = arrays.append_column(name, arrow.from_numpy(np.full(len(arrays), value, np.int64)))
        self._unsaved.append(arrays)
        self._unsaved_bytes += arrays.nbytes
        if self._pacer.is_due or self._unsaved_bytes >= BYTES_IN_MEMORY:
            with self._pacer.saving():
                self._checkpoint.save({}, pa.concat_tables(self._unsaved))
            self._unsaved, self._unsaved_bytes = [], 0


def _shifted(work: Callable[[int], Result], first: int, index: int) -> Result:
    return work(first + index)
