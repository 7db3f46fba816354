"""Experts named by d rows of the design, whose regret does not depend on ‖θ‖. docs/proofs/anchored.md has the method."""
