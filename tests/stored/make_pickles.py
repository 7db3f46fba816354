"""Write the pickled estimators of today's format version into a new folder: `python tests/stored/make_pickles.py`."""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import slabagg
from slabagg import SlabClassifier, SlabRegressor
from slabagg.places import FORMAT_VERSION

EXACT, SAMPLED = 1e-9, 0.15


def training_table():
    table = pd.read_csv(Path(__file__).parent / "v2" / "data.csv")
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table["count"] * 9 + table.index, unit="D")
    table["insured"] = table["known"] > 0
    return table


def inputs(kind, table):
    """The features of a case, in one of the forms that an estimator takes."""
    if kind == "table":
        return table[["dose", "age", "site", "day", "insured"]]
    if kind == "dose":
        return table[["dose"]]
    if kind == "array":
        return table[["dose", "known"]].to_numpy()
    if kind == "sparse":
        return sparse.csr_matrix(table[["dose", "known"]].to_numpy())
    sites = np.r_[table["site"], [f"s{k // 2}" for k in range(4200)]]
    return pd.DataFrame({"site": sites})


def answers(estimator, X, extras):
    offset = {"offset": extras["offset"]} if "offset" in extras else {}
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(X, **offset)[:24]
    if hasattr(estimator, "decision_function"):
        return estimator.decision_function(X, **offset)[:24]
    return estimator.predict(X, **offset)[:24]


# name: estimator, form of input, label, columns for the other arguments of fit, tolerance
CASES = {
    "default": (SlabClassifier(), "table", "label", {}, EXACT),
    "array": (SlabClassifier(fit_intercept=False), "array", "label", {}, EXACT),
    "sparse": (SlabClassifier(), "sparse", "label", {}, EXACT),
    "weights-offset": (SlabClassifier(), "table", "label", {"sample_weight": "count", "offset": "known"}, EXACT),
    "softmax": (SlabClassifier(), "table", "grade", {}, EXACT),
    "curves": (SlabClassifier(curves=True), "table", "label", {}, EXACT),
    "hinge": (SlabClassifier(loss="hinge"), "table", "label", {}, EXACT),
    "paper": (SlabClassifier(prior="paper", average="all"), "array", "label", {}, EXACT),
    "particles": (SlabClassifier(sampler="particles", particles=64), "array", "label", {}, EXACT),
    "pretrained": (SlabClassifier(algorithm="pretrained"), "array", "label", {}, EXACT),
    "mcmc": (SlabClassifier(method="mcmc", particles=64), "table", "label", {}, EXACT),
    "enumerate": (SlabClassifier(method="enumerate", prior="paper", particles=256), "dose", "label", {}, SAMPLED),
    "many-levels": (SlabClassifier(), "levels", "label", {}, EXACT),
    "squared": (SlabRegressor(), "table", "level", {}, EXACT),
    "squared-weights": (SlabRegressor(curves=True), "table", "level", {"sample_weight": "count"}, EXACT),
    "squared-sparse": (SlabRegressor(sparsity=2, particles=16), "array", "level", {}, EXACT),
    "squared-average": (SlabRegressor(prior="paper", average="all"), "array", "level", {}, EXACT),
    "screening": (SlabRegressor(prior="paper", sparsity="screening"), "array", "level", {}, EXACT),
}


def write_learners(folder):
    """Pickle each learner after 60 labels, beside its next ten rows, labels and predictions."""
    folder.mkdir()
    random = np.random.default_rng(0)
    rows = [{"x": round(random.normal(), 2), "shop": f"s{random.integers(2 + t // 20)}"} for t in range(70)]
    responses = [round(row["x"] + random.normal(), 2) for row in rows]
    classes = [response > 0 for response in responses]
    for name, (learner, labels) in {
        "classifier": (slabagg.OnlineClassifier(rows), classes),
        "regressor": (slabagg.OnlineRegressor(rows, bound=6), responses),
        "endless-classifier": (slabagg.OnlineClassifier(rows[:20], endless=True), classes),
        "endless-regressor": (slabagg.OnlineRegressor(rows[:20], endless=True), responses),
    }.items():
        lesson = []
        for t, (row, label) in enumerate(zip(rows, labels, strict=True)):
            if t == 60:
                (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(learner)))
            if t >= 60:
                answer = learner.predict_proba_one(row)[True] if labels is classes else learner.predict_one(row)
                lesson.append([row, label, answer])
            learner.learn_one(row, label)
        (folder / f"{name}.json").write_text(json.dumps(lesson) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}-pickles"
    folder.mkdir()
    table = training_table()
    index = {}
    for name, (estimator, kind, label, columns, tolerance) in CASES.items():
        X = inputs(kind, table)
        extras = {argument: table[column].to_numpy() for argument, column in columns.items()}
        estimator.fit(X, np.resize(table[label].to_numpy(), X.shape[0]), **extras)
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(estimator)))
        found = answers(estimator, X, extras).tolist()
        index[name] = {"input": kind, "columns": columns, "tolerance": tolerance, "answers": found}
    stored = slabagg.load(Path(__file__).parent / "v1" / "models" / "default")
    (folder / "loaded-from-v1.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored)))
    (folder / "unfitted.pickle.gz").write_bytes(gzip.compress(pickle.dumps(SlabClassifier(curves=True))))
    write_learners(folder / "learners")
    (folder / "answers.json").write_text(json.dumps(index) + "\n")
