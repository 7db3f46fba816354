"""The output of `slabagg predict`. Each part is scored where the dataset's mapper says."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Batch
from slabagg.losses import loss_class
from slabagg.models.evaluation import Scores, ScoreSums, add_sums, predict_chunk, scores_of, sum_scores
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.places import Place
from slabagg.storage.predictions import check_parts, open_table_writer, write_part
from slabagg.tables import arrow
from slabagg.tables.dataset import Dataset


def predict_to_file(model: Model, dataset: Dataset, file: Place, progress: Callable[[int], None]) -> Scores | None:
    """Every prediction passes through this process. Returns the scores, if the dataset has labels.

    `progress` is told how many rows are done.
    """
    results, total = dataset.mapper.map(partial(_predictions, model, dataset), dataset.n_parts), None
    first = next(results)
    with open_table_writer(file, first[0].schema) as writer:
        for part, (table, sums) in enumerate(chain([first], results)):
            writer.write(table)
            total = add_sums(total, sums)
            progress(dataset.part_start(part + 1))
    return scores_of(model, total, dataset.weight) if total else None


def predict_to_parts(model: Model, dataset: Dataset, folder: Place, progress: Callable[[int], None]) -> Scores | None:
    """Whoever scores a part writes it, and only its size and its sums come back. `folder` is a staged one."""

    def write(part: int) -> tuple[int, ScoreSums | None]:
        table, sums = _predictions(model, dataset, part)
        return write_part(folder, part, dataset.n_parts, table), sums

    sizes, total = [], None
    for size, sums in dataset.mapper.map(write, dataset.n_parts):
        sizes.append(size)
        total = add_sums(total, sums)
        progress(dataset.part_start(len(sizes)))
    check_parts(folder, sizes)
    return scores_of(model, total, dataset.weight) if total else None


def _predictions(model: Model, dataset: Dataset, part: int) -> tuple[pa.Table, ScoreSums | None]:
    pieces = []

    def predicted() -> Iterator[tuple[Batch, Floats]]:
        for chunk in dataset.part(part):
            pieces.append(predict_chunk(model, chunk))
            yield chunk, pieces[-1]

    sums = sum_scores(model, predicted())
    values, copied = np.concatenate(pieces), replace(dataset, label=None).passthrough(part)
    kept = dict(zip(copied.column_names, copied.columns, strict=True))
    rows = dataset.part_start(part) + np.arange(len(values))
    return arrow.table({"row": rows, **kept, **_output_columns(model, values)}), sums


def _output_columns(model: Model, values: Floats) -> dict[str, Any]:
    labels = model.encoding.labels
    if not (labels and loss_class(model.settings.loss).gives_probabilities):
        return {"prediction": values}
    columns, likeliest = (values.T, values.argmax(axis=1)) if labels.many else ([values], values > 0.5)
    return dict(zip(labels.probability_columns, columns, strict=True)) | {"prediction": labels.decode(likeliest)}
