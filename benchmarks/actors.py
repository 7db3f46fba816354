"""Two actors against one on an `enumerate` job, and the constants of the cost model in docs/reference/clusters.md.

python .ci/offline.py --if-possible .venv/bin/python benchmarks/actors.py [--rows N] [--features D]
"""

import argparse
import pickle
import time
from collections.abc import Callable
from contextlib import closing

import numpy as np

from slabagg.cluster.placement import Placement
from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.group import Expert, Group
from slabagg.experts.shard import Answer, LocalShards, Shard, Shards
from slabagg.numerics.arrays import Floats, State
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.settings import Settings

SETTINGS = Settings(method="enumerate", prior="paper")
BLOCK_FEATURES, REPEATS, WARM_UP_ROWS = 20, 100, 16


class Idle(Group):
    """Does no work, so that a block's time is all messages."""

    family, n_experts, log_weight = "idle", 1, 0.0

    def play(self, block: Batch) -> Floats:
        return np.zeros((len(block.y), 2))

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """It has no state."""

    def experts(self) -> list[Expert]:
        return []


class TimedShards(LocalShards):
    """Each group as a shard of its own, in this process, with its seconds on every block."""

    def __init__(self, groups: list[Group]) -> None:
        super().__init__(groups)
        self._singles = [Shard({number: group}) for number, group in enumerate(groups)]
        self.seconds: list[Floats] = []

    def play(self, block: Batch, review: float | None) -> list[Answer]:
        answers, clock = [], [time.perf_counter()]
        for shard in self._singles:
            answers.append(shard.play(block, review))
            clock.append(time.perf_counter())
        self.seconds.append(np.diff(clock))
        return answers


def message_cost(workers: int, rows: int, shards: Shards) -> float:
    block = Batch.of(np.arange(rows), np.ones((rows, BLOCK_FEATURES)), np.ones(rows))
    answer, times = shards.play(block, None)[0], []
    for _ in range(REPEATS):
        began = time.perf_counter()
        shards.play(block, None)
        times.append(time.perf_counter() - began)
    sizes = f"{len(pickle.dumps(block)):,} bytes out and {len(pickle.dumps(answer)):,} back for each"
    print(f"  {workers} actors, {rows:,} rows: {np.median(times) * 1e3:.2f} ms; {sizes}")
    return float(np.median(times))


def seconds_per_actor() -> float:
    """What one more actor adds to a short block."""
    print(f"A block with {BLOCK_FEATURES} features and no work")
    short = {}
    for workers in (1, 2, 4):
        with closing(Placement(workers).shards([Idle() for _ in range(workers)])) as shards:
            short[workers], *_ = [message_cost(workers, rows, shards) for rows in (1, 256, 16_384)]
    return (short[4] - short[1]) / 3


def play(design: ArrayRows, make_shards: Callable[[list[Group]], Shards]) -> tuple[float, Shards]:
    """The seconds of all rounds, after a short run has started the actors and loaded the compiled code."""
    for rows in ArrayRows(design.X[:WARM_UP_ROWS], design.y[:WARM_UP_ROWS]), design:
        plan = make_plan(rows, SETTINGS)
        coordinator = Coordinator(plan, make_shards(plan.groups))
        whole, began = Batch.of(np.arange(rows.n_rows), rows.X, rows.y), time.perf_counter()
        for start in range(0, rows.n_rows, plan.block_rows):
            coordinator.play(whole.cut(start, start + plan.block_rows))
    with closing(coordinator.shards):
        return time.perf_counter() - began, coordinator.shards


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=300)
    parser.add_argument("--features", type=int, default=1)
    flags, rng = parser.parse_args(), np.random.default_rng(0)
    X = rng.normal(size=(flags.rows, flags.features))
    design = ArrayRows(X, np.sign(2 * X[:, 0] - rng.logistic(size=flags.rows)))

    per_actor = seconds_per_actor()
    work = np.array(play(design, TimedShards)[1].seconds)  # (blocks, groups)
    print(f"enumerate on {flags.rows} rows: {work.shape[1]} groups, {len(work)} blocks, {work.sum():.1f} s of work")
    measured = {workers: play(design, Placement(workers).shards)[0] for workers in (1, 2)}
    for workers in (1, 2, 8, 32, 100, 800):
        used = min(workers, work.shape[1])
        slowest = np.max([work[:, slot::used].sum(axis=1) for slot in range(used)], axis=0)
        predicted = slowest.sum() + len(work) * used * per_actor
        seen = f", measured {measured[workers]:.1f} s" if workers in measured else ""
        print(f"  {workers} actors: predicted {predicted:.1f} s{seen}")
    print(f"Two actors are {measured[1] / measured[2]:.2f} times as fast as one, start-up aside")


if __name__ == "__main__":
    main()
