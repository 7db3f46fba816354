"""The drifting experts, their mixtures with the static predictions, and labels that come late."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from commands import run_command
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_expit

import slabagg
from slabagg.design.batch import Batch, Design
from slabagg.design.rows import ArrayRows
from slabagg.experts.scales.features import Features
from slabagg.losses import loss_class
from slabagg.losses.squared import SquaredLoss
from slabagg.online.drift import schedule
from slabagg.online.drift.experts import DriftingExperts
from slabagg.online.drift.filters import DRIFT_RUNGS, DriftFilters, scaled_entries
from slabagg.online.label_summary import LabelSummary
from slabagg.online.links import link_of
from slabagg.online.mixtures import BayesMixture

LOSSES = {
    "logistic": loss_class("logistic")(1000),
    "hinge": loss_class("hinge")(1000, 2.0),
    "squared": SquaredLoss(5, 3),
}


def drifting(n, loss="logistic", seed=0, size=2.0):
    """Return rows, labels and the true scores, in which the level and the second slope move."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    scores = X[:, 0] + size * np.sin(np.arange(n) / 150) + size * X[:, 1] * np.cos(np.arange(n) / 400)
    if loss == "squared":
        return X, 100 + scores + rng.normal(size=n), scores
    return X, np.where(rng.logistic(size=n) < scores, 1.0, -1.0), scores


def issued(result):
    return result.rounds[result.rounds.column_names[2]].to_numpy()


@pytest.mark.parametrize("loss", LOSSES)
def test_drift_is_followed_and_the_static_loss_is_that_without_it(loss):
    X, y, scores = drifting(3000, loss)
    summary = slabagg.run(X, y, loss=loss).summary
    without = slabagg.run(X, y, loss=loss, drift=False).summary
    best = {"logistic": -log_expit(y * scores), "hinge": 2.0 * (y * scores < 0), "squared": (y - 100 - scores) ** 2}
    assert summary["static_loss"] == pytest.approx(without["total_loss"]) == without["static_loss"]
    assert summary["total_loss"] - best[loss].sum() < 0.35 * (summary["static_loss"] - best[loss].sum())
    assert summary["diagnostics"]["drift"]["mattered"] and summary["certified"]


@pytest.mark.parametrize("loss", LOSSES)
def test_shuffled_rows_cost_no_more_than_the_share_and_show_no_drift(loss):
    X, y, _ = drifting(3000, loss)
    order = np.random.default_rng(0).permutation(3000)
    summary = slabagg.run(X[order], y[order], loss=loss).summary
    assert summary["total_loss"] <= summary["static_loss"] + summary["diagnostics"]["drift"]["cost_to_bound"]
    assert not summary["diagnostics"]["drift"]["mattered"]


def test_the_squared_bound_grows_by_the_share():
    X, y, _ = drifting(100, "squared")
    bounds = [slabagg.run(X, y, loss="squared", bound=200, drift=drift).summary["regret_bound"] for drift in (0, 1)]
    assert bounds[1] - bounds[0] == pytest.approx(2 * 200**2 * np.log(16 / 15))


def test_a_wide_design_drifts_too():
    rng = np.random.default_rng(0)
    is_on = rng.random(3000) < 0.5
    X = scipy.sparse.hstack([scipy.sparse.random_array((3000, 60_000), density=1e-4, rng=0), is_on[:, None] * 1.0])
    y = rng.logistic(size=3000) < 3 * (2 * is_on - 1) * np.sign(np.sin(np.arange(3000) / 250))
    result = slabagg.run(X.tocsr(), y)
    assert result.summary["total_loss"] < 0.7 * result.summary["static_loss"]
    assert "x60000" in result._details["drift"]["name"].to_pylist()


@pytest.mark.parametrize("every", [1, 70])
@pytest.mark.parametrize("loss", LOSSES)
def test_no_prediction_sees_its_own_or_a_later_or_a_waiting_label(loss, every):
    X, y, _ = drifting(600, loss)
    changed = np.r_[y[:360], np.roll(y[360:], 100) if loss == "squared" else -y[360:]]
    first, second = (issued(slabagg.run(X, labels, loss=loss, labels_every=every)) for labels in (y, changed))
    learned_at = -(-361 // every) * every
    assert np.array_equal(first[:learned_at], second[:learned_at])
    assert not np.array_equal(first[learned_at : learned_at + 5], second[learned_at : learned_at + 5])


def test_late_labels_give_what_a_learner_gives_when_taught_late():
    X, y, _ = drifting(90)
    learner = slabagg.OnlineClassifier(X, drift=False)
    expected = []
    for start in range(0, 90, 40):
        expected += [learner.predict_proba_one(x)[True] for x in X[start : start + 40]]
        for x, label in zip(X[start : start + 40], y[start : start + 40], strict=True):
            learner.learn_one(x, label)
    result = slabagg.run(X, y, labels_every=40, drift=False)
    np.testing.assert_allclose(issued(result), expected, atol=1e-9)
    assert result.summary["diagnostics"]["labelled_rows"] == 90
    assert "no theorem promises" in result.summary["diagnostics"]["notices"][-1]


def test_late_labels_are_not_misled_by_drift_that_is_faster_than_they_are():
    rng = np.random.default_rng(0)
    y = rng.logistic(size=8000) < 3 * np.repeat(rng.normal(size=400), 20)
    summary = slabagg.run(rng.normal(size=(8000, 1)), y, labels_every=500).summary
    assert summary["total_loss"] < 1.02 * summary["static_loss"]


@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([1 / 16, 1 / 2]), st.integers(0, 60))
def test_no_rival_and_no_labels_make_a_mixture_lose_more_than_its_share(loss, seed, share, good_rounds):
    """The rival is right at first, to win weight. Then each label is the one that costs the mixture most."""
    rule = LOSSES[loss]
    low, high = {"logistic": (1e-3, 1 - 1e-3), "hinge": (-2, 2), "squared": (2, 8)}[loss]
    outcomes = np.array([2.0, 8.0] if loss == "squared" else [-1.0, 1.0])
    mixture = link_of(rule).mixture(share, 0.5)
    excess = 0.0
    for t, (base, rival) in enumerate(np.random.default_rng(seed).uniform(low, high, (150, 2, 1))):
        mixed = mixture.play(base, rival, np.array([np.nan]))
        costs = rule.of_predictions(mixed, outcomes) - rule.of_predictions(base, outcomes)
        chosen = costs.argmin() if t < good_rounds else costs.argmax()
        assert mixture.play(base, rival, outcomes[[chosen]]) == mixed
        excess += costs[chosen]
        assert excess <= mixture.most_excess_loss + 1e-9
    if not good_rounds:
        assert excess > 0.1 * mixture.most_excess_loss


def test_the_mixture_of_probabilities_is_bayes_rule_over_the_times_of_a_switch():
    rng = np.random.default_rng(0)
    base, rival = rng.uniform(0.1, 0.9, (2, 30))
    y = rng.choice([-1.0, 1.0], 30)
    switched = (1 - 0.5 * 1000 / (1000 + np.arange(30))) / 16
    masses = np.diff(np.r_[0, switched, 1])  # of the experts that switch at each round, and of the one that never does
    forecasts = np.where(np.arange(30) >= np.arange(31)[:, None], rival, base)
    likelihoods = np.cumprod(np.c_[masses, np.where(y > 0, forecasts, 1 - forecasts)], axis=1)[:, :-1]
    expected = (likelihoods * forecasts).sum(axis=0) / likelihoods.sum(axis=0)
    np.testing.assert_allclose(BayesMixture(1 / 16, 0.5).play(base, rival, y), expected, rtol=1e-12)


def test_a_response_s_level_follows_kalman_s_filter():
    y = np.random.default_rng(0).normal(size=50).cumsum()
    rows = ArrayRows(np.zeros((50, 1)), y)
    filters = DriftFilters(link_of(SquaredLoss(0, 99)), Features.of(rows, True))
    forecasts = filters.play(rows.design, np.zeros(50), y, np.arange(1, 51))
    half_life, prior = DRIFT_RUNGS[3][:2]
    kept = half_life / (half_life + 1)
    mean, variance = 0.0, prior
    for t in range(50):
        assert forecasts[t, 4] == pytest.approx(mean)
        gain = variance / (variance + 4)
        mean = kept * (mean + gain * (y[t] - mean))
        variance = kept**2 * (1 - gain) * variance + (1 - kept**2) * prior


def test_entries_are_those_of_the_scaled_dense_rows():
    matrix = scipy.sparse.random_array((20, 4), density=0.3, rng=0, format="csr")
    sparse = Design.of_sparse(matrix).sparse
    levels = np.array([[5], [-1]] * 10, np.int32)
    design = Design(7, np.arange(20.0)[:, None], np.array([4]), levels, sparse)
    features = Features.of(ArrayRows(design, np.zeros(20)), True)
    starts, columns, values = scaled_entries(features, design, np.empty((20, 0)))
    found = scipy.sparse.csr_array((values, columns, starts), shape=(20, 7)).toarray()
    np.testing.assert_allclose(found, (design.dense - features.centre) / features.scale)


def play_in_cuts(X, y, static, cuts):
    experts = DriftingExperts(link_of(LOSSES["logistic"]), Features.of(ArrayRows(X, y), True))
    whole = Batch.of(0, X, y)
    pieces = []
    for start, stop in zip([0, *cuts], [*cuts, len(y)], strict=True):
        pieces.append(experts.play(whole.cut(start, stop), static[start:stop]))
        restored = DriftingExperts(experts.link, experts.filters.features)
        restored.restore(experts.state())
        experts = restored
    return np.concatenate(pieces)


def test_sleeping_experts_wake_soon_after_a_late_change_wherever_the_blocks_are_cut(monkeypatch):
    monkeypatch.setattr(schedule, "FREE_ENTRIES", 0)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(14_000, 10))
    y = np.where(rng.logistic(size=14_000) < X[:, 0] * np.where(np.arange(14_000) < 10_000, 2, -2), 1.0, -1.0)
    y[::9] = np.nan
    static = 1 / (1 + np.exp(-2 * X[:, 0]))
    whole = play_in_cuts(X, y, static, [])
    assert np.array_equal(whole[2500:10_000], static[2500:10_000])
    assert np.corrcoef(whole[11_000:], static[11_000:])[0, 1] < -0.9
    cuts = np.unique(rng.integers(1, 14_000, 60)).tolist()
    np.testing.assert_allclose(play_in_cuts(X, y, static, cuts), whole, atol=1e-9)


def test_the_paths_show_how_the_level_and_an_effect_moved():
    X, y, _ = drifting(6000, "squared")
    paths = slabagg.run(X, y, loss="squared")._details["drift"].to_pandas().set_index("name")
    np.testing.assert_allclose(paths.value["x1"], 2 * np.cos(paths.row["x1"] / 400), atol=0.7)
    np.testing.assert_allclose(paths.value["(level)"], 100 + 2 * np.sin(paths.row["(level)"] / 150), atol=0.7)


def test_the_terminal_and_the_report_say_when_order_mattered_or_the_file_was_sorted(tmp_path, capsys):
    X, y, _ = drifting(1500)
    orders = {"time": np.arange(1500), "sorted": np.argsort(y), "shuffled": np.random.default_rng(0).permutation(1500)}
    said = {}
    for name, order in orders.items():
        pq.write_table(pa.table({"a": X[order, 0], "b": X[order, 1], "label": y[order]}), tmp_path / "data.parquet")
        assert run_command("run", tmp_path / "data.parquet", "--label", "label", "--out", tmp_path / name) == 0
        terminal = " ".join("".join(capsys.readouterr()).split())
        assert run_command("report", tmp_path / name) == 0
        said[name] = [terminal, (tmp_path / name / "report.html").read_text(encoding="utf-8")]
    assert all("rows drift: following them saved" in text for text in said["time"])
    assert "The leading effects" in said["time"][1]
    assert all("sorted by their label" in text and "than the base rate" not in text for text in said["sorted"])
    assert not any("rows drift" in text or "sorted by" in text for text in said["shuffled"])


@pytest.mark.parametrize(
    ("y", "is_sorted"),
    [
        (np.repeat([1.0, -1.0], 50), True),
        (np.repeat([1.0, 2, np.nan, 3, 4], 50), True),
        (np.r_[np.zeros(990), np.ones(10)], True),
        (np.repeat([1.0, -1.0], 3), False),
        (np.sin(np.arange(1000) / 50), False),
        (np.tile(np.repeat([1.0, -1.0], 20), 25), False),
    ],
)
def test_which_labels_count_as_sorted(y, is_sorted):
    summary = LabelSummary.of(y[:2]).followed_by(LabelSummary.of(y[2:2])).followed_by(LabelSummary.of(y[2:]))
    assert summary.is_sorted == is_sorted
    np.testing.assert_allclose(summary, LabelSummary.of(y), atol=1e-12)
