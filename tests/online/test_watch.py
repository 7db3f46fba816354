"""The watch on a default run's regret: when it wakes the anchored experts, and that nothing else moves its answer."""

import pickle

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from commands import run_command
from quadrature import crowded_sample, logistic_sample
from scipy.special import log_expit
from sklearn.linear_model import LogisticRegression

import slabagg
from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.shard import LocalShards
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.places import Place
from slabagg.settings import Settings
from slabagg.storage.codecs import read_state, write_state

X, Y, SCORES = crowded_sample(700, 3)
Y[5::7] = np.nan
ROUNDS = Batch.of(0, X, Y)


def start(X=X, y=None, **options):
    """Given labels, it reads the past from the rows as `run` does. Without, it records the past as a learner does."""
    plan = make_plan(ArrayRows(X, np.full(len(X), np.nan) if y is None else y), Settings(**options))
    return Coordinator(plan, LocalShards(pickle.loads(pickle.dumps(plan.groups))), in_order=y is not None)


def facts_of(result):
    return result.summary["diagnostics"]["families"]["anchored"]


@pytest.fixture(scope="module")
def whole():
    coordinator = start(y=Y)
    rounds = coordinator.play(ROUNDS)
    assert 0 < coordinator.watch.woken_at < 300
    return coordinator, rounds, np.flatnonzero(Y == Y)[coordinator.watch.woken_at - 1]


def test_a_woken_run_keeps_the_bound_that_it_would_have_broken_and_says_so(tmp_path, capsys):
    X, y, _ = crowded_sample(2000, 3)
    assert not slabagg.run(X, y, method="full").summary["certified"]
    pq.write_table(pa.table({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "label": y}), tmp_path / "data.parquet")
    assert run_command("run", tmp_path / "data.parquet", "--label", "label", "--out", tmp_path / "out") == 0
    result = slabagg.load(tmp_path / "out")
    assert result.summary["regret"] < result.summary["regret_bound"] / 2
    assert result.experts["family"][0].as_py() == "anchored"
    assert run_command("report", tmp_path / "out") == 0
    said = f"woken after {facts_of(result)['woken_at']} labels"
    assert said in capsys.readouterr().out and said in (tmp_path / "out" / "report.html").read_text()


def test_until_the_waking_nothing_changes_and_after_it_the_mixture_is_the_one_that_never_slept(whole):
    coordinator, rounds, last = whole
    unwatched = start(method="full").play(ROUNDS).issued
    np.testing.assert_allclose(rounds.issued[: last + 1], unwatched[: last + 1], atol=1e-12)
    plan = make_plan(ArrayRows(X, Y), Settings())
    for group in plan.groups:
        group.wake(plan.watch.prepare())
    plan.watch = None
    awake = Coordinator(plan, LocalShards(plan.groups))
    assert awake.log_evidence == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(rounds.issued[last + 1 :], awake.play(ROUNDS).issued[last + 1 :], atol=1e-9)
    assert coordinator.log_evidence == pytest.approx(awake.log_evidence)


def test_the_waking_reads_no_later_label_and_no_cut_moves_it(whole, monkeypatch):
    _, rounds, last = whole
    monkeypatch.setattr("slabagg.online.engine.past.MOST_HELD_PAST_CELLS", 0)
    flipped = np.r_[Y[: last + 1], -Y[last + 1 :]]
    other = start(y=flipped).play(Batch.of(0, X, flipped).cut(0, last + 20))
    np.testing.assert_allclose(other.issued[: last + 2], rounds.issued[: last + 2], atol=1e-12)
    for cuts in ([last], [last + 1], range(7, 700, 7)):
        coordinator, ends = start(), [0, *cuts, 700]
        issued = [coordinator.play(ROUNDS.cut(*pair)).issued for pair in zip(ends, ends[1:], strict=False)]
        np.testing.assert_allclose(np.concatenate(issued), rounds.issued, atol=1e-9)


@pytest.mark.parametrize("offset", [-10, 1, 200])
def test_a_state_from_before_or_after_the_waking_continues_to_the_last_bit(whole, offset, tmp_path):
    first, second, cut = start(), start(), whole[2] + offset
    first.play(ROUNDS.cut(0, cut))
    write_state(Place.of(tmp_path / "state"), first.state())
    second.restore(read_state(Place.of(tmp_path / "state")))
    assert np.array_equal(first.play(ROUNDS.cut(cut, 700)).issued, second.play(ROUNDS.cut(cut, 700)).issued)
    assert first.report() == second.report()


def test_a_learner_that_takes_rows_in_its_own_order_wakes_them_as_a_run_in_that_order_does():
    X, y, _ = crowded_sample(400, 3)
    order = np.random.default_rng(0).permutation(len(y))
    learner, loss = slabagg.OnlineClassifier(X), 0.0
    for count, (x, label) in enumerate(zip(X[order], y[order], strict=True)):
        learner = pickle.loads(pickle.dumps(learner)) if count in (20, 300) else learner
        loss -= np.log(learner.predict_proba_one(x)[label > 0])
        learner.learn_one(x, label)
    result = slabagg.run(X[order], y[order])
    assert learner._coordinator.watch.woken_at == facts_of(result)["woken_at"]
    assert loss == pytest.approx(result.summary["total_loss"], abs=8)


@pytest.mark.parametrize("order", ["nearest last", "nearest first", "after ordinary rows"])
def test_trouble_that_comes_late_is_noticed_within_half_the_bound(order):
    X, y, scores = crowded_sample(30_000, 3)
    rows = np.argsort(np.abs(scores) * (-1 if order == "nearest last" else 1))
    X, y = X[rows], y[rows]
    if order == "after ordinary rows":
        X, y = logistic_sample(0, 30_000, [0.0, 1.0, 1.0])
        X[:15_000, 0], X[15_000:, 0], y[15_000:] = 0, scores[15_000:], np.sign(scores[15_000:])
    coordinator, rounds = start(X, y, particles=16, intercept=False), Batch.of(0, X, y)
    watch, past = coordinator.watch, coordinator._past
    losses = start(X, method="full", intercept=False).play(rounds).loss
    assert watch.observe(rounds, losses, past.first) > 1000
    assert watch.checked[1] < 3 * 3 * np.log(np.e * 30_000)


@pytest.mark.parametrize("extra", ["nothing", "a repeated column", "a rare dummy"])
def test_on_ordinary_rows_checks_read_few_of_them_and_the_estimate_is_the_true_regret(extra):
    X, y = logistic_sample(0, 40_000, [1.0, -2.0, 0.5])
    X = np.column_stack(
        [X, {"a repeated column": X[:, 0], "a rare dummy": np.arange(len(y)) % 900 == 899}.get(extra, 0 * y)]
    )
    coordinator, rounds = start(X, y), Batch.of(0, X, y)
    losses = coordinator.play(rounds.cut(0, 30_000)).loss
    watch, resumed = coordinator.watch, start(X, y)
    resumed.restore(coordinator.state())
    count = watch.estimate.labels - watch.estimate.window_rows
    best = LogisticRegression(C=1e9, tol=1e-10).fit(X[:count], y[:count]).decision_function(X[:count])
    assert watch.estimate.regret == pytest.approx(losses[:count].sum() + log_expit(y[:count] * best).sum(), abs=3)
    for own in (coordinator, resumed):
        own.play(rounds.cut(30_000, 40_000))
    assert resumed.watch.estimate == watch.estimate
    assert not watch.woken_at and watch.rows_read < 4000


def test_sleeping_experts_hold_their_share_of_the_prior():
    X, y = logistic_sample(0, 400, [1.0, -2.0])
    watched, unwatched = slabagg.run(X, y), slabagg.run(X, y, method="full")
    assert watched.summary["log_evidence"] == pytest.approx(unwatched.summary["log_evidence"] + np.log(3 / 4))
    assert "asleep" in facts_of(watched)["headline"] and "anchored" not in unwatched.summary["diagnostics"]["families"]


def test_the_hinge_loss_makes_few_mistakes_at_a_tiny_margin_and_noise_wakes_nobody():
    X, _, scores = crowded_sample(3000, 3)
    issued = slabagg.run(X, np.sign(scores), loss="hinge", intercept=False).rounds["prediction"].to_numpy()
    assert np.sum(scores * issued <= 0) < 45
    assert not facts_of(slabagg.run(*logistic_sample(0, 30_000, [0.0, 0.0]), loss="hinge"))["woken_at"]
