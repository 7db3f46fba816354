"""The experts, the loss and the theorem of one run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from slabagg.experts.group import Diagnostics, Group
from slabagg.losses.interface import Loss
from slabagg.online.certificate.comparator import Theorem
from slabagg.settings import Settings

if TYPE_CHECKING:
    from slabagg.online.engine.waking import WakingWatch


SLOW_BLOCK_ROWS = 64  # for experts that sample
FAST_BLOCK_ROWS = 65536


@dataclass
class Plan:
    """The experts for one design."""

    settings: Settings  # with every `auto` resolved
    reason: str  # why, in a sentence
    dimension: int
    loss: Loss
    theorem: Theorem  # that the run's certificate is about
    groups: list[Group]
    block_rows: int  # rounds in a message: enough to hide a round trip, few enough to show progress
    notices: list[str] = field(default_factory=list)
    # For each family, how its groups' diagnostics become one entry; by default it is the first group's.
    # In an entry, "warnings" (sentences) are shown to the user, and a "headline" is text for the terminal.
    merge_diagnostics: dict[str, Callable[[list[Diagnostics]], Diagnostics]] = field(default_factory=dict)
    watch: "WakingWatch | None" = None  # if some groups start asleep

    @property
    def families(self) -> list[str]:
        return list(dict.fromkeys(group.family for group in self.groups))

    @property
    def keys(self) -> list[str]:
        """Return the groups' keys, in order. Two groups with one key would overwrite each other's state."""
        keys = [group.key for group in self.groups]
        if len(set(keys)) < len(keys):
            raise ValueError(f"the groups of a plan need distinct keys, and have {keys}")
        return keys
