"""The model that a run leaves, and a run that goes on after it."""

import json
import shutil
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from cluster_support import USES_RAY, saving_every
from commands import run_command
from scipy.special import expit

import slabagg
from slabagg.cluster.placement import Placement
from slabagg.design.rows import ArrayRows
from slabagg.experts.scales.features import Features
from slabagg.online.carried import EarlierRun
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.online.posterior import ScorePosterior
from slabagg.online.session import Session
from slabagg.settings import Settings
from slabagg.tables.loading import from_arrays

EARLIER_RELEASE = Path(__file__).parents[1] / "stored/v2/results/default"


def days(n, loss="logistic", seed=0):
    """Return a table, labels and the true scores. The shop `new` opens half way."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 9))).add_prefix("x").assign(shop=rng.choice(list("ab"), n))
    X.loc[n // 2 :: 5, "shop"] = "new"
    scores = X.iloc[:, :9].to_numpy() @ np.linspace(-1, 1, 9) + X.shop.map({"a": 0, "b": 1, "new": -2}).to_numpy()
    X["x0"] = 1e6 + 1e3 * X["x0"]
    if loss == "squared":
        return X, 50 + 10 * (scores + rng.normal(size=n)), 50 + 10 * scores
    return X, rng.logistic(size=n) < scores, scores


def in_files(X, y, size, **options):
    results = [None]
    for start in range(0, len(y), size):
        results.append(slabagg.run(X[start : start + size], y[start : start + size], after=results[-1], **options))
    return results[1:]


@pytest.mark.parametrize(("loss", "allowed"), [("logistic", 15), ("hinge", 30), ("squared", 3000)])
def test_files_lose_about_as_much_as_one_and_each_keeps_its_certificate(loss, allowed):
    X, y, _ = days(1200, loss)
    whole = slabagg.run(X, y, loss=loss).summary["total_loss"]
    results = in_files(X, y, 200, loss=loss)
    alone = slabagg.run(X[1000:], y[1000:], loss=loss).summary
    last = results[-1].summary
    assert sum(result.summary["total_loss"] for result in results) < whole + allowed
    assert all(result.summary["certified"] for result in results)
    assert last["comparator_loss"] == pytest.approx(alone["comparator_loss"], rel=1e-4, abs=0.1)
    assert (last["diagnostics"]["after"]["files"], last["diagnostics"]["after"]["rows"]) == (5, 1000)


@pytest.mark.parametrize("options", [{}, {"prior": "paper"}, {"loss": "squared"}, {"loss": "hinge", "margin": 3}])
def test_the_model_predicts_as_the_learner_would_have_next(options):
    X, y, _ = days(1100, options.get("loss"))
    labels = np.r_[y[:1000].astype(float), np.full(100, np.nan)]
    result = slabagg.run(X, labels, **options, drift=False)
    learner = result.rounds[result.rounds.column_names[2]].to_numpy()[1000:]
    if "loss" not in options:
        np.testing.assert_allclose(result.model.predict_proba(X[1000:])[:, 1], learner, atol=0.03)
    elif options["loss"] == "squared":
        np.testing.assert_allclose(result.model.predict(X[1000:]), learner, atol=1.0)
    else:
        assert np.abs(np.clip(result.model.decision_function(X[1000:]), -3, 3) - learner).mean() < 0.3


def test_the_model_s_coefficients_are_those_that_predict():
    X, y, _ = days(600, "squared")
    X = X.drop(columns="shop")
    model = slabagg.run(X, y + 30 * np.sin(np.arange(600) / 100), loss="squared").model
    np.testing.assert_allclose(model.predict(X), model.intercept_ + X.to_numpy() @ model.coef_, rtol=1e-9)


def test_the_model_follows_a_lasting_change_and_is_unsure_after_few_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    y = rng.logistic(size=4000) < 2 * X[:, 0] * np.where(np.arange(4000) < 2500, 1, -1)
    assert slabagg.run(X, y).model.coef_[0, 0] < -0.7
    few = slabagg.run(X[:56], np.r_[X[:6, 0] > 0, np.full(50, np.nan)])
    differences = few.model.predict_proba(X[6:56])[:, 1] - few.rounds["p_positive"].to_numpy()[6:]
    assert np.abs(differences).mean() < 0.05


def test_the_model_does_not_take_a_passing_shift_for_a_lasting_one():
    rng = np.random.default_rng(0)
    levels = np.repeat(np.r_[4 * rng.normal(size=99), 6], 30)
    model = slabagg.run(rng.normal(size=(3000, 1)), rng.logistic(size=3000) < levels).model
    assert 0.25 < model.predict_proba([[0.0]])[0, 1] < 0.75


def test_the_model_keeps_its_curves():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1000, 1))
    model = slabagg.run(x, x[:, 0] ** 2 + rng.normal(size=1000) / 4, loss="squared", curves=True).model
    np.testing.assert_allclose(model.predict([[-1.5], [0], [1.5]]), [2.25, 0, 2.25], atol=0.25)


def test_one_odd_day_loses_no_history():
    """It has one class, one shop and no column x8. A later day has other ranges and a new column."""
    X, y, scores = days(2000)
    first = slabagg.run(X[:1500], y[:1500])
    odd = slabagg.run(X[1500:1530].assign(shop="a").drop(columns="x8"), np.zeros(30, bool), after=first)
    later = X[1600:].assign(extra=np.arange(400) % 3, x1=X.x1[1600:] * 3)
    scores = scores[1600:] - 0.75 * 2 * X.x1[1600:].to_numpy()
    y = np.random.default_rng(1).logistic(size=400) < scores
    result = slabagg.run(later, y, after=odd)
    assert np.abs(result.rounds["p_positive"].to_numpy() - expit(scores))[30:100].mean() < 0.06
    assert result.summary["total_loss"] < slabagg.run(later, y).summary["total_loss"] - 8


def test_a_day_with_no_labels_is_predicted_from_the_earlier_run_and_loses_nothing():
    X, y, scores = days(900)
    waiting = slabagg.run(X[600:700], np.full(100, np.nan), after=slabagg.run(X[:600], y[:600]))
    assert np.corrcoef(waiting.rounds["p_positive"], expit(scores[600:700]))[0, 1] > 0.9
    assert slabagg.run(X[700:], y[700:], after=waiting).summary["diagnostics"]["after"]["weight"] > 0.99


@pytest.mark.parametrize("prior", ["adaptive", "paper"])
def test_the_model_keeps_digits_that_a_float_cannot_hold(prior):
    rng = np.random.default_rng(0)
    waits = rng.integers(100, size=400)
    table = pd.DataFrame({"start": 17 * 10**17 + waits})
    model = slabagg.run(table, rng.logistic(size=400) < (waits - 50) / 10, prior=prior).model
    np.testing.assert_allclose(model.predict_proba(table)[:, 1], expit((waits - 50) / 10), atol=0.1)


def test_a_run_that_lost_digits_is_not_certified():
    table = pd.DataFrame({"start": 17 * 10**17 + np.arange(100)})
    summary = slabagg.run(table, np.arange(100) % 3 == 0, intercept=False).summary
    assert not summary["certified"] and summary["comparator_loss"] == 0
    assert "digits of 'start' were lost" in summary["diagnostics"]["not_certified_because"]


def test_after_a_lasting_change_the_later_files_are_carried_alone():
    X, y, _ = days(2200)
    earlier = slabagg.run(X[:1600], y[:1600], drift=False)
    for start in 1600, 1800, 2000:
        earlier = slabagg.run(X[start : start + 200], ~y[start : start + 200], after=earlier, drift=False)
    assert earlier.summary["total_loss"] < slabagg.run(X[2000:], ~y[2000:]).summary["total_loss"] - 5


def test_directions_that_the_first_file_never_showed_can_still_be_learned():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 2))
    X[:300, 1] = X[:300, 0]
    y = X @ [3, -1] + rng.normal(size=600)
    second = slabagg.run(X[300:], y[300:], loss="squared", after=slabagg.run(X[:300], y[:300], loss="squared"))
    whole = EarlierRun.of(second._model_files, "", Settings(loss="squared")).learned.posteriors[0]
    np.testing.assert_allclose(whole.coefficients().estimate[1:], np.linalg.lstsq(X, y)[0], atol=0.03)


def test_a_wide_run_goes_on():
    rng = np.random.default_rng(0)
    words = (rng.zipf(1.3, (3000, 5)) * 7919 % 60_000).ravel()
    X = scipy.sparse.csr_array((np.ones(15_000), (np.repeat(np.arange(3000), 5), words)), shape=(3000, 60_000))
    y = rng.logistic(size=3000) < X @ rng.normal(size=60_000)
    total = sum(result.summary["total_loss"] for result in in_files(X, y, 1000))
    assert total < slabagg.run(X, y).summary["total_loss"] + 15


def test_other_units_describe_the_same_scores():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 4))
    covariance = root @ root.T
    units = rng.normal(size=3), rng.uniform(1, 2, 3)
    posterior = ScorePosterior(*units, rng.normal(size=4), covariance.diagonal(), np.arange(3), covariance, 0.0)
    X = rng.normal(size=(50, 4)) * 30 + 7
    widened = posterior.widened(np.array([3, 0, 1]), Features.of(ArrayRows(X, np.zeros(50)), True), np.arange(4))
    moved = widened.in_units(np.ones(4), np.full(4, 5.0))
    before = np.c_[np.ones(50), (X[:, [3, 0, 1]] - posterior.centre) / posterior.scale]
    after = np.c_[np.ones(50), (X - 1) / 5]
    new = ((X[:, 2] - widened.centre[2]) / widened.scale[2])[:, None]
    np.testing.assert_allclose(after @ moved.means, before @ posterior.means)
    np.testing.assert_allclose(after @ moved.covariance @ after.T, before @ covariance @ before.T + new @ new.T)


def test_no_prediction_after_an_earlier_run_sees_its_own_or_a_later_label():
    X, y, _ = days(400)
    earlier = slabagg.run(X[:200], y[:200])
    first, second = (
        slabagg.run(X[200:], labels, after=earlier).rounds["p_positive"].to_numpy()
        for labels in (y[200:], np.r_[y[200:300], ~y[300:]])
    )
    assert np.array_equal(first[:101], second[:101]) and first[101] != second[101]


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_stored_session_goes_on_with_the_same_answers_while_labels_wait(loss):
    X, y, _ = days(500, loss)
    settings = Settings(loss=loss, labels_every=45)
    earlier = EarlierRun.of(slabagg.run(X[:200], y[:200], loss=loss)._model_files, "", settings)
    dataset = from_arrays(X[200:], y[200:], regression=loss == "squared", earlier=earlier.encoding)

    def play(state, stop):
        plan = make_plan(dataset, settings)
        with closing(Placement().shards(plan.groups)) as shards:
            session = Session(dataset, Coordinator(plan, shards, in_order=True), earlier)
            assert state is None or session.restore(state)
            return [loss for block in session.play(stop) for loss in block["loss"].to_pylist()], session.state()

    head, state = play(None, 100)
    np.testing.assert_allclose(head + play(state, None)[0], play(None, None)[0], rtol=1e-7)


@pytest.fixture
def two_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, _ = days(400)
    X.assign(label=y)[:200].to_csv("monday.csv", index=False)
    X.assign(label=y)[200:].to_parquet("tuesday.parquet")
    assert run_command("run", "monday.csv", "--label", "label", "--out", "monday", "--quiet") == 0


def go_on(after, out, *flags):
    return run_command("run", "tuesday.parquet", "--label", "label", "--after", after, "--out", out, *flags)


def rounds_of(result):
    return slabagg.load(result).rounds["p_positive"].to_numpy()


def test_commands_take_a_result_whether_saved_or_replaced_or_on_s3(two_days, s3, capsys):
    assert go_on("monday", "tuesday") == 0
    assert "200 rows in 1 earlier run" in capsys.readouterr().out
    slabagg.save(slabagg.load("monday"), s3("monday"))
    assert go_on(s3("monday"), s3("tuesday")) == 0
    assert go_on("monday", "monday", "--overwrite") == 0
    for result in s3("tuesday"), "monday":
        np.testing.assert_array_equal(rounds_of(result), rounds_of("tuesday"))
    assert run_command("predict", s3("tuesday"), "monday.csv", "--out", "new.parquet") == 0
    expected = slabagg.load("tuesday").model.predict_proba(pd.read_csv("monday.csv"))[:, 1]
    np.testing.assert_allclose(pq.read_table("new.parquet")["p_positive"], expected)
    assert run_command("evaluate", "tuesday", "monday.csv") == 0


@USES_RAY[0]
@USES_RAY[1]
def test_workers_give_the_same_rounds_and_model(two_days, cluster):
    assert go_on("monday", "here") == go_on("monday", "there", "--workers", 2, "--address", cluster.address) == 0
    np.testing.assert_allclose(rounds_of("there"), rounds_of("here"), atol=1e-9)
    np.testing.assert_allclose(slabagg.load("there").model.coef_, slabagg.load("here").model.coef_, atol=1e-9)


def test_what_cannot_be_gone_on_from_is_named(two_days, capsys):
    shutil.copytree("monday", "damaged")
    Path("damaged/model/learner.parquet").write_bytes(b"PAR1")
    cases = [
        (EARLIER_RELEASE, [], "earlier release, which kept no model"),
        ("monday/model", [], "is a model, not the result of a run"),
        ("nowhere", [], "holds no result"),
        ("damaged", [], "learner.parquet: damaged"),
        ("monday", ["--loss", "hinge"], "run under the logistic loss"),
        ("monday", ["--prior", "paper"], "does not go with prior paper"),
    ]
    for after, flags, message in cases:
        assert go_on(after, "out", *flags) == 1
        assert message in " ".join(capsys.readouterr().err.split())
    with pytest.raises(slabagg.InputError, match="earlier release"):
        slabagg.load(EARLIER_RELEASE).model  # noqa: B018
    assert json.loads(Path("monday/summary.json").read_text())["diagnostics"]["model"]["is"]


def test_a_checkpoint_is_not_resumed_after_another_run_or_with_other_delays(two_days, capsys):
    with patch("slabagg.online.to_folder.conclude", side_effect=KeyboardInterrupt), saving_every(1):
        assert go_on("monday", "out") == 1
    assert go_on("monday", "tuesday") == 0
    assert go_on("tuesday", "out", "--resume") == 1
    assert "the run given with --after changed" in " ".join(capsys.readouterr().err.split())
    assert go_on("monday", "out", "--resume") == 0
    np.testing.assert_array_equal(rounds_of("out"), rounds_of("tuesday"))
    np.testing.assert_allclose(slabagg.load("out").model.coef_, slabagg.load("tuesday").model.coef_)

    stored = shutil.copytree(EARLIER_RELEASE.parents[1], "v2")
    _, *flags = json.loads(Path(stored, "index.json").read_text())["runs"]["default"]["flags"]
    assert run_command("run", "v2/data.csv", *flags, "--out", "v2/runs/default", "--resume", "--labels-every", 5) == 1
    assert "labels_every was 1 and is now 5" in " ".join(capsys.readouterr().err.split())
