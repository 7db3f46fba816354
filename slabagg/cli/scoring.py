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
@_offset_option
@options.running_options
@options.text_options
def predict(model_folder: str, data: str, out: str, overwrite: bool, quiet: bool, **flags: Any) -> None:
    """Apply a model to new rows.

    Columns are matched by name. If the rows have labels, the scores are printed too.
    """
    from slabagg.cli import display
    from slabagg.cli.outputs import job_notices, output_predictions
    from slabagg.cli.progress import Progress
    from slabagg.cli.score_tables import show_scores
    from slabagg.cluster.placement import Placement
    from slabagg.models.predictions import predict_to_file, predict_to_parts
    from slabagg.storage.predictions import names_a_folder
    from slabagg.storage.staging import PARTS, staged_folder
    from slabagg.tables.loading import open_scoring
    from slabagg.tables.outcomes import outcome_columns

    placement, text, progress = fill(Placement, flags), fill(TextOptions, flags), Progress(quiet)
    model, target = _read_model(model_folder, flags), output_predictions(out, data, overwrite)
    optional = () if quiet else outcome_columns(model.encoding)
    with ExitStack() as stack:
        stage = stack.enter_context(staged_folder(target, PARTS)) if names_a_folder(out) else None
        stack.callback(placement.close)  # the workers stop writing before an unfinished folder is removed
        with progress.showing(f"Reading {data}"):
            dataset = open_scoring(
                data, model.encoding, flags["keep"], text, mapper=placement.mapper(), optional=optional
            )
        display.notify(dataset.notices)
        dataset = dataset if quiet else _with_any_labels(dataset, text)
        with progress.showing("Predicting"):
            write = predict_to_parts if stage else predict_to_file
            scores = write(model, dataset, stage or target, progress.of_rows(dataset.n_rows))
    display.notify(job_notices(target))
    if scores:
        show_scores(scores, dataset)
    if not quiet:
        display.say(f"Wrote {dataset.n_rows:,} predictions to {out}")


@click.command(cls=DataCommand, epilog=examples("evaluate model test.csv"))
@click.argument("model_folder", metavar="MODEL")
@click.argument("data")
@click.option("--out", metavar="FILE.json", help="Also write the scores here.")
@click.option("--label", metavar="COL", help="The column with the labels.  [default: as in training]")
@click.option("--weight", metavar="COL", help="The rows' weights, or '' for none.  [default: as in training]")
@_offset_option
@options.running_options
@options.text_options
def evaluate(model_folder: str, data: str, out: str | None, overwrite: bool, quiet: bool, **flags: Any) -> None:
    """Score a model on labelled rows, beside the best constant."""
    from slabagg.cli import display
    from slabagg.cli.outputs import job_notices, output_scores
    from slabagg.cli.progress import Progress
    from slabagg.cli.score_tables import show_calibration, show_scores
    from slabagg.cluster.placement import Placement
    from slabagg.models.evaluation import evaluate_model
    from slabagg.storage.scores import write_scores
    from slabagg.tables.loading import open_scoring
    from slabagg.tables.outcomes import outcome_columns

    placement, text, progress = fill(Placement, flags), fill(TextOptions, flags), Progress(quiet)
    model, target = _read_model(model_folder, flags), None if out is None else output_scores(out, data, overwrite)
    optional = outcome_columns(model.encoding)
    with closing(placement):
        with progress.showing(f"Reading {data}"):
            dataset = open_scoring(data, model.encoding, (), text, mapper=placement.mapper(), optional=optional)
        display.notify(dataset.notices)
        dataset = _with_labels(dataset, text, needs_weight=bool(flags["weight"]))
        display.notify(dataset.notices)
        with progress.showing("Predicting"):
            scores = evaluate_model(model, dataset, progress.of_rows(dataset.n_rows))
    if not quiet:
        show_scores(scores, dataset)
        show_calibration(scores)
    if target:
        write_scores(target, scores)
        display.notify(job_notices(target))
        if not quiet:
            display.say(f"Wrote {out}")


def _read_model(folder: str, flags: dict[str, Any]) -> "Model":
    """With the columns that the flags name in place of those of training."""
    from slabagg.models.model import Model
    from slabagg.places import Place

    model = Model.read(Place.of(folder))
    if flags["offset"] is not None and model.encoding.offset is None:
        raise InputError(f"{folder} was fitted without an offset: leave out --offset")
    named = {role: flags[role] for role in ("label", "weight", "offset") if flags.get(role) is not None}
    return replace(model, encoding=replace(model.encoding, **named))


def _with_labels(dataset: "Dataset", text: TextOptions, needs_weight: bool) -> "Dataset":
    from slabagg.tables.cells import counted, shown
    from slabagg.tables.outcomes import has_column, outcome_columns, with_outcomes

    name, (label, *weights) = dataset.source.name, outcome_columns(dataset.encoding)
    if not has_column(dataset, label):
        raise InputError(f"{name}: no column {shown(label)}, or more than one: name that of the labels with --label")
    absent = [weight for weight in weights if not has_column(dataset, weight)]
    if absent and needs_weight:
        raise InputError(f"{name}: no column {shown(absent[0])} for --weight")
    dataset, count = with_outcomes(dataset, text)
    if not count:
        raise InputError(f"{name}: column {shown(label)} has no labels to score: fill in some, or pass --label")
    dataset.notices += [
        f"there is no column {shown(weight)} as in training, so each row counts once" for weight in absent
    ]
    if count < dataset.n_rows:
        lacking = "no label or no weight" if dataset.has_weights else "no label"
        dataset.notices.append(f"the scores leave out {counted(dataset.n_rows - count, 'row')} with {lacking}")
    return dataset


def _with_any_labels(dataset: "Dataset", text: TextOptions) -> "Dataset":
    """Labels that cannot be scored never stop the predictions."""
    from slabagg.cli.display import notify
    from slabagg.tables.outcomes import has_column, outcome_columns, with_outcomes

    label = outcome_columns(dataset.encoding)[0]
    if not has_column(dataset, label) or label in dataset.inputs:
        return dataset
    try:
        labelled, count = with_outcomes(dataset, text)
    except InputError as error:
        notify([f"the predictions are not scored: {error}"])
        return dataset
    notify(labelled.notices)
    return labelled if count else dataset
