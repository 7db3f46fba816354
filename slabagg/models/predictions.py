"""The output of `slabagg predict`. Each part is scored where the dataset's mapper says."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Batch
from slabagg.design.passes import Mapper
from slabagg.design.rows import MOST_CHUNK_CELLS
from slabagg.errors import InputError
from slabagg.models.decisions import UNDECIDED, check_threshold, decide
from slabagg.models.evaluation import Scores, ScoreSums, add_sums, in_runs, scores_of, sum_scores
from slabagg.models.explanation import Explainer
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.places import Place
from slabagg.storage.predictions import check_parts, open_table_writer, write_part
from slabagg.tables import arrow
from slabagg.tables.cells import shown
from slabagg.tables.dataset import Dataset


class Predicted(NamedTuple):
    """Some consecutive rows of the output."""

    table: pa.Table
    sums: ScoreSums | None


class Scorer:
    """A model, and what is asked of it for each row."""

    def __init__(self, model: Model, threshold: float | None = None, explain: bool = False) -> None:
        check_threshold(model, threshold)
        self.model = model
        self.threshold = threshold
        self._explainer = Explainer(model) if explain else None
        self._reasons = self._explainer.names if self._explainer else []

    def check_kept(self, kept: Iterable[str]) -> None:
        if clashes := sorted(set(kept) & set(self._reasons)):
            raise InputError(f"--explain writes a column {shown(clashes[0])}: rename yours, or take it out of --keep")

    def predict_part(self, dataset: Dataset, part: int) -> Iterator[Predicted]:
        copied = replace(dataset, label=None).passthrough(part)
        start = dataset.part_start(part)
        done = 0
        width = 2 + self.model.encoding.n_scores + len(self._reasons)
        outputs = map(self._predict_chunk, _at_most(dataset.part(part), max(MOST_CHUNK_CELLS // width, 1)))
        for run in in_runs(outputs, lambda output: len(output[1]) * width, MOST_CHUNK_CELLS):
            outcomes, predictions, reasons = zip(*run, strict=True)
            values = np.concatenate(predictions)
            columns: dict[str, Any] = {"row": start + done + np.arange(len(values))}
            columns |= {name: copied[name].slice(done, len(values)) for name in copied.column_names}
            columns |= self._prediction_columns(values)
            columns |= {name: np.concatenate([chunk[name] for chunk in reasons]) for name in self._reasons}
            sums = sum_scores(self.model, zip(outcomes, predictions, strict=True), self.threshold)
            yield Predicted(arrow.table(columns), sums)
            done += len(values)

    def _predict_chunk(self, chunk: Batch) -> tuple[Batch, Floats, dict[str, Floats]]:
        """Return the chunk without its features, which are large, its predictions and their reasons."""
        predictions = self.model.predict(chunk.design, chunk.offset)
        reasons = self._explainer.columns(chunk.design, chunk.offset) if self._explainer else {}
        outcomes = Batch.of(chunk.positions, np.empty((len(chunk.y), 0)), chunk.y)._replace(weight=chunk.weight)
        return outcomes, predictions, reasons

    def _prediction_columns(self, values: Floats) -> dict[str, Any]:
        labels = self.model.encoding.labels
        if labels is None or not self.model.gives_probabilities:
            return {"prediction": values}
        probabilities = values.T if labels.many else [values]
        decided = decide(self.model, values, self.threshold)
        prediction = arrow.without(labels.decode(np.maximum(decided, 0)), decided == UNDECIDED)
        return dict(zip(labels.probability_columns, probabilities, strict=True)) | {"prediction": prediction}


def _at_most(chunks: Iterable[Batch], n_rows: int) -> Iterator[Batch]:
    """Cut chunks further, since a sparse row's effects are far larger than the row."""
    for chunk in chunks:
        for start in range(0, len(chunk.y), n_rows):
            yield chunk.cut(start, start + n_rows)


def predict_to_file(scorer: Scorer, dataset: Dataset, file: Place, progress: Callable[[int], None]) -> Scores | None:
    """Write the predictions from this process, and return the scores if the dataset has labels.

    `progress` is told how many rows are done.
    """
    parts: Iterable[Iterable[Predicted]]
    if type(dataset.mapper) is Mapper:
        parts = (scorer.predict_part(dataset, part) for part in range(dataset.n_parts))
    else:  # a worker sends its part whole
        parts = dataset.mapper.map(lambda part: list(scorer.predict_part(dataset, part)), dataset.n_parts)
    pieces = chain.from_iterable(parts)
    first = next(pieces)
    total = None
    done = 0
    with open_table_writer(file, first.table.schema) as writer:
        for table, sums in chain([first], pieces):
            writer.write(table)
            total = add_sums(total, sums)
            done += len(table)
            progress(done)
    return scores_of(scorer.model, total, dataset.weight, scorer.threshold) if total else None


def predict_to_parts(scorer: Scorer, dataset: Dataset, folder: Place, progress: Callable[[int], None]) -> Scores | None:
    """Have each part written to the staged `folder` by whoever scores it. Only its size and its sums come back."""

    def write(part: int) -> tuple[int, ScoreSums | None]:
        part_sums = None

        def tables() -> Iterator[pa.Table]:
            nonlocal part_sums
            for table, sums in scorer.predict_part(dataset, part):
                part_sums = add_sums(part_sums, sums)
                yield table

        size = write_part(folder, part, dataset.n_parts, tables())
        return size, part_sums

    sizes = []
    total = None
    for size, sums in dataset.mapper.map(write, dataset.n_parts):
        sizes.append(size)
        total = add_sums(total, sums)
        progress(dataset.part_start(len(sizes)))
    check_parts(folder, sizes)
    return scores_of(scorer.model, total, dataset.weight, scorer.threshold) if total else None
