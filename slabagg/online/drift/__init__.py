"""Experts whose coefficients move, laid over the static predictions. docs/reference/drift.md has the method."""
