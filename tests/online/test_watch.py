"""The watch on a default run's regret: when it wakes the anchored experts, and that nothing else moves its answer."""

import pickle

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from commands import run_command
from quadrature import crowded_sample, logistic_sample
from scipy.special import expit, log_expit

import slabagg
from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.anchored.design import AnchorDesign
from slabagg.experts.anchored.family import UNRESOLVED_WARNING
from slabagg.experts.anchored.sleeping import Waking
from slabagg.experts.shard import LocalShards
from slabagg.numerics.arrays import nest, unnest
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
    assert result.experts["family"][0].as_py() == "anchored" and UNRESOLVED_WARNING not in str(result.summary)
    assert run_command("report", tmp_path / "out") == 0
    said = f"woken after {facts_of(result)['woken_at']} labels"
    assert said in capsys.readouterr().out and said in (tmp_path / "out" / "report.html").read_text()


def test_until_the_waking_nothing_changes_and_after_it_the_mixture_is_the_one_that_never_slept(whole):
    coordinator, rounds, last = whole
    unwatched = start(method="full").play(ROUNDS).issued
    np.testing.assert_allclose(rounds.issued[: last + 1], unwatched[: last + 1], atol=1e-12)
    plan = make_plan(ArrayRows(X, Y), Settings())
    for group in plan.groups:
        group.wake(Waking(AnchorDesign.of(plan.watch.rows, plan.watch.frame), coordinator.watch.woken_at))
    plan.watch = None
    awake = Coordinator(plan, LocalShards(plan.groups))
    assert awake.log_evidence == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(rounds.issued[last + 1 :], awake.play(ROUNDS).issued[last + 1 :], atol=1e-9)
    assert coordinator.log_evidence == pytest.approx(awake.log_evidence)


def test_the_waking_reads_no_later_label_and_no_cut_moves_it(whole):
    _, rounds, last = whole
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
    assert learner._player.forecaster.coordinator.watch.woken_at == facts_of(result)["woken_at"]
    assert loss == pytest.approx(result.summary["total_loss"], abs=8)


def test_the_keys_of_the_watch_and_of_the_groups_that_it_wakes_are_pinned(whole):
    watch = "labels loss lower checks rows_read checked_at checked_regret planned_check coefficients"
    design = "intercept centre scale columns candidates positions spanning n_rows complete"
    state = whole[0].state()
    assert set(unnest("watch", state)) == {*watch.split(), "woken_at", "unresolved"}
    assert set(unnest("groups/anchored.0/design", state)) == set(design.split())
    assert set(watch.split()) <= set(unnest("groups/anchored.0/watch", state))


@pytest.mark.parametrize("offset", [-10, 300])
def test_a_state_of_format_2_goes_on_under_the_watch(whole, offset):
    """Such a state has the run's loss, no lower bound, and no watch in the groups."""
    first, second, cut = start(), start(), whole[2] + offset
    first.play(ROUNDS.cut(0, cut))
    watch = first.watch
    old = {"checks": watch.checks, "rows_read": watch.rows_read, "woken_at": watch.woken_at}
    old |= {"checked": [watch.checked_at, watch.checked_regret], "estimate/loss": watch.loss}
    state = {key: value for key, value in first.state().items() if "watch/" not in key and "misses/" not in key}
    second.restore(state | nest("watch", {key: np.array(value) for key, value in old.items()}))
    rest = ROUNDS.cut(cut, 700)
    assert np.nansum(second.play(rest).loss) == pytest.approx(np.nansum(first.play(rest).loss), abs=8)
    assert second.watch.woken_at and second.watch.checked_regret < second.watch.level(second.watch.woken_at) + 8


def test_the_experts_wake_rather_than_let_checks_cost_too_much(monkeypatch, one_group):
    X, y = logistic_sample(0, 300, [1.0, -2.0])
    monkeypatch.setattr("slabagg.online.engine.waking.MOST_READS_PER_LABEL", 0.5)
    facts = facts_of(slabagg.run(X, y))
    assert facts["regret_checks"] == 1 and "too costly" in facts["headline"]


@pytest.fixture
def one_group(monkeypatch):
    monkeypatch.setattr("slabagg.experts.anchored.sleeping.WOKEN_GROUPS", 1)


def excess_loss(X, y, scores, **options):
    result = slabagg.run(X, y, **options)
    return result.summary["total_loss"] + log_expit(y * scores).sum(), result


@pytest.mark.parametrize("method", ["auto", "mcmc"])
def test_chains_that_miss_the_boundary_because_the_nearest_rows_come_first_start_again_from_it(method, one_group):
    X, y, scores = crowded_sample(3000, 4)
    order = np.argsort(np.abs(scores))
    options = {"method": method, "particles": 64} if method == "mcmc" else {}
    excess, result = excess_loss(X[order], y[order], scores[order], **options)
    assert excess < 0.3 * result.summary["regret_bound"] and facts_of(result)["reseedings"]


def test_the_chains_are_called_back_when_thin_rows_follow_the_hand_over(one_group):
    """Those rows cost the Gaussian form only log 2 each."""
    rng = np.random.default_rng(0)
    X = np.zeros((2500, 3))
    X[:, 0] = rng.normal(size=2500)
    X[:200, 1] = rng.choice([-1, 1], 200) * 10 ** rng.uniform(-12, 0, 200)
    X[1200:, 2] = rng.normal(size=1300) * np.repeat([1, 1e-9], [900, 400])
    scores = X @ [1, 1e13, 1e10]
    excess, result = excess_loss(X, np.where(rng.random(2500) < expit(scores), 1.0, -1.0), scores)
    facts = facts_of(result)
    assert facts["woken_at"] < 200 < facts["handed_over_at"] < 2000 and facts["surprises"]
    assert excess < 0.5 * result.summary["regret_bound"]


@pytest.mark.parametrize("wide_rows", [0, 100], ids=["the frame drops the direction", "the frame keeps it"])
def test_a_boundary_past_the_digits_of_the_sampler_is_reported(wide_rows, one_group):
    rng = np.random.default_rng(0)
    start, wait = rng.integers(2**52, size=300).astype(float), rng.choice([-1.0, 1.0], 300)
    wait[:wide_rows] *= 2.0**40
    summary = slabagg.run(np.column_stack([start, start + wait]), np.sign(wait)).summary
    assert UNRESOLVED_WARNING in summary["diagnostics"]["warnings"]


def test_sleeping_experts_hold_their_share_of_the_prior():
    X, y = logistic_sample(0, 400, [1.0, -2.0])
    watched, unwatched = slabagg.run(X, y), slabagg.run(X, y, method="full")
    assert watched.summary["log_evidence"] == pytest.approx(unwatched.summary["log_evidence"] + np.log(3 / 4))
    assert "asleep" in facts_of(watched)["headline"] and "anchored" not in unwatched.summary["diagnostics"]["families"]


@pytest.mark.slow
def test_the_hinge_loss_makes_few_mistakes_at_a_tiny_margin_and_noise_wakes_nobody():
    X, _, scores = crowded_sample(3000, 3)
    issued = slabagg.run(X, np.sign(scores), loss="hinge", intercept=False).rounds["prediction"].to_numpy()
    assert np.sum(scores * issued <= 0) < 45
    assert not facts_of(slabagg.run(*logistic_sample(0, 30_000, [0.0, 0.0]), loss="hinge"))["woken_at"]
