"""The affine predictor that stands for a model in an export: its own, or else the one nearest to it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from slabagg.design.batch import Design
from slabagg.design.frame import Frame
from slabagg.design.standardization import LARGEST_ENTRY
from slabagg.errors import InputError
from slabagg.losses import kernels
from slabagg.models.affine import AffinePredictor, LinearScore
from slabagg.models.blend import Blend
from slabagg.models.explanation import mean_slopes
from slabagg.models.model import Model
from slabagg.models.posteriors import PosteriorAverage
from slabagg.numerics.arrays import Floats

SIMULATED_ROWS = 5000
# The difference is measured on Student's t rows, since it is largest far out and real rows have heavier tails than
# a Gaussian. benchmarks/nearest_score.py sets it beside that on real rows.
DEGREES_OF_FREEDOM = 5
ANCHORING = 0.01  # a ridge, which holds the posterior mean along directions that no simulated row decides
DIFFERENCE_STEP = 1e-4  # in the score, for the derivative of a vote
CANNOT_EXPORT = {
    "replay": "replays its training rows for each prediction",
    "last-round": "mixes the forecasts of the paper's sparse prior",
    "ridge-average": "puts each new row inside a ridge's prior",
    "posteriors": "averages over sampled or inductive posteriors",
}


class Difference(NamedTuple):
    """Between the predictions of a model and of its nearest score."""

    largest: float
    mean: float


def affine_form(model: Model) -> tuple[AffinePredictor, Difference | None]:
    """Return the affine predictor, and how far it is from the model unless it is exact."""
    predictor = model.predictor
    if isinstance(predictor, AffinePredictor):
        return predictor, None
    if isinstance(predictor, Blend):
        return _nearest(model, predictor.experts.frame, predictor.affine.n_rows)
    if isinstance(predictor, PosteriorAverage):
        frame = predictor.frame
        if predictor.point is not None:
            score = LinearScore(frame.centre, frame.scale, _theta(frame, predictor.point), predictor.longest_entry)
            return AffinePredictor(score, model.settings, predictor.n_rows), None
        if model.settings.method == "full" and model.settings.prior != "inductive":  # only then is the frame whitened
            return _nearest(model, frame, predictor.n_rows)
    raise InputError(
        f"a model of kind {predictor.kind!r} cannot be exported, since it "
        f"{CANNOT_EXPORT.get(predictor.kind, 'is no linear score')}: "
        "fit it with the default --method, --prior and --average"
    )


def _theta(frame: Frame, coordinates: Floats) -> Floats:
    """Return θ for [1, standardized row], where a frame without an intercept has 0 for the 1."""
    theta: Floats = frame.basis @ coordinates
    if not frame.intercept:
        theta[0] = 0.0
    return theta


def _nearest(model: Model, frame: Frame, n_rows: int) -> tuple[AffinePredictor, Difference]:
    """Fit a score to the model's votes by least squares on Gaussian rows, and test it on others.

    A model holds no training row. The simulated ones have the centre and the covariance of those, from the frame.
    """
    random = np.random.default_rng(0)
    shape = SIMULATED_ROWS, frame.axes.shape[1]
    design, offset = _rows_at(model, frame, random.normal(size=shape), random)
    affine = AffinePredictor(_fit_score(model, frame, design, offset), model.settings, n_rows)

    lengths = np.sqrt((DEGREES_OF_FREEDOM - 2) / random.chisquare(DEGREES_OF_FREEDOM, (SIMULATED_ROWS, 1)))
    design, offset = _rows_at(model, frame, lengths * random.normal(size=shape), random)
    differences = np.abs(affine.predict(design, offset) - model.predict(design, offset))
    return affine, Difference(float(differences.max()), float(differences.mean()))


def _rows_at(
    model: Model, frame: Frame, coordinates: Floats, random: np.random.Generator
) -> tuple[Design, Floats | None]:
    """Return the rows that have these whitened coordinates, and standard normal offsets if the model needs some."""
    standardized = frame.shift + (coordinates * frame.spreads) @ frame.axes.T
    X = frame.centre + standardized * np.where(np.isfinite(frame.scale), frame.scale, 0.0)
    offset = None if model.encoding.offset is None else model.settings.margin * random.normal(size=len(X))
    return Design.of_dense(X), offset


def _fit_score(model: Model, frame: Frame, design: Design, offset: Floats | None) -> LinearScore:
    """Start from the posterior mean, and correct it along the frame's coordinates and any ramps."""
    margin = model.settings.margin
    slopes, curved = mean_slopes(model)
    curves = curved.curves if curved else None
    ramps = curves.values(design.dense[:, curves.features]) if curves else np.empty((len(design), 0))
    centre = np.r_[frame.centre, np.zeros(ramps.shape[1])]
    scale = np.r_[frame.scale, np.ones(ramps.shape[1])]
    theta = np.r_[0.0, slopes[0] * np.where(np.isfinite(scale), scale, 0.0)] / margin
    if frame.intercept:
        middle = Design.of_dense(frame.centre[None])
        at_middle = model.scores(middle, None if offset is None else np.zeros(1)) / margin
        theta[0] = (at_middle - LinearScore(centre, scale, theta, LARGEST_ENTRY, curves).of(middle)).item()
    start = LinearScore(centre, scale, theta, LARGEST_ENTRY, curves).of(design)
    if offset is not None:
        start += offset / margin

    directions = np.hstack([frame.coordinates(design.dense), ramps])
    assert isinstance(model.predictor, Blend | PosteriorAverage)
    wanted = np.exp(model.predictor.log_votes(design, offset)[:, 1])
    correction = _correction(model.settings.loss, start, directions, wanted)
    theta += np.r_[_theta(frame, correction[: frame.rank]), correction[frame.rank :]]
    return LinearScore(centre, scale, theta, LARGEST_ENTRY, curves)


def _correction(loss: str, start: Floats, directions: Floats, wanted: Floats) -> Floats:
    """Return the δ that minimizes |vote(start + directions δ) - wanted|² + |ANCHORING δ|²."""
    width = directions.shape[1]
    if not width:
        return np.empty(0)

    def vote(scores: Floats) -> Floats:
        return np.exp(kernels.MARGIN_LOSSES[kernels.KINDS[loss]].log_votes(scores))

    def residuals(delta: Floats) -> Floats:
        return np.r_[vote(start + directions @ delta) - wanted, ANCHORING * delta]

    def jacobian(delta: Floats) -> Floats:
        scores = start + directions @ delta
        slopes = (vote(scores + DIFFERENCE_STEP) - vote(scores - DIFFERENCE_STEP)) / (2 * DIFFERENCE_STEP)
        return np.vstack([slopes[:, None] * directions, ANCHORING * np.eye(width)])

    return np.asarray(least_squares(residuals, np.zeros(width), jacobian, ftol=1e-4).x)
