"""Batch learning: rows are an unordered sample, and the product is a model."""
