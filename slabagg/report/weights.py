"""Which families of experts held the weight over time, and which experts lead at the end."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from slabagg.errors import joined
from slabagg.report.chart import CLASS_COLOURS, Chart, log_axis, share_axis
from slabagg.report.folder import Folder
from slabagg.report.markup import Markup, percent, shortened, subsection, table, tag
from slabagg.report.slabs import MOST_SLABS

WEIGHT_PREFIX = "weight of "
LEADERS = 6
FAMILIES = {
    "full slab": "one model of all rows, under the paper's very wide prior",
    "ladder": "models that range from cautious to bold",
    "enumerated slabs": "every way to be certain about the outer rows and to model the rest",
    "sampled slabs": "a sample of the ways to be certain about the outer rows and to model the rest",
    "anchored": "models that take their scale from a few rows, the anchors, and so can be of any size",
    "learned scales": "models that learn how large each column's effects are",
    "ridge": "the paper's ridge regression",
}


def weights_subsection(folder: Folder) -> Markup | None:
    if "trace" not in folder.details:
        return None
    columns = [name for name in folder.details["trace"].column_names if name.startswith(WEIGHT_PREFIX)]
    families = [name.removeprefix(WEIGHT_PREFIX) for name in columns]
    rows = folder.column("trace", "row") + 1
    chart = Chart(log_axis("rows seen (logarithmic scale)", rows[-1]), share_axis("share of the weight"))
    below = np.zeros(len(rows))
    legend = []
    for at, (family, column) in enumerate(zip(families, columns, strict=True)):
        share = np.nan_to_num(folder.column("trace", column))
        colour = CLASS_COLOURS[(len(families) - 1 - at) % len(CLASS_COLOURS)]
        chart.band(rows, below, below + share, colour)
        legend.append((colour, f"{family}, {percent(share[-1])} at the end"))
        below = below + share
    glossary = " ".join(f"{family.capitalize()}: {FAMILIES[family]}." for family in families if family in FAMILIES)
    return subsection(
        "Which experts did it trust?",
        f"Each prediction is a weighted vote of experts, {folder.summary['n_experts']:,} at the start, and weight "
        f"flows to those that predict well. {glossary}",
        tag("div", chart.figure("Weight of each family", legend), _leaders(folder), class_="columns"),
        _anchors(folder) if "anchored" in families else None,
    )


def _leaders(folder: Folder) -> Markup | None:
    """Return a table of the heaviest experts, which experts.parquet has first."""
    batch = next(folder.stream("experts", ["family", "description", "log_weight"], LEADERS), None)
    if batch is None:
        return None
    total = folder.total_log_weight()
    rows = [
        [shortened(expert["description"], 140), expert["family"], percent(math.exp(expert["log_weight"] - total))]
        for expert in batch.to_pylist()
    ]
    return table(["leading experts at the end", "family", "weight"], rows, (2,))


def _anchors(folder: Folder) -> Markup | None:
    sides = ["certain_negative", "certain_positive"]
    experts = list(islice(_anchored_experts(folder, ["log_weight", "anchors", *sides]), MOST_SLABS))
    if not experts:
        return None
    total = folder.total_log_weight()
    rows = [
        [*(_row_numbers(expert[name]) for name in ("anchors", *sides)), percent(math.exp(expert["log_weight"] - total))]
        for expert in experts
    ]
    certain = [f"rows that it is certain are {name}" for name in folder.classes]
    return table(["a leading anchored expert's anchor rows", *certain, "weight"], rows, (3,))


def _anchored_experts(folder: Folder, columns: list[str]) -> Iterator[dict[str, Any]]:
    """Yield the anchored experts that list their certain rows, heaviest first."""
    for batch in folder.stream("experts", columns, 256):
        anchored = batch.filter(batch["anchors"].is_valid())
        listing = anchored.filter(anchored["certain_negative"].is_valid())
        for at in range(len(listing)):
            yield listing.slice(at, 1).to_pylist()[0]


def _row_numbers(rows: list[int]) -> str:
    return joined(rows) or "none"
