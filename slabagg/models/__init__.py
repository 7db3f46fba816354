"""Stored models: their predictors, and the commands that use them on new rows."""
