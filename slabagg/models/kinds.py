"""The kinds of predictor that model.json can name, and the code that reads each."""

from importlib import import_module

import numpy as np

from slabagg.design.span import Span
from slabagg.losses.squared import SquaredLoss
from slabagg.models.affine import NO_LIMITS, AffinePredictor
from slabagg.models.predictor import Predictor
from slabagg.numerics.arrays import State, unnest
from slabagg.settings import Settings

# Each is imported on first use, so that a model loads only the compiled code that it needs.
PREDICTORS = {
    "affine": ("slabagg.models.affine", "AffinePredictor"),
    "blend": ("slabagg.models.blend", "Blend"),
    "posteriors": ("slabagg.models.posteriors", "PosteriorAverage"),
    "last-round": ("slabagg.fitting.conversions.sparse_regression", "LastRound"),
    "ridge-average": ("slabagg.fitting.conversions.ridge_average", "RidgeAverage"),
    "replay": ("slabagg.fitting.conversions.replay", "Replay"),
}
# Formats 1 and 2 stored these as "affine" and "blend" are stored, but with only the keys that their link used.
EARLIER_SCORES = ("score-classifier", "score-regressor", "softmax")


def read_predictor(kind: str, state: State, settings: Settings) -> Predictor:
    """Return the predictor that any format stored under this kind."""
    if kind == "linear":  # of formats 1 and 2
        span = Span.from_state(unnest("span", state))
        return AffinePredictor.of_span(settings, span, state["theta"], SquaredLoss(*state["interval"].tolist()))
    if kind in EARLIER_SCORES:
        state = {"n_rows": np.array(0), "limits": np.array(NO_LIMITS)} | state
        kind = "blend" if "paper_only" in state else "affine"
    module, name = PREDICTORS[kind]
    return getattr(import_module(module), name).from_state(state, settings)
