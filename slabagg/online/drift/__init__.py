"""Experts whose coefficients move, laid over the static predictions. docs/drift.md has the method."""
