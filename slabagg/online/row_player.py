"""What plays one row at a time behind the online learners, and its form for a design that is known in advance."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from slabagg.cluster.placement import Placement
from slabagg.design.batch import Batch, Design, SparseRows
from slabagg.design.rows import ArrayRows, Rows, split
from slabagg.errors import InputError
from slabagg.numerics.arrays import Ints, State, keyed, nest, unkeyed, unnest
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.engine.plan import Plan
from slabagg.online.forecaster import Forecaster
from slabagg.online.planning.plans import make_plan
from slabagg.settings import Settings
from slabagg.tables.encoding import Encoding

DESIGN_KEYS = ("n_features", "block", "block_features", "levels", "starts", "features", "values")
CANNOT_GO_ON = "this learner was pickled with experts that this release computes otherwise, and kept no rows to replay"


class UnlabelledRows(ArrayRows):
    def __init__(self, design: Design, sources: Ints) -> None:
        super().__init__(design, np.full(len(design), np.nan))
        self._sources = sources

    @property
    def sources(self) -> Ints:
        return self._sources


class RowPlayer(ABC):
    def __init__(self, encoding: Encoding, design: Design, settings: Settings, placement: Placement) -> None:
        self.encoding = encoding
        self.design = design
        self.settings = settings
        self.placement = placement
        self.forecaster: Forecaster | None = None

    @abstractmethod
    def play(self, x: Any, y: float) -> float:
        """Return the prediction for a row, then learn its label unless that is NaN."""

    @abstractmethod
    def state(self) -> State:
        """Return what has been learned, without the plan, which the design gives again."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Become the player that gave `state`, from a fresh one of the same design."""

    def close(self) -> None:
        if self.forecaster:
            self.forecaster.coordinator.shards.close()

    def _start(self, plan: Plan, rows: Rows) -> None:
        self.forecaster = Forecaster(Coordinator(plan, self.placement.shards(plan.groups)), rows)


class DesignPlayer(RowPlayer):
    """Each row of the design may be learned once, in any order. Under the inductive prior, any row may."""

    forecaster: Forecaster

    def __init__(self, encoding: Encoding, design: Design, settings: Settings, placement: Placement) -> None:
        super().__init__(encoding, design, settings, placement)
        rows = UnlabelledRows(design, encoding.sources)
        self._start(make_plan(rows, settings), rows)
        self._takes_any_row = settings.prior == "inductive"
        self._unused: dict[bytes, deque[int]] = defaultdict(deque)
        for position, key in enumerate(_row_keys(design)):
            self._unused[key].append(position)
        self._positions: list[int] = []  # of the rows learned, in order
        self._labels: list[float] = []

    def play(self, x: Any, y: float) -> float:
        row = self.encoding.transform_one(x)
        if self._takes_any_row:  # its experts never look at the position
            return float(self.forecaster.play(Batch(np.zeros(1, np.int64), row, np.array([y]))).predictions[0])
        unused = self._unused.get(next(_row_keys(row)))
        if unused is None:
            raise InputError(f"the row {x!r} is not in the design: pass endless=True to take any row")
        if not unused:
            raise InputError(f"the row {x!r} has already been learned as often as it occurs in the design")
        issued = self.forecaster.play(Batch(np.array([unused[0]]), row, np.array([y])))
        if not math.isnan(y):
            self._positions.append(unused.popleft())
            self._labels.append(y)
        return float(issued.predictions[0])

    def state(self) -> State:
        history = {"positions": np.array(self._positions, np.int64), "labels": np.array(self._labels, float)}
        return history | nest("forecaster", self.forecaster.state())

    def restore(self, state: State) -> None:
        learned = Batch(state["positions"], self.design.take(state["positions"]), state["labels"])
        self._positions = learned.positions.tolist()
        self._labels = learned.y.tolist()
        for key in _row_keys(learned.design):
            self._unused[key].popleft()
        if self.forecaster.restore(unnest("forecaster", state)):
            return
        if self._takes_any_row:
            raise InputError(CANNOT_GO_ON)
        for block in split(learned):
            self.forecaster.play(block)


def design_state(design: Design) -> State:
    return keyed(DESIGN_KEYS, (design.n_features, design.block, design.block_features, design.levels, *design.sparse))


def design_from_state(state: State) -> Design:
    n_features, block, block_features, levels, *sparse = unkeyed(DESIGN_KEYS, state)
    return Design(n_features, block, block_features, levels, SparseRows(*sparse))


def _row_keys(design: Design) -> Iterator[bytes]:
    """Yield for each row a key that is equal for equal rows of one encoding."""
    starts, features, values = design.sparse
    blocks = design.block + 0.0  # adding zero turns -0.0 into 0.0
    for block, levels, first, stop in zip(blocks, design.levels, starts[:-1], starts[1:], strict=True):
        yield b"".join(part.tobytes() for part in (block, levels, features[first:stop], values[first:stop]))
