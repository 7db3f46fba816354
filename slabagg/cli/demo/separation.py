"""The paper's hard sequences, each played by an inductive learner and by a transductive one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from slabagg.cli.demo import clipped, thresholds
from slabagg.numerics.arrays import Bools, Floats
from slabagg.online.in_memory import run
from slabagg.online.learners import OnlineClassifier

# Each ends near the limit of float64: the square of T 2^T, the 2^T powers of ten, and gaps of 2^-T.
RIDGE_HORIZONS = (10, 25, 50, 100, 200, 300, 450)
CLIPPED_HORIZONS = (3, 4, 5, 6, 7, 8, 9)
THRESHOLD_HORIZONS = (6, 12, 24, 36, 48)
HINGE_RADIUS = 1e6

CAVEAT = (
    "Both learners play the same sequence, built to defeat the inductive one. The transductive learner is shown its T "
    "points, without labels, in advance. That is all that is separated: it has no guarantee against an adversary who "
    "may still choose the next point. The regrets are measured; the bound is what is proved."
)
HEADINGS = ("T", "inductive regret", "transductive regret", "its bound")


class Regrets(NamedTuple):
    """Regrets in a game of `horizon` rounds."""

    horizon: int
    inductive: float
    transductive: float
    bound: float  # the theorem's, for the transductive learner

    def cells(self) -> list[str]:
        return [str(self.horizon), *(f"{regret:.2f}" for regret in self[1:])]


class Experiment(NamedTuple):
    title: str
    explanation: str
    outcomes: list[Regrets]


def growing_rows(horizons: Sequence[int] = RIDGE_HORIZONS) -> Experiment:
    """Play the second case of the lower bound for the inductive Vovk-Azoury-Warmuth predictor."""
    return Experiment(
        "Squared loss, λ = 1",
        "x = T 2^t and y = (-1)^t, fixed in advance, against inductive and transductive Vovk-Azoury-Warmuth. "
        "This defeats that one inductive algorithm, not all.",
        [_ridge_game(T * 2.0 ** np.arange(1, T + 1), np.resize([-1.0, 1.0], T), 1.0) for T in horizons],
    )


def constant_rows(horizons: Sequence[int] = RIDGE_HORIZONS) -> Experiment:
    """Play the first case of that lower bound."""
    return Experiment(
        "Squared loss, λ = T",
        "x = 1 and y = 1: the other half of that lower bound, for a large penalty.",
        [_ridge_game(np.ones(T), np.ones(T), T) for T in horizons],
    )


def _ridge_game(x: Floats, y: Floats, penalty: float) -> Regrets:
    theirs, ours = (
        run(x[:, None], y, loss="squared", bound=1, intercept=False, prior=prior, radius=radius).summary
        for prior, radius in (("inductive", penalty**-0.5), ("paper", None))
    )
    return Regrets(len(y), theirs["total_loss"] - ours["comparator_loss"], ours["regret"], ours["regret_bound"])


def clipped_class(horizons: Sequence[int] = CLIPPED_HORIZONS) -> Experiment:
    def game(horizon: int) -> Regrets:
        x, y, theirs = clipped.hard_sequence(clipped.Covering(clipped.candidate_points(horizon), horizon), horizon)
        learner = clipped.Covering(x, horizon)
        best = clipped.best_clipped_loss(x, y)
        ours = np.array([learner.play(*pair) for pair in zip(x, y, strict=True)])
        return Regrets(horizon, np.sum((y - theirs) ** 2) - best, np.sum((y - ours) ** 2) - best, learner.regret_bound)

    return Experiment(
        "Clipped linear class",
        "A binary search among 2^T - 1 powers of ten forces regret T/8 on every inductive learner. Both learners mix "
        "over a covering: of all those points, or of the T that come. float64 ends at T = 9.",
        [game(horizon) for horizon in horizons],
    )


def logistic_thresholds(horizons: Sequence[int] = THRESHOLD_HORIZONS) -> Experiment:
    x, y, votes = thresholds.hard_sequence(thresholds.BayesianThreshold(), max(horizons))
    return Experiment(
        "Logistic loss",
        "Halving an interval against the learner's prediction costs every inductive learner T log 2, here a Bayesian "
        "one, while one threshold loses nothing. The transductive learner enumerates slab-experts.",
        _threshold_games(x, y, -np.log(votes), "logistic", horizons),
    )


def hinge_thresholds(horizons: Sequence[int] = THRESHOLD_HORIZONS) -> Experiment:
    with OnlineClassifier(None, loss="hinge", prior="inductive", radius=HINGE_RADIUS) as learner:
        x, y, votes = thresholds.hard_sequence(learner, max(horizons))
    return Experiment(
        "Hinge loss",
        f"The same search costs every inductive learner T, here the paper's for radius {HINGE_RADIUS:,.0f}. "
        "The transductive learner enumerates slab-experts.",
        _threshold_games(x, y, 2 * (1 - votes), "hinge", horizons),
    )


def _threshold_games(x: Floats, y: Bools, their_losses: Floats, loss: str, horizons: Sequence[int]) -> list[Regrets]:
    """Play each horizon. The labels are separable, so the best loss in hindsight is 0 and a total loss is a regret."""
    outcomes = []
    for T in horizons:
        ours = run(x[:T, None], y[:T], loss=loss, method="enumerate", prior="paper").summary
        outcomes.append(Regrets(T, float(their_losses[:T].sum()), ours["total_loss"], ours["regret_bound"]))
    return outcomes


EXPERIMENTS: tuple[Callable[[], Experiment], ...] = (
    growing_rows,
    constant_rows,
    clipped_class,
    logistic_thresholds,
    hinge_thresholds,
)
