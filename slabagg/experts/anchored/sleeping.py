"""Anchored experts that hold their share of the prior and cost nothing, until the watch on the regret wakes them.

Their modules are imported only then, since most runs never need that compiled code.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.experts.anchored.family import ANCHORED, GroupSetup, group_setups
from slabagg.experts.anchored.watching import WatchMaker
from slabagg.experts.group import Diagnostics, Expert, Group
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.settings import Settings

if TYPE_CHECKING:
    from slabagg.experts.anchored.design import AnchorDesign
    from slabagg.experts.anchored.group import Anchored

WOKEN_GROUPS = 4
WOKEN_CELLS = 2**27  # of labelled rows, which each group keeps


class Waking(NamedTuple):
    design: "AnchorDesign"
    labels: int  # how many there have been; the group is played those next


class SleepingAnchored(Group):
    """Once woken, it is the `Anchored` group of its setup."""

    family = ANCHORED
    starts_asleep = True

    def __init__(self, setup: GroupSetup) -> None:
        self.setup = setup
        self.key = setup.key
        self.n_experts = setup.n_particles
        self.log_weight = math.log(setup.mass)
        self.woken: Anchored | None = None

    @property
    def is_asleep(self) -> bool:
        return self.woken is None

    def wake(self, waking: Waking) -> None:
        """Start the group, with a check at the end of the past: that is where the run needs it to be right."""
        from slabagg.experts.anchored.group import Anchored

        self.woken = Anchored(waking.design, self.setup)
        assert self.woken.watch
        self.woken.watch.planned_check = waking.labels

    def play(self, block: Batch) -> Floats:
        assert self.woken, "a shard passes over a group that is asleep"
        votes = self.woken.play(block)
        self.log_weight = self.woken.log_weight
        return votes

    def experts(self) -> list[Expert]:
        return self.woken.experts() if self.woken else []

    def diagnostics(self) -> Diagnostics:
        return self.woken.diagnostics() if self.woken else {}

    def state(self) -> State:
        """Return the state with the candidates, since an actor that restores it cannot read the rows."""
        if not self.woken:
            return {}
        return self.woken.state() | nest("design", self.woken.design.state())

    def restore(self, state: State) -> None:
        self.woken = None
        self.log_weight = math.log(self.setup.mass)
        if state:
            from slabagg.experts.anchored.design import AnchorDesign
            from slabagg.experts.anchored.group import Anchored

            self.woken = Anchored(AnchorDesign.from_state(unnest("design", state)), self.setup)
            self.woken.restore(state)
            self.log_weight = self.woken.log_weight


def sleeping_groups(
    rows: Rows, rank: int, settings: Settings, mass: float, new_watch: WatchMaker, hands_over: bool
) -> list[Group]:
    count = min(max(WOKEN_CELLS // (rows.n_rows * rank), 1), WOKEN_GROUPS)
    return [SleepingAnchored(setup) for setup in group_setups(settings, count, mass, new_watch, hands_over)]
