"""The former home of `design.sums`."""

from slabagg.design.sums import fold_runs  # noqa: F401
