"""What earlier releases stored still opens. The files in stored/ are never regenerated: a new format adds a folder.

Each folder's index.json has the flags that made each file, and the answers of the release that made it. A tolerance
above rounding belongs to a case that goes on sampling or optimizing after it is opened.
"""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pyarrow.csv as csv
import pyarrow.parquet as pq
import pytest
from commands import run_command

import slabagg
from slabagg.models.kinds import PREDICTORS
from slabagg.places import FORMAT_VERSION

STORED = Path(__file__).parent / "stored"
INDEXES = {path.parent.name: json.loads(path.read_text()) for path in sorted(STORED.glob("*/index.json"))}


def each_of(section):
    cases = [(version, name, case) for version, index in INDEXES.items() for name, case in index[section].items()]
    ids = [f"{version}-{name}" for version, name, _ in cases]
    return pytest.mark.parametrize(("version", "name", "case"), cases, ids=ids)


@pytest.fixture
def in_a_copy(version, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / version, tmp_path / version))


def assert_answers(file, case):
    table = pq.read_table(file)
    answers = table[next(name for name in table.column_names if name.startswith("p_") or name == "prediction")]
    answers = answers[-len(case["answers"]) :] if "total_loss" in case else answers  # a long run keeps its last
    np.testing.assert_allclose(answers, case["answers"], rtol=0, atol=case["tolerance"])


def assert_same_contents(copy, original):
    for file in Path(original).iterdir():
        if file.is_dir():
            assert_same_contents(Path(copy, file.name), file)
        elif file.suffix == ".json":
            old, new = (json.loads(path.read_text()) for path in (file, Path(copy, file.name)))
            assert old.keys() <= new.keys() and old["diagnostics"] == new["diagnostics"]
        elif file.name != "parameters.parquet":  # the answers vouch for those
            table = pq.read_table(file)
            np.testing.assert_equal(
                pq.read_table(Path(copy, file.name), columns=table.column_names).to_pydict(), table.to_pydict()
            )


def test_todays_format_has_a_model_of_every_kind():
    models = (STORED / f"v{FORMAT_VERSION}").glob("models/*/model.json")
    assert {json.loads(path.read_text())["predictor"] for path in models} == set(PREDICTORS)


@each_of("models")
def test_a_model_is_saved_under_the_keys_that_it_was_stored_with(in_a_copy, name, case):
    slabagg.save(slabagg.load(f"models/{name}"), "copy")
    then, now = (Path(folder) for folder in (f"models/{name}", "copy"))
    old, new = (set(pq.read_table(folder / "parameters.parquet")["name"].to_pylist()) for folder in (then, now))
    if json.loads((then / "model.json").read_text())["predictor"] in PREDICTORS:  # else its answers vouch for it
        assert old == new
    old, new = (json.loads((folder / "model.json").read_text())["settings"] for folder in (then, now))
    assert old.items() <= new.items()


@each_of("results")
def test_a_result_opens_whole(in_a_copy, name, case):
    slabagg.save(slabagg.load(f"results/{name}"), "copy")
    assert_answers("copy/rounds.parquet", case)
    assert_same_contents("copy", f"results/{name}")
    assert run_command("report", f"results/{name}") == 0


@each_of("results")
def test_a_result_predicts_and_is_gone_on_from_or_says_that_it_has_no_model(in_a_copy, name, case, capsys):
    predicting = run_command("predict", f"results/{name}", "new.csv", "--out", "new.parquet")
    going_on = run_command("run", *case["flags"], "--after", f"results/{name}", "--out", "next")
    if "predictions" in case:
        assert (predicting, going_on) == (0, 0)
        assert_answers("new.parquet", {"answers": case["predictions"], "tolerance": 1e-9})
        before, after = (slabagg.load(folder).summary["total_loss"] for folder in (f"results/{name}", "next"))
        assert after < before  # it has seen these labels
    else:
        assert (predicting, going_on) == (1, 1) and capsys.readouterr().err.count("no model") == 2


@each_of("models")
@pytest.mark.filterwarnings("ignore:column .* is missing")
def test_a_model_opens_whole_and_predicts_as_it_did(in_a_copy, name, case):
    model = slabagg.load(f"models/{name}")
    slabagg.save(model, "copy")
    assert_same_contents("copy", f"models/{name}")
    for folder in (f"models/{name}", "copy"):
        assert run_command("predict", folder, "new.csv", "--out", "new.parquet", "--overwrite") == 0
        assert_answers("new.parquet", case)
    new = csv.read_csv("new.csv")
    offset = {"offset": new["known"].to_numpy()} if "--offset" in case["flags"] else {}
    assert len(model.predict(new, **offset)) == len(case["answers"])
    assert run_command("report", f"models/{name}") == 0


@each_of("runs")
def test_an_interrupted_run_goes_on(in_a_copy, name, case):
    assert run_command("run", *case["flags"], "--out", f"runs/{name}", "--resume") == 0
    summary = slabagg.load(f"runs/{name}").summary
    assert summary["diagnostics"]["checkpoints"]["resumed_at_row"] == case["rows_done"]
    assert_answers(f"runs/{name}/rounds.parquet", case)
    if "total_loss" in case:  # where chains play, single predictions may differ and only the total is near
        assert summary["total_loss"] == pytest.approx(case["total_loss"], rel=case["tolerance"] / 10 + 0.01)


@pytest.mark.parametrize("file", sorted(STORED.glob("*-pickles/learners/*.pickle.gz")), ids=lambda file: file.name)
def test_a_pickled_learner_goes_on_as_it_would_have(file):
    learner = pickle.loads(gzip.decompress(file.read_bytes()))
    lesson = json.loads(file.with_name(file.name.replace(".pickle.gz", ".json")).read_text())
    for row, label, answer in lesson:
        found = learner.predict_proba_one(row)[True] if isinstance(label, bool) else learner.predict_one(row)
        assert found == pytest.approx(answer, abs=0.02)
        learner.learn_one(row, label)


def test_a_first_format_run_goes_on_though_its_columns_are_now_read_otherwise(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(shutil.copytree(STORED / "v1", tmp_path / "v1"))
    file, case = Path("runs/squared.checkpoint/checkpoint.json"), INDEXES["v1"]["runs"]["squared"]
    manifest = json.loads(file.read_text())
    manifest["identity"]["columns"]["the list of features"].pop()  # as if that release had left one out
    file.write_text(json.dumps(manifest))
    assert run_command("run", *case["flags"], "--out", "runs/squared", "--resume") == 0
    assert "the list of features changed" in caplog.text
    assert_answers("runs/squared/rounds.parquet", case)


@each_of("fits")
def test_an_interrupted_fit_goes_on_with_no_finished_pass_done_again(in_a_copy, version, name, case, caplog):
    assert run_command("fit", *case["flags"], "--out", f"fits/{name}", "--resume") == 0
    assert run_command("predict", f"fits/{name}", "new.csv", "--out", "new.parquet") == 0
    if version in ("v1", "v2"):
        # Their passes sampled rows by position, so the answer depended on the order. The fit says that it redoes them.
        assert "done again" in caplog.text
        assert run_command("fit", *case["flags"], "--out", "fresh") == 0
        assert run_command("predict", "fresh", "new.csv", "--out", "fresh.parquet") == 0
        case = case | {"answers": pq.read_table("fresh.parquet")["prediction"].to_pylist()}
    else:
        assert "done again" not in caplog.text
    assert "checkpoints" in slabagg.load(f"fits/{name}").summary_["diagnostics"]
    assert_answers("new.parquet", case)
