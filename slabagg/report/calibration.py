"""Predictions against what then happened, in groups of equal size, from a pass over a run's rounds or from a fit."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.models.calibration import CALIBRATION_GROUPS, RANKED_BINS, area_under_curve
from slabagg.numerics.arrays import Floats
from slabagg.numerics.ranked_sums import RankedSums
from slabagg.report.chart import Chart, linear_axis, share_axis
from slabagg.report.findings import is_sorted_by_label
from slabagg.report.folder import Folder
from slabagg.report.markup import Markup, number, percent, section, shortened, table, tag
from slabagg.report.new_rows import NewRows
from slabagg.storage.details import NORMAL_QUANTILE_975
from slabagg.tables import arrow
from slabagg.tables.cells import distinct
from slabagg.tables.readers.source import Slice
from slabagg.tables.schema.labels import class_key
from slabagg.tables.schema.notation import Notation


class Calibration(NamedTuple):
    """For each group of rows: the means of prediction and outcome, and a 95% interval for the latter."""

    counts: Floats
    predicted: Floats
    observed: Floats
    low: Floats
    high: Floats
    # Of a run with two classes.
    accuracy: float = math.nan
    auc: float = math.nan


class _Layout(NamedTuple):
    """What differs between probabilities, scores and a response."""

    chart: Chart
    title: str
    reading: str
    outcome_heading: str
    as_predicted: Callable[[float], str]
    as_observed: Callable[[float], str]


def calibration_of(folder: Folder) -> Calibration | None:
    """Return a run's calibration or a model's, or None if the folder has none that means anything."""
    if not folder.is_run:
        return _stored_calibration(folder)
    return None if is_sorted_by_label(folder.summary) else _measure_calibration(folder)


def _measure_calibration(folder: Folder) -> Calibration | None:
    even_odds = 0.5 if folder.loss.gives_probabilities else 0.0
    ranked = None
    unit = 0.0  # of the errors, so that their squares neither overflow nor vanish
    n_right = 0
    for predicted, outcome in _labelled(folder):
        unit = unit or float(np.abs(outcome).max()) or 1.0
        terms = [np.ones(len(outcome)), predicted, outcome, ((outcome - predicted) / unit) ** 2]
        piece = RankedSums.of(predicted, terms, RANKED_BINS)
        ranked = ranked.merge(piece) if ranked else piece
        n_right += int(np.count_nonzero((predicted > even_odds) == (outcome > 0)))
    if ranked is None:
        return None
    counts, *sums = ranked.in_groups(CALIBRATION_GROUPS)
    predicted, observed, squared_error = sums / counts
    if folder.classes:
        auc, _ = area_under_curve(ranked._replace(sums=ranked.sums[:3]))
        return Calibration(counts, predicted, observed, *_wilson(observed, counts), n_right / counts.sum(), auc)
    reach = NORMAL_QUANTILE_975 * unit * np.sqrt(squared_error / counts)
    return Calibration(counts, predicted, observed, observed - reach, observed + reach)


def _stored_calibration(folder: Folder) -> Calibration | None:
    """Return that of the predictions behind a fit's estimate for new rows."""
    if "calibration" not in folder.details or not folder.classes:
        return None
    groups = np.array([folder.column("calibration", name) for name in ("rows", "predicted", "observed")])
    counts, predicted, observed = groups[:, groups[0] > 0]
    return Calibration(counts, predicted, observed, *_wilson(observed, counts)) if len(counts) else None


def _wilson(shares: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return the ends of Wilson's score interval."""
    prior = NORMAL_QUANTILE_975**2 / counts
    centre = (shares + prior / 2) / (1 + prior)
    reach = np.sqrt(prior * np.maximum(shares * (1 - shares), 0) + prior**2 / 4) / (1 + prior)
    return centre - reach, centre + reach


def calibration_section(folder: Folder, groups: Calibration | None) -> Markup | None:
    if groups is None:
        return None
    layout = _class_layout(folder) if folder.classes else _response_layout(groups)
    chart = layout.chart
    if folder.loss.gives_probabilities or not folder.classes:
        chart.line([chart.x.low, chart.x.high], [chart.x.low, chart.x.high], "muted dashed")
    rows = []
    for count, predicted, observed, low, high in zip(*groups[:5], strict=True):
        chart.line(predicted, [low, high], "c0 thin")
        chart.dots([predicted], [observed], "c0 solid", 8)
        rows.append([layout.as_predicted(predicted), layout.as_observed(observed), f"{count:,.0f}"])
    sentences = [f"{_rows_used(folder, groups)} grouped by their prediction, and each bar is a 95% interval."]
    sentences.append(layout.reading)
    if folder.has_many_classes:
        sentences.append("A row's prediction is its likeliest class.")
    if not folder.is_run:
        sentences.append("Each row is predicted as if it had been left out, unless that hardly changes the loss.")
    figures = table(["predicted", layout.outcome_heading, "rows"], rows, (0, 1, 2))
    content = tag("div", chart.figure("Calibration"), figures, class_="columns")
    return section(layout.title, " ".join(sentences), content)


def _rows_used(folder: Folder, groups: Calibration) -> str:
    used = round(groups.counts.sum())
    new_rows = NewRows.of(folder.summary)
    if new_rows and used < round(new_rows.rows):
        return f"A sample of {used:,} of the {new_rows.rows:,.0f} {new_rows.noun} is"
    return f"All {used:,} {new_rows.noun if new_rows else 'labelled rows'} are"


def _response_layout(groups: Calibration) -> _Layout:
    low = min(groups.predicted.min(), groups.low.min())
    high = max(groups.predicted.max(), groups.high.max())
    chart = Chart(linear_axis("predicted", low, high, 0.05), linear_axis("mean label", low, high, 0.05))
    reading = "On the diagonal, the labels average what was predicted."
    return _Layout(chart, "Are the predictions on target?", reading, "mean label", number, number)


def _class_layout(folder: Folder) -> _Layout:
    heading = "were as predicted" if folder.has_many_classes else f"were “{shortened(folder.classes[1], 20)}”"
    shares = share_axis(f"share that {heading}", 0.03)
    if folder.loss.gives_probabilities:
        chart = Chart(share_axis("predicted probability", 0.03), shares)
        reading = "On the diagonal, what was given a 70% chance happened 70% of the time."
        return _Layout(chart, "Can the probabilities be taken at face value?", reading, heading, percent, percent)
    margin = folder.settings["margin"]
    chart = Chart(linear_axis("score", -margin, margin, 0.03), shares)
    reading = "A score is not a probability, but a higher one should mean a higher share."
    return _Layout(chart, "What do the scores mean?", reading, heading, number, percent)


def _labelled(folder: Folder) -> Iterator[tuple[Floats, Floats]]:
    """Yield predictions and outcomes: the response, or 1 for the positive class and 0 for the other."""
    column = folder.loss.column
    for batch in folder.stream("rounds", ["label", column, "loss"]):
        batch = batch.filter(batch["loss"].is_valid())
        if not len(batch):
            continue
        predicted = arrow.to_floats(batch[column])
        outcome = _outcomes(folder, arrow.plain(batch["label"]))
        readable = np.isfinite(outcome) & np.isfinite(predicted)
        if readable.any():
            yield predicted[readable], outcome[readable]


def _outcomes(folder: Folder, labels: pa.Array) -> Floats:
    if folder.classes:
        values, codes = distinct(labels)
        positive = class_key(folder.classes[1])
        return np.array([class_key(value) == positive for value in values.to_pylist()], float)[codes]
    return Notation({"label": "."}, frozenset()).numbers(Slice(0, len(labels), {"label": labels}), "label")
