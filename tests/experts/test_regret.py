"""The paper's inequalities, on sequences long enough that predicting ½ would break them."""

import numpy as np
import pytest
from quadrature import ewa, logistic_sample
from scipy.special import entr

import slabagg

THRESHOLDS = np.geomspace(1, 1e100, 21)
REPEATS = 12
T = len(THRESHOLDS) * REPEATS
DESIGN = np.repeat(THRESHOLDS, REPEATS)[:, None]
BOUND = 6 * 2 * np.log(np.e * T)


def play_adversary(learner, consistent):
    """Each label is the one that the learner finds less likely; if `consistent`, among those a threshold allows."""
    below, above, rows, labels, loss = -1, len(THRESHOLDS), [], [], 0.0
    left = dict.fromkeys(np.random.default_rng(0).permutation(len(THRESHOLDS)).tolist(), REPEATS)
    while left:
        undecided = consistent and above - below > 1
        k = (below + above) // 2 if undecided else max(left, key=left.get)
        probabilities = learner.predict_proba_one([THRESHOLDS[k]])
        label = k >= above if consistent and not undecided else min(probabilities, key=probabilities.get)
        if undecided:
            below, above = (below, k) if label else (k, above)
        learner.learn_one([THRESHOLDS[k]], label)
        loss -= np.log(probabilities[label])
        rows.append([THRESHOLDS[k]])
        labels.append(label)
        left[k] -= 1
        if not left[k]:
            del left[k]
    return np.array(rows), np.array(labels), loss


@pytest.mark.slow
def test_an_adversary_with_a_threshold_cannot_push_regret_past_the_bound():
    # Such labels are separable, so the comparator loses nothing and the loss is the regret.
    rows, labels, loss = play_adversary(
        slabagg.OnlineClassifier(DESIGN, method="enumerate", prior="paper", particles=64), True
    )
    assert loss < BOUND < T * np.log(2)
    assert slabagg.run(rows, labels, method="full", prior="paper", particles=256).summary["total_loss"] > BOUND


def test_nor_can_an_adversary_with_any_labels():
    learner = slabagg.OnlineClassifier(DESIGN, method="enumerate", prior="paper", particles=256)
    rows, labels, loss = play_adversary(learner, False)
    # No θ beats the best rate for each threshold on its own.
    rates = labels[np.argsort(rows[:, 0], kind="stable")].reshape(-1, REPEATS).mean(axis=1)
    assert loss - REPEATS * np.sum(entr(rates) + entr(1 - rates)) < BOUND


@pytest.mark.parametrize("method", ["enumerate", pytest.param("mcmc", marks=pytest.mark.slow), "full"])
def test_the_hinge_theorem_holds_where_a_zero_score_would_break_it(method):
    X = np.random.default_rng(0).choice([-1, -1e-3, -1e-7, 1e-7, 1e-4, 1], size=(1500, 1))
    result = slabagg.run(
        X, X[:, 0] > 0, loss="hinge", method=method, prior="paper", intercept=False, particles=64, margin=2.0
    )
    scores = result.rounds["prediction"].to_numpy()
    loss = np.maximum(1 - np.sign(X[:, 0]) * scores / 2, 0).sum()

    assert result.summary["total_loss"] == pytest.approx(loss) and np.abs(scores).max() <= 2
    assert result.summary["comparator_loss"] == pytest.approx(0, abs=1e-6)
    assert result.summary["regret_bound"] == pytest.approx(9 + 60 * np.log(np.pi * 1500), rel=0.01)
    # The full slab alone cannot hear rows that are this short, and its certificate says so.
    assert result.summary["certified"] == (loss <= result.summary["regret_bound"]) == (method != "full")


def test_the_hinge_theorem_holds_against_an_adversary():
    X = np.random.default_rng(0).choice([-2.0, -1, 1, 3], size=(300, 1))
    learner, labels = slabagg.OnlineClassifier(X, loss="hinge", method="enumerate", prior="paper", particles=64), []
    for x in X:
        labels.append(not learner.predict_one(x))
        learner.learn_one(x, labels[-1])
    summary = slabagg.run(X, labels, loss="hinge", method="enumerate", prior="paper", particles=64).summary
    assert summary["certified"] and summary["total_loss"] >= 300


def test_the_inductive_hinge_predictor_matches_quadrature_without_a_design():
    X, y = logistic_sample(0, 30, [3.0, -1.0])
    votes = ewa(X * 8 / 0.5 / np.sqrt(2 * np.pi), y, "hinge", angles=600)[0]
    options = {"loss": "hinge", "prior": "inductive", "radius": 8.0, "margin": 0.5, "intercept": False}
    learner = slabagg.OnlineClassifier(None, classes=(-1, 1), particles=8192, **options)
    for x, label, vote in zip(X, y, votes, strict=True):
        assert learner.predict_proba_one(x)[1] == pytest.approx(vote, abs=5 * 0.5 / np.sqrt(4096))
        learner.learn_one(x, label)


@pytest.mark.parametrize("flipped", [0.0, 0.1])
def test_the_inductive_corollary_holds(flipped):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(3000, 2))
    X[:, 0] += np.sign(X[:, 0]) * 0.01
    y = np.sign(X[:, 0]) * np.where(rng.random(3000) < flipped, -1, 1)
    summary = slabagg.run(X, y, loss="hinge", prior="inductive", radius=100.0, intercept=False, particles=128).summary
    reach = 0.3 * 3000 * np.linalg.norm(X, axis=1).max() * 100
    additive = 16 / 3 * (1 / np.pi + np.pi + np.log(1 + reach**2))
    assert summary["regret_bound"] == pytest.approx(0.6 * summary["comparator_loss"] + additive)
    assert summary["certified"] and summary["comparator_loss"] + summary["regret_bound"] < 3000
