"""Estimates and 95% intervals for the coefficients, apart from any predictor. See docs/reference/intervals.md."""
