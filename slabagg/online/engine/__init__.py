"""The coordinator and its shards."""
