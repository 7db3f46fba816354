"""What a group asks of the watch on its regret, which the plan gives it. online/engine/watch.py is that watch."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Floats, State

BEHIND_SHARE = 0.25  # of the level: a θ that loses this much more than the best one has missed the boundary


class BestFit(NamedTuple):
    """The θ with the least logistic loss on the past."""

    slopes: Floats  # (features,), rounded to doubles
    loss: float  # before that rounding


class RegretWatch(Protocol):
    labels: int
    loss: float
    planned_check: int  # a label count at which a check is due in any case

    @property
    def headroom(self) -> float:
        """Return a number that is negative if the last check found the regret too high for any approximation."""

    def level(self, labels: int) -> Floats:
        """Return the regret that is tolerated after so many labels."""

    def losses(self, log_votes: Floats, y: Floats) -> Floats:
        """Return a group's losses, from its votes (n, 2)."""

    def follow(self, X: Floats, y: Floats, losses: Floats) -> int | None:
        """Take in labelled rows and their losses. If a check falls due, stop there and return how many came in."""

    def check(self, past: Rows, guess: Floats) -> BestFit:
        """Find the best θ on the rows taken in, from a guess at its coefficients, intercept first."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


WatchMaker = Callable[[int], RegretWatch]  # from the design's rank
