"""The earlier name of `AffinePredictor.of_span`, until its callers have moved."""

from slabagg.models.affine import AffinePredictor


class Linear:
    under = AffinePredictor.of_span
