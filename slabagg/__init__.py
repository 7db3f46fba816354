"""Logistic regression by aggregation over slab-experts."""
