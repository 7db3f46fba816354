"""`slabagg run`."""

from contextlib import closing
from typing import Any

import click

from slabagg.cli.help import DataCommand, examples
from slabagg.cli.options import choice, column_options, fill, model_options, training_options
from slabagg.errors import InputError
from slabagg.settings import Settings
from slabagg.tables.options import Columns, TextOptions


def _refuse(_context: click.Context, option: click.Parameter, value: str | None) -> None:
    if value is not None:
        raise InputError(f"run takes no {option.opts[0]}, since its regret bound holds only without one: use fit")


@click.command(
    cls=DataCommand,
    epilog=examples(
        "run history.csv --label churned --keep id --out result",
        "run tuesday.csv --label churned --after monday --out tuesday",
    ),
)
@click.argument("data")
@click.option("--out", required=True, metavar="DIR", help="The folder for the result.")
@column_options
@click.option("--weight", hidden=True, expose_value=False, callback=_refuse)
@click.option("--offset", hidden=True, expose_value=False, callback=_refuse)
@model_options
@choice("algorithm", "Squared loss: Vovk's aggregation, or clipped ridge.", without="pretrained")
@click.option("--after", metavar="RESULT", help="Go on from what an earlier run learned.")
@click.option("--labels-every", type=int, default=1, metavar="N", help="Learn labels only after each N rows.")
@click.option(
    "--no-drift", "drift", is_flag=True, flag_value=False, default=True, help="Leave out the drifting experts."
)
@training_options
def run(
    data: str, out: str, after: str | None, overwrite: bool, resume: bool, quiet: bool, verbose: bool, **flags: Any
) -> None:
    """Predict each row in file order, then learn its label.

    Use it for predictions that saw only earlier labels, with a certificate of their regret: how much more they lost
    than the best linear model in hindsight. It follows rows that drift, and leaves a model for predict and --after.
    """
    from slabagg.cli import display
    from slabagg.cli.outputs import job_notices, output_folder
    from slabagg.cli.progress import Progress
    from slabagg.cli.run_summary import show_run
    from slabagg.cluster.placement import Placement
    from slabagg.online.carried import EarlierRun
    from slabagg.online.to_folder import run_to_folder
    from slabagg.places import Place
    from slabagg.report.findings import warnings_of
    from slabagg.report.folder import Folder
    from slabagg.tables.loading import allows_shift, open_training

    settings = fill(Settings, flags)
    placement = fill(Placement, flags)
    folder = output_folder(out, data, overwrite, resume)
    earlier = None if after is None else EarlierRun.read(Place.of(after), settings)
    progress = Progress(quiet)
    with closing(placement):
        with progress.showing(f"Reading {data}"):
            dataset = open_training(
                data,
                fill(Columns, flags),
                fill(TextOptions, flags),
                regression=settings.loss == "squared",
                mapper=placement.mapper(),
                earlier=earlier.encoding if earlier else None,
                may_shift=allows_shift(settings),
            )
        display.notify(dataset.notices)
        with progress.showing("Predicting"):
            rows_done = progress.of_rows(dataset.n_rows, then="Computing the certificate and the coefficients")
            summary = run_to_folder(dataset, settings, placement, folder, rows_done, resume, earlier)
    display.notify(summary["diagnostics"]["notices"][len(dataset.notices) :], warnings_of(summary))
    display.notify(job_notices(folder))
    if not quiet:
        show_run(Folder.open(folder), verbose)
