"""`slabagg predict` and `slabagg evaluate`."""

from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from slabagg.cli import options
from slabagg.cli.help import DataCommand, examples
from slabagg.cli.options import fill
from slabagg.errors import InputError
from slabagg.tables.options import TextOptions

if TYPE_CHECKING:
    from slabagg.models.model import Model
    from slabagg.tables.dataset import Dataset

_threshold_option = click.option(
    "--threshold",
    type=float,
    metavar="P",
    help="Predict the positive class from this probability on. Of many classes, predict none below it.",
)
_offset_option = click.option("--offset", metavar="COL", help="The offset's column.  [default: as in training]")


@click.command(cls=DataCommand, epilog=examples("predict model new.csv --keep id --out predictions.csv"))
@click.argument("model_folder", metavar="MODEL")
@click.argument("data")
@click.option(
    "--out",
    required=True,
    metavar="FILE|DIR/",
    help="A .parquet or .csv file, or with a final / a folder of Parquet parts.",
)
@options.keep_option
@click.option("--explain", is_flag=True, help="Add a base and each column's effect, which sum to the score.")
@_threshold_option
@_offset_option
@options.running_options
@options.text_options
def predict(model_folder: str, data: str, out: str, overwrite: bool, quiet: bool, **flags: Any) -> None:
    """Apply a model to new rows.

    MODEL is what fit or run wrote. Columns are matched by name. If the rows have labels, the scores are printed too.
    """
    from slabagg.cli import display
    from slabagg.cli.outputs import job_notices, output_predictions
    from slabagg.cli.progress import Progress
    from slabagg.cli.score_tables import show_decisions, show_scores
    from slabagg.cluster.placement import Placement
    from slabagg.models.evaluation import evaluate_model
    from slabagg.models.predictions import Scorer, predict_to_file, predict_to_parts
    from slabagg.storage.predictions import names_a_folder
    from slabagg.storage.staging import PARTS, staged_folder
    from slabagg.tables.loading import open_scoring
    from slabagg.tables.outcomes import outcome_columns

    placement = fill(Placement, flags)
    text = fill(TextOptions, flags)
    progress = Progress(quiet)
    model = _read_model(model_folder, flags)
    scorer = Scorer(model, flags["threshold"], flags["explain"])
    target = output_predictions(out, data, overwrite)
    scores: dict[str, Any] | None
    optional = () if quiet else outcome_columns(model.encoding)
    with ExitStack() as stack:
        stage = stack.enter_context(staged_folder(target, PARTS)) if names_a_folder(out) else None
        stack.callback(placement.close)  # the workers stop writing before an unfinished folder is removed
        with progress.showing(f"Reading {data}"):
            dataset = open_scoring(
                data, model.encoding, flags["keep"], text, mapper=placement.mapper(), optional=optional
            )
        display.notify(dataset.notices)
        scorer.check_kept(dataset.kept)
        labelled, n_labelled = (dataset, 0) if quiet else _with_any_labels(dataset, text)
        write = predict_to_parts if stage else predict_to_file
        with progress.showing("Predicting"):
            if labelled.trials:  # a group of trials has one prediction, but is scored as two rows
                write(scorer, dataset, stage or target, progress.of_rows(dataset.n_rows))
                scores = evaluate_model(model, labelled, progress.of_rows(labelled.n_rows), scorer.threshold)
                scores["rows"] = n_labelled
            else:
                scores = write(scorer, labelled, stage or target, progress.of_rows(dataset.n_rows))
    display.notify(job_notices(target))
    if scores:
        show_scores(scores, labelled)
    if scores and scorer.threshold is not None:
        show_decisions(scores, labelled)
    if not quiet:
        display.say(f"Wrote {dataset.n_rows:,} predictions to {out}")


@click.command(cls=DataCommand, epilog=examples("evaluate model test.csv"))
@click.argument("model_folder", metavar="MODEL")
@click.argument("data")
@click.option("--out", metavar="FILE.json", help="Also write the scores here.")
@click.option("--label", metavar="COL", help="The column with the labels.  [default: as in training]")
@_threshold_option
@click.option("--weight", metavar="COL", help="The rows' weights, or '' for none.  [default: as in training]")
@_offset_option
@options.running_options
@options.text_options
def evaluate(model_folder: str, data: str, out: str | None, overwrite: bool, quiet: bool, **flags: Any) -> None:
    """Score a model on labelled rows, beside the best constant."""
    from slabagg.cli import display
    from slabagg.cli.outputs import job_notices, output_scores
    from slabagg.cli.progress import Progress
    from slabagg.cli.score_tables import show_calibration, show_decisions, show_scores
    from slabagg.cluster.placement import Placement
    from slabagg.models.decisions import check_threshold
    from slabagg.models.evaluation import evaluate_model
    from slabagg.storage.scores import write_scores
    from slabagg.tables.loading import open_scoring
    from slabagg.tables.outcomes import outcome_columns

    placement = fill(Placement, flags)
    text = fill(TextOptions, flags)
    progress = Progress(quiet)
    model = _read_model(model_folder, flags)
    check_threshold(model, flags["threshold"])
    target = None if out is None else output_scores(out, data, overwrite)
    optional = outcome_columns(model.encoding)
    with closing(placement):
        with progress.showing(f"Reading {data}"):
            dataset = open_scoring(data, model.encoding, (), text, mapper=placement.mapper(), optional=optional)
        display.notify(dataset.notices)
        dataset, n_labelled = _with_labels(dataset, text, needs_weight=bool(flags["weight"]))
        display.notify(dataset.notices)
        with progress.showing("Predicting"):
            scores = evaluate_model(model, dataset, progress.of_rows(dataset.n_rows), flags["threshold"])
    scores["rows"] = n_labelled  # a group of trials counts once
    if not quiet:
        show_scores(scores, dataset)
        show_decisions(scores, dataset)
        show_calibration(scores)
    if target:
        write_scores(target, scores)
        display.notify(job_notices(target))
        if not quiet:
            display.say(f"Wrote {out}")


def _read_model(folder: str, flags: dict[str, Any]) -> "Model":
    """Read the model, with the columns that the flags name in place of those of training."""
    from slabagg.models.model import Model
    from slabagg.places import Place

    model = Model.read(Place.of(folder))
    if flags["offset"] is not None and model.encoding.offset is None:
        raise InputError(f"{folder} was fitted without an offset: leave out --offset")
    named = {role: flags[role] for role in ("label", "weight", "offset") if flags.get(role) is not None}
    return replace(model, encoding=replace(model.encoding, **named))


def _with_labels(dataset: "Dataset", text: TextOptions, needs_weight: bool) -> tuple["Dataset", int]:
    """Return the rows with their labels and weights, and how many count. Notices tell of the others."""
    from slabagg.tables.cells import counted, shown
    from slabagg.tables.outcomes import has_column, outcome_columns, with_outcomes

    name = dataset.source.name
    label, *weights = outcome_columns(dataset.encoding)
    if not has_column(dataset, label):
        raise InputError(f"{name}: no column {shown(label)}, or more than one: name that of the labels with --label")
    absent = [weight for weight in weights if not has_column(dataset, weight)]
    if needs_weight and dataset.encoding.weight in absent:
        raise InputError(f"{name}: no column {shown(dataset.encoding.weight)} for --weight")
    dataset, count = with_outcomes(dataset, text)
    if not count:
        raise InputError(f"{name}: column {shown(label)} has no labels to score: fill in some, or pass --label")
    dataset.notices += [
        f"there is no column {shown(weight)} as in training, so each row counts once" for weight in absent
    ]
    if count < dataset.source.n_rows:
        lacking = "no label or no weight" if dataset.has_weights else "no label"
        dataset.notices.append(f"the scores leave out {counted(dataset.source.n_rows - count, 'row')} with {lacking}")
    return dataset, count


def _with_any_labels(dataset: "Dataset", text: TextOptions) -> tuple["Dataset", int]:
    """Return the same if the labels can be scored, and else the rows as they are: nothing stops predictions."""
    from slabagg.cli.display import notify
    from slabagg.tables.outcomes import has_column, outcome_columns, with_outcomes

    label = outcome_columns(dataset.encoding)[0]
    if not has_column(dataset, label) or label in dataset.inputs:
        return dataset, 0
    try:
        labelled, count = with_outcomes(dataset, text)
    except InputError as error:
        notify([f"the predictions are not scored: {error}"])
        return dataset, 0
    notify(labelled.notices)
    return labelled if count else dataset, count
