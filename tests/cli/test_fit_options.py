"""Weights, offsets, many classes, references and curves, from the flags to the scores and the page."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq
import pytest
from commands import run_command
from sklearn.metrics import log_loss


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    (x, known), town = rng.normal(size=(2, 500)), rng.integers(3, size=500)
    score = 2 * np.abs(x) - 2 + (town == 1) + known + rng.logistic(size=500)
    columns = {"x": x, "town": np.array(["Ayr", "Bude", "Cove"])[town], "pet": rng.choice(["cat", "dog"], 500)}
    columns |= {"known": known, "n": rng.integers(3, size=500), "ill": score > 0}
    monkeypatch.chdir(tmp_path)
    grade = np.array(["low", "mid", "top"])[np.digitize(score, [-1, 1])]
    csv.write_csv(pa.table(columns | {"grade": grade}), "data.csv")
    return lambda line: (run_command(*line.split()), *capsys.readouterr())


def page(call):
    assert call("report model")[0] == 0
    return Path("model/report.html").read_text(encoding="utf-8")


def test_many_classes(call):
    assert "class mid" in call("fit data.csv --label grade --ignore ill,n --out model")[1]
    assert (
        call("predict model data.csv --out p.csv")[0] == call("predict model data.csv --out p.csv --overwrite")[0] == 0
    )
    written, grade = csv.read_csv("p.csv"), csv.read_csv("data.csv")["grade"].to_numpy()
    assert written.column_names == ["row", "p_low", "p_mid", "p_top", "prediction"]
    assert "mean probability" in call("evaluate model data.csv --out s.json")[1]
    scores = json.loads(Path("s.json").read_text())
    assert scores["log_loss"] == pytest.approx(log_loss(grade, np.column_stack(written.columns[1:4])))
    assert scores["accuracy"] == pytest.approx(np.mean(written["prediction"].to_numpy() == grade))
    assert "Class “mid”" in page(call) and "3 classes" in page(call)
    call("report model --out all.csv")
    table = csv.read_csv("all.csv").to_pydict()
    assert table["class"] == ["low"] * 7 + ["mid"] * 7 + ["top"] * 7
    assert table["level"] == ["", "", "Ayr", "Bude", "Cove", "dog", ""] * 3


def test_the_weight_and_the_offset_of_training_are_used_again(call):
    call("fit data.csv --label ill --ignore grade --weight n --offset known --out model")
    assert "weighted by 'n'" in call("evaluate model data.csv --out s.json")[1]
    call("predict model data.csv --out p.csv")
    data, p = csv.read_csv("data.csv"), csv.read_csv("p.csv")["p_positive"]
    expected = log_loss(data["ill"].to_numpy(), p.to_numpy(), sample_weight=data["n"].to_numpy())
    assert json.loads(Path("s.json").read_text())["log_loss"] == pytest.approx(expected)

    csv.write_csv(data.rename_columns({"known": "prior"}), "renamed.csv")
    assert "no column 'known', which the model needs as its offset" in call("predict model renamed.csv --out q.csv")[2]
    call("predict model renamed.csv --offset prior --out q.csv")
    assert csv.read_csv("q.csv")["p_positive"] == p


def test_either_of_two_levels_can_be_the_reference(call):
    for pet in ("cat", "dog"):
        _, out, err = call(f"fit data.csv --label ill --features x,town,pet --reference pet={pet} --out {pet}")
        assert f"pet, against “{pet}”" in out and not err
    first, second = (pq.read_table(f"{pet}/coefficients.parquet").to_pylist()[-1] for pet in ("cat", "dog"))
    assert (first["name"], second["name"]) == ("pet=dog", "pet=cat")
    assert first["low"] == pytest.approx(-second["high"], abs=1e-4)


def test_references_curves_and_the_loss_on_new_rows_are_shown(call):
    out = call("fit data.csv --label ill --features x,town,pet --reference town=bude --curves --out model")[1]
    for text in (out, page(call)):
        assert "town, against “Bude”" in text and "on new rows, expect" in text.lower()
    assert "Calibration" in page(call) and "shape c0 faint" in page(call)


def test_trials_give_the_fit_of_a_row_for_each(call):
    doses, hits, trials = np.arange(6.0), np.array([1, 2, 4, 3, 7, 9]), np.array([9, 8, 10, 6, 9, 9])
    csv.write_csv(pa.table({"dose": doses, "hits": hits, "n": trials}), "groups.csv")
    outcomes = np.concatenate([np.arange(n) < k for k, n in zip(hits, trials, strict=True)])
    csv.write_csv(pa.table({"dose": doses.repeat(trials), "hits": outcomes}), "rows.csv")
    assert call("fit groups.csv --label hits --trials n --out grouped")[::2] == (0, "")
    call("fit rows.csv --label hits --out single")
    grouped, single = (pq.read_table(f"{name}/coefficients.parquet") for name in ("grouped", "single"))
    for column in "estimate", "sd", "model":
        np.testing.assert_allclose(grouped[column], single[column], rtol=1e-6)
    assert json.loads(Path("grouped/model.json").read_text())["rows"] == 6
    assert "takes no trials" in call("fit groups.csv --label hits --trials n --prior paper --out other")[2]


def test_weights_that_are_no_counts_name_the_flag_that_takes_them(call):
    csv.write_csv(pa.table({"x": np.arange(9), "y": np.arange(9) % 2, "w": np.arange(1, 10) / 45}), "survey.csv")
    assert "--weight-kind sampling" in call("fit survey.csv --label y --weight w --out counted")[2]
    status, _, errors = call("fit survey.csv --label y --weight w --weight-kind sampling --out sampled")
    assert status == 0 and "counts" not in errors
    assert "--weight" in call("fit survey.csv --label y --weight-kind sampling --out none")[2]
