"""Sequential prediction: a whole file at once, or one row at a time."""
