"""The contract between a batch method and the model that stores it."""

from typing import Any, ClassVar, Protocol, Self

from slabagg.numerics.arrays import Floats, State
from slabagg.settings import Settings


class Predictor(Protocol):
    """X is a Design if the class has `takes_design`, and otherwise a dense array."""

    kind: ClassVar[str]  # its name in model.json, for good

    def predict(self, X: Any) -> Floats:
        """For encoded rows: the probability of the positive class, the hinge score, or the response."""

    def state(self) -> State: ...

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self: ...


class Classifier(Predictor, Protocol):
    def log_odds(self, X: Any) -> Floats:
        """The log of the ratio of the two classes' votes, before any floor is put under a probability."""
