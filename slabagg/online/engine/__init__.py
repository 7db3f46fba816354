"""The coordinator of a run's experts, and the watch on its regret."""
