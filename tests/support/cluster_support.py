"""Data, runs and comparisons for these tests. As a script, it is a driver that is killed at a chosen round."""

import json
import os
import signal
import sys
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from slabagg.cluster.placement import Placement
from slabagg.online.planning.plans import make_plan
from slabagg.online.to_folder import run_to_folder
from slabagg.places import Place
from slabagg.settings import Settings
from slabagg.storage.schedule import SaveSchedule
from slabagg.tables.loading import open_training
from slabagg.tables.options import Columns, TextOptions

USES_RAY = [pytest.mark.ray, pytest.mark.xdist_group("ray")]
BLOCK_ROWS = 4


def sample(rows, features, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features))
    label = np.where(rng.logistic(size=rows) < X.sum(axis=1), "yes", "no")
    return pa.table({**{f"x{j}": column for j, column in enumerate(X.T)}, "label": label})


def write_files(table, where, files, groups_per_file=1):
    folder, size = Place.of(where), -(-len(table) // files)
    folder.fs.create_dir(folder.path)
    for number in range(files):
        path = (folder / f"{number:02}.parquet").path
        pq.write_table(table.slice(number * size, size), path, size // groups_per_file, filesystem=folder.fs)
    return where


@contextmanager
def saving_every(calls):
    """Checkpoints by count instead of by the clock, so that a test knows which there are."""

    def is_due(schedule):
        schedule.asked = getattr(schedule, "asked", 0) + 1
        return schedule.asked % calls == 0

    with patch.object(SaveSchedule, "is_due", property(is_due)):
        yield


def play(data, out, events=None, workers=0, address=None, resume=False, **settings):
    """`slabagg run` in blocks of four rounds, with a checkpoint at every third. `events` maps rounds to calls."""
    pending = dict(events or {})

    def progress(done):
        for round_ in [round_ for round_ in pending if round_ <= done]:
            pending.pop(round_)()

    def plan_small_blocks(*arguments):
        return replace(make_plan(*arguments), block_rows=BLOCK_ROWS)

    with ExitStack() as stack:
        stack.enter_context(saving_every(3))
        stack.enter_context(patch("slabagg.online.to_folder.make_plan", plan_small_blocks))
        placement = stack.enter_context(closing(Placement(workers, address)))
        regression = settings.get("loss") == "squared"
        dataset = open_training(str(data), Columns("label"), TextOptions(), regression=regression)
        summary = run_to_folder(dataset, Settings(**settings), placement, Place.of(out), progress, resume)
    assert not pending
    return summary


def interrupt():
    raise KeyboardInterrupt


def assert_same_rounds(out, reference):
    assert_same_table(*((Place.of(folder) / "rounds.parquet").read_table() for folder in (out, reference)))


def assert_same_table(table, expected):
    assert table.schema == expected.schema
    for field in expected.schema:
        if field.type == pa.float64():
            np.testing.assert_allclose(table[field.name], expected[field.name], rtol=0, atol=1e-9)
        else:
            assert table[field.name].to_pylist() == expected[field.name].to_pylist()


def killed_driver(round_, **arguments):
    """The command line of a `play` that gets SIGKILL at that round."""
    return [sys.executable, __file__, str(round_), json.dumps(arguments, default=str)]


if __name__ == "__main__":
    play(events={int(sys.argv[1]): lambda: os.kill(os.getpid(), signal.SIGKILL)}, **json.loads(sys.argv[2]))
