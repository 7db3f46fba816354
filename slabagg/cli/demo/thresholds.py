"""Thresholds on a line: the sequence that no inductive classifier can learn, and a Bayesian learner that tries."""

import numpy as np
from scipy.special import expit, log_expit, softmax

from slabagg.numerics.arrays import Bools, Floats
from slabagg.online.learners import OnlineClassifier

SLOPES = np.outer([-1, 1], 2.0 ** np.arange(64)).ravel()
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)


class BayesianThreshold:
    """Exponential weights over σ(w (x - c)), with c uniform on (0, 1) and w uniform on ±1, ±2, ..., ±2⁶³.

    The integral over c is by Gauss-Legendre quadrature between the points seen, which is where the posterior is.
    """

    def __init__(self) -> None:
        self.points: list[float] = []
        self.signs: list[float] = []

    def predict_proba_one(self, x: list[float]) -> dict[bool, float]:
        edges = np.unique([0.0, 1.0, *self.points, *x])
        halves = np.diff(edges)[:, None] / 2
        thresholds = (edges[:-1, None] + halves * (1 + NODES)).ravel()
        log_weights = np.tile(np.log(halves * NODE_WEIGHTS).ravel(), (len(SLOPES), 1))
        for point, sign in zip(self.points, self.signs, strict=True):
            log_weights += log_expit(np.outer(sign * SLOPES, point - thresholds))
        p = float(np.sum(softmax(log_weights) * expit(np.outer(SLOPES, x[0] - thresholds))))
        return {False: 1 - p, True: p}

    def learn_one(self, x: list[float], y: bool) -> None:
        self.points.append(x[0])
        self.signs.append(1.0 if y else -1.0)


def hard_sequence(learner: BayesianThreshold | OnlineClassifier, horizon: int) -> tuple[Floats, Bools, Floats]:
    """Halve an interval, always giving the label that the learner finds less likely.

    One threshold explains all the labels. Returns the points, their labels and the learner's vote for each label.
    """
    low = 0.0
    high = 1.0
    rounds = []
    for _ in range(horizon):
        x = (low + high) / 2
        votes = learner.predict_proba_one([x])
        y = bool(votes[True] <= votes[False])
        learner.learn_one([x], y)
        rounds.append((x, y, votes[y]))
        if y:
            high = x
        else:
            low = x
    points, labels, label_votes = np.array(rounds).T
    return points, labels > 0, label_votes
