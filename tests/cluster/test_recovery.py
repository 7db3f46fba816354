"""Whatever is killed, the rounds are those of an uninterrupted run in one process."""

import signal
import subprocess
import threading
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pyarrow.parquet as pq
import pytest
from cluster_support import USES_RAY, assert_same_rounds, killed_driver, play, sample, write_files

from slabagg import ClusterError

pytestmark = USES_RAY

METHODS = {"enumerate": 1, "mcmc": 3}  # with the number of features


@pytest.fixture(scope="module", params=["enumerate", pytest.param("mcmc", marks=pytest.mark.slow)])
def job(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    pq.write_table(sample(48, METHODS[request.param]), folder / "data.parquet")
    arguments = {"data": folder / "data.parquet", "method": request.param, "prior": "paper", "particles": 64}
    play(out=folder / "reference", **arguments)
    return SimpleNamespace(arguments=arguments, reference=folder / "reference")


def test_killed_actors_and_a_killed_node_change_nothing(cluster, job, tmp_path, caplog):
    # Before the first snapshot, after one, and after the review at round 32, which the replay has to repeat.
    events = {8: cluster.kill_worker, 20: cluster.kill_worker, 44: cluster.kill_node}
    summary = play(out=tmp_path / "out", events=events, workers=2, address=cluster.address, **job.arguments)
    assert_same_rounds(tmp_path / "out", job.reference)
    assert summary["workers"] == 2
    assert caplog.text.count("was lost") >= 3


@pytest.mark.slow
def test_a_killed_driver_resumes_with_another_worker_count(cluster, job, tmp_path):
    out = tmp_path / "out"
    driver = subprocess.run(killed_driver(32, out=out, workers=2, address=cluster.address, **job.arguments))
    assert driver.returncode == -signal.SIGKILL
    assert not out.exists()
    summary = play(out=out, resume=True, workers=1, address=cluster.address, **job.arguments)
    assert summary["diagnostics"]["checkpoints"]["resumed_at_row"] == 24
    assert_same_rounds(out, job.reference)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.slow
def test_a_spent_retry_budget_is_an_error_that_keeps_the_checkpoint(cluster, tmp_path):
    data = write_files(sample(24, 2), tmp_path / "data", 1)
    particles = {"method": "full", "sampler": "particles", "particles": 64}  # cheaper experts stay with the driver
    play(data, tmp_path / "reference", **particles)
    stop = threading.Event()

    def kill_every_worker():
        for worker in cluster.workers():
            with suppress(psutil.NoSuchProcess):
                worker.kill()

    def keep_killing():
        while not stop.wait(0.02):
            kill_every_worker()

    killer = threading.Thread(target=keep_killing)
    events = {16: kill_every_worker, 15: killer.start}
    try:
        with pytest.raises(ClusterError, match="lost 4 times in a row"):
            play(data, tmp_path / "out", events, workers=1, address=cluster.address, **particles)
    finally:
        stop.set()
    killer.join()
    summary = play(data, tmp_path / "out", resume=True, **particles)
    assert summary["diagnostics"]["checkpoints"]["resumed_at_row"] >= 12
    assert_same_rounds(tmp_path / "out", tmp_path / "reference")
