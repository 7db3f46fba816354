"""How far the export of a small table's averaged model is from `predict`, beside what `export` states.

    python benchmarks/nearest_score.py [FILE ...]

Each file has a column `label` of two classes. scikit-learn's bundled sets are always used. A model is fitted to at
most 400 rows and half of the set, and the differences in probability are taken over all its rows.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import heading, row
from sklearn import datasets

import slabagg
from slabagg.models.export.nearest import affine_form


def tables() -> dict[str, tuple[pd.DataFrame, pd.Series]]:
    bundled = {
        "breast cancer": (datasets.load_breast_cancer, lambda y: y == 1),
        "wine, class 1": (datasets.load_wine, lambda y: y == 1),
        "iris, virginica": (datasets.load_iris, lambda y: y == 2),
        "diabetes, over 140": (datasets.load_diabetes, lambda y: y > 140),
        "digits, 8": (datasets.load_digits, lambda y: y == 8),
    }
    found = {}
    for name, (load, is_positive) in bundled.items():
        X, y = load(return_X_y=True, as_frame=True)
        found[name] = X, is_positive(y)
    for path in map(Path, sys.argv[1:]):
        table = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
        found[path.stem] = table.drop(columns="label"), table["label"]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    columns = "set", "rows fitted", "columns", "largest, stated", "largest, real", "mean, stated", "mean, real"
    heading("Differences in probability between an export and predict", columns)
    for name, (X, y) in tables().items():
        train = np.random.default_rng(0).permutation(len(X))[: min(400, len(X) // 2)]
        model = slabagg.SlabClassifier().fit(X.iloc[train], y.iloc[train])._model
        affine, stated = affine_form(model)
        design = model.encoding.transform(X)[0]
        real = np.abs(affine.predict(design) - model.predict(design))
        largest, mean = stated or (0.0, 0.0)
        row(name, len(train), X.shape[1], *(f"{value:.2g}" for value in (largest, real.max(), mean, real.mean())))
