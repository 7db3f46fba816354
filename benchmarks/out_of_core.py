"""`fit`, `predict` and `run` on a folder of Parquet files: memory, workers, checkpoints, and the coefficients.

    python .ci/offline.py --if-possible .venv/bin/python benchmarks/out_of_core.py [--rows 50000000] [--only PART]

The data is made in the temporary folder, and removed at the end. Memory is read from Linux's /proc.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from slabagg.cluster.placement import Placement
from slabagg.design.batch import Batch
from slabagg.design.passes import Mapper
from slabagg.fitting.fit import fit_model
from slabagg.settings import Settings
from slabagg.tables.loading import from_arrays, open_training
from slabagg.tables.options import Columns, TextOptions

FEATURES = 20
FILE_ROWS, GROUP_ROWS = 1_000_000, 250_000
DISK_BYTES_PER_ROW = 8 * FEATURES + 120  # the data, and a run's rounds both as checkpoint and as result


def sample(rows: int, seed: int) -> pa.Table:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(FEATURES, rows))
    label = rng.logistic(size=rows) < 0.3 + np.linspace(-1, 1, FEATURES) @ X
    return pa.table({**{f"x{j}": column for j, column in enumerate(X)}, "label": label})


def write_file(folder: Path, number: int, table: pa.Table) -> None:
    folder.mkdir(exist_ok=True)
    pq.write_table(table, folder / f"{number:05}.parquet", GROUP_ROWS, use_dictionary=False)


def measure(*words: object) -> tuple[float, float]:
    """A command's seconds, and the peak resident gigabytes of its largest process, Ray's included."""
    began, peak = time.perf_counter(), 0
    command = psutil.Popen([sys.executable, "-m", "slabagg", *map(str, words), "--overwrite", "--quiet"])
    while command.poll() is None:
        with suppress(psutil.NoSuchProcess):
            for process in [command, *command.children(recursive=True)]:
                with suppress(OSError, IndexError):
                    peak = max(peak, int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]))
        with suppress(psutil.TimeoutExpired):
            command.wait(0.25)
    if command.returncode:
        raise subprocess.CalledProcessError(command.returncode, words)
    return time.perf_counter() - began, peak * 1024 / 1e9


def compare_coefficients(scratch: Path, rows: int) -> None:
    rows = min(rows, 2_000_000)
    table = sample(rows, seed=0)
    dataset = from_arrays(table.drop_columns("label"), table["label"], regression=False)
    expected = fit_model(dataset, Settings()).details["coefficients"]
    for name, arranged in ("as drawn", table), ("sorted by label", table.sort_by("label")):
        for number in range(4):
            write_file(scratch / name, number, arranged.slice(number * -(-rows // 4), -(-rows // 4)))
        measure("fit", scratch / name, "--label", "label", "--out", scratch / "model", "--workers", 2)
        estimate = pq.read_table(scratch / "model/coefficients.parquet")["estimate"].to_numpy()
        gap = np.abs(estimate - expected["estimate"].to_numpy())
        in_sds = (gap / expected["sd"].to_numpy()).max()
        print(f"{rows:,} rows {name}: coefficients within {gap.max():.1e} ({in_sds:.1e} sd) of the in-memory fit")
        shutil.rmtree(scratch / name)


def checkpoint_cost(summary_file: Path) -> str:
    summary = json.loads(summary_file.read_text())
    saves = summary["diagnostics"].get("checkpoints", {"count": 0, "seconds": 0})
    return f"{saves['count']} checkpoints took {saves['seconds'] / summary['seconds']:.1%}"


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def gradient(chunk: Batch) -> np.ndarray:
    """The work of a typical pass: a product each way."""
    return chunk.design.rmatvec(chunk.y / (1 + np.exp(chunk.y * chunk.design.matvec(np.full(FEATURES, 0.1)))))


def write_large(folder: Path, rows: int) -> Path:
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        write_file(folder, number, sample(min(FILE_ROWS, rows - start), seed=number))
    return folder


def time_passes(scratch: Path, rows: int) -> None:
    """The constants of the cost model in docs/reference/clusters.md, as CPU times."""
    opened = partial(open_training, columns=Columns("label"), text=TextOptions(), regression=False)
    rows = min(rows, 4 * FILE_ROWS)
    data = str(write_large(scratch / "passes", rows))
    with closing(Placement(2)) as placement:
        remote = opened(data, mapper=placement.mapper())
        remote.fold(gradient, np.add)
        driver = min(cpu_seconds(partial(remote.fold, gradient, np.add)) for _ in range(5))
    print(f"the driver: {1e3 * driver / remote.n_parts:.1f} ms a part")
    streamed = replace(remote, keeping=None)
    streamed.mapper = streamed.source.mapper = Mapper()
    for name, dataset in ("read", streamed), ("kept", streamed.holding()):
        seconds = min(cpu_seconds(partial(dataset.fold, gradient, np.add)) for _ in range(2))
        print(f"a pass over rows that are {name}: {1e9 * seconds / rows / (FEATURES + 1):.1f} ns a cell")
    shutil.rmtree(data)
    for groups in (2, 1000):
        pq.write_table(sample(200_000, 0), scratch / "groups.parquet", 200_000 // groups)
        seconds = cpu_seconds(partial(opened, str(scratch / "groups.parquet")))
        print(f"opening 200,000 rows in {groups:,} row groups: {seconds:.2f} s")


def time_commands(scratch: Path, rows: int) -> None:
    print(f"{rows:,} rows by {FEATURES} columns; memory is the peak of the largest process")
    write_large(scratch / "large", rows)
    for number in range(2):
        write_file(scratch / "tiny", number, sample(GROUP_ROWS // 2, seed=number))
    model = scratch / "model"
    commands = {
        "fit": lambda data: ("fit", scratch / data, "--label", "label", "--out", model),
        "predict": lambda data: ("predict", model, scratch / data, "--out", scratch / "p.parquet"),
        "predict to parts": lambda data: ("predict", model, scratch / data, "--out", f"{scratch}/parts/"),
    }
    for name, words in commands.items():
        in_process, net = measure(*words("tiny"))[0], {}
        for workers in (0, 1, 2):
            start_up = measure(*words("tiny"), "--workers", workers)[0] - in_process if workers else 0.0
            seconds, gigabytes = measure(*words("large"), "--workers", workers)
            net[workers] = seconds - start_up
            saves = f", {checkpoint_cost(model / 'model.json')}" if name == "fit" else ""
            print(
                f"{name}, {workers} workers: {seconds:.1f} s ({start_up:.1f} to start Ray), {gigabytes:.2f} GB{saves}"
            )
        print(f"{name}: two workers are {net[1] / net[2]:.2f} times as fast as one, start-up aside")
    (scratch / "p.parquet").unlink()
    shutil.rmtree(scratch / "parts")


def time_run(scratch: Path, rows: int) -> None:
    """Time a default run, with no workers and with two. Their start-up is what they add to a run on few rows."""
    print(f"{rows:,} rows by {FEATURES} columns; memory is the peak of the largest process")
    if not (scratch / "large").exists():
        write_large(scratch / "large", rows)
    for number in range(2):
        write_file(scratch / "tiny", number, sample(GROUP_ROWS // 2, seed=number))

    def run(data: str, workers: int) -> tuple[float, float]:
        return measure("run", scratch / data, "--label", "label", "--out", scratch / "out", "--workers", workers)

    run("tiny", 0)  # compiles
    for workers in (0, 2):
        start_up = run("tiny", workers)[0] - run("tiny", 0)[0] if workers else 0.0
        seconds, gigabytes = run("large", workers)
        saves = checkpoint_cost(scratch / "out/summary.json")
        print(f"run, {workers} workers: {seconds:.1f} s ({start_up:.1f} to start Ray), {gigabytes:.2f} GB, {saves}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=50_000_000)
    parts = {"coefficients": compare_coefficients, "passes": time_passes, "commands": time_commands, "run": time_run}
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    rows = arguments.rows
    with tempfile.TemporaryDirectory() as scratch:
        needed, free = rows * DISK_BYTES_PER_ROW, shutil.disk_usage(scratch).free
        if needed > free:
            sys.exit(f"{rows:,} rows need {needed / 1e9:.0f} GB in {scratch}, which has {free / 1e9:.0f}: lower --rows")
        for name in [arguments.only] if arguments.only else parts:
            parts[name](Path(scratch), rows)


if __name__ == "__main__":
    main()
