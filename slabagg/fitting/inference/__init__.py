"""Estimates and 95% intervals for the coefficients, computed apart from any predictor. See docs/reference/intervals.md."""
