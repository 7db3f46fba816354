"""`slabagg fit`."""

from contextlib import closing
from typing import Any

import click

from slabagg.cli import options
from slabagg.cli.help import DataCommand, examples
from slabagg.cli.options import fill
from slabagg.errors import InputError
from slabagg.settings import CHOICES, Settings
from slabagg.tables.options import Columns, TextOptions


@click.command(cls=DataCommand, epilog=examples("fit train.csv --label churned --ignore id --out model"))
@click.argument("data")
@click.option("--out", required=True, metavar="MODEL", help="The folder for the model.")
@options.column_options
@options.weight_option
@click.option(
    "--weight-kind",
    type=click.Choice(CHOICES["weight_kind"]),
    default=CHOICES["weight_kind"][0],
    show_default=True,
    help="counts: a row of weight k is k rows. sampling: survey or balancing weights, whose scale means nothing.",
)
@options.trials_option
@options.offset_option
@click.option("--reference", multiple=True, metavar="COL=LEVEL", help="Report a column's levels against this one.")
@options.model_options
@options.choice("algorithm", "clipped: clipped ridge, for the squared loss. pretrained: the paper's Algorithm 3.")
@options.choice("average", "Predict with the last posterior, or with the average over all rounds, as the theorem does.")
@options.training_options
def fit(data: str, out: str, overwrite: bool, resume: bool, quiet: bool, verbose: bool, **flags: Any) -> None:
    """Fit a model that predicts new rows, and show what matters.

    Start here. The rows may be in any order. To replay them in order instead, use run.
    """
    from slabagg.cli import display
    from slabagg.cli.model_table import show_model
    from slabagg.cli.outputs import job_notices, output_folder
    from slabagg.cli.progress import Progress, Step
    from slabagg.cluster.placement import Placement
    from slabagg.fitting.to_folder import fit_to_folder
    from slabagg.report.findings import warnings_of
    from slabagg.tables.loading import allows_shift, open_training

    settings = fill(Settings, flags)
    placement = fill(Placement, flags)
    columns = fill(Columns, flags)
    text = fill(TextOptions, flags)
    if settings.weight_kind == "sampling" and columns.weight is None:
        raise InputError("--weight-kind sampling needs weights: name their column with --weight")
    folder = output_folder(out, data, overwrite, resume)
    progress = Progress(quiet)
    with closing(placement), progress.showing(f"Reading {data}"):
        dataset = open_training(
            data,
            columns,
            text,
            regression=settings.loss == "squared",
            mapper=placement.mapper(),
            many_classes=True,
            may_shift=allows_shift(settings),
        )
        progress.step = Step("Fitting")
        model = fit_to_folder(dataset, settings, folder, resume, progress.of_passes)
    display.notify(model.summary["diagnostics"]["notices"], warnings_of(model.summary))
    display.notify(job_notices(folder))
    if not quiet:
        show_model(model, out, verbose)
