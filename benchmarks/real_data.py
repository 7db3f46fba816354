"""Log loss on real sets beside scikit-learn, River, Vowpal Wabbit and Firth regression.

    python benchmarks/real_data.py [FILE ...]

Each file has a column `label`. With none, it uses scikit-learn's bundled breast cancer set. slabagg gets the raw
features and no options. The peers get standardized features, and are otherwise at their defaults.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import vowpalwabbit
from firthmodels import FirthLogisticRegression
from measuring import heading, log_loss, row
from river import linear_model, preprocessing
from scipy.special import expit
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import slabagg
from slabagg.tables.loading import open_training
from slabagg.tables.options import Columns, TextOptions

Predict = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # training rows, their labels, new rows
Score = Callable[[np.ndarray, np.ndarray], float]


def ours(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    return slabagg.SlabClassifier().fit(X, y).predict_proba(new)[:, 1]


def tuned(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Until each class has five rows to cross-validate on, the smoothed frequency."""
    if min(y.sum(), (~y).sum()) < 5:
        return np.full(len(new), (y.sum() + 0.5) / (len(y) + 1))
    model = make_pipeline(StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss"))
    return model.fit(X, y).predict_proba(new)[:, 1]


def firth(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """NaN where it fails, as on collinear columns."""
    try:
        return make_pipeline(StandardScaler(), FirthLogisticRegression()).fit(X, y).predict_proba(new)[:, 1]
    except (ValueError, np.linalg.LinAlgError):
        return np.full(len(new), np.nan)


def held_out(predict: Predict, X: np.ndarray, y: np.ndarray) -> float:
    folds = [np.arange(len(y)) % 3 == k for k in range(3)]
    return sum(log_loss(predict(X[~fold], y[~fold], X[fold]), y[fold]) for fold in folds) / len(y)


def refitted(X: np.ndarray, y: np.ndarray) -> float:
    """Return the total loss of a model that is refitted whenever the labels have grown by a tenth."""
    loss = 0.0
    start = 0
    while start < len(y):
        stop = start + 1 + start // 10
        loss += log_loss(tuned(X[:start], y[:start], X[start:stop]), y[start:stop])
        start = stop
    return loss


def river(X: np.ndarray, y: np.ndarray) -> float:
    model = preprocessing.StandardScaler() | linear_model.LogisticRegression()
    issued = []
    for x, label in zip(map(dict, map(enumerate, X.tolist())), y.tolist(), strict=True):
        issued.append(model.predict_proba_one(x)[True])
        model.learn_one(x, label)
    return log_loss(np.array(issued), y)


def vowpal(X: np.ndarray, y: np.ndarray) -> float:
    workspace = vowpalwabbit.Workspace(loss_function="logistic", quiet=True)
    scores = []
    for x, label in zip(scale(X), y, strict=True):
        features = " ".join(f"{j}:{value}" for j, value in enumerate(x))
        scores.append(workspace.predict(f"| {features}"))
        workspace.learn(f"{1 if label else -1} | {features}")
    workspace.finish()
    return log_loss(expit(scores), y)


SEQUENTIAL: dict[str, Score] = {
    "slabagg": lambda X, y: slabagg.run(X, y).summary["total_loss"],
    "LogisticRegressionCV": refitted,
    "Vowpal Wabbit": vowpal,
    "River": river,
}
HELD_OUT: dict[str, Score] = {
    "slabagg": partial(held_out, ours),
    "LogisticRegressionCV": partial(held_out, tuned),
    "Firth": partial(held_out, firth),
}


def compare(title: str, scores: dict[str, Score], sets: dict[str, tuple], digits: int) -> np.ndarray:
    """Print a table, and return it as (sets, learners)."""
    heading(title, ["set", "T", *scores])
    table = []
    for name, (X, signs) in sets.items():
        table.append([score(X, signs > 0) for score in scores.values()])
        row(name, f"{len(X):,}", *("fails" if np.isnan(loss) else f"{loss:.{digits}f}" for loss in table[-1]))
    return np.array(table)


def main() -> None:
    warnings.simplefilter("ignore")
    sets = {
        Path(data).stem: open_training(data, Columns("label"), TextOptions(), regression=False).gather()
        for data in sys.argv[1:] or ["example:breast-cancer"]
    }
    totals = compare("Total sequential log loss", SEQUENTIAL, sets, digits=1)
    ratios = np.exp(np.log(totals[:, :1] / totals[:, 1:]).mean(axis=0))
    row("geometric mean of slabagg's ratio to it", "", "", *(f"{ratio:.2f}" for ratio in ratios))
    means = compare("Held-out log loss a row, over three folds", HELD_OUT, sets, digits=4)
    gaps = np.nanmean(means[:, :1] - means[:, 1:], axis=0)
    row("mean of slabagg's less its", "", "", *(f"{gap:+.4f}" for gap in gaps))


if __name__ == "__main__":
    main()
