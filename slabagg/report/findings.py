"""What a run or a fit found, in the plain words that the terminal and the page share."""

import math
from typing import Any, NamedTuple

import numpy as np

from slabagg.errors import joined
from slabagg.losses import loss_class
from slabagg.report.effects import Effects
from slabagg.report.markup import number, percent, shortened
from slabagg.report.new_rows import NewRows
from slabagg.storage.details import Importance
from slabagg.tables.cells import counted
from slabagg.tables.encoding import Encoding

MOST_FINDINGS_NAMED = 5


def in_quotes(name: str) -> str:
    return f"“{shortened(name, 40)}”"


def target(summary: dict[str, Any]) -> str:
    """Return the label's name and its classes. What Python or release 0.1.0 stored does not name the label."""
    label = summary["diagnostics"].get("label")
    classes = summary["diagnostics"].get("classes")
    name = in_quotes(label) if label else "the label"
    if not classes:
        return name
    if len(classes) > 2:
        return f"{name} ({len(classes)} classes)"
    return f"{name} ({in_quotes(classes[1])} against {in_quotes(classes[0])})"


class Score(NamedTuple):
    """The figure that people know a model by."""

    title: str
    text: str
    remark: str

    @classmethod
    def of_auc(cls, auc: float) -> "Score":
        is_nearly_perfect = 0.9995 <= auc < 1
        return cls("AUC", ">0.999" if is_nearly_perfect else f"{auc:.3f}", "chance is 0.5, and perfect is 1")

    @classmethod
    def of_summary(cls, summary: dict[str, Any]) -> "Score | None":
        """Return the RMSE, or a fit's AUC or accuracy on new rows. None if the summary has no such figure."""
        skill = Skill.of(summary)
        if skill and not summary["diagnostics"]["classes"]:
            return cls("RMSE", number(skill.loss**0.5), f"{skill.constant} alone: {number(skill.baseline**0.5)}")
        new_rows = NewRows.of(summary)
        # Where the columns say nothing, leaving a row out is most of what moves its prediction, so ranks mislead.
        if not new_rows or not new_rows.loss < new_rows.baseline:
            return None
        if new_rows.auc is not None:
            return cls.of_auc(new_rows.auc)
        if new_rows.accuracy is not None:
            return cls("Accuracy", percent(new_rows.accuracy), "of the likeliest class")
        return None

    @property
    def phrase(self) -> str:
        name = self.title if self.title.isupper() else self.title.lower()
        return f"an {name} of {self.text}"


class Skill(NamedTuple):
    """The loss a row, beside that of the best constant prediction."""

    title: str  # of the loss
    constant: str  # what that prediction is called
    loss: float
    baseline: float

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "Skill | None":
        """Return what a run measured, or what a fit expects on new rows. None if that is unknown."""
        kind = loss_class(summary["loss"])
        constant = "the base rate" if kind.gives_probabilities else "the best constant"
        if new_rows := NewRows.of(summary):
            return cls(kind.title, constant, new_rows.loss, new_rows.baseline)
        if is_sorted_by_label(summary):
            return None
        total = summary.get("total_loss")
        baseline = summary.get("baseline_loss")
        n_labels = summary["diagnostics"].get("labelled_rows")
        if not n_labels or total is None or baseline is None or not math.isfinite(total + baseline):
            return None
        return cls(kind.title, constant, total / n_labels, baseline / n_labels)

    @property
    def is_better(self) -> bool:
        return self.loss < self.baseline

    @property
    def comparison(self) -> str:
        if not self.is_better:
            return f"no less {self.title} than {self.constant} alone"
        saved = 1 - self.loss / self.baseline
        if saved < 0.01:
            amount = "under 1%"
        elif saved > 0.99:
            amount = "over 99%"
        else:
            amount = f"{saved:.0%}"
        return f"{amount} less {self.title} than {self.constant} alone"

    def outcome(self, score: Score | None) -> str:
        """Return the comparison, led by the score if there is one."""
        return f"{score.phrase}, and {self.comparison}" if score else self.comparison

    @property
    def figures(self) -> str:
        return f"{number(self.loss, 4)} a row, against {number(self.baseline, 4)}"


def is_sorted_by_label(summary: dict[str, Any]) -> bool:
    """Return whether a run's rows were, so that its scores say nothing of the columns."""
    return bool(summary["diagnostics"].get("drift", {}).get("sorted_by_label"))


def warnings_of(summary: dict[str, Any]) -> list[str]:
    warnings = list(summary["diagnostics"].get("warnings", []))
    if (skill := Skill.of(summary)) and not skill.is_better:
        warnings.append(f"The predictions do not beat {skill.constant}: the features say little, or the rows are few.")
    return warnings


def what_matters(effects: Effects, encoding: Encoding | None, has_curves: bool) -> str:
    """Return the columns that the model loses most without, in a phrase."""
    columns = Importance.stored_in(effects.summary)
    # A run's findings, and those of a model that stored no importance, know only the straight part of a curve.
    omits_curves = has_curves and (columns is None or "total_loss" in effects.summary)
    if columns is None:
        phrase = _from_coefficients(effects, encoding, with_directions=not omits_curves)
    else:
        phrase = _from_importance(effects, columns, with_directions=not omits_curves)
    return f"leaving curves aside, {phrase}" if omits_curves else phrase


def _from_importance(effects: Effects, columns: list[Importance], with_directions: bool) -> str:
    names = []
    for column in columns:
        if not column.is_clear:
            continue
        if not with_directions:
            column = column._replace(direction=0)
        remarks = [*column.remarks, twins_in_words(column.twins)] if column.twins else column.remarks
        names.append(shortened(column.label, 40) + (f" ({'; '.join(remarks)})" if remarks else ""))
    if names:
        return _first_few(names)
    leaders = [shortened(column.column, 40) for column in columns if column.loss > 0]
    if leaders and not effects.has_intervals:
        return f"no column stands out; the model relies most on {_first_few(leaders)}"
    return f"no clear effect among {counted(effects.n_features, 'feature')}"


def twins_in_words(twins: list[str]) -> str:
    names = joined([shortened(name, 40) for name in twins], most=2)
    if len(twins) == 1:
        return f"with its near twin {names}"
    return f"with its near twins {names}"


def _from_coefficients(effects: Effects, encoding: Encoding | None, with_directions: bool) -> str:
    """Name the columns with the clearest intervals, or without any, those that move the score most."""
    if effects.has_intervals:
        names = []
        for name, sign in effects.clearest_columns(MOST_FINDINGS_NAMED + 1):
            direction = {1: " (raises)", -1: " (lowers)", 0: ""}[sign] if with_directions else ""
            names.append(shortened(name, 40) + direction)
        return _first_few(names) or f"no clear effect among {counted(effects.n_features, 'feature')}"
    if encoding and (leaders := _largest_contributors(effects, encoding)):
        return f"the model relies most on {_first_few(leaders)}"
    if effects.is_separated:
        return "hard to tell, since many linear models separate the classes"
    return "hard to tell, since no coefficient has an interval"


def _largest_contributors(effects: Effects, encoding: Encoding) -> list[str]:
    """Return the columns whose part of the score has the largest standard deviation."""
    if "model" not in effects.table.column_names:
        return []
    if (sds := encoding.effect_sds(effects.by_class("model"))) is None:
        return []
    leaders = np.argsort(-sds)[: MOST_FINDINGS_NAMED + 1].tolist()
    return [shortened(encoding.offered[at], 40) for at in leaders if sds[at] > 0]


def _first_few(names: list[str]) -> str:
    text = ", ".join(names[:MOST_FINDINGS_NAMED])
    return f"{text}, and more" if len(names) > MOST_FINDINGS_NAMED else text


def reading_notes(effects: Effects) -> list[str]:
    """Return the sentences that say how to read the table of coefficients."""
    if not effects.has_intervals:
        cause = "The columns separate the classes, so the rows" if effects.is_separated else "The rows"
        notes = [f"{cause} bound no coefficient."]
        if "model" in effects.table.column_names:
            unit = "unit, or for the step under “per”" if effects.steps else "unit"
            notes.append(f"The model's coefficients are shrunk toward 0. Each is for one more {unit}.")
        return notes
    notes = []
    if effects.steps:
        notes.append("An odds ratio is for one more unit, or for the step under “per”.")
    if separated := effects.separated_classes:
        names = _first_few(list(map(in_quotes, separated)))
        notes.append(f"The rows bound no coefficient of {names}, which the columns separate from the rest.")
        notes.append("Each of the other classes is compared with the average of those others.")
    elif effects.n_classes > 1:
        notes.append("Each class is compared with the average class.")
    return notes


def absent_bound(summary: dict[str, Any]) -> str | None:
    """Return why no regret bound applies, as on a wide design. That is no failure of the run."""
    regret = summary["regret"]
    bound = summary["regret_bound"]
    if regret is not None and math.isfinite(regret) and (bound is None or math.isnan(bound)):
        return summary["diagnostics"].get("comparator_gap_cause")
    return None
