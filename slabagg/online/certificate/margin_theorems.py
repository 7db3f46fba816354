"""For a margin loss: the best θ in hindsight, and the regret that the theorem allows against it."""

import math

from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.losses import hinge
from slabagg.losses.interface import LogLikelihoodLoss, MarginLoss
from slabagg.numerics.arrays import Floats
from slabagg.online.certificate.comparator import Guarantee


def against_every_theta(loss: MarginLoss, frame: Frame, rows: Rows, start: Floats | None = None) -> Guarantee:
    """Apply the loss's theorem, whose comparator may be of any norm."""
    # Imported late, since the linear programme brings in scipy.optimize.
    if isinstance(loss, LogLikelihoodLoss):
        from slabagg.online.certificate.smooth import smooth_comparator

        comparator = smooth_comparator(rows, frame, type(loss), start)
    elif isinstance(loss, hinge.HingeLoss):
        from slabagg.online.certificate.hinge import hinge_comparator

        comparator = hinge_comparator(rows, frame, start)
    else:
        raise TypeError(f"{type(loss).__name__} has no comparator")
    return Guarantee(comparator, loss.regret_bound(frame.rank, comparator.lower))


def within_radius(
    radius: float, intercept: bool, longest_row: float, rows: Rows, start: Floats | None = None
) -> Guarantee:
    """Apply Section 4.1's corollary for the hinge loss. The radius is in margins."""
    from slabagg.online.certificate.hinge_ball import ball_comparator

    comparator = ball_comparator(rows, radius, intercept)
    reach = hinge.RATE * rows.n_rows * longest_row * radius
    additive = (1 / math.pi + math.pi + (rows.n_features + intercept) * math.log(math.hypot(1, reach))) / hinge.RATE
    return Guarantee(comparator, (hinge.FACTOR - 1) * comparator.lower + hinge.FACTOR * additive)
