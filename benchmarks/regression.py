"""The squared loss against scikit-learn, as ratios measured in one run.

    python benchmarks/regression.py [diabetes] [sparse] [speed]

The exit status is 1 if a target is missed. Most of the time goes to refitting LassoCV.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from measuring import timed
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, Ridge, RidgeCV
from sklearn.model_selection import RepeatedKFold
from threadpoolctl import threadpool_limits

import slabagg

Lines = Iterator[tuple[str, bool | None]]  # a measurement, and whether it meets its target if it has one
FOLDS = 5


def diabetes() -> Lines:
    """Held-out squared error over 10 times 5 folds."""
    X, y = load_diabetes(return_X_y=True)
    splits = list(RepeatedKFold(n_splits=FOLDS, n_repeats=10, random_state=0).split(X))

    def error(model: Any) -> float:
        folds = [np.mean((model.fit(X[train], y[train]).predict(X[test]) - y[test]) ** 2) for train, test in splits]
        return float(np.mean(folds))

    peer = min(error(RidgeCV()), error(RidgeCV(np.logspace(-6, 6, 49))))
    yield f"RidgeCV, the better of its default grid and a wide one: {peer:.1f}", None
    ours = error(slabagg.SlabRegressor())
    yield f"default: {ours:.1f}, {ours / peer:.4f} of RidgeCV's (target 1.02)", ours <= 1.02 * peer
    for options in ({"average": "all"}, {"prior": "paper"}, {"prior": "paper", "average": "all"}):
        ours = error(slabagg.SlabRegressor(**options))
        yield f"{options}: {ours:.1f}, {ours / peer:.4f} of RidgeCV's", None


def refitted_lasso_loss(X: np.ndarray, y: np.ndarray) -> float:
    """Refitted before every round. Until each fold has a row, it predicts the mean."""
    predictions = [y[:t].mean() if t else 0.0 for t in range(FOLDS)]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        predictions += [LassoCV(cv=FOLDS).fit(X[:t], y[:t]).predict(X[t : t + 1])[0] for t in range(FOLDS, len(y))]
    return float(np.sum((y - predictions) ** 2))


def sparse_data(correlation: float, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """T = 200 and d = 500, with 5 coefficients of ±1. Features i and j have correlation `correlation` ** |i - j|."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(200, 500))
    for j in range(1, 500):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    signal = X[:, random.choice(500, 5, replace=False)] @ random.choice([-1.0, 1.0], 5)
    return X, signal + noise * random.normal(size=200)


def sparse() -> Lines:
    """Total sequential loss."""
    for seed, (correlation, noise) in enumerate([(0.0, 0.5), (0.7, 1.0)]):
        X, y = sparse_data(correlation, noise, seed)
        seconds, peer = timed(partial(refitted_lasso_loss, X, y))
        yield f"correlation {correlation}, noise {noise}: refitted LassoCV {peer:.1f} in {seconds:.0f} s", None
        for prior in ("adaptive", "paper"):
            for sparsity in (5, "screening"):
                seconds, result = timed(partial(slabagg.run, X, y, loss="squared", sparsity=sparsity, prior=prior))
                ours = result.summary["total_loss"]
                line = f"  sparsity {sparsity}, prior {prior}: {ours:.1f}, {ours / peer:.2f} of it, in {seconds:.1f} s"
                if prior == "paper":
                    yield line, None
                else:
                    yield f"{line} (targets 1 and 60 s)", ours <= peer and seconds <= 60


def speed() -> Lines:
    """A million sequential predictions at d = 20, certificate included. The best of three, once compiled."""
    random = np.random.default_rng(0)
    X = random.normal(size=(1_000_000, 20))
    y = X @ random.normal(size=20) + random.normal(size=len(X))
    peer = timed(partial(Ridge().fit, X, y), 3)[0]
    yield f"one batch fit of Ridge: {peer:.2f} s", None
    for prior in ("adaptive", "paper"):
        seconds, result = timed(partial(slabagg.run, X, y, loss="squared", prior=prior), 3)
        summary = result.summary
        line = f"prior {prior}: {seconds:.2f} s, {seconds / peer:.1f} times that; regret {summary['regret']:.0f}"
        yield f"{line} (target 2 s)", seconds <= 2 and summary["certified"]


def main() -> int:
    benchmarks = {benchmark.__name__: benchmark for benchmark in (diabetes, sparse, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(benchmarks))
    names, missed = parser.parse_args().names or list(benchmarks), False
    if unknown := set(names) - set(benchmarks):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    with threadpool_limits(1):
        for name in names:
            print(f"{name}: {benchmarks[name].__doc__}")
            for line, met in benchmarks[name]():
                print(f"  {line}{'' if met is None else ': met' if met else ': MISSED'}", flush=True)
                missed |= met is not None and not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
