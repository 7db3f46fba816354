"""HTML and SVG from text. Only what `tag` returns counts as markup, so whatever comes from data is escaped."""

import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

LONGEST_TEXT = 600
MOST_ITEMS = 24  # of a list on the page
UNFOLDED_ITEMS = 8  # of a list whose rest is folded


class Markup(str):
    """Text that is already HTML."""


# The policy has the browser enforce that the page runs and loads nothing.
_META = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
)


def printable(text: str) -> str:
    """Return the text on one line, with control characters spelled out: some of them reverse or hide what follows."""
    if text.isprintable():
        return text
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    if character.isspace():
        return " "
    return repr(character)[1:-1]


def tag(name: str, /, *children: Any, **attributes: Any) -> Markup:
    """Return an element. None is left out, and `class_` and `text_anchor` stand for class and text-anchor."""
    pairs = "".join(_attribute(key, value) for key, value in attributes.items() if value is not None)
    return Markup(f"<{name}{pairs}>{join(children)}</{name}>")


def _attribute(key: str, value: Any) -> str:
    name = key.rstrip("_").replace("_", "-")
    text = f"{value:.1f}" if isinstance(value, float) else str(value)
    return f' {name}="{escape(printable(text))}"'


def join(children: Iterable[Any]) -> Markup:
    """Return the children end to end, with all but markup escaped, and None left out."""
    return Markup("".join(_as_markup(child) for child in children if child is not None))


def _as_markup(child: Any) -> str:
    if isinstance(child, Markup):
        return child
    return escape(shortened(printable(str(child)), LONGEST_TEXT))


def section(title: str, explanation: str | None, *content: Any) -> Markup:
    return tag("section", tag("h2", title), explanation and tag("p", explanation, class_="about"), *content)


def subsection(title: str, explanation: str, *content: Any) -> Markup:
    return join([tag("h3", title), tag("p", explanation, class_="about"), *content])


def folded(title: str, *content: Any) -> Markup:
    """Return content that stays hidden until its title is clicked."""
    return tag("details", tag("summary", title), *content)


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]], numeric: Sequence[int] = ()) -> Markup:
    """Return a table whose `numeric` columns are aligned to the right. A short row's last cell spans the rest."""

    def line(kind: str, values: Sequence[Any]) -> Markup:
        cells = [tag(kind, value, class_="n" if at in numeric else None) for at, value in enumerate(values)]
        if len(values) < len(headings):
            cells[-1] = tag(kind, values[-1], colspan=len(headings) - len(values) + 1)
        return tag("tr", *cells)

    head = line("th", headings) if headings else None
    return tag("div", tag("table", head, *(line("td", row) for row in rows)), class_="table")


def number(value: float | None, digits: int = 3) -> str:
    """Return so many significant digits, or all those of a whole part that is longer."""
    if value is None or not math.isfinite(value):
        return "unknown"
    is_whole = isinstance(value, int) or abs(value) >= 10**digits - 0.5
    if is_whole and abs(value) < 1e12:
        return f"{value:,.0f}".replace("-", "−")
    return f"{value + 0:.{digits}g}".replace("-", "−")  # adding 0 turns -0.0 into 0.0


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}".replace(".0%", "%")


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def document(title: str, *content: Any) -> str:
    """Return a whole page, with the style sheet inside it."""
    head = tag("head", _META, tag("title", title), tag("style", Markup(_style_sheet())))
    body = tag("body", tag("main", *content))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def fragment(*content: Any) -> str:
    """Return a piece for someone else's page, such as a notebook's, with styles that apply only within it."""
    scoped = re.sub(r"^( *)([^@\s/-][^{}\n]*) \{", _scoped_rule, _style_sheet(), flags=re.MULTILINE)
    compact = "div.slabagg { margin: 0; padding: 14px; border-radius: 12px; }\ndiv.slabagg h1 { font-size: 19px; }\n"
    return str(tag("div", tag("style", Markup(scoped + compact)), *content, class_="slabagg"))


def _scoped_rule(rule: re.Match[str]) -> str:
    indent, selectors = rule.groups()
    scoped = []
    for selector in selectors.split(", "):
        is_container = selector in (":root", "body", "main")
        scoped.append("div.slabagg" if is_container else f"div.slabagg {selector}")
    return f"{indent}{', '.join(scoped)} {{"


def _style_sheet() -> str:
    return files(__package__).joinpath("style.css").read_text(encoding="utf-8")
