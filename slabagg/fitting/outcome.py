"""What a method of fitting returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from slabagg.design.frame import Coefficients
from slabagg.models.predictor import Predictor
from slabagg.numerics.arrays import Floats
from slabagg.settings import Settings

if TYPE_CHECKING:  # predicting loads none of the solver
    from slabagg.fitting.blending import BlendedExperts
    from slabagg.fitting.solver.learner import LearnedMode


@dataclass
class Fit:
    predictor: Predictor
    settings: Settings  # with every `auto` resolved
    reason: str  # what was chosen and why, in a sentence
    dimension: int
    coefficients: Coefficients  # with any ramps last
    importance: Floats | None = None  # (features,), for the sparse priors
    notices: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    mode: "LearnedMode | None" = None  # of the learned scales, if they were fitted
    unit: float = 1.0  # of its score
    experts: "BlendedExperts | None" = None  # if they share the vote with the mode


def in_units(coefficients: Coefficients, unit: float) -> Coefficients:
    """Convert the coefficients of a score that is measured in `unit`."""
    return Coefficients(unit * coefficients.estimate, unit * coefficients.sd)
