"""Losses of a margin z, behind one switch. Compiled code takes the loss as a number, since functions defeat its cache.

A loss is a module with the five functions below. Its likelihood is exp(-energy).
"""

import math

from slabagg.numerics.compiled import inlined
from slabagg.numerics.losses import hinge, logistic

LOGISTIC, HINGE = 0, 1
KINDS = {"logistic": LOGISTIC, "hinge": HINGE}
LEAST_VOTE = 1e-300


@inlined
def energy(kind: int, z: float) -> float:
    """The learning rate times the loss."""
    return logistic.energy(z) if kind == LOGISTIC else hinge.energy(z)


@inlined
def force(kind: int, z: float) -> float:
    """Minus the energy's derivative."""
    return logistic.force(z) if kind == LOGISTIC else hinge.force(z)


@inlined
def vote(kind: int, z: float) -> float:
    """One θ's vote, in [0, 1], for the label that gives it margin z."""
    return logistic.vote(z) if kind == LOGISTIC else hinge.vote(z)


@inlined
def tilted(kind: int, mean: float, variance: float) -> tuple[float, float, float]:
    """For a Gaussian margin: log E exp(-energy), its derivative in the mean, and minus its second derivative."""
    return logistic.tilted(mean, variance) if kind == LOGISTIC else hinge.tilted(mean, variance)


@inlined
def mean_votes(kind: int, mean: float, variance: float) -> tuple[float, float]:
    """For a Gaussian score ⟨x, θ⟩: the expected votes for -1 and +1."""
    return logistic.mean_votes(mean, variance) if kind == LOGISTIC else hinge.mean_votes(mean, variance)


@inlined
def issued_factor(kind: int, right_vote: float, wrong_vote: float) -> float:
    """What a label multiplies an expert's weight by, given the votes that the expert issued."""
    return right_vote if kind == LOGISTIC else math.exp(-2 * hinge.RATE * wrong_vote)


@inlined
def mistake_energy(kind: int) -> float:
    """What a wrong certain prediction costs."""
    return math.inf if kind == LOGISTIC else 2 * hinge.RATE
