"""How the result was computed: the settings, and whatever each family of experts reports about its sampler."""

from itertools import islice
from typing import Any

from slabagg.report.folder import Folder
from slabagg.report.markup import MOST_ITEMS, Markup, folded, join, number, section, table, tag
from slabagg.report.slabs import slabs_subsection
from slabagg.report.weights import weights_subsection

SETTINGS = ("rows", "dimension", "method", "prior", "sampler", "seed", "workers", "seconds", "log_evidence")
SAMPLERS = {
    "gaussian": "Each posterior is summarized by a Gaussian, which is fast and approximate.",
    "particles": "Each posterior is represented by random particles, so another seed gives slightly different numbers.",
}
MEANINGS = {
    "dimension": "dimension (independent features)",
    "comparator_gap": "doubt about the best loss in hindsight",
    "refits": "refits on all rows so far",
    "refits undone": "refits undone, as they fitted worse",
    "refreshes": "times the particles were resampled and moved",
    "stuck": "of those, times they barely moved",
    "acceptance": "share of moves accepted",
    "woken_at": "labels after which they were woken",
    "regret_checks": "times the regret so far was measured",
    "regret_that_wakes": "regret at which they are woken",
    "headline": "in short",
}
SHOWN_ELSEWHERE = {
    *("choice", "settings", "features", "classes", "notices", "warnings", "weight_notices", "families", "checkpoints"),
    *("comparator_gap_cause", "not_certified_because", "category_columns", "compared_with", "new_rows", "drift"),
    *("data", "label", "intervals", "importance", "odds_steps", "after"),
}


def diagnostics_section(folder: Folder) -> Markup:
    summary = folder.summary
    general = {name: summary[name] for name in SETTINGS if name in summary}
    general |= {name: value for name, value in folder.facts.items() if name not in SHOWN_ELSEWHERE}
    families = {name: facts for name, facts in folder.facts.get("families", {}).items() if facts}
    explanation = folder.facts["choice"]
    is_exact = not folder.classes and summary["sampler"] == "gaussian"  # the squared loss's posteriors are Gaussian
    if not is_exact:
        explanation += f" {SAMPLERS.get(summary['sampler'], '')}"
    tables = tag(
        "div",
        _facts("This run" if folder.is_run else "This fit", general),
        tag("div", *(_facts(name.capitalize(), facts) for name, facts in families.items())),
        class_="columns facts",
    )
    records = [
        _records(f"{family.capitalize()}: {_name(name)}", value)
        for family, facts in families.items()
        for name, value in facts.items()
        if _is_records(value)
    ]
    details = folded("Settings and diagnostics", tables, *records)
    return section("How was it computed?", explanation, details, weights_subsection(folder), slabs_subsection(folder))


def _facts(title: str, facts: dict[str, Any]) -> Markup:
    rows = []
    for name, value in facts.items():
        if isinstance(value, dict):
            rows += [[f"{_name(name)}: {part}", _value(item)] for part, item in islice(value.items(), MOST_ITEMS)]
        elif not _is_records(value):
            rows.append([_name(name), "never" if name == "woken_at" and value is None else _value(value)])
    return table([title, ""], rows, (1,))


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _records(title: str, records: list[dict[str, Any]]) -> Markup:
    names = list(records[0])
    rows = [[_value(record.get(name)) for name in names] for record in records[:MOST_ITEMS]]
    rest = f" (the first {MOST_ITEMS} of {len(records):,})" if len(records) > MOST_ITEMS else ""
    return join([tag("h3", title + rest), table([_name(name) for name in names], rows, range(1, len(names)))])


def _name(key: str) -> str:
    return MEANINGS.get(key, key.replace("_", " "))


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float) or value is None:
        return number(value)
    if isinstance(value, list):
        text = ", ".join(map(_value, value[:MOST_ITEMS])) or "none"
        return f"{text}, …" if len(value) > MOST_ITEMS else text
    return str(value)
