"""The Gaussian form of one anchored expert, which predicts for the chains once the labels are many and noisy.

It is an approximation. Its coordinates are the anchors' margins, in which a posterior at any ‖θ‖ is of ordinary size.
"""

import numpy as np

from slabagg.experts.anchored.lines import MARGIN_SCALE, holding
from slabagg.experts.anchored.posterior import AnchoredPosterior
from slabagg.experts.ladder import LADDER_ENTRY
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.sampler import Forecast
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses.kernels import LossKind
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled

FEWEST_LABELS = 256
FEWEST_MISTAKES = 4  # for each dimension, by the posterior's mean
MOST_SCALE_SPREAD = 0.3  # of the log of the typical score: a posterior unsure of its scale is far from Gaussian
NEAR_MARGIN = 20.0


def nearly_gaussian(posterior: AnchoredPosterior, signed: Floats) -> bool:
    """Say whether the labelled rows (n, d) are many and noisy, and the particles agree on the scale of the scores."""
    theta = posterior.particles.theta
    mistakes = np.count_nonzero(signed @ (posterior.weights @ theta) < 0)
    if len(signed) < FEWEST_LABELS or mistakes < FEWEST_MISTAKES * signed.shape[1]:
        return False
    # By the scores and not by ‖θ‖, which is unsure too when θ is all noise, or free in a rare dummy's direction.
    typical_scores = np.median(np.abs(theta @ signed[-FEWEST_LABELS:].T), axis=1)
    return bool(np.log1p(typical_scores).std() < MOST_SCALE_SPREAD)


class GaussianForm(Stateful):
    """θ = root · u, where u has a standard normal prior."""

    stored = {"root": "root", "sampler": "sampler"}

    def __init__(self, kind: LossKind, root: Floats) -> None:
        self.root = root
        self.sampler = GaussianSampler(kind, Rungs.standard(len(root)))

    @classmethod
    def of(cls, posterior: AnchoredPosterior, signed: Floats) -> "GaussianForm":
        """Make the form for the anchors of the heaviest particle, and teach it the labelled rows (n, d)."""
        anchors, margins, theta = (field[posterior.weights.argmax()] for field in posterior.particles)
        deviation = 2 * max(np.sqrt(np.mean(margins**2)), MARGIN_SCALE)
        candidates = posterior.design.candidates
        root = np.column_stack([holding(candidates, anchors, axis)[0][0] for axis in deviation * np.eye(len(theta))])
        form = cls(posterior.kind, root)
        is_near = signed @ theta < NEAR_MARGIN
        for rows in (signed[is_near], signed[~is_near]):  # a Gaussian fits far rows badly if it meets them first
            form.play(rows, np.ones(len(rows)))
        return form

    def play(self, U: Floats, y: Floats) -> Forecast:
        return self.sampler.play(_coordinates(U, self.root), y)


@compiled
def _coordinates(U: Floats, root: Floats) -> Floats:
    """Return U · root with long rows shortened, as the ladder's are.

    Terms of 1e11 cancel here, and BLAS would round a row differently in the company of others.
    """
    out = np.zeros(U.shape)
    for i in range(len(U)):
        for k in range(len(root)):
            entry = U[i, k]
            for j in range(len(root)):
                out[i, j] += entry * root[k, j]
        longest = LADDER_ENTRY
        for j in range(len(root)):
            if abs(out[i, j]) > longest:
                longest = abs(out[i, j])
        for j in range(len(root)):
            out[i, j] *= LADDER_ENTRY / longest
    return out
