"""The anchored experts, alone and under the default, on rows that crowd toward the boundary. Times are CPU seconds.

Name the parts to run: small, hinge, default, overhead, large, wide, growth, actors. The last four take minutes, and
`actors` needs two free cores.
"""

import resource
import sys
import time
from contextlib import closing
from functools import partial
from unittest.mock import patch

import numpy as np
import psutil
from measuring import heading, labels_for, logistic_sample, row
from scipy.special import log_expit
from scipy.stats import ortho_group

import slabagg
from slabagg.cluster.placement import Placement
from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.anchored.family import ANCHORED, anchored_groups, merge_anchored
from slabagg.losses import loss_class
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.engine.plan import Plan
from slabagg.online.engine.waking import WakingWatch
from slabagg.online.engine.watch import watch_for_group
from slabagg.online.planning.classification import ANCHORED_BLOCK_ROWS as BLOCK_ROWS
from slabagg.online.planning.plans import make_plan
from slabagg.settings import Settings

KINDS = ("decades", "closing", "opening", "thin", "wild")
COLUMNS = ["rows", "T", "d", "seed", "groups", "above the true model", "range", "sd", "Gaussian from", "seconds"]


def sample(kind, n_rows, width, seed):
    """Rows, labels and the true model's loss.

    decades: distances to the boundary span twelve powers of ten. closing: the same, nearest last. opening: nearest
    first. thin: three rows in ten lie within 1e-9 of it. wild: one row in twenty is 1e6 to 1e30 times as long.
    """
    rng = np.random.default_rng(seed)
    X, shrink, norm = rng.normal(size=(n_rows, width)), np.ones(n_rows), 5.0
    if kind in ("decades", "closing", "opening"):
        shrink, norm = 10 ** rng.uniform(-12, 0, n_rows), 1e11
    if kind == "thin":
        shrink, norm = np.where(rng.random(n_rows) < 0.3, 1e-9, 1), 2e9
    X[:, 0] *= shrink
    if kind == "wild":
        X *= np.where(rng.random(n_rows) < 0.05, 10 ** rng.uniform(6, 30, n_rows), 1)[:, None]
    if kind == "closing":
        X = X[np.argsort(-np.abs(X[:, 0]))]
    if kind == "opening":
        X = X[np.argsort(np.abs(X[:, 0]))]
    y = labels_for(norm * X[:, 0], rng).astype(float)
    return X @ ortho_group.rvs(width, random_state=seed), y, -log_expit(y * norm * X[:, 0]).sum()


def play(X, y, hand_over=False, **options):
    """The predictions, their total loss, the family's diagnostics and the CPU seconds of this process."""
    start, settings = time.process_time(), Settings(intercept=False, **options)
    loss = loss_class(settings.loss)(len(y))
    groups = anchored_groups(ArrayRows(X, y), settings, 1.0, partial(watch_for_group, loss), hand_over)
    plan = Plan(settings, "", X.shape[1], loss, None, groups, BLOCK_ROWS, [], {ANCHORED: merge_anchored})
    shards, block = Placement().shards(groups), Batch.of(np.arange(len(y)), X, y)
    coordinator = Coordinator(plan, shards)
    rounds = [coordinator.play(block.cut(first, first + BLOCK_ROWS)) for first in range(0, len(y), BLOCK_ROWS)]
    facts = coordinator.report()[1][ANCHORED]
    shards.close()
    issued = np.concatenate([each.issued for each in rounds])
    return issued, loss.of_predictions(issued, y).sum(), facts, time.process_time() - start


def measure(kind, n_rows, width, seed=0, **options):
    X, y, truth = sample(kind, n_rows, width, seed)
    _, loss, facts, seconds = play(X, y, seed=seed, **options)
    figures = (f"{value:.0f}" for value in (loss - truth, facts["log_evidence_spread"], facts["log_evidence_sd"]))
    row(kind, f"{n_rows:,}", width, seed, facts["groups"], *figures, facts["handed_over_at"] or "", f"{seconds:.1f}")


def small():
    heading("Ten dimensions", COLUMNS)
    for kind in KINDS:
        for seed in range(3):
            measure(kind, 3000, 10, seed)


def hinge():
    heading("Separable rows at a margin of 1e-8, T = 5,000, d = 5", ["seed", "mistakes", "hinge loss", "seconds"])
    for seed in range(3):
        rng = np.random.default_rng(seed)
        y = rng.choice([-1.0, 1.0], 5000)
        X = np.column_stack([y * 1e-8 ** rng.random(len(y)), rng.normal(size=(len(y), 4))])
        issued, loss, _, seconds = play(X @ ortho_group.rvs(5, random_state=seed), y, loss="hinge", seed=seed)
        row(seed, np.sum(y * issued <= 0), f"{loss:.0f}", f"{seconds:.1f}")


def wide():
    heading("Fifty dimensions", COLUMNS)
    measure("decades", 10_000, 50)


def growth():
    heading("Growth with d, for two groups", COLUMNS)
    for width in (10, 25, 50, 100):
        measure("decades", 10_000, width, particles=128)


def measure_default(title, cases):
    columns = ["rows", "T", "d", "seed", "woken after", "regret then", "above the true model", "bound", "seconds"]
    heading(title, columns)
    for kind, n_rows, width, seed in cases:
        X, y, truth = sample(kind, n_rows, width, seed)
        start = time.process_time()
        summary = slabagg.run(X, y, intercept=False).summary
        seconds = time.process_time() - start
        facts = summary["diagnostics"]["families"][ANCHORED]
        waking = (facts["woken_at"], f"{facts['regret_at_last_check']:.0f}") if facts["woken_at"] else ("never", "")
        excess = f"{summary['total_loss'] - truth:.0f}"
        row(kind, f"{n_rows:,}", width, seed, *waking, excess, f"{summary['regret_bound']:,.0f}", f"{seconds:.1f}")


def default():
    measure_default("With no flags", [(kind, 3000, 10, seed) for kind in KINDS for seed in range(3)])


def large():
    measure_default("With no flags, on many rows", [("decades", 200_000, 20, 0)])


def overhead():
    """The time inside the watch, as a share of the same run's."""
    heading("The watch on ordinary rows", ["T", "d", "checks", "rows read / T", "run", "watch", "share"])
    observe, spent = WakingWatch.observe, []

    def timed_observe(*arguments):
        start = time.process_time()
        alarm = observe(*arguments)
        spent.append(time.process_time() - start)
        return alarm

    slabagg.run(*logistic_sample(6000, 9)[:2])  # compiles
    for n_rows, width in ((200_000, 20), (1_000_000, 20), (50_000, 100), (300_000, 200)):
        X, y, _ = logistic_sample(n_rows, width)
        spent.clear()
        start = time.process_time()
        with patch.object(WakingWatch, "observe", timed_observe):
            facts = slabagg.run(X, y).summary["diagnostics"]["families"][ANCHORED]
        seconds = time.process_time() - start
        figures = (facts["rows_read_by_checks"] / n_rows, seconds, sum(spent), sum(spent) / seconds)
        row(f"{n_rows:,}", width, facts["regret_checks"], *(f"{figure:.2f}" for figure in figures))


def actors(n_rows=10_000, width=50):
    """All that `--method mcmc` plays. The clock starts once the actors hold their groups."""
    columns = ["actors", "above the true model", "range", "MB, driver and actors", "seconds", "speed-up"]
    heading(f"decades, T = {n_rows:,}, d = {width}, by the wall clock", columns)
    (X, y, truth), times = sample("decades", n_rows, width, 0), []
    block = Batch.of(0, X, y)
    slabagg.run(X[:1100, :30], y[:1100], method="mcmc", particles=64, intercept=False)  # compiles
    for workers in (1, 2):
        plan = make_plan(ArrayRows(X, y), Settings(method="mcmc", intercept=False))
        with closing(Placement(workers).shards(plan.groups)) as shards:
            coordinator = Coordinator(plan, shards)
            coordinator.play(Batch.of(0, X[:1], np.full(1, np.nan)))
            start, firsts = time.perf_counter(), range(0, n_rows, plan.block_rows)
            loss = sum(coordinator.play(block.cut(first, first + plan.block_rows)).loss.sum() for first in firsts)
            times.append(time.perf_counter() - start)
            spread, driver = coordinator.report()[1][ANCHORED]["log_evidence_spread"], psutil.Process()
            working = [
                each for each in driver.children(True) if each.name().startswith("ray::") and "IDLE" not in each.name()
            ]
            megabytes = sum(each.memory_full_info().pss for each in (driver, *working)) >> 20
        row(
            workers,
            f"{loss - truth:.6f}",
            f"{spread:.0f}",
            megabytes,
            f"{times[-1]:.1f}",
            f"{times[0] / times[-1]:.2f}",
        )


if __name__ == "__main__":
    play(*sample("thin", 3000, 3, 0)[:2], hand_over=True, particles=16)  # compiles
    for part in (small, hinge, default, overhead, large, wide, growth, actors):
        if part.__name__ in (sys.argv[1:] or ["small", "hinge"]):
            part()
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
