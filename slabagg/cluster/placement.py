"""Where the work runs. It never changes the answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

from slabagg.design.passes import Mapper
from slabagg.errors import InputError
from slabagg.experts.group import Group
from slabagg.experts.shard import LocalShards, Shards

if TYPE_CHECKING:
    from slabagg.cluster.pool import ActorPool


@dataclass(frozen=True)
class Placement:
    """With workers, its shards and its mapper share one set of actors, which start when they first have work."""

    workers: int = 0
    address: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.workers, Integral) or self.workers < 0:
            raise InputError(f"workers must be a whole number of at least 0, not {self.workers!r}")
        if self.address and not self.workers:
            raise InputError("an address needs workers: say how many actors to start there")

    def shards(self, groups: Sequence[Group]) -> Shards:
        if not self.workers:
            return LocalShards(groups)
        from slabagg.cluster.remote_shards import DividedShards

        return DividedShards(groups, self._pool)

    def mapper(self) -> Mapper:
        if not self.workers:
            return Mapper()
        from slabagg.cluster.remote_mapper import RemoteMapper

        return RemoteMapper(self._pool)

    def close(self) -> None:
        """Release the actors, as closing the shards does too."""
        if self.workers:
            self._pool.close()

    @cached_property
    def _pool(self) -> "ActorPool":
        from slabagg.cluster.pool import ActorPool

        return ActorPool(int(self.workers), self.address)
