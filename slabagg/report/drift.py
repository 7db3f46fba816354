"""Whether the order of the rows mattered, in words and as a chart of how the level and the leading effects moved."""

from typing import Any

import numpy as np

from slabagg.losses import loss_class
from slabagg.report.chart import CLASS_COLOURS, Axis, Chart, linear_axis
from slabagg.report.folder import Folder
from slabagg.report.markup import Markup, number, section, tag
from slabagg.storage.results import LEVEL_PATH
from slabagg.tables import arrow
from slabagg.tables.cells import counted


def order_sentence(summary: dict[str, Any]) -> str | None:
    """Say what a run gained from the order of its rows, if that mattered."""
    drift = summary["diagnostics"].get("drift", {})
    if drift.get("sorted_by_label"):
        return "the rows are sorted by their label, so this loss says nothing of how well new rows can be predicted"
    if not drift.get("mattered"):
        return None
    total = summary["total_loss"]
    static = summary["static_loss"]
    labels = summary["diagnostics"]["labelled_rows"]
    title = loss_class(summary["loss"]).title
    sentence = (
        f"the rows drift: following them saved {_share(1 - total / static)} of the {title} "
        f"({total / labels:.4g} a row, against {static / labels:.4g})"
    )
    gain = summary["baseline_loss"] - total
    if gain <= 0:
        return sentence
    if static >= summary["baseline_loss"]:
        return f"{sentence}, which is all of the gain over a constant"
    return f"{sentence}, which is {_share((static - total) / gain)} of the gain over a constant"


def after_sentence(summary: dict[str, Any]) -> str | None:
    """Say what a run went on from, if anything."""
    if not (after := summary["diagnostics"].get("after")):
        return None
    earlier = f"{counted(after['rows'], 'row')} in {counted(after['files'], 'earlier run')}"
    return f"{earlier}, with {_share(after['weight'])} of the weight at the end"


def drift_section(folder: Folder) -> Markup | None:
    if "drift" not in folder.details or not (sentence := order_sentence(folder.summary)):
        return None
    table = folder.details["drift"]
    names = np.array(table["name"].to_pylist())
    values = arrow.to_floats(table["value"])
    is_level = names == LEVEL_PATH
    rows = arrow.to_floats(table["row"])[is_level] + 1
    time = linear_axis("row", 0, folder.summary["rows"])
    unit = "prediction" if folder.summary["loss"] == "squared" else "log-odds"

    level = Chart(time, _value_axis(unit, values[is_level]), height=250)
    level.line(rows, values[is_level], CLASS_COLOURS[0])
    figures = [level.figure("The level", [(CLASS_COLOURS[0], "an average row")])]
    if effects := list(dict.fromkeys(names[~is_level].tolist())):
        chart = Chart(time, _value_axis(f"effect on the {unit}", np.r_[0.0, values[~is_level]]), height=250)
        chart.line([time.low, time.high], 0, "muted dashed")
        legend = list(zip(CLASS_COLOURS[1:], effects, strict=False))
        for colour, name in legend:
            chart.line(rows, values[names == name], colour)
        note = "For a number, the effect of one standard deviation."
        figures.append(chart.figure("The leading effects", legend, note))
    return section(
        "How did the rows drift?",
        f"{sentence[0].upper()}{sentence[1:]}. The lines show the run's own predictions in {number(len(rows))} "
        "stretches of the file, so the first of them also shows it learning.",
        tag("div", *figures, class_="columns"),
    )


def _value_axis(title: str, values: np.ndarray) -> Axis:
    return linear_axis(title, float(values.min()), float(values.max()), pad=0.06)


def _share(share: float) -> str:
    if share < 0.01:
        return "under 1%"
    return "over 99%" if share > 0.99 else f"{share:.0%}"
