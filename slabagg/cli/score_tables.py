"""A model's scores, decisions and calibration in the terminal."""

import math
from typing import Any

from slabagg.cli.display import say, show_table
from slabagg.tables.cells import as_text, counted, shown
from slabagg.tables.dataset import Dataset

SCORE_TITLES = {"auc": "AUC", "brier": "Brier score", "rmse": "RMSE", "mae": "MAE", "r2": "R²"}
MOST_CLASSES_IN_MATRIX = 6  # more would not fit a terminal's line


def show_scores(scores: dict[str, Any], dataset: Dataset) -> None:
    heading = f"{dataset.source.name}: scores for {shown(dataset.label)} on {counted(scores['rows'], 'labelled row')}"
    if "trials" in scores:
        heading += f" with {_count(scores['trials'])} trials"
    if "weight_column" in scores:
        heading += f", weighted by {shown(scores['weight_column'])}"
    if "base_rate" in scores:
        heading += f", of which {scores['base_rate']:.2%} are {shown(scores['positive'])}"
    say(heading)
    rows = [
        [SCORE_TITLES.get(key, key.replace("_", " ")), _figure(value), _figure(scores[f"baseline_{key}"])]
        for key, value in scores.items()
        if f"baseline_{key}" in scores
    ]
    show_table(["score", "model", "best constant"], rows)
    if "classes" in scores:
        say("The AUC is the mean of each class's against the rest.")
    if scores.get("auc_error", 0) > 0:
        say(f"The AUC is from binned predictions, and within {scores['auc_error']:.2g} of the exact one.")


def show_decisions(scores: dict[str, Any], dataset: Dataset) -> None:
    """Show a classifier's precision, recall and confusion matrix."""
    labels = dataset.encoding.labels
    if labels is None:
        return
    place = f"At a threshold of {scores['threshold']:g}, the" if "threshold" in scores else "The"
    figures = f"precision is {_figure(scores['precision'])} and the recall {_figure(scores['recall'])}"
    subject = "each the mean over the classes" if labels.many else f"for {shown(labels.positive)}"
    say(f"{place} {figures}, {subject}.")
    if len(labels.classes) > MOST_CLASSES_IN_MATRIX:
        say("For the confusion matrix of so many classes, use evaluate --out FILE.json.")
        return
    names = [as_text(value) for value in labels.classes]
    headings = ["label", *(f"predicted {name}" for name in names)]
    rows = [[name, *map(_count, counts)] for name, counts in zip(names, scores["confusion"], strict=True)]
    if labels.many and "threshold" in scores:
        headings.append("no prediction")
        for row, entry in zip(rows, scores["classes"], strict=True):
            row.append(_count(entry["undecided"]))
    show_table(headings, rows)


def show_calibration(scores: dict[str, Any]) -> None:
    if "classes" in scores:
        keys = "base_rate", "predicted", "auc", "precision", "recall"
        rows = [[str(entry["class"]), *(_figure(entry[key]) for key in keys)] for entry in scores["classes"]]
        show_table(["class", "base rate", "mean probability", "AUC", "precision", "recall"], rows)
        headings = ["likeliest class's probability", "share right"]
    elif "positive" in scores:
        headings = ["mean probability" if "brier" in scores else "mean score", "share positive"]
    else:
        headings = ["mean prediction", "mean label"]
    say("Calibration, in groups from the lowest prediction to the highest")
    rows = [
        [_figure(group["predicted"]), _figure(group["observed"]), _count(group["rows"])]
        for group in scores["calibration"]
    ]
    unweighted = "trials" if "trials" in scores else "rows"
    show_table([*headings, "weight" if "weight_column" in scores else unweighted], rows, has_names=False)


def _count(value: float) -> str:
    """Return a number of rows, or their weight, as text."""
    return format(value, "," if isinstance(value, int) else ",.6g")


def _figure(value: float) -> str:
    return f"{value:.4g}" if math.isfinite(value) else "undefined"
