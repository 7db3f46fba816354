import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq
import pytest
from commands import run_command
from quadrature import logistic_sample

import slabagg

SUMMARY_KEYS = (
    "format_version rows dimension loss method prior sampler workers seed n_experts total_loss static_loss "
    "log_evidence comparator_loss baseline_loss regret regret_bound certified seconds diagnostics"
)


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    X, y = logistic_sample(0, 120, [2.0, 0.0])
    columns = {"id": np.arange(120), "[red]dose": X[:, 0], "smokes": X[:, 1] > 0, "ill": np.where(y > 0, "yes", "no")}
    monkeypatch.chdir(tmp_path)
    csv.write_csv(pa.table(columns), "data.csv")

    return lambda line: (run_command(*line.split()), *capsys.readouterr())


def test_run_writes_what_python_returns(call, tmp_path):
    status, out, _ = call("run data.csv --label ill --keep id --out out")
    summary, rounds = json.loads((tmp_path / "out/summary.json").read_text()), pq.read_table("out/rounds.parquet")
    data = csv.read_csv("data.csv")
    in_python = slabagg.run(data.drop_columns(["id", "ill"]), data["ill"])

    assert status == 0 and "certified: this run's regret is within the bound" in out
    assert set(summary) == set(SUMMARY_KEYS.split())
    assert rounds.column_names == ["row", "label", "id", "p_positive", "loss", "cumulative_loss"]
    assert rounds.drop_columns("id").equals(in_python.rounds)
    assert pq.read_table("out/experts.parquet").to_pylist() == in_python.experts.to_pylist()


def test_naming_the_other_class_positive_mirrors_the_probabilities(call):
    call("run data.csv --label ill --ignore id --out yes --quiet")
    assert call("run data.csv --label ill --ignore id --positive no --out no --quiet")[:2] == (0, "")
    yes, no = (pq.read_table(f"{name}/rounds.parquet")["p_positive"].to_numpy() for name in ("yes", "no"))
    np.testing.assert_allclose(yes + no, 1, atol=1e-9)


def test_fit_prints_names_as_text_and_predict_applies_the_model(call):
    status, out, _ = call("fit data.csv --label ill --ignore id --out model")
    assert status == 0 and "[red]dose" in out and "95%" in out
    assert call("predict model data.csv --keep id --out p.csv")[0] == 0
    written = csv.read_csv("p.csv")
    assert written.column_names == ["row", "id", "p_positive", "prediction"]
    np.testing.assert_allclose(
        written["p_positive"], slabagg.load("model").predict_proba(csv.read_csv("data.csv"))[:, 1]
    )


def test_nothing_is_overwritten_unasked_and_never_a_strangers_folder(call, tmp_path):
    call("run data.csv --label ill --out out")
    status, _, error = call("run data.csv --label ill --out out")
    assert status == 1 and "--overwrite" in error
    assert call("run data.csv --label ill --out out --overwrite")[0] == 0
    assert call("run data.csv --label ill --out . --overwrite")[0] == 1 and (tmp_path / "data.csv").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run absent.csv --label ill --out out", "absent.csv"),
        ("run data.csv --label sick --out out", "sick"),
        ("fit data.csv --label id --out out", "not two classes"),
        ("run data.csv --label ill --features id,[red]dose --method enumerate --out out", "--method mcmc"),
        ("predict absent data.csv --out out.csv", "absent"),
        ("report absent", "absent"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(call, tmp_path, line, cause):
    status, _, error = call(line)
    assert status == 1 and cause in error and error.splitlines()[-1].startswith("Error: ")
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [("--help", {"numpy", "pyarrow"}), ("run data.csv --label ill --out out", {"ray", "sklearn", "pandas"})],
)
def test_commands_import_only_what_they_use(call, line, unwanted):
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from slabagg.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, *line.split()], capture_output=True, text=True, check=True)
    assert not unwanted & set(done.stdout.splitlines()[-1].split())
