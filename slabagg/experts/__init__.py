"""Families of experts, each cut into groups that a shard can own."""
