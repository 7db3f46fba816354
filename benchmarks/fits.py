"""Held-out log loss and time of `fit`, beside lbfgs, LogisticRegressionCV, glum, splines and boosting;
and of `run` beside Vowpal Wabbit.

    python benchmarks/fits.py [--parts dense text classes clicks sequence growth] [--quick] [FILE.parquet ...]

Each file has a column `label` of two classes. Every third row is held out. Times are by the wall clock, with the peers'
encoding counted, and short ones are the best of three. Set OMP_NUM_THREADS=1 to compare on one core.
--quick leaves out the peers that cross-validate.
"""

import argparse
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from clicks import LEVELS, click_log, in_sequence
from glum import GeneralizedLinearRegressor
from measuring import heading, logistic_sample, row, timed
from scipy import sparse
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

from slabagg import SlabClassifier

MOST_BOOSTED_LEVELS = 255
VOCABULARY = 3000
LONGEST_REPEATED = 15.0  # seconds


class Glum:
    """At the penalty of scikit-learn's C = 1, on a table's own categories."""

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> "Glum":
        self.numbers = X.select_dtypes("number").columns
        self.classes_ = np.unique(y)
        self.medians = X[self.numbers].median()
        self.sds = X[self.numbers].std().replace(0, 1)
        self.model = GeneralizedLinearRegressor(family="binomial", alpha=1 / len(y), cat_missing_method="zero")
        self.model.fit(self.filled(X), y == self.classes_[1])
        return self

    def filled(self, X: pd.DataFrame) -> pd.DataFrame:
        return pd.concat(
            [((X[self.numbers] - self.medians) / self.sds).fillna(0), X.drop(columns=self.numbers)], axis=1
        )

    def predict_proba(self, X: pd.DataFrame) -> np.ndarray:
        p = self.model.predict(self.filled(X))
        return np.c_[1 - p, p]


def encoded(model: Any, splines: bool = False) -> Any:
    scaled = make_union(StandardScaler(), SplineTransformer(knots="quantile")) if splines else StandardScaler()
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(strategy="median"), scaled), make_column_selector(dtype_include="number")),
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")),
    )
    return make_pipeline(columns, model)


def tuned() -> LogisticRegressionCV:
    return LogisticRegressionCV(scoring="neg_log_loss")


def fit_seconds(model: Any, X: Any, y: np.ndarray) -> float:
    return timed(lambda: model.fit(X, y), 3, LONGEST_REPEATED)[0]


def cell(model: Any, X: Any, y: np.ndarray) -> str:
    if model is None:
        return "skipped"
    held = np.arange(len(y)) % 3 == 0
    seconds = fit_seconds(model, X[~held], y[~held])
    p = model.predict_proba(X[held])
    return f"{-np.log(p[np.arange(len(p)), np.searchsorted(model.classes_, y[held])]).mean():.4f}, {seconds:.2f} s"


def compare(name: str, X: Any, y: np.ndarray, quick: bool) -> None:
    models = SlabClassifier(), LogisticRegression(max_iter=1000), None if quick else tuned()
    row(name, *(cell(model, X, y) for model in models))


def word_counts(n_rows: int, n_classes: int, length: int, spread: float) -> tuple[sparse.csr_array, np.ndarray]:
    """Draw texts whose words follow Zipf's law, tilted for each class by log-normal factors."""
    rng = np.random.default_rng(0)
    rates = np.exp(spread * rng.normal(size=(n_classes, VOCABULARY))) / np.arange(1, VOCABULARY + 1)
    rates /= rates.sum(axis=1, keepdims=True)
    y = rng.integers(n_classes, size=n_rows)
    return sparse.csr_array(rng.multinomial(length, rates[y]).astype(float)), y


def growth() -> None:
    heading("Growth on a click log", ["rows", "levels", "seconds", "MB allocated"])
    for n_rows, widening in (100_000, 1), (1_000_000, 1), (100_000, 10):
        table, y = click_log(n_rows, widening)
        X = OneHotEncoder(categories=[np.arange(widening * levels + 1) for levels in LEVELS]).fit_transform(table)
        seconds = fit_seconds(SlabClassifier(), X, y)
        tracemalloc.start()
        SlabClassifier().fit(X, y)
        row(f"{n_rows:,}", f"{X.shape[1]:,}", f"{seconds:.1f}", tracemalloc.get_traced_memory()[1] >> 20)
        tracemalloc.stop()


def tables(files: list[Path], quick: bool) -> None:
    heading(
        "Tables", ["set", "slabagg", "lbfgs", "LogisticRegressionCV", "glum", "--curves", "tuned splines", "boosting"]
    )
    for file in files:
        X = pd.read_parquet(file)
        y = X.pop("label").to_numpy()
        X = X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))
        is_narrow = X.shape[1] < 100
        can_boost = all(X[name].nunique() <= MOST_BOOSTED_LEVELS for name in X.select_dtypes("category"))
        models = [
            SlabClassifier(),
            encoded(LogisticRegression(max_iter=1000)),
            None if quick else encoded(tuned()),
            Glum(),
        ]
        models += [SlabClassifier(curves=True) if is_narrow else None]
        models += [encoded(tuned(), splines=True) if is_narrow and not quick else None]
        models += [HistGradientBoostingClassifier(random_state=0) if is_narrow and can_boost else None]
        row(file.stem, *(cell(model, X, y) for model in models))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--parts", nargs="*", default=["dense", "text", "classes", "clicks", "sequence", "growth"])
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    SlabClassifier().fit(*click_log(9000))  # loads the compiled code
    if args.files:
        tables(args.files, args.quick)
    heading("Simulated rows", ["training rows", "slabagg", "lbfgs", "LogisticRegressionCV"])
    if "dense" in args.parts:
        for n_rows, d in (1_000_000, 20), (200_000, 200), (50_000, 1000):
            compare(f"{n_rows:,} × {d:,}", *logistic_sample(n_rows * 3 // 2, d)[:2], args.quick)
    if "text" in args.parts:
        for n_rows, n_classes, length, spread in (500, 5, 30, 0.7), (2000, 2, 8, 1.2), (4000, 4, 4, 1.5):
            X, y = word_counts(n_rows * 3 // 2, n_classes, length, spread)
            compare(f"{n_rows:,} texts of {length} words, {n_classes} classes", X, y, args.quick)
    if "classes" in args.parts:
        rng = np.random.default_rng(0)
        X = rng.normal(size=(300_000, 50))
        y = (X @ rng.normal(size=(50, 10)) * 2 / 50**0.5 + rng.gumbel(size=(len(X), 10))).argmax(axis=1)
        compare("200,000 × 50, 10 classes", X, y, args.quick)
    if "clicks" in args.parts:
        table, y = click_log(1_000_000)
        row("666,666 clicks, as categories", cell(SlabClassifier(), table, y), "", "")
        compare("666,666 clicks, as a sparse matrix", OneHotEncoder().fit_transform(table), y, args.quick)
    if "sequence" in args.parts:
        in_sequence()
    if "growth" in args.parts:
        growth()


if __name__ == "__main__":
    main()
