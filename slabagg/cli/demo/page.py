"""The separations as one HTML page: a plot and a table for each."""

from collections.abc import Sequence

import numpy as np

from slabagg.cli.demo.separation import CAVEAT, HEADINGS, Experiment
from slabagg.report.chart import Chart, linear_axis
from slabagg.report.markup import Markup, document, section, table, tag

TITLE = "What knowing the design is worth"


def render(experiments: Sequence[Experiment]) -> str:
    return document(TITLE, tag("h1", TITLE), tag("p", CAVEAT), *map(_section, experiments))


def _section(experiment: Experiment) -> Markup:
    horizons, inductive, transductive, _ = np.array(experiment.outcomes).T
    highest = max(inductive.max(), transductive.max())
    chart = Chart(linear_axis("rounds T", 0, 1.03 * horizons.max()), linear_axis("regret", 0, 1.06 * highest))
    for regrets, style in ((inductive, "c1"), (transductive, "c0")):
        chart.line(horizons, regrets, style)
        chart.dots(horizons, regrets, style, 6)
    figure = chart.figure("Regret after T rounds", [("c1", "inductive"), ("c0", "transductive")])
    numbers = table(HEADINGS, [outcome.cells() for outcome in experiment.outcomes], range(len(HEADINGS)))
    return section(experiment.title, experiment.explanation, tag("div", figure, numbers, class_="columns"))
