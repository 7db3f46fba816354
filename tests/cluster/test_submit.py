"""Jobs on the two-node cluster, which demands a token."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from cluster_support import USES_RAY, assert_same_rounds, sample, write_files
from commands import run_command

from slabagg import ClusterError
from slabagg.cli.outputs import _is_shared
from slabagg.cluster.submission import Jobs
from slabagg.release import PACKAGE

pytestmark = USES_RAY

JOBS = Path(__file__).parents[2] / "jobs"
AWKWARD = "the 'label'; touch $HOME/`echo x` ${PATH}"


def test_a_job_writes_what_the_command_would(cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pq.write_table(sample(24, 1).rename_columns(["x", AWKWARD]), "my data.parquet")
    command = "run", "my data.parquet", "--label", AWKWARD, "--method", "enumerate", "--prior", "paper"
    assert run_command(*command, "--particles", 64, "--out", "here", "--quiet") == 0
    assert (
        run_command(
            "submit", "--address", cluster.url, "--", *command, "--particles", 64, "--out", "out", "--workers", 2
        )
        == 0
    )
    printed = capsys.readouterr()
    assert "certificate" in printed.out
    assert ("local disk" in printed.err) != _is_shared(str(tmp_path))
    assert_same_rounds("out", "here")
    assert json.loads(Path("out/summary.json").read_text())["workers"] == 2


@pytest.mark.slow
def test_a_job_that_writes_nothing_prints_its_scores(cluster, capsys):
    stored = Path(__file__).parents[1] / "stored/v1"
    words = "evaluate", stored / "models/squared", stored / "data.parquet", "--label", "level"
    assert run_command("submit", "--address", cluster.url, "--", *words) == 0
    assert "RMSE" in capsys.readouterr().out


@pytest.mark.slow
def test_no_wait_prints_the_id_and_a_failed_job_gives_its_status(cluster, tmp_path, capsys):
    pq.write_table(sample(24, 1), tmp_path / "data.parquet")
    command = "fit", tmp_path / "data.parquet", "--label", "absent", "--out", tmp_path / "model"
    assert run_command("submit", "--address", cluster.url, "--no-wait", "--", *command) == 0
    log = []
    assert Jobs(cluster.url).follow(capsys.readouterr().out.strip(), log.append) == 1
    assert len(log) == 1 and log[0].startswith("Error:") and "absent" in log[0]


@pytest.mark.parametrize(("data", "out"), [("absent.csv", "out"), (".", "absent/out")])
@pytest.mark.slow
def test_a_path_that_the_cluster_cannot_reach_is_refused_before_the_job(cluster, tmp_path, capsys, data, out):
    command = "run", tmp_path / data, "--label", "label", "--out", tmp_path / out
    assert run_command("submit", "--address", cluster.url, "--no-wait", "--", *command) == 1
    assert capsys.readouterr().err.startswith(f"Error: on the cluster, {tmp_path}/absent")


@pytest.mark.slow
def test_code_that_the_cluster_lacks_reaches_the_driver_and_the_workers(cluster, tmp_path):
    changed = shutil.copytree(PACKAGE, tmp_path / "code/slabagg", ignore=shutil.ignore_patterns("__pycache__"))
    main = changed / "cli/__init__.py"
    main.write_text(main.read_text().replace("Error: ", "Shipped: "))
    write_files(sample(20, 1), tmp_path / "data", 2)
    # Workers, which must have the driver's code, read the footers. Then the job fails, before anything is compiled.
    job = "fit", "data", "--label", "absent", "--out", "model", "--workers", "1"
    command = [sys.executable, "-m", "slabagg", "submit", "--address", cluster.url, "--", *job]
    environment = os.environ | {"PYTHONPATH": str(changed.parent)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert "Shipped: data: no column 'absent'" in done.stdout


def test_a_killed_driver_suggests_resuming(cluster):
    jobs = Jobs(cluster.url)
    job = jobs.submit("kill -9 $$", "killed", ship_code=False)
    with pytest.raises(ClusterError, match="has failed.*--resume"):
        jobs.follow(job, print, is_resumable=True)


def test_a_wrong_token_is_one_line(cluster):
    command = [
        sys.executable,
        "-m",
        "slabagg",
        "submit",
        "--address",
        cluster.url,
        "--",
        "fit",
        "d",
        "--label=y",
        "--out=m",
    ]
    done = subprocess.run(command, env=os.environ | {"RAY_AUTH_TOKEN": "wrong"}, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1 and "RAY_AUTH_TOKEN" in done.stderr


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("report out", 2, "run, fit, predict or evaluate"),
        ("run data --label y --out out --wrokers 2", 2, "--wrokers"),
        ("run data --label y --out out", 1, "cannot submit"),
    ],
)
def test_mistakes_that_need_no_cluster(capsys, command, status, message):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert (
            run_command("submit", "--address", f"127.0.0.1:{closed.getsockname()[1]}", "--", *command.split()) == status
        )
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_entry_points_run_under_rays_own_command(cluster, tmp_path):
    pq.write_table(sample(50, 2), tmp_path / "data.parquet")
    both = (
        f"python online_aggregation.py {tmp_path}/data.parquet --label label --out {tmp_path}/out && "
        f"python batch_fit.py {tmp_path}/data.parquet --label label --out model"
    )
    command = ["ray", "job", "submit", "--address", cluster.url, "--working-dir", JOBS, "--", "sh", "-c", both]
    done = subprocess.run(command, capture_output=True, text=True)
    assert pq.read_table(tmp_path / "out/rounds.parquet").num_rows == 50
    assert "model lies in the job's working folder" in done.stdout
