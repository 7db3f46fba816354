"""How far a fit is. The number of its passes over the rows is not known in advance."""

from collections.abc import Callable, Iterator

from slabagg.design.passes import Mapper, Result, same_mapper


class CountingMapper(Mapper):
    """Tells `progress` the pass's number, how many of its parts are done, and how many it has."""

    def __init__(self, mapper: Mapper, progress: Callable[[int, int, int], None]) -> None:
        self._mapper = mapper
        self._progress = progress
        self._passes = 0

    def __reduce__(self) -> tuple[Callable[[Mapper], Mapper], tuple[Mapper]]:
        """Pickle as the plain mapper: rows take theirs along to a worker, where nothing is counted."""
        return same_mapper, (self._mapper,)

    def map(self, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        self._passes += 1
        self._progress(self._passes, 0, count)
        return self._counted(self._passes, self._mapper.map(work, count), count)

    def _counted(self, number: int, results: Iterator[Result], count: int) -> Iterator[Result]:
        for done, result in enumerate(results, 1):
            self._progress(number, done, count)
            yield result
