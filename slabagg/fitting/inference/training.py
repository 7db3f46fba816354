"""A name that has moved."""

from slabagg.fitting.training import Training

__all__ = ["Training"]
