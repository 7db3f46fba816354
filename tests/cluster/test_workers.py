"""Workers give the in-process answer, report errors as one line, and leave Ray as they found it."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import closing
from functools import partial
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cluster_support import USES_RAY, assert_same_rounds, assert_same_table, sample, write_files
from commands import run_command

from slabagg import ClusterError, InputError, OnlineClassifier, run
from slabagg.cluster.placement import Placement
from slabagg.cluster.remote_mapper import RemoteMapper
from slabagg.fitting.checkpointing import CheckpointingMapper
from slabagg.places import Place
from slabagg.storage.checkpoint import Checkpoint
from slabagg.storage.ownership import json_object
from slabagg.storage.schedule import SaveSchedule
from slabagg.tables.loading import open_training
from slabagg.tables.options import Columns, TextOptions

pytestmark = USES_RAY


def test_a_pass_keeps_its_order_through_a_lost_worker_and_an_error(cluster, tmp_path):
    def work(part):
        (tmp_path / str(part)).touch()
        if part == 30:
            raise InputError("part 30 is bad")
        return part, os.getpid()

    with closing(Placement(2, cluster.address)) as placement:
        results = placement.mapper().map(work, 100)
        early = [next(results) for _ in range(5)]
        cluster.kill_worker()
        later = [next(results) for _ in range(25)]
        with pytest.raises(InputError) as caught:
            next(results)
    assert str(caught.value) == "part 30 is bad"
    assert [part for part, _ in early + later] == list(range(30))
    assert os.getpid() not in {pid for _, pid in early + later}
    assert max(int(path.name) for path in tmp_path.iterdir()) < 40


def test_fit_and_predict_on_s3_with_workers_equal_those_in_process(cluster, s3, tmp_path):
    table = sample(6000, 3).sort_by("label")
    here, there = write_files(table, tmp_path / "data", 3), write_files(table, s3("data"), 3)
    workers = "--workers", 2, "--address", cluster.address
    assert run_command("fit", here, "--label", "label", "--out", tmp_path / "model") == 0
    assert run_command("predict", tmp_path / "model", here, "--out", tmp_path / "p.parquet") == 0
    assert run_command("fit", there, "--label", "label", "--out", s3("model"), *workers) == 0
    assert run_command("predict", s3("model"), there, "--out", s3("p.parquet"), *workers) == 0
    assert_same_table(pq.read_table(s3("p.parquet")), pq.read_table(tmp_path / "p.parquet"))
    assert run_command("predict", s3("model"), there, "--out", s3("parts/"), *workers) == 0
    assert_same_table(pq.read_table(s3("parts")), pq.read_table(tmp_path / "p.parquet"))
    assert run_command("evaluate", tmp_path / "model", here, "--out", tmp_path / "s.json") == 0
    assert run_command("evaluate", tmp_path / "model", there, "--out", s3("s.json"), *workers) == 0
    assert json_object(Place.of(s3("s.json"))) == json.loads((tmp_path / "s.json").read_text())


@pytest.mark.parametrize(
    "flags", ["--label label --offset o --ignore grade", "--label grade --curves --ignore o,label"]
)
@pytest.mark.slow
def test_weights_offsets_classes_and_curves_are_the_same_on_workers(cluster, tmp_path, flags):
    table, rng = sample(8000, 2), np.random.default_rng(0)
    grade = np.digitize(table["x0"].to_numpy() + rng.logistic(size=8000), [-1, 1])
    for name, column in ("w", rng.exponential(size=8000)), ("o", rng.normal(size=8000)), ("grade", grade):
        table = table.append_column(name, pa.array(column))
    words = "fit", write_files(table, tmp_path / "data", 3), "--weight", "w", *flags.split(), "--out"
    assert run_command(*words, tmp_path / "here") == 0
    assert run_command(*words, tmp_path / "there", "--workers", 2, "--address", cluster.address) == 0
    assert_same_table(*(pq.read_table(tmp_path / where / "coefficients.parquet") for where in ("here", "there")))


def test_workers_keep_their_rows_and_a_lost_ones_are_read_again(cluster, tmp_path):
    data = write_files(sample(4000, 3), tmp_path / "data", 4, groups_per_file=25)
    opened = partial(open_training, str(data), Columns("label"), TextOptions(), regression=False)

    def sums(rows):
        return rows.fold(lambda chunk: chunk.design.rmatvec(chunk.y), np.add).tolist()

    expected = sums(opened())
    with closing(Placement(2, cluster.address)) as placement:
        dataset = opened(mapper=placement.mapper())
        checkpoint = Checkpoint(Place.of(tmp_path / "model"), dict)
        dataset.mapper = CheckpointingMapper(dataset.mapper, checkpoint, SaveSchedule(1000, 0.5))
        assert dataset.n_parts == 32 and sums(dataset) == expected
        cluster.kill_worker()
        assert sums(dataset) == expected
        shutil.rmtree(data)
        assert sums(dataset) == sums(dataset) == expected


def test_a_default_run_sends_no_row_to_an_actor_while_its_passes_run_there(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("slabagg.cluster.remote_shards.RemoteShards._call_all", None)
    words = "run", write_files(sample(9000, 9), tmp_path / "data", 3), "--label", "label", "--out"
    assert run_command(*words, tmp_path / "here") == 0
    with patch.object(RemoteMapper, "_receive_one", autospec=True, side_effect=RemoteMapper._receive_one) as received:
        assert run_command(*words, tmp_path / "there", "--workers", 2, "--address", cluster.address) == 0
    assert received.call_count > 0
    assert_same_rounds(tmp_path / "there", tmp_path / "here")
    here, there = (json.loads((tmp_path / where / "summary.json").read_text()) for where in ("here", "there"))
    assert there["certified"] and there["comparator_loss"] == here["comparator_loss"]


def test_more_workers_than_cpus_is_an_error(cluster):
    with pytest.raises(ClusterError, match="3 workers need 3 CPUs, and the cluster has 2"):
        run(np.arange(8.0)[:, None], [0, 1] * 4, workers=3, address=cluster.address)


def test_a_learner_uses_the_callers_ray_and_leaves_it_running(cluster):
    import ray

    design, options = np.arange(12.0)[:, None], {"method": "full", "prior": "paper", "sampler": "particles"}
    ray.init(cluster.address)
    try:
        # One group, so the second worker has nothing to hold.
        with OnlineClassifier(design, workers=2, **options) as there, OnlineClassifier(design, **options) as here:
            for x in design:
                assert there.predict_proba_one(x)[True] == pytest.approx(here.predict_proba_one(x)[True], abs=1e-9)
                there.learn_one(x, x[0] > 4)
                here.learn_one(x, x[0] > 4)
            assert len(cluster.workers()) == 2
        assert ray.is_initialized()
    finally:
        ray.shutdown()


@pytest.mark.slow
def test_a_local_ray_gives_the_same_rounds_and_starts_no_dashboard(ray_environment, tmp_path):
    table = sample(20, 1)
    pq.write_table(table, tmp_path / "data.parquet")
    flags = "--label", "label", "--method", "enumerate", "--prior", "paper", "--particles", "64", "--quiet"
    command = [sys.executable, "-m", "slabagg", "run", "data.parquet", "--out", "out", "--workers", "3", *flags]
    own_logs = ray_environment / "own"
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"RAY_TMPDIR": str(own_logs)}, capture_output=True)
    warning = b"Warning: The predictions do not beat the base rate: the features say little, or the rows are few.\n"
    assert (done.returncode, done.stderr) == (0, warning), "Ray adds nothing to the run's own warning"
    expected = run(table.select(["x0"]), table["label"], method="enumerate", prior="paper", particles=64).rounds
    assert_same_table(pq.read_table(tmp_path / "out/rounds.parquet"), expected)
    logs = {path.name for path in (own_logs / "ray/session_latest/logs").iterdir()}
    assert "raylet.out" in logs and "dashboard.log" not in logs


@pytest.mark.parametrize(("prefix", "advice"), [("", "cannot join Ray"), ("http://", "slabagg submit")])
def test_a_wrong_address_is_refused(ray_environment, prefix, advice):
    with socket.socket() as closed, pytest.raises(ClusterError, match=advice):
        closed.bind(("127.0.0.1", 0))
        address = f"{prefix}127.0.0.1:{closed.getsockname()[1]}"
        run(pa.table({"x": [1.0, 2.0]}), [0, 1], workers=1, address=address)
