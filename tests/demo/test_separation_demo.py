"""The hard sequences do what the paper says, and the demo's own learners are what they claim to be."""

from functools import partial

import numpy as np
import pytest
from commands import run_command
from scipy.integrate import quad
from scipy.special import expit

from slabagg.cli.demo import clipped, separation, thresholds


def test_inductive_vaw_has_linear_regret_where_the_transductive_one_keeps_its_bound():
    horizons = (10, max(separation.RIDGE_HORIZONS))
    for T, inductive, transductive, bound in separation.growing_rows(horizons).outcomes:
        assert inductive >= 1.1**2 * (T - 1) - T
        assert transductive <= bound == pytest.approx(1 + np.log1p(T))
    for T, inductive, transductive, bound in separation.constant_rows(horizons).outcomes:
        assert inductive >= T / 4
        assert transductive <= bound


def test_the_clipped_class_forces_linear_regret_on_the_inductive_learner():
    for T, inductive, transductive, bound in separation.clipped_class().outcomes:
        assert inductive >= T / 8
        assert transductive <= min(bound, inductive)


def test_one_slope_explains_the_search_whichever_way_it_turns():
    class Coin:
        def play(self, x, y=None):
            return random.random()

    random = np.random.default_rng(0)
    for _ in range(20):
        x, y, _ = clipped.hard_sequence(Coin(), 9)
        assert len(x) == 9
        assert clipped.best_clipped_loss(x, y) <= 9 / 64 + 1e-12


def test_the_covering_and_the_best_loss_match_a_fine_grid():
    random = np.random.default_rng(0)
    x, y = np.exp(random.normal(size=8)), random.random(8)
    curves = np.clip(np.outer(np.r_[-np.geomspace(1e-3, 1e3, 99), np.geomspace(1e-3, 1e3, 3000)], x), -1, 1)
    assert clipped.best_clipped_loss(x, y) == pytest.approx(np.sum((curves - y) ** 2, axis=1).min(), abs=1e-4)
    net = np.clip(np.outer(clipped.Covering(x, 8).thetas, x), -1, 1)
    assert np.abs(curves[:, None] - net).max(axis=2).min(axis=1).max() <= 1 / 8


def test_the_bayesian_threshold_matches_adaptive_quadrature():
    points, signs = np.array([0.5, 0.25, 0.375]), np.array([1, -1, 1])
    learner = thresholds.BayesianThreshold()
    for point, sign in zip(points[:2], signs[:2], strict=True):
        learner.learn_one([point], sign > 0)

    def evidence(count):
        def likelihood(c):
            return expit(np.outer(thresholds.SLOPES, signs[:count] * (points[:count] - c))).prod(axis=1).mean()

        return quad(likelihood, 0, 1, points=points, epsabs=1e-7, limit=200)[0]

    assert learner.predict_proba_one([0.375])[True] == pytest.approx(evidence(3) / evidence(2), abs=1e-3)


@pytest.mark.parametrize(
    ("experiment", "least"), [(separation.logistic_thresholds, np.log(2)), (separation.hinge_thresholds, 1)]
)
def test_thresholds_defeat_the_inductive_classifier_only(experiment, least):
    ((T, inductive, transductive, bound),) = experiment((16,)).outcomes
    assert transductive < min(T * least, bound)
    assert inductive >= T * least


def test_the_command_prints_a_table_and_writes_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(separation, "EXPERIMENTS", [partial(separation.constant_rows, (10, 20))])
    command = ["demo", "separation", "--out", str(tmp_path / "new")]
    assert run_command(*command) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "new" / "separation.html").read_text()
    regret = f"{sum((1 - (t - 1) / (t + 20)) ** 2 for t in range(1, 21)):.2f}"
    assert regret in printed
    assert regret in page
    assert page.count('class="line ') == 2
    assert run_command(*command) == 1 and "--overwrite" in capsys.readouterr().err
