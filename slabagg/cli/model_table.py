"""What `fit` prints."""

from slabagg.cli.display import say, show_facts, show_method, show_table, show_written
from slabagg.models.model import Model
from slabagg.report.effects import Effect, Effects
from slabagg.report.figures import figure_cells, figure_headings
from slabagg.report.findings import Score, Skill, reading_notes, target, what_matters
from slabagg.report.folder import Folder
from slabagg.report.markup import number
from slabagg.report.new_rows import NewRows
from slabagg.tables.cells import counted

MOST_COEFFICIENTS = 40


def show_model(model: Model, out: str, verbose: bool) -> None:
    """Print how well a model predicts, what matters to it, and its coefficients."""
    folder = Folder.of_model(model)
    summary = folder.summary
    effects = folder.effects
    assert effects
    size = f"{counted(summary['rows'], 'row')} and {counted(effects.n_features, 'feature')}"
    say(f"{summary['diagnostics']['data']}: fitted {target(summary)} to {size}")
    how_well = "not estimated: use `slabagg evaluate` on held-out rows"
    if skill := Skill.of(summary):
        how_well = f"on new rows, expect {skill.outcome(Score.of_summary(summary))} ({skill.figures})"
    show_facts([("how well", how_well), ("what matters", what_matters(effects, model.encoding, model.settings.curves))])
    say("")
    _show_coefficients(effects, with_model=verbose and effects.has_intervals)
    if effects.curves:
        say("`slabagg report` draws the curves.")
    if verbose:
        say(f"{summary['diagnostics']['intervals']} Predictions use the model's coefficients, which are shrunk more.")
        if new_rows := NewRows.of(summary):
            say(new_rows.sentence)
        show_method(summary)
    show_written(out, summary["seconds"])


def _show_coefficients(effects: Effects, with_model: bool) -> None:
    headings = ["feature", *figure_headings(effects)]

    def row(effect: Effect, indent: str) -> list[str]:
        cells = figure_cells(effects, effect)
        if with_model and len(cells) > 1:
            cells.append(number(effect.figures["model"]))
        return [indent + effect.label, *(cell.replace("−", "-") for cell in cells)]

    shown = effects.shown(MOST_COEFFICIENTS, clearest_first=False)
    rows = []
    for name, intercept, terms in shown:
        indent = ""
        if name is not None:
            rows.append([f"class {name}"])
            indent = "  "
        if intercept:
            rows.append(row(intercept, indent))
        for heading, members in terms:
            if heading:
                rows.append([indent + heading])
            rows += [row(effect, f"{indent}  " if heading else indent) for effect in members]
    show_table([*headings, "model"] if with_model else headings, rows)
    for note in filter(None, [*reading_notes(effects), effects.omission(shown)]):
        say(note)
