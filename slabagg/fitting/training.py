"""The rows as the solver takes them, which a fit and its intervals share."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.curves import Curves
from slabagg.design.rows import ArrayRows, MappedRows, Rows
from slabagg.fitting.inference.curves import choose_curves, groups_with_curves
from slabagg.fitting.inference.parameters import groups_of
from slabagg.fitting.solver.likelihoods import GaussianLikelihood, MarginLikelihood, ScoreLikelihood, SoftmaxLikelihood
from slabagg.fitting.solver.summary import RowSummary, summarize
from slabagg.fitting.solver.units import FeatureGroups, choose_units
from slabagg.fitting.weights import to_effective_size, weights_of_one_draw
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.settings import Settings
from slabagg.tables.dataset import Dataset


@dataclass
class Training:
    """An offset has been taken from a response, or put in units of the margin. Any ramps are the last features."""

    given: Rows  # in the order of the file
    groups: FeatureGroups
    n_scores: int = 1  # the number of classes, if there are three or more
    is_sampled: bool = False  # the weights are sampling weights, scaled to sum to the effective number of rows
    curves: Curves | None = None

    @classmethod
    def of(cls, dataset: Dataset, settings: Settings) -> Self:
        """Apply the offset, the kind of weights and the curves. The last two each take a pass over the rows."""
        rows: Rows = dataset
        if dataset.has_offset:
            rows = MappedRows(rows, partial(_with_offset, settings), rows.n_features)
        is_sampled = settings.weight_kind == "sampling"
        if is_sampled:
            rows = to_effective_size(rows)
        plain = cls(rows, groups_of(dataset.encoding), dataset.encoding.n_scores, is_sampled)
        return plain._with_curves() if settings.curves else plain

    @property
    def rows(self) -> Rows:
        """The rows to pass over, in any order."""
        return self._summarized[0]

    @property
    def summary(self) -> RowSummary:
        return self._summarized[1]

    @property
    def floor_rows(self) -> int:
        """The number of rows that sets the floor under a probability."""
        return round(self.summary.features.weight)

    @cached_property
    def draw_weights(self) -> Floats:
        """For each row of the sample, how much of its weight is one independent observation."""
        sample = self.summary.sample
        if self.is_sampled:
            return weights_of_one_draw(self.given, sample)
        return np.minimum(sample.batch.weights(), 1.0)

    def likelihood(self, settings: Settings) -> ScoreLikelihood:
        """Return the loss as the solver takes it. A response is measured from its mean, in units of its spread."""
        if self.n_scores > 1:
            return SoftmaxLikelihood(self.n_scores, self.summary.features.weight)
        if settings.loss != "squared":
            return MarginLikelihood(kernels.KINDS[settings.loss])
        response = self.summary.target
        if settings.intercept:
            return GaussianLikelihood(response.mean.item(), response.sd.item() or 1.0, response.weight - 1)
        return GaussianLikelihood(0.0, np.hypot(response.sd, response.mean).item() or 1.0, response.weight)

    def _with_curves(self) -> Self:
        if not self.summary.n_labelled:
            return self
        units = choose_units(self.summary, self.groups, True)
        curves = choose_curves(self.rows, self.summary, self.groups, units, self.n_scores)
        if not len(curves.features):
            return self
        wider = MappedRows(self.given, curves.on_batch, self.given.n_features + len(curves.features))
        return replace(self, given=wider, groups=groups_with_curves(self.groups, curves), curves=curves)

    @cached_property
    def _summarized(self) -> tuple[Rows, RowSummary]:
        """If the sample holds every distinct row, it replaces them: later passes are short, and no order is left.

        Sampled rows stay apart, since each is one observation whatever its weight.
        """
        summary = summarize(self.given, self.n_scores)
        if self.is_sampled or not summary.is_whole or not summary.n_labelled:
            return self.given, summary
        distinct = ArrayRows.of(summary.sample.batch)
        return distinct, summarize(distinct, self.n_scores)


def _with_offset(settings: Settings, batch: Batch) -> Batch:
    assert batch.offset is not None
    if settings.loss == "squared":
        return batch._replace(y=batch.y - batch.offset, offset=None)
    return batch._replace(offset=batch.offset / settings.margin)
