"""Each numeric column's curve, with its band."""

import numpy as np

from slabagg.report.chart import CLASS_COLOURS, Chart, linear_axis
from slabagg.report.effects import Curve
from slabagg.report.folder import Folder
from slabagg.report.markup import MOST_ITEMS, UNFOLDED_ITEMS, Markup, folded, section, shortened, tag
from slabagg.storage.details import Importance
from slabagg.tables.cells import counted

BAND_REACH = 3  # ranges of the effect by which a band may widen the axis


def curves_section(folder: Folder) -> Markup | None:
    if not (curves := folder.curves):
        return None
    names = sorted(curves, key=lambda name: -max(np.ptp(points[1]) for points in curves[name].values()))
    losses = {column.column: column.loss for column in Importance.stored_in(folder.summary) or ()}
    names.sort(key=lambda name: -losses.get(name, 0.0))  # stable, so the others stay in the order of their ranges
    explanation = (
        f"Each curve is what a column adds to {folder.score_title}, with the others held still, and its band is a 95% "
        "interval at each value. A curve that the data does not support shrinks to a line. The strongest come first."
    )
    if (share := folder.facts.get("shares", {}).get("learned scales", 1)) < 0.995:
        explanation += f" The part with curves holds {share:.0%} of the votes, and the rest is straight."
    if len(folder.classes or ()) > len(CLASS_COLOURS):
        explanation += f" Each chart has the {len(CLASS_COLOURS)} classes that vary most."
    if len(names) > MOST_ITEMS:
        explanation += f" These are {MOST_ITEMS} of {len(names):,}; curves.parquet has all."
    figures = [_figure(name, curves[name], folder.loss.score_name) for name in names[:MOST_ITEMS]]
    parts = [tag("div", *figures[:UNFOLDED_ITEMS], class_="columns")]
    if rest := figures[UNFOLDED_ITEMS:]:
        parts.append(folded(counted(len(rest), "more curve"), tag("div", *rest, class_="columns")))
    return section("How does each number act?", explanation, *parts)


def _figure(column: str, curve: Curve, score_name: str) -> Markup:
    widest = sorted(curve, key=lambda name: -np.ptp(curve[name][1]))[: len(CLASS_COLOURS)]
    drawn = [name for name in curve if name in widest]
    x, effect, low, high = np.hstack([curve[name] for name in drawn])
    reach = BAND_REACH * max(np.ptp(effect), np.median(np.nan_to_num(high - low, posinf=0)))
    bottom = np.fmax(low.min(), effect.min() - reach)
    top = np.fmin(high.max(), effect.max() + reach)
    chart = Chart(linear_axis(column, x.min(), x.max()), linear_axis(f"added to the {score_name}", bottom, top, 0.05))
    chart.line([chart.x.low, chart.x.high], 0, "muted dashed")
    for colour, name in zip(CLASS_COLOURS, drawn, strict=False):
        x, effect, low, high = curve[name]
        chart.band(x, low, high, f"{colour} faint")
        chart.line(x, effect, colour)
    legend = [(colour, str(name)) for colour, name in zip(CLASS_COLOURS, drawn, strict=False) if name is not None]
    return chart.figure(shortened(column, 60), legend)
