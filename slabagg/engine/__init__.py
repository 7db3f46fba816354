"""Shards, the coordinator, and the choice of experts for a design."""
