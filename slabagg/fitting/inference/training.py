"""The rows as the solver takes them, which a fit and its intervals share."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows, MappedRows, Rows, labelled_rows
from slabagg.fitting.inference.curves import Curves
from slabagg.fitting.inference.parameters import groups_of
from slabagg.fitting.solver.likelihoods import MarginLikelihood, ScoreLikelihood, SoftmaxLikelihood
from slabagg.fitting.solver.summary import RowSummary, summarize
from slabagg.fitting.solver.units import FeatureGroups, choose_units
from slabagg.losses import kernels
from slabagg.settings import Settings
from slabagg.tables.dataset import Dataset

MOST_REPEATED_CELLS = 2e7


@dataclass
class Training:
    """An offset has been taken from a response, or put in units of the margin. Any ramps are the last features."""

    given: Rows
    groups: FeatureGroups
    n_scores: int = 1  # the number of classes, if there are three or more
    is_weighted: bool = False
    curves: Curves | None = None

    @classmethod
    def of(cls, dataset: Dataset, settings: Settings) -> Self:
        """It takes no pass over the rows, unless there are curves."""
        rows: Rows = dataset
        if dataset.has_offset:
            rows = MappedRows(dataset, partial(_with_offset, settings), dataset.n_features)
        plain = cls(rows, groups_of(dataset.encoding), dataset.encoding.n_scores, dataset.has_weights)
        if not settings.curves or not plain.summary.n_labelled:
            return plain
        units = choose_units(plain.summary, plain.groups, True)
        curves = Curves.of(plain.rows, plain.summary, plain.groups, units, plain.n_scores)
        if not len(curves.features):
            return plain
        wider = MappedRows(plain.rows, curves.on_batch, rows.n_features + len(curves.features))
        return cls(wider, curves.with_groups(plain.groups), plain.n_scores, plain.is_weighted, curves)

    @property
    def rows(self) -> Rows:
        return self._summarized[0]

    @property
    def summary(self) -> RowSummary:
        return self._summarized[1]

    def likelihood(self, settings: Settings) -> ScoreLikelihood:
        """For a classification."""
        return (
            SoftmaxLikelihood(self.n_scores, self.summary.features.weight)
            if self.n_scores > 1
            else MarginLikelihood(kernels.KINDS[settings.loss])
        )

    def repeated(self) -> ArrayRows | None:
        """For the methods that take no weights: each labelled row as often as its weight says, if that can be done."""
        if self.summary.features.weight * self.rows.n_features > MOST_REPEATED_CELLS:
            return None
        held = labelled_rows(self.rows)
        if held.weight is None:
            return held
        if not np.array_equal(held.weight, np.rint(held.weight)):
            return None
        copies = np.repeat(np.arange(held.n_rows), held.weight.astype(np.int64))
        return ArrayRows(held.design.take(copies), held.y[copies])

    @cached_property
    def _summarized(self) -> tuple[Rows, RowSummary]:
        """If the sample holds every distinct row, it replaces them: later passes are short, and no order is left."""
        summary = summarize(self.given, self.n_scores)
        if not summary.is_whole or not summary.n_labelled:
            return self.given, summary
        distinct = ArrayRows.of(summary.sample.batch)
        return distinct, summarize(distinct, self.n_scores)


def _with_offset(settings: Settings, batch: Batch) -> Batch:
    assert batch.offset is not None
    if settings.loss == "squared":
        return batch._replace(y=batch.y - batch.offset, offset=None)
    return batch._replace(offset=batch.offset / settings.margin)
