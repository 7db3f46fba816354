"""A chart of what the model loses without each column."""

from slabagg.report.findings import twins_in_words
from slabagg.report.folder import Folder
from slabagg.report.markup import UNFOLDED_ITEMS, Markup, folded, section, shortened, table, tag
from slabagg.storage.details import Importance


def importance_section(folder: Folder) -> Markup | None:
    if not (columns := Importance.stored_in(folder.summary)):
        return None
    change = "R² falls" if not folder.classes else f"the {folder.loss.title} a row rises"
    explanation = (
        f"Each bar is how far {change} when the model must do without a column: its effect is held at its "
        "average, and the others stay as fitted. Near twins are taken out together. Grey bars could be chance."
    )
    if folder.is_run and folder.has_curves:
        explanation += " Curves are left aside."
    longest = columns[0].loss or 1.0
    rows = [_row(column, longest) for column in columns]
    parts = [table([], rows[:UNFOLDED_ITEMS], (2,))]
    if rest := rows[UNFOLDED_ITEMS:]:
        parts.append(folded(f"The next {len(rest)}", table([], rest, (2,))))
    return section("Which columns matter?", explanation, tag("div", *parts, class_="bars"))


def _row(column: Importance, longest: float) -> list[Markup | str]:
    colour = {1: "c1", -1: "c0", 0: "c2"}[column.direction] if column.is_clear else "muted"
    bar = tag("rect", width=f"{column.loss / longest:.1%}", height=14, rx=2, class_=f"shape {colour}")
    twins = tag("small", twins_in_words(column.twins)) if column.twins else None
    return [
        tag("span", shortened(column.label, 60), twins),
        tag("svg", bar, width="100%", height=14, aria_hidden="true"),
        f"{column.loss:.3f}" if column.loss >= 0.0005 else "<0.001",
        ", ".join(column.remarks),
    ]
