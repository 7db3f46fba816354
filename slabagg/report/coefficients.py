"""Coefficients with their intervals, the clearest first."""

from typing import Any

import numpy as np

from slabagg.report.effects import ClassTerms, Effect, Effects
from slabagg.report.figures import figure_cells, figure_headings
from slabagg.report.findings import reading_notes
from slabagg.report.folder import Folder
from slabagg.report.markup import Markup, folded, join, section, shortened, table, tag
from slabagg.storage.details import NORMAL_QUANTILE_975

MOST_SHOWN = 120
UNFOLDED_ROWS = 16
UNFOLDED_CLASSES = 2
FOREST_WIDTH = 140
FARTHEST_Z = 12


def coefficients_section(folder: Folder) -> Markup | None:
    if (effects := folder.effects) is None:
        return None
    shown = effects.shown(MOST_SHOWN, clearest_first=True)
    sentences = []
    if shown and effects.has_intervals:
        sentences = [
            f"A coefficient is what one more unit of a feature adds to {folder.score_title}, with the others held "
            "still. Each bar is scaled to its own uncertainty: the farther from the line, the clearer the direction. "
            "Features that move together can each look unclear, and still predict well as a group.",
            folder.facts.get("intervals", "The intervals are credible intervals."),
        ]
    notes = [*reading_notes(effects), effects.omission(shown).replace("`", "")]
    paragraphs = [tag("p", " ".join(texts), class_="about") for texts in (sentences, notes) if any(texts)]
    forests = [_forest(effects, class_terms) for class_terms in shown]
    if len(forests) > UNFOLDED_CLASSES + 1:
        rest = forests[UNFOLDED_CLASSES:]
        forests[UNFOLDED_CLASSES:] = [folded(f"{len(rest)} more classes", *rest)]
    return section("How large is each effect?", None, *paragraphs, *forests)


def _forest(effects: Effects, shown: ClassTerms) -> Markup:
    """Return one class's table, folded if it is long."""
    headings = ["feature", *figure_headings(effects)]
    if effects.has_intervals:
        headings.insert(1, "lowers · raises")
    has_importance = "importance" in effects.table.column_names
    if has_importance:
        headings.append("importance")
    # The farthest bar ends just inside the drawing.
    reach = min(np.abs(effects.z).max(initial=0.0), FARTHEST_Z) + NORMAL_QUANTILE_975 + 0.3

    def row(effect: Effect, is_level: bool) -> list[Any]:
        label = tag("span", shortened(effect.label, 80), class_="level" if is_level else None)
        cells: list[Any] = list(figure_cells(effects, effect))
        if len(cells) == 1 and (effects.has_intervals or effect.curve):
            return [label, tag("i", cells[0])]
        if effects.has_intervals:
            cells.insert(0, None if effect.is_intercept else _interval_bar(effect.z, reach))
        if has_importance:
            cells.append(None if effect.is_intercept else f"{effect.figures['importance']:.0%}")
        return [label, *cells]

    rows = []
    for heading, members in shown.terms:
        if heading:
            rows.append([tag("b", shortened(heading, 160))])
        rows += [row(effect, is_level=bool(heading)) for effect in members]
    if shown.intercept:
        rows.append(row(shown.intercept, is_level=False))
    numeric = range(2 if effects.has_intervals else 1, len(headings))
    style = "forest" if effects.has_intervals else "forest narrow"
    title = None if shown.name is None else tag("h3", f"Class “{shortened(shown.name, 60)}”")
    return join([title, tag("div", *_folded_tables(headings, rows, numeric), class_=style)])


def _folded_tables(headings: list[str], rows: list[list[Any]], numeric: range) -> list[Markup]:
    if len(rows) <= UNFOLDED_ROWS * 5 // 4:
        return [table(headings, rows, numeric)]
    ends_in_heading = len(rows[UNFOLDED_ROWS - 1]) == 1
    cut = UNFOLDED_ROWS - 1 if ends_in_heading else UNFOLDED_ROWS
    rest = folded(f"{len(rows) - cut} more rows", table(headings, rows[cut:], numeric))
    return [table(headings, rows[:cut], numeric), rest]


def _interval_bar(z: float, reach: float) -> Markup:
    """Draw a 95% interval in units of its standard error, on an axis from -reach to reach."""
    middle = FOREST_WIDTH / 2
    centre = middle * (1 + np.clip(z, -FARTHEST_Z, FARTHEST_Z) / reach)
    half = middle * NORMAL_QUANTILE_975 / reach
    colour = "muted"
    if abs(z) > NORMAL_QUANTILE_975:
        colour = "c1" if z > 0 else "c0"
    return tag(
        "svg",
        tag("path", d=f"M{middle} 0v26", class_="line muted thin"),
        tag("path", d=f"M{centre - half:.1f} 13h{2 * half:.1f}", class_=f"line {colour}"),
        tag("path", d=f"M{centre:.1f} 13h.1", class_=f"dots solid {colour}", stroke_width=8),
        width=FOREST_WIDTH,
        height=26,
        aria_hidden="true",
    )
