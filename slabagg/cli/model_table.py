"""What `fit` prints."""

from slabagg.cli.display import say, show_facts, show_method, show_table, show_written
from slabagg.models.model import Model
from slabagg.report.effects import Effect, Effects
from slabagg.report.findings import Skill, target, what_matters
from slabagg.report.new_rows import NewRows
from slabagg.tables.cells import counted

MOST_COEFFICIENTS = 40


def show_model(model: Model, out: str, verbose: bool) -> None:
    summary = model.summary
    effects = Effects(model.details["coefficients"], summary, model.settings.intercept, model.encoding.level_groups)
    size = f"{counted(summary['rows'], 'row')} and {counted(effects.n_features, 'feature')}"
    say(f"{summary['diagnostics']['data']}: fitted {target(summary)} to {size}")
    how_well = "not estimated: use `slabagg evaluate` on held-out rows"
    if skill := Skill.of(summary):
        how_well = f"on new rows, expect {skill.comparison} ({skill.figures})"
    show_facts([("how well", how_well), ("what matters", what_matters(effects, model.encoding, model.settings.curves))])
    say("")
    _show_coefficients(effects, verbose)
    if "curves" in model.details:
        say("A numeric column's coefficient is only the straight part of its curve, which `slabagg report` draws.")
    if verbose:
        say(f"{summary['diagnostics']['intervals']} Predictions use the coefficients under 'model'.")
        if new_rows := NewRows.of(summary):
            say(new_rows.sentence)
        show_method(summary)
    show_written(out, summary["seconds"])


def _show_coefficients(effects: Effects, verbose: bool) -> None:
    headings = {"estimate": "estimate", "low": "95% from", "high": "to"}
    headings |= {"odds_ratio": "odds ratio"} if effects.has_odds else {}
    headings |= {"model": "model"} if verbose or not effects.has_intervals else {}

    def row(effect: Effect, indent: str) -> list[str]:
        figures = effect.figures
        return [indent + effect.label, *(f"{figures[name]:.4g}" if name in figures else "" for name in headings)]

    shown, rows = effects.shown(MOST_COEFFICIENTS, clearest_first=False), []
    for name, intercept, terms in shown:
        indent = "  " * (name is not None)
        rows += [[f"class {name}"]] * (name is not None) + ([row(intercept, indent)] if intercept else [])
        for heading, members in terms:
            rows += [[indent + heading]] if heading else []
            rows += [row(effect, indent + "  " * bool(heading)) for effect in members]
    show_table(["coefficient", *headings.values()], rows)
    if effects.n_classes > 1:
        say("The odds are those of a class against the average class.")
    if omission := effects.omission(shown):
        say(omission)
