"""The contract between a method of fitting and the model that stores its result."""

from typing import ClassVar, Protocol, Self

from slabagg.design.batch import Design
from slabagg.numerics.arrays import Floats, State
from slabagg.settings import Settings


class Predictor(Protocol):
    """A function of encoded rows. `offset` is (n,), and is None unless the model was fitted with one.

    Several threads may predict at once.
    """

    kind: ClassVar[str]  # its name in model.json, for good

    def predict(self, design: Design, offset: Floats | None = None) -> Floats:
        """Return the positive class's probability, the hinge score or the response; (n, classes) for many classes."""

    def state(self) -> State: ...

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self: ...


class Classifier(Predictor, Protocol):
    def log_odds(self, design: Design, offset: Floats | None = None) -> Floats:
        """Return the log of the ratio of the two classes' votes, before any floor is put under a probability.

        For many classes, return their scores (n, classes), which sum to zero.
        """
