"""Data, a way to play a plan, and the paper's formulas written out slowly."""

from itertools import combinations
from math import comb

import numpy as np

import slabagg
from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.shard import LocalShards
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.settings import Settings


def linear_data(n_rows, theta, noise=0.2, seed=0):
    """Standard normal features, and a response within [-1, 1]."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, len(theta)))
    return X, np.clip(X @ theta + noise * random.normal(size=n_rows), -1, 1)


def run(X, y, **options):
    return slabagg.run(X, y, loss="squared", **options)


def start(X, y=None, **options):
    rows = ArrayRows(X, np.full(len(X), np.nan) if y is None else y)
    plan = make_plan(rows, Settings(loss="squared", **options))
    return Coordinator(plan, LocalShards(plan.groups))


def issued(X, y, **options):
    return start(X, y, **options).play(Batch.of(np.arange(len(y)), np.ascontiguousarray(X), y)).issued


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def vaw(X, y, prior):
    return np.array([X[t] @ np.linalg.solve(prior + X[: t + 1].T @ X[: t + 1], y[:t] @ X[:t]) for t in range(len(y))])


def ridge(X, y, prior):
    return np.array([X[t] @ np.linalg.pinv(prior + X[:t].T @ X[:t], 1e-12) @ (y[:t] @ X[:t]) for t in range(len(y))])


def least_loss(X, y):
    return float(np.sum((y - X @ np.linalg.lstsq(X, y)[0]) ** 2))


def all_supports(n_features):
    return [list(support) for size in range(n_features + 1) for support in combinations(range(n_features), size)]


def support_mass(n_features, size):
    return 1 / (comb(n_features, size) * np.exp(size) * np.exp(-np.arange(n_features + 1)).sum())
