"""Experts named by d rows of the design, whose regret does not depend on ‖θ‖. See docs/proofs/anchored.md."""
