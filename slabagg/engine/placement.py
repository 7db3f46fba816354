"""Where the work runs. It never changes the answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from slabagg.engine.shard import LocalShards, Shards
from slabagg.errors import InputError
from slabagg.experts.group import Group
from slabagg.numerics.rows import Mapper


@dataclass(frozen=True)
class Placement:
    workers: int = 0
    address: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.workers, Integral) or self.workers < 0:
            raise InputError(f"workers must be a whole number of at least 0, not {self.workers!r}")
        if self.address and not self.workers:
            raise InputError("an address needs workers: say how many actors to start there")

    def shards(self, groups: Sequence[Group]) -> Shards:
        return LocalShards(groups)

    def mapper(self) -> Mapper:
        return Mapper()
