"""The data itself, when it has one or two features, with the fit and the leading slabs drawn on it."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from slabagg.numerics.arrays import Bools, Floats
from slabagg.report.chart import CLASS_COLOURS, Axis, Chart, linear_axis
from slabagg.report.folder import Folder
from slabagg.report.markup import Markup, percent, section, subsection, tag

MOST_SLABS = 3
DIRECTIONS = 720
PIXEL_SLACK = 1.0  # pixels by which the nearest of those directions may miss
FAR = 2000  # pixels: past every edge of a chart
WILD = 10  # a value this many central ranges away is off the chart


class Scatter:
    """The sampled rows that fit on a chart. With one feature, the label is the second axis."""

    def __init__(self, folder: Folder) -> None:
        self.names = folder.facts["features"]
        self.classes = folder.classes
        rows = folder.column("sample", "row")
        y = folder.column("sample", "y")
        across = folder.column("sample", "x0")
        if len(self.names) == 2:
            up = folder.column("sample", "x1")
            vertical = _data_axis(self.names[1], up)
        elif folder.has_many_classes:
            up = np.nan_to_num(y, nan=-1) + np.random.default_rng(0).uniform(-0.25, 0.25, len(y))
            lowest = -1 if np.isnan(y).any() else 0  # where the rows with no label are drawn
            vertical = Axis("", lowest - 0.5, len(self.classes) - 0.5, dict(enumerate(self.classes)))
        elif self.classes:
            up = np.nan_to_num(y) + np.random.default_rng(0).uniform(-0.25, 0.25, len(y))
            vertical = Axis("", -1.5, 1.5, {-1: self.classes[0], 1: self.classes[1]})
        else:
            up = y
            vertical = _data_axis("label", y)
        self.axes = _data_axis(self.names[0], across), vertical
        shares = np.array([self.axes[0].share(across), vertical.share(up)])
        visible = ((shares >= 0) & (shares <= 1)).all(axis=0)
        self.rows, self.across, self.up, self.y = (values[visible] for values in (rows, across, up, y))

    def draw(self, chart: Chart) -> list[tuple[str, str]]:
        """Draw the rows, and return the legend."""
        if len(self.classes or ()) > 2:
            groups = [(CLASS_COLOURS[k], name, self.y == k) for k, name in enumerate(self.classes)]
        elif self.classes:
            groups = [("c0", self.classes[0], self.y < 0), ("c1", self.classes[1], self.y > 0)]
        elif len(self.names) == 2 and not np.isnan(self.y).all():
            middle = np.nanmedian(self.y)
            groups = [("c0", "label up to the median", self.y <= middle), ("c1", "above it", self.y > middle)]
        else:
            groups = [("c0", "rows", ~np.isnan(self.y))]
        groups = [group for group in (*groups, ("muted", "no label", np.isnan(self.y))) if group[2].any()]
        for style, _, members in groups:
            chart.dots(self.across[members], self.up[members], style, np.clip(80 / math.sqrt(len(self.y)), 3, 8))
        return [(style, meaning) for style, meaning, _ in groups]


def data_section(folder: Folder) -> Markup | None:
    if (scatter := _scatter(folder)) is None:
        return None
    shown = len(scatter.rows)
    rows = folder.summary["rows"]
    explanation = "Each dot is a row." if shown == rows else f"The dots are {shown:,} of the {rows:,} rows."
    figure = _fit_figure(folder, scatter)
    return section("What does the data look like?", explanation, tag("div", figure, class_="columns"))


def slabs_subsection(folder: Folder) -> Markup | None:
    if (scatter := _scatter(folder)) is None or not (experts := list(islice(_slab_experts(folder), MOST_SLABS))):
        return None
    total = folder.total_log_weight()
    sentences = []
    figures = [_slab_figure(scatter, expert, math.exp(expert["log_weight"] - total)) for expert in experts]
    if any(expert["family"] == "anchored" for expert in experts):
        sentences.append("An anchored expert is all but certain of the label in the shaded regions.")
    if any(expert["family"] != "anchored" for expert in experts):
        sentences.append(
            "A slab-expert is certain of the label in the shaded regions, and drops out at its first mistake there."
            " In the rest, its slab, it learns a model of its own."
        )
    return subsection("Where were they certain?", " ".join(sentences), tag("div", *figures, class_="columns"))


def _scatter(folder: Folder) -> Scatter | None:
    return Scatter(folder) if "sample" in folder.details and len(folder.classes or ()) <= len(CLASS_COLOURS) else None


def _data_axis(title: str, values: Floats) -> Axis:
    values = values[np.isfinite(values)]
    if not len(values):
        return linear_axis(title, 0, 1)
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    if high > low:
        values = values[(values >= low - WILD * (high - low)) & (values <= high + WILD * (high - low))]
    return linear_axis(title, values.min(), values.max(), 0.05)


def _fit_figure(folder: Folder, scatter: Scatter) -> Markup:
    chart = Chart(*scatter.axes)
    legend = scatter.draw(chart)
    has_offset = folder.encoding is not None and folder.encoding.offset is not None
    is_one_line = not (folder.has_many_classes or has_offset or "curves" in folder.details)
    if "coefficients" not in folder.details or not is_one_line or (len(scatter.names) == 2 and not folder.classes):
        return chart.figure("The rows", legend)
    fitted = "model" if "model" in folder.details["coefficients"].column_names else "estimate"
    intercept, *slopes = np.r_[0.0, folder.column("coefficients", fitted)][-1 - len(scatter.names) :]
    ends = np.array([chart.x.low, chart.x.high])
    with np.errstate(all="ignore"):
        if not folder.classes:
            chart.line(ends, intercept + slopes[0] * ends, "ink")
        elif len(slopes) == 2 and abs(slopes[1]) * (chart.y.high - chart.y.low) > abs(slopes[0]) * np.ptp(ends):
            chart.line(ends, -(intercept + slopes[0] * ends) / slopes[1], "ink")
        else:
            heights = np.array([chart.y.low, chart.y.high])
            chart.line(-(intercept + sum(slopes[1:]) * heights) / slopes[0], heights, "ink")
    return chart.figure("The rows and the fit", [*legend, ("ink", "even odds" if folder.classes else "prediction")])


def _slab_experts(folder: Folder) -> Iterator[dict[str, Any]]:
    """Yield the heaviest experts that are certain of some rows and list them."""
    if not (folder.is_run and folder.classes):
        return
    columns = ["family", "description", "log_weight", "certain_negative", "certain_positive"]
    for batch in folder.stream("experts", columns, 256):
        listing = batch.filter(batch["certain_negative"].is_valid())
        for at in range(len(listing)):
            expert = listing.slice(at, 1).to_pylist()[0]
            if expert["certain_negative"] or expert["certain_positive"]:
                yield expert


def _slab_figure(scatter: Scatter, expert: dict[str, Any], weight: float) -> Markup:
    chart = Chart(*scatter.axes)
    points = chart.pixels(scatter.across, scatter.up)
    for side, colour in (("certain_negative", "c0"), ("certain_positive", "c1")):
        certain = np.isin(scatter.rows, expert[side])
        if certain.any():
            corners, is_half_plane = region(points, certain, DIRECTIONS if len(scatter.names) == 2 else 2)
            chart.shape(corners, f"{colour} {'region' if is_half_plane else 'hull'}")
    kind = "anchored expert" if expert["family"] == "anchored" else "slab-expert"
    title = f"A leading {kind}, with {percent(weight)} of the weight"
    return chart.figure(title, scatter.draw(chart), expert["description"])


def region(points: Floats, inside: Bools, directions: int) -> tuple[Floats, bool]:
    """Return the corners of a region that holds just the `inside` points, and whether it is a half-plane.

    Where an expert's two sides overlap it is certain of neither, so what is left of each may be only a convex hull.
    """
    angles = np.linspace(0, 2 * np.pi, directions, endpoint=False)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    heights = points @ normals.T
    nearest = heights[inside].min(axis=0)
    farthest = heights[~inside].max(axis=0) if not inside.all() else nearest - FAR
    best = np.argmax(nearest - farthest)
    if nearest[best] < farthest[best] - PIXEL_SLACK:
        return points[inside][list(dict.fromkeys(heights[inside].argmax(axis=0)))], False
    normal = normals[best]
    along = normal[::-1] * [-1, 1]
    foot = normal * (nearest[best] + farthest[best]) / 2
    return foot + FAR * np.array([along, along + normal, normal - along, -along]), True
