"""A reason for each prediction: its score as that of an average training row, plus what each column adds."""

import numpy as np
from scipy.sparse import csr_array

from slabagg.design.batch import NO_LEVEL, Design
from slabagg.design.rows import ArrayRows
from slabagg.errors import InputError
from slabagg.models.affine import AffinePredictor, LinearScore
from slabagg.models.blend import Blend
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.tables.encoding import FeatureKind
from slabagg.tables.limits import MOST_COLUMNS
from slabagg.tables.schema.columns import CategoryColumn, Column, SparseColumns


class Explainer:
    """A column's effect is the sum over its features and ramps of slope × (value - training mean).

    For a linear score the effects and the base are all there is. Any other score has a remainder: an average over
    posteriors is less sure of rows that lie far out, and a hinge score or a bounded response is clipped. The
    remainder is shared among the effects in proportion to their sizes, so an effect of zero stays zero.
    """

    def __init__(self, model: Model) -> None:
        encoding = model.encoding
        if len(encoding.offered) > MOST_COLUMNS:
            raise InputError(
                f"an effect for each of {len(encoding.offered):,} columns is over the limit of {MOST_COLUMNS:,}: "
                "multiply the rows by the model's coefficients instead"
            )
        self._model = model
        self._slopes, self._curved = mean_slopes(model)
        average_row = _average_row(model)
        self._means = average_row
        places = {name: at for at, name in enumerate(encoding.offered)}
        self._sources = np.array([places[name] for name in encoding.columns], np.int64)[encoding.sources]
        if self._curved and self._curved.curves:
            self._means = np.r_[average_row, self._curved.centre[encoding.n_features :]]
            self._sources = np.r_[self._sources, self._sources[self._curved.curves.features]]
        self.names = ["base", *(f"effect_{name}" for name in encoding.offered)]
        if encoding.offset is not None:
            self.names.append(_unused(f"effect_{encoding.offset or 'offset'}", self.names))

        design = Design.of_dense(average_row[None])
        scores = model.scores(design, None if encoding.offset is None else np.zeros(1)).ravel()
        self._bases = scores - [self._effects(design, slopes).sum() for slopes in self._slopes]

    def columns(self, design: Design, offset: Floats | None) -> dict[str, Floats]:
        """Return the base and the effects by name. Of many classes, they are those of each row's likeliest."""
        rows = ArrayRows(design, np.empty(len(design)), offset=offset)
        parts = np.empty((len(self.names), len(design)))
        for chunk in rows.chunks():
            parts[:, chunk.positions] = self._parts(chunk.design, chunk.offset)
        return dict(zip(self.names, parts, strict=True))

    def _parts(self, design: Design, offset: Floats | None) -> Floats:
        """Return (names, n)."""
        scores = self._model.scores(design, offset).reshape(len(design), -1)
        likeliest = scores.argmax(axis=1)
        effects = np.empty((len(self._model.encoding.offered), len(design)))
        for index in np.unique(likeliest):
            chosen = likeliest == index
            effects[:, chosen] = self._effects(design.take(chosen), self._slopes[index])
        if offset is not None:
            effects = np.vstack([effects, offset])
        to_explain = scores.max(axis=1) - self._bases[likeliest]
        sizes = np.abs(effects).sum(axis=0)
        remainders = to_explain - effects.sum(axis=0)
        effects += remainders * (np.abs(effects) / np.where(sizes > 0, sizes, 1.0))
        bases = self._bases[likeliest] + np.where(sizes > 0, 0.0, remainders)
        return np.vstack([bases, effects])

    def _effects(self, design: Design, slopes: Floats) -> Floats:
        """Return (offered columns, n), for one score's slopes."""
        if self._curved:
            design = self._curved.with_ramps(design)
        n_columns = len(self._model.encoding.offered)
        block = design.block_features
        by_column = csr_array((slopes[block], (self._sources[block], np.arange(len(block)))), (n_columns, len(block)))
        effects: Floats = by_column @ (design.block - self._means[block]).T

        # The other features are stored only where they are not zero, so their means are taken off afterwards.
        rows, columns = np.nonzero(design.levels != NO_LEVEL)
        features = design.levels[rows, columns]
        np.add.at(effects, (self._sources[features], rows), slopes[features])
        starts, features, values = design.sparse
        rows = np.repeat(np.arange(len(design)), np.diff(starts))
        np.add.at(effects, (self._sources[features], rows), slopes[features] * values)
        mean_effects = slopes * self._means
        mean_effects[block] = 0.0
        return effects - np.bincount(self._sources, mean_effects, n_columns)[:, None]


def mean_slopes(model: Model) -> tuple[Floats, LinearScore | None]:
    """Return the posterior mean slopes (scores, features and then ramps), and the score that has any ramps."""
    slopes = model.coefficients()[:, 1:]
    score, share = _linear_part(model)
    if score is None or not score.curves:
        return slopes, None
    of_ramps = np.atleast_2d(score.slopes)[:, model.encoding.n_features :]
    return np.hstack([slopes, share * model.settings.margin * of_ramps]), score


def _linear_part(model: Model) -> tuple[LinearScore | None, float]:
    """Return the model's linear score, if it has one, and that score's share of the votes."""
    predictor = model.predictor
    if isinstance(predictor, Blend):
        return predictor.affine.score, 1 - predictor.experts_share
    if isinstance(predictor, AffinePredictor):
        return predictor.score, 1.0
    return None, 0.0


def _average_row(model: Model) -> Floats:
    """Return each feature's mean in training. A sparse matrix is compared with a row of zeros instead."""
    encoding = model.encoding
    if isinstance(encoding.inputs, SparseColumns):
        return np.zeros(encoding.n_features)
    means = np.concatenate([np.empty(0), *map(_column_means, encoding.inputs)])
    score, _ = _linear_part(model)
    if score is not None and model.settings.intercept:  # its centre is a mean that a wild value does not move
        numbers = np.flatnonzero(encoding.kinds == FeatureKind.NUMBER)
        means[numbers] = score.centre[numbers]
    return means


def _column_means(column: Column) -> Floats:
    if isinstance(column, CategoryColumn):
        return column.shares[column.first_dummy :]
    mean, _, gap_share = column.variation or (column.fill, 0.0, 0.0)  # format 1 stored only the fill
    return np.array([mean + gap_share * (column.fill - mean), gap_share])[: column.n_features]


def _unused(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name
