"""What was asked of a table's columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from slabagg.tables.schema.columns import Column
from slabagg.tables.schema.labels import Labels


@dataclass(frozen=True)
class Roles:
    """The names are the source's own."""

    label: str | None
    candidates: list[str]  # for features
    demanded: frozenset[str] = frozenset()  # these are never left out
    categorical: frozenset[str] = frozenset()
    weight: str | None = None
    offset: str | None = None
    trials: str | None = None
    regression: bool = False
    positive: Any = None
    many_classes: bool = False  # three or more may be told apart
    may_shift: bool = False  # the learner's answer does not depend on where a column's zero is
    # What an earlier run has fixed.
    known: Mapping[str, Column] = field(default_factory=dict)
    known_labels: Labels | None = None

    @property
    def class_label(self) -> str | None:
        """The label, if it names classes."""
        return None if self.regression or self.trials else self.label

    @property
    def number_roles(self) -> dict[str, str]:
        """By role, the columns that must hold numbers and are no features."""
        label = None if self.class_label else self.label
        names = {"label": label, "weight": self.weight, "offset": self.offset, "number of trials": self.trials}
        return {role: name for role, name in names.items() if name}
