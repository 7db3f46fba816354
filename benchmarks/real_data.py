"""Log loss on real sets beside LogisticRegressionCV on standardized features: sequentially, and on three folds.

    python benchmarks/real_data.py [FILE ...]

Each file has a column `label`. With none, it uses scikit-learn's bundled breast cancer set.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from measuring import heading, log_loss, row
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import slabagg
from slabagg.io.dataset import open_training
from slabagg.io.options import Columns, TextOptions


def tuned(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Until each class has five rows to cross-validate on, the smoothed frequency."""
    if min(y.sum(), (~y).sum()) < 5:
        return np.full(len(new), (y.sum() + 0.5) / (len(y) + 1))
    model = make_pipeline(StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss"))
    return model.fit(X, y).predict_proba(new)[:, 1]


def refitted(X: np.ndarray, y: np.ndarray) -> float:
    """Refitted whenever the labels have grown by a tenth."""
    loss, start = 0.0, 0
    while start < len(y):
        stop = start + 1 + start // 10
        loss, start = loss + log_loss(tuned(X[:start], y[:start], X[start:stop]), y[start:stop]), stop
    return loss


def held_out(predict, X: np.ndarray, y: np.ndarray) -> float:
    folds = [np.arange(len(y)) % 3 == k for k in range(3)]
    return sum(log_loss(predict(X[~fold], y[~fold], X[fold]), y[fold]) for fold in folds) / len(y)


def ours(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    return slabagg.SlabClassifier().fit(X, y).predict_proba(new)[:, 1]


def main() -> None:
    warnings.simplefilter("ignore")
    heading("Real sets", ["set", "T", "sequential: slabagg", "tuned", "ratio", "held out: slabagg", "tuned"])
    ratios, gaps = [], []
    for data in sys.argv[1:] or ["example:breast-cancer"]:
        X, signs = open_training(data, Columns("label"), TextOptions(), regression=False).gather()
        y = signs > 0
        totals = slabagg.run(X, y).summary["total_loss"], refitted(X, y)
        means = held_out(ours, X, y), held_out(tuned, X, y)
        ratios.append(totals[0] / totals[1])
        gaps.append(means[0] - means[1])
        row(
            Path(data).stem,
            f"{len(y):,}",
            *(f"{t:.1f}" for t in totals),
            f"{ratios[-1]:.2f}",
            *(f"{m:.4f}" for m in means),
        )
    print(
        f"\nGeometric mean of the ratios: {np.exp(np.log(ratios).mean()):.3f}. Mean held-out gap: {np.mean(gaps):+.4f}."
    )


if __name__ == "__main__":
    main()
