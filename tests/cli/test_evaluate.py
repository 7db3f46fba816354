"""`evaluate`, and the scores that `predict` prints, against scikit-learn's metrics."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq
import pytest
from commands import run_command
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics

from slabagg.design.batch import Batch
from slabagg.models import evaluation
from slabagg.numerics.ranked_sums import RankedSums
from slabagg.settings import Settings
from slabagg.tables.schema.labels import Labels

STORED = Path(__file__).parents[1] / "stored/v1"


def sample(seed, n=300):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n).round(1)
    y = x + rng.logistic(size=n)
    return pa.table({"x": x, "size": y, "ill": np.where(y > 0.5, "yes", "no"), "n": rng.integers(4, size=n) / 2})


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    csv.write_csv(sample(0), folder / "train.csv")
    for loss, label in (("logistic", "ill"), ("hinge", "ill"), ("squared", "size")):
        flags = "--label", label, "--features", "x", "--loss", loss, "--quiet"
        assert run_command("fit", folder / "train.csv", "--out", folder / loss, *flags) == 0
    return folder


@pytest.fixture
def call(models, tmp_path, monkeypatch, capsys):
    shutil.copytree(models, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    csv.write_csv(sample(1), "test.csv")
    return lambda line: (run_command(*line.split()), *capsys.readouterr())


@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared"])
@pytest.mark.parametrize("weighted", [False, True])
def test_scores_are_those_of_the_predictions(call, loss, weighted):
    test = sample(1)
    Path("parts").mkdir()
    for part in range(3):
        pq.write_table(test.slice(100 * part, 100), f"parts/{part}.parquet")
    assert call(f"evaluate {loss} parts --out s.json" + " --weight n" * weighted)[0] == 0
    call(f"predict {loss} test.csv --out p.parquet")
    scores, written = json.loads(Path("s.json").read_text()), pq.read_table("p.parquet")
    p = written["p_positive" if loss == "logistic" else "prediction"].to_numpy()
    y = test["size"].to_numpy() if loss == "squared" else test["ill"].to_numpy() == "yes"
    w = test["n"].to_numpy() if weighted else np.ones(300)
    mean = np.full(300, np.average(y, weights=w))

    def of(metric, predicted):
        return metric(y, predicted, sample_weight=w)

    if loss == "squared":
        expected = {"rmse": of(metrics.root_mean_squared_error, p), "mae": of(metrics.mean_absolute_error, p)}
        expected |= {"r2": of(metrics.r2_score, p), "baseline_rmse": of(metrics.root_mean_squared_error, mean)}
        expected["baseline_mae"] = (np.abs(y[:, None] - y) @ w).min() / w.sum()
    else:
        expected = {"auc": of(metrics.roc_auc_score, p), "auc_error": 0, "base_rate": mean[0]}
        expected["accuracy"] = of(metrics.accuracy_score, p > 0.5 * (loss == "logistic"))
        expected["baseline_accuracy"] = of(metrics.accuracy_score, mean > 0.5)
    if loss == "logistic":
        expected |= {"log_loss": of(metrics.log_loss, p), "baseline_log_loss": of(metrics.log_loss, mean)}
        expected |= {"brier": of(metrics.brier_score_loss, p), "baseline_brier": of(metrics.brier_score_loss, mean)}
    if loss == "hinge":
        expected["hinge_loss"] = of(metrics.hinge_loss, p)
        assert "brier" not in scores and "log_loss" not in scores
    assert {name: scores[name] for name in expected} == pytest.approx(expected, rel=1e-10)
    assert scores["rows"] == np.count_nonzero(w)
    predicted, observed, rows = np.array([list(group.values()) for group in scores["calibration"]]).T
    assert len(rows) >= 3 and (np.diff(predicted) > 0).all()
    assert [rows.sum(), rows @ predicted, rows @ observed] == pytest.approx([w.sum(), w @ p, w @ y])


def test_many_classes_in_pieces(monkeypatch):
    monkeypatch.setattr(evaluation, "CELLS_PER_CHUNK", 100)
    rng = np.random.default_rng(0)
    p, w = rng.dirichlet(np.ones(3), 400), rng.random(400)
    y = (rng.random((400, 1)) > p.cumsum(axis=1)).sum(axis=1)
    model = SimpleNamespace(encoding=SimpleNamespace(labels=Labels(None, None, tuple("abc"))), settings=Settings())
    rows = Batch.of(0, p, y.astype(float))._replace(weight=w)
    sums = evaluation.sum_scores(model, ((rows.cut(at, at + 50), p[at : at + 50]) for at in range(0, 400, 50)))
    scores = evaluation.scores_of(model, sums, "w")
    assert [scores[name] for name in ("log_loss", "auc", "accuracy", "brier")] == pytest.approx(
        [
            metrics.log_loss(y, p, sample_weight=w),
            metrics.roc_auc_score(y, p, sample_weight=w, multi_class="ovr"),
            metrics.accuracy_score(y, p.argmax(axis=1), sample_weight=w),
            np.average(((p - np.eye(3)[y]) ** 2).sum(axis=1), weights=w),
        ]
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(4, 600), st.integers(1, 499))
def test_a_binned_auc_is_within_its_stated_error_however_the_rows_are_cut(seed, most, cut):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=500).round(rng.integers(1, 5))
    terms = np.array([np.ones(500), values, values > rng.logistic(size=500)])
    whole = RankedSums.of(values, terms, most)
    merged = RankedSums.of(values[cut:], terms[:, cut:], most).merge(RankedSums.of(values[:cut], terms[:, :cut], most))
    auc, error = evaluation.area_under_curve(merged)
    assert len(merged.low) <= most and merged.low.tolist() == whole.low.tolist()
    assert abs(auc - metrics.roc_auc_score(terms[2], values)) <= error + 1e-12
    assert (error == 0 or len(set(values)) > most) and (error < 0.02 or most < 100)


def test_predict_prints_the_same_scores_and_is_never_stopped_by_labels(call):
    printed = call("predict logistic test.csv --out p.csv")[1].rpartition("Wrote")[0]
    assert "log loss" in printed and call("evaluate logistic test.csv")[1].startswith(printed)
    assert csv.read_csv("p.csv").column_names == ["row", "p_positive", "prediction"]

    Path("odd.csv").write_text("x,ill\n1,yes\n2,perhaps\n")
    status, out, err = call("predict logistic odd.csv --out odd.parquet")
    assert status == 0 and "log loss" not in out and "not scored: odd.csv, row 3" in err
    status, _, err = call("evaluate logistic odd.csv")
    assert status == 1 and "row 3, column 'ill': the label 'perhaps' is neither" in err


def test_one_class_has_no_auc_and_rows_without_labels_are_left_out(call):
    Path("few.csv").write_text("x,ill\n1,yes\n2,\n3,YES\n")
    assert "leave out 1 row" in call("evaluate logistic few.csv --out s.json")[2]
    scores = json.loads(Path("s.json").read_text())
    assert (scores["rows"], scores["auc"], scores["baseline_log_loss"]) == (2, None, 0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--label sick", "no column 'sick'"),
        ("--weight w", "no column 'w' for --weight"),
        ("--weight x", "weight is negative"),
        ("--offset x", "without an offset"),
        ("--out s.txt", "must end in .json"),
        ("--out logistic/model.json --overwrite", "never overwritten"),
    ],
)
def test_refusals(call, flags, message):
    status, _, err = call(f"evaluate logistic test.csv {flags}")
    assert status == 1 and message in err


def test_only_unedited_scores_are_replaced(call):
    assert call("evaluate logistic test.csv --out s.json --quiet") == (0, "", "")
    assert "pass --overwrite" in call("evaluate logistic test.csv --out s.json")[2]
    assert call("evaluate hinge test.csv --out s.json --overwrite")[0] == 0
    Path("s.json").write_text(edited := Path("s.json").read_text().replace('"rows"', '"note": "mine", "rows"', 1))
    assert "never overwritten" in call("evaluate logistic test.csv --out s.json --overwrite")[2]
    assert Path("s.json").read_text() == edited


def test_a_wide_sparse_file_is_scored(call):
    Path("wide.svm").write_text("1 1:1 90000:1\n-1 2:1\n" * 20)
    call("fit wide.svm --label label --out wide")
    assert call("evaluate wide wide.svm --out s.json")[0] == 0 and json.loads(Path("s.json").read_text())["auc"] == 1


def test_a_model_of_the_first_format_is_scored(capsys):
    assert run_command("evaluate", STORED / "models/default", STORED / "data.csv") == 0
    assert "log loss" in capsys.readouterr().out


def test_groups_of_trials_get_one_prediction_each_and_the_scores_of_their_single_trials(call):
    groups = {"x": [0.0, 1.0, 2.0, 3.0], "hits": [1, 3, 4, 9], "n": [10, 9, 6, 9]}
    csv.write_csv(pa.table(groups), "groups.csv")
    trials = [{"x": x, "hits": int(k < hits)} for x, hits, n in zip(*groups.values(), strict=True) for k in range(n)]
    csv.write_csv(pa.Table.from_pylist(trials), "single.csv")
    assert call("fit groups.csv --label hits --trials n --out grouped")[0] == 0
    printed = call("predict grouped groups.csv --threshold 0.3 --out p.csv")[1]
    assert csv.read_csv("p.csv")["row"].to_pylist() == [0, 1, 2, 3] and "34 trials" in printed
    for name in "groups", "single":
        assert call(f"evaluate grouped {name}.csv --threshold 0.3 --out {name}.json")[0] == 0
    grouped, single = (json.loads(Path(f"{name}.json").read_text()) for name in ("groups", "single"))
    assert grouped["confusion"] == single["confusion"] and (grouped["rows"], grouped["trials"]) == (4, 34)
    for key in "log_loss", "auc", "brier", "precision", "base_rate":
        assert grouped[key] == pytest.approx(single[key])
