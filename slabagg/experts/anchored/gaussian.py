"""The Gaussian form of one anchored expert, which predicts for the chains once the labels are many and noisy.

It is an approximation. Its coordinates are the anchors' margins, in which a posterior at any ‖θ‖ is of ordinary size.
"""

import numpy as np

from slabagg.experts.anchored.lines import MARGIN_SCALE, holding
from slabagg.experts.anchored.posterior import AnchoredPosterior
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.sampler import Forecast
from slabagg.experts.samplers.stateful import Stateful
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled

FEWEST_LABELS, FEWEST_MISTAKES = 256, 4  # the latter for each dimension, by the posterior's mean
MOST_SCALE_SPREAD = 0.3  # of the log of the typical score: a posterior unsure of its scale is far from Gaussian
NEAR_MARGIN = 20.0
LONGEST_GAUSSIAN_ROW = 1e8  # in prior standard deviations; the sampler's updates lose longer rows in rounding
ORDINARY_LOSS, ALARM = 1.0, 25.0  # nats: in a round, and beyond that in a run of rounds


def nearly_gaussian(posterior: AnchoredPosterior, signed: Floats) -> bool:
    theta, weights = posterior.particles.theta, posterior.weights
    if len(signed) < FEWEST_LABELS or np.count_nonzero(signed @ (weights @ theta) < 0) < FEWEST_MISTAKES * len(theta.T):
        return False
    # By the scores and not by ‖θ‖, which is unsure too when θ is all noise, or free in a rare dummy's direction.
    return bool(np.log1p(np.median(np.abs(theta @ signed[-FEWEST_LABELS:].T), axis=1)).std() < MOST_SCALE_SPREAD)


class GaussianForm(Stateful):
    stored = {"root": "root", "surprise": "surprise", "sampler": "sampler"}

    def __init__(self, kind: int, root: Floats) -> None:
        """θ = root · u for a standard normal u."""
        self.root, self.surprise = root, np.zeros(1)
        self.sampler = GaussianSampler(kind, Rungs.standard(len(root)))

    @classmethod
    def of(cls, posterior: AnchoredPosterior, signed: Floats) -> "GaussianForm":
        """For the anchors of the heaviest particle, having learnt the labelled rows (n, d)."""
        anchors, margins, theta = (field[posterior.weights.argmax()] for field in posterior.particles)
        scales = np.eye(len(theta)) * 2 * max(np.sqrt(np.mean(margins**2)), MARGIN_SCALE)
        root = np.column_stack([holding(posterior.design.candidates, anchors, own)[0][0] for own in scales])
        form, near = cls(posterior.kind, root), signed @ theta < NEAR_MARGIN
        for rows in (signed[near], signed[~near]):  # a Gaussian fits far rows badly if it meets them first
            form.sampler.play(_coordinates(rows, root), np.ones(len(rows)))
        return form

    def play(self, U: Floats, y: Floats) -> tuple[Forecast, bool]:
        """The forecast up to the round, if there is one, that ends a run of surprises; and whether there is one."""
        votes, gains = self.sampler.play(_coordinates(U, self.root), y)
        loss = np.where(y > 0, -votes[:, 1], -votes[:, 0]) * np.abs(y)
        count = _until_alarm(loss, self.surprise)
        return Forecast(votes[:count], gains[:count]), bool(self.surprise[0] > ALARM)


@compiled
def _coordinates(U: Floats, root: Floats) -> Floats:
    """U · root, with long rows shortened. Terms of 1e11 cancel here, so a row must not round differently in company."""
    out = np.zeros(U.shape)
    for i in range(len(U)):
        for k in range(len(root)):
            entry = U[i, k]
            for j in range(len(root)):
                out[i, j] += entry * root[k, j]
        factor = LONGEST_GAUSSIAN_ROW / max(np.abs(out[i]).max(), LONGEST_GAUSSIAN_ROW)
        for j in range(len(root)):
            out[i, j] *= factor
    return out


@compiled
def _until_alarm(loss: Floats, surprise: Floats) -> int:
    """A cumulative sum of the loss beyond the ordinary, which never falls below zero."""
    for t in range(len(loss)):
        if not np.isnan(loss[t]):
            surprise[0] = max(0.0, surprise[0] + loss[t] - ORDINARY_LOSS)
            if surprise[0] > ALARM:
                return t + 1
    return len(loss)
