"""A model as arithmetic on its input columns, which each format then spells in its way.

The score is a sum of terms, plus any offset. Every coefficient has one value for each of the K scores, where K is 1
unless there are three or more classes.
"""

import math
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.design.frame import LONGEST_ENTRY
from slabagg.errors import InputError
from slabagg.losses import loss_class
from slabagg.losses.interface import probability_floor
from slabagg.models.affine import AffinePredictor, LinearScore
from slabagg.models.blend import Blend
from slabagg.models.export.nearest import SIMULATED_ROWS, Difference, affine_form
from slabagg.models.model import Model
from slabagg.models.posteriors import PosteriorAverage
from slabagg.numerics.arrays import Floats, Ints
from slabagg.tables import arrow
from slabagg.tables.cells import MISSING_WORDS, fold, shown
from slabagg.tables.encoding import Encoding
from slabagg.tables.limits import MOST_COLUMNS
from slabagg.tables.schema.columns import UNSEEN_GAP, CategoryColumn, NumberColumn
from slabagg.tables.schema.labels import Labels
from slabagg.tables.schema.lookup import UNSEEN
from slabagg.tables.schema.notation import Notation

NEGLIGIBLE_SCORE = 1e-7  # what the rounding of a column may change a score by
LARGEST_EXPONENT = 100.0  # exp(-100) is far below any floor, and far above where PostgreSQL raises an underflow


class Link(Enum):
    CLIP = 1  # a response, or a hinge score
    LOGIT = 2
    SOFTMAX = 3


class Ramp(NamedTuple):
    """Adds slope × (x clipped to [low, high] - low)."""

    low: float
    high: float
    slope: Floats


@dataclass(frozen=True)
class NumberTerm:
    """Adds slope × (x - centre) and its ramps, where x is the cell less the column's origin, or the fill in a gap."""

    column: NumberColumn
    missing_codes: list[float]  # cells that mean no value
    centre: float
    scale: float  # by which a row's length is measured; infinite for a column that carries nothing
    slope: Floats
    gap_effect: Floats  # added in a gap
    ramps: list[Ramp]

    def check_resolution(self, resolution: float, of_what: str) -> None:
        """Refuse a column with an origin, if cells that are rounded to `resolution` would change the score."""
        steepest = np.abs(self.slope).max() + np.abs([ramp.slope for ramp in self.ramps]).max(initial=0.0)
        if self.column.origin != Decimal(0) and steepest * resolution > NEGLIGIBLE_SCORE:
            raise InputError(
                f"column {shown(self.column.name)} cannot be exported, since the model uses more of its digits than "
                f"{of_what} holds: subtract a constant from it, and fit again"
            )


@dataclass(frozen=True)
class CategoryTerm:
    """Adds the row of `effects` that the cell's text selects."""

    column: CategoryColumn
    missing_words: frozenset[str]  # the user's own
    effects: Floats  # (values + 2, K): for each level that is a value, then a gap, and then an unseen level

    @property
    def levels(self) -> list[str]:
        return list(self.column.texts[: self.gap].to_pylist())

    @property
    def gap(self) -> int:
        return len(self.effects) - 2

    @property
    def unseen(self) -> int:
        return len(self.effects) - 1

    def rows_of(self, texts: list[str]) -> Ints:
        """Return the row of `effects` that `predict` gives each text."""
        positions = self.column.positions(arrow.from_list(texts), self.missing_words)
        return np.select([positions == UNSEEN, positions == UNSEEN_GAP], [self.unseen, self.gap], positions)

    def loose_rows_of(self, texts: list[str]) -> Ints:
        """Return the rows for texts that are like these, but are not exactly a level."""
        return self.rows_of([f"{text}\x1f" for text in texts])  # to `predict`, that is white space

    def gap_spellings(self) -> list[str]:
        return sorted(MISSING_WORDS | self.missing_words)

    def loose_spellings(self) -> dict[str, int]:
        """Return texts that select a row whatever their case and spacing.

        No format folds Unicode as `predict` does, so the usual other forms of each level are listed.
        """
        texts = sorted({form for text in [*self.levels, *self.gap_spellings()] for form in _written_forms(text)})
        spellings = {
            text: row for text, row in zip(texts, self.loose_rows_of(texts).tolist(), strict=True) if row != self.unseen
        }
        typed = {form: row for text, row in spellings.items() for form in _typed_forms(text)}
        return typed | spellings


class TermSum(NamedTuple):
    """(constant + Σ terms) × min(1, longest_entry / the largest |x - centre| / scale among the numbers)."""

    terms: list[NumberTerm | CategoryTerm]
    constant: Floats
    longest_entry: float | None  # None if rows are not shortened


class Averaged(NamedTuple):
    """The posteriors that a small table's score is averaged with."""

    standardized: TermSum  # its K values are the frame's [1, (x - centre) / scale], before any shortening
    experts: PosteriorAverage
    share: float


@dataclass(frozen=True)
class ModelFormula:
    score: TermSum
    offset: str | None  # its column
    link: Link
    limits: tuple[float, float]  # for Link.CLIP
    floor: float  # under each class's probability
    labels: Labels | None
    averaged: Averaged | None
    notices: list[str]  # they hold no text from the data

    @classmethod
    def of(cls, model: Model, has_matrices: bool = False) -> "ModelFormula":
        """Return the formula for a format. Only one that `has_matrices` can afford to average over posteriors."""
        encoding = model.encoding
        if len(encoding.inputs) > MOST_COLUMNS:
            raise InputError(
                f"a sparse matrix of {len(encoding.inputs):,} columns cannot be exported, as the limit is "
                f"{MOST_COLUMNS:,}: multiply it by the column `model` of coefficients.parquet instead"
            )
        notices = []
        averaged = None
        blend = _default_blend(model)
        if blend and has_matrices:
            predictor = blend.affine
            averaged = _averaged(encoding, blend)
        else:
            predictor, difference = affine_form(model)
            if difference:
                notices.append(_describe(difference, model))
            if blend:
                notices.append("An export to .onnx gives the numbers of predict exactly.")
        offset = encoding.offset
        if offset == "":
            offset = "offset"
            notices.append("The model was fitted with an offset from Python, which is read from a column named offset.")
            if offset in encoding.columns:
                raise InputError("the offset has no column, and 'offset' is a feature: give fit its column's name")
        score = _term_sum(encoding, predictor.score, model.settings.margin)
        link, limits = _link(model, predictor)
        floor = 2 * probability_floor(predictor.n_rows) / max(encoding.n_scores, 2)
        return cls(score, offset, link, limits, floor, encoding.labels, averaged, notices)

    @property
    def terms(self) -> list[NumberTerm | CategoryTerm]:
        return self.score.terms

    @property
    def input_names(self) -> list[str]:
        return [term.column.name for term in self.terms] + ([] if self.offset is None else [self.offset])

    @property
    def output_names(self) -> list[str]:
        if self.link == Link.CLIP:
            return ["prediction"]
        assert self.labels
        return [*self.labels.probability_columns, "prediction"]


def _default_blend(model: Model) -> Blend | None:
    """Return the predictor if it is a blend, but not one of format 2 that treats rows off the span apart."""
    predictor = model.predictor
    return predictor if isinstance(predictor, Blend) and predictor.experts.settings.prior == "adaptive" else None


def _averaged(encoding: Encoding, blend: Blend) -> Averaged:
    frame = blend.experts.frame
    identity = np.eye(1 + encoding.n_features)
    identity[0, 0] = 1.0 if frame.intercept else 0.0
    standardized = _term_sum(encoding, LinearScore(frame.centre, frame.scale, identity, math.inf), 1.0)
    return Averaged(standardized, blend.experts, blend.experts_share)


def _describe(difference: Difference, model: Model) -> str:
    subject = "probability" if model.gives_probabilities else "score"
    return (
        "The model averages over posteriors, so this is its nearest linear score. The largest difference in "
        f"{subject} from predict is {difference.largest:.2g}, and the mean {difference.mean:.2g}, on "
        f"{SIMULATED_ROWS:,} simulated rows with the training rows' centre and covariance. Real rows that lie far "
        "out can differ more."
    )


def _link(model: Model, predictor: AffinePredictor) -> tuple[Link, tuple[float, float]]:
    if model.encoding.labels is None:
        return Link.CLIP, predictor.limits
    if not model.gives_probabilities:
        return Link.CLIP, (-model.settings.margin, model.settings.margin)
    if loss_class(model.settings.loss).score_name != "log-odds":
        raise InputError(f"a model of the {model.settings.loss} loss cannot be exported")
    return Link.SOFTMAX if model.encoding.labels.many else Link.LOGIT, predictor.limits


def _term_sum(encoding: Encoding, score: LinearScore, unit: float) -> TermSum:
    """Return unit × score, with a term for each input. The constant takes the centres of all features but numbers."""
    slopes = unit * np.atleast_2d(score.slopes).T  # (features, K)
    zero_points = np.zeros(len(slopes))  # each feature's value where it adds nothing to its term
    zero_points[encoding.n_features :] = -1.0
    ramps: dict[int, list[Ramp]] = {}
    if score.curves:
        for feature, low, high, slope in zip(*score.curves, slopes[encoding.n_features :], strict=True):
            ramps.setdefault(feature, []).append(Ramp(low, high, 2 * slope / (high - low)))
    missing = frozenset(map(fold, encoding.missing))
    terms: list[NumberTerm | CategoryTerm] = []
    for column, start in zip(encoding.inputs, encoding.starts.tolist(), strict=False):
        of_column = slopes[start : start + column.n_features]
        if isinstance(column, CategoryColumn):
            terms.append(CategoryTerm(column, missing, _level_effects(column, of_column)))
            continue
        centre = score.centre[start]
        zero_points[start] = centre
        gap_effect = of_column[1:].sum(axis=0)
        codes = _missing_codes(column, missing)
        terms.append(
            NumberTerm(column, codes, centre, score.scale[start], of_column[0], gap_effect, ramps.get(start, []))
        )
    constant = unit * np.atleast_2d(score.theta)[:, 0] + (zero_points - score.centre) @ slopes
    if not np.isfinite(constant).all():
        raise InputError("the model cannot be exported, as its coefficients overflow in the data's units: rescale them")
    # A score that shortens only the longest rows does so to stay finite, which an export need not.
    shortens = score.shortens_rows and score.longest_entry < LONGEST_ENTRY
    return TermSum(terms, constant, score.longest_entry if shortens else None)


def _level_effects(column: CategoryColumn, slopes: Floats) -> Floats:
    effects = np.pad(slopes, ((column.first_dummy, 0), (0, 0)))
    return np.vstack([effects[: column.n_values], column.gap_weights @ effects, column.unseen_weights @ effects])


def _missing_codes(column: NumberColumn, missing: frozenset[str]) -> list[float]:
    if not missing:
        return []
    kinds = [pa.timestamp("us")] if column.is_date else [pa.float64(), pa.float32()]
    codes = np.concatenate([Notation({}, missing).missing_codes(kind) for kind in kinds])
    return list(np.unique(codes[np.isfinite(codes)]).tolist())


def _written_forms(text: str) -> set[str]:
    """Return the text in each case and Unicode form, with and without a final full stop."""
    spaced = " ".join(text.split())
    stems = {spaced.removesuffix("."), fold(spaced).removesuffix(".")}
    cased = {form for stem in stems for form in (stem, stem.lower(), stem.upper(), stem.title())}
    composed = {unicodedata.normalize(form, text) for text in cased for form in ("NFC", "NFD")}
    return {spaced} | {text + stop for text in cased | composed for stop in ("", ".")}


def _typed_forms(text: str) -> list[str]:
    """Return what a database makes of a level when it casts a column of numbers, booleans or timestamps to text."""
    if text in ("true", "yes", "t"):
        return ["true", "1"]
    if text in ("false", "no", "f"):
        return ["false", "0"]
    if text.removeprefix("-").isdecimal():
        return [f"{text}.0"]
    is_date = len(text) == len("2000-01-01") and text.count("-") == 2 and text.replace("-", "").isdecimal()
    return [f"{text} 00:00:00"] if is_date else []
