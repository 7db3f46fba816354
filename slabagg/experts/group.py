"""The contract between a family of experts and the engine."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from slabagg.design.batch import Batch
from slabagg.experts.samplers.stateful import Stateful
from slabagg.numerics.arrays import Floats

Diagnostics = dict[str, Any]

MOST_GROUPS = 64  # in a family, and so the most workers that it can use
GROUP_PARTICLES = 64  # in a group that resamples: fewer mix too little between labels
FIRST_REVIEW = 32  # labels, before which no expert is judged
RETIRING_DEFICIT = 100.0  # nats behind the mixture
AMPLE_LABELS_A_FEATURE = 200  # past this a prior matters little, so a Gaussian posterior that trails stays behind


class Expert(NamedTuple):
    """One row of experts.parquet. The lists of rows are given only for a group's leading experts."""

    description: str
    log_weight: float  # of prior × weight
    n_certain_negative: int = 0
    n_certain_positive: int = 0
    certain_negative: list[int] | None = None
    certain_positive: list[int] | None = None
    anchors: list[int] | None = None  # of an anchored expert


class Group(Stateful, ABC):
    """Experts that stay together on one shard, with a random stream of their own.

    How a family is cut into groups never depends on the number of workers. A fresh group is light and can be
    pickled, since that is how it reaches an actor. Its state holds all that `play` and `review` change.
    """

    key: str  # names its state in a checkpoint: unique in a plan, without a slash, and never changed
    family: str  # shown to the user
    n_experts: int  # at the start
    log_weight: float  # the log of prior × weight, summed over the experts; at -inf the group plays no more
    is_cheap = False  # then a round costs less than sending its row to an actor, so the group stays with the driver
    starts_asleep = False  # then it neither votes nor learns until `wake`, after which it is played the past

    @property
    def is_asleep(self) -> bool:
        return False

    def wake(self, waking: Any) -> None:  # noqa: B027
        """Wake a group that starts asleep, with what the plan's watch has prepared for it."""

    @abstractmethod
    def play(self, block: Batch) -> Floats:
        """Predict each round and then learn its label.

        Returns (n, 2): the log of prior × weight × prediction, summed over the experts, for the lower and the upper
        outcome. A row of it depends on no label of that round or a later one, to the last bit, and on how rounds are
        cut into blocks only through rounding.
        """

    def review(self, total_log_weight: float) -> None:  # noqa: B027
        """Take note of the mixture's log-weight, at fixed label counts. A group far below it may retire."""

    @abstractmethod
    def experts(self) -> list[Expert]:
        """Return the experts whose weight is not zero."""

    def diagnostics(self) -> dict[str, Any]:
        """Return JSON-ready facts, which the plan merges over the family's groups."""
        return {}
