"""A slab-expert in words and lists, from the side that it takes on each row: -1, +1, or 0 inside its slab."""

import numpy as np

from slabagg.experts.group import Expert
from slabagg.numerics.arrays import Floats

LISTED_EXPERTS = 16  # of each group, the heaviest have their certain rows listed


def slab_expert(description: str, log_weight: float, sides: np.ndarray, listed: bool) -> Expert:
    negative = np.flatnonzero(sides < 0)
    positive = np.flatnonzero(sides > 0)
    lists = (negative.tolist(), positive.tolist()) if listed else (None, None)
    return Expert(description, float(log_weight), len(negative), len(positive), *lists)


def describe_sides(sides: np.ndarray, X: Floats) -> str:
    """Count the rows on each side, and with one feature give the range of its values there."""
    parts = []
    for side, name in ((-1, "certainly negative"), (0, "in the slab"), (1, "certainly positive")):
        values = X[sides == side, :1]
        if len(values):
            where = f" from {values.min():g} to {values.max():g}" if X.shape[1] == 1 else ""
            parts.append(f"{len(values):,} {'row' if len(values) == 1 else 'rows'}{where} {name}")
    return "; ".join(parts)
