"""The best fixed parameter in hindsight, as an interval that holds its loss."""

from collections.abc import Callable
from typing import NamedTuple

from slabagg.numerics.arrays import Floats
from slabagg.numerics.rows import Chunk


class Comparator(NamedTuple):
    lower: float  # never above the infimum, so regret is never understated
    upper: float  # the loss of a θ that was found
    row_losses: Callable[[Chunk], Floats]  # that θ's loss on each row; 0 where there is no label
