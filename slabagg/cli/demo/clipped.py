"""The clipped linear class at d = 1 and m = 1: its hard sequence, its covering, and its best member."""

import numpy as np

from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats

LOW = 1 / 8
HIGH = 7 / 8
RULE = SquaredLoss(0.0, 1.0)


class Covering:
    """Appendix D: Vovk's rule over a net that holds clip(xθ) to within 1/T on `points`, for every θ."""

    def __init__(self, points: Floats, horizon: int) -> None:
        slopes = np.outer(np.arange(1, horizon + 1) / horizon, 1 / np.abs(points))
        self.thetas = np.unique(np.r_[0.0, slopes.ravel(), -slopes.ravel()])
        self.log_weights = np.zeros(len(self.thetas))
        # Mixing costs 2 log |net|, and an error of 1/T in a prediction costs at most 4/T a round.
        self.regret_bound = 2 * np.log(len(self.thetas)) + 4

    def play(self, x: float, y: float = np.nan) -> float:
        """Predict, and then learn y if it is given."""
        with np.errstate(over="ignore"):
            forecast = RULE.clipped(x * self.thetas)
        prediction = RULE.issue(np.logaddexp.reduce(self.log_weights[:, None] + RULE.votes(forecast), axis=0))
        if not np.isnan(y):
            self.log_weights += RULE.log_gain(forecast, y)
        return float(prediction)


def candidate_points(horizon: int) -> Floats:
    """Return the paper's 2^T - 1 powers of ten, centred on 1 so that T = 9 still fits in float64."""
    return 10.0 ** (np.arange(2**horizon - 1) - (2 ** (horizon - 1) - 1))


def hard_sequence(learner: Covering, horizon: int) -> tuple[Floats, Floats, Floats]:
    """Bisect the candidates, always answering against the learner. Return x, y and its predictions."""
    candidates = candidate_points(horizon)
    rounds = []
    while len(candidates):
        middle = len(candidates) // 2
        x = candidates[middle]
        y = HIGH if learner.play(x) <= 1 / 2 else LOW
        rounds.append((x, y, learner.play(x, y)))
        # A high label puts the threshold below x. The paper's proof moves the other way, by mistake.
        candidates = candidates[:middle] if y == HIGH else candidates[middle + 1 :]
    points, labels, predictions = np.array(rounds).T
    return points, labels, predictions


def best_clipped_loss(x: Floats, y: Floats) -> float:
    """Minimize exactly, for positive x and y: between two θ at which a point saturates, the loss is a parabola."""
    order = np.argsort(x)
    x = x[order]
    y = y[order]
    losses = [np.sum((y - 1) ** 2)]
    for count in range(1, len(x) + 1):
        free = x[:count] / x[count - 1]
        least = x[count - 1] / x[count] if count < len(x) else 0.0
        slope = np.clip(free @ y[:count] / (free @ free), least, 1)
        losses.append(np.sum((y[:count] - slope * free) ** 2) + np.sum((y[count:] - 1) ** 2))
    return float(min(losses))
