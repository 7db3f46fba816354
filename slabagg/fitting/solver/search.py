"""Names that have moved to newton.py."""

from slabagg.fitting.solver.newton import LARGEST_DRIFT, drift, step_is_trusted

__all__ = ["LARGEST_DRIFT", "drift", "step_is_trusted"]
