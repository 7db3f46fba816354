"""`slabagg run`."""

from typing import Any

import click

from slabagg.cli.options import choice, column_options, fill, model_options, running_options, text_options
from slabagg.io.options import Columns, TextOptions
from slabagg.settings import Settings


@click.command()
@click.argument("data")
@click.option("--out", required=True, metavar="DIR", help="The folder for the result.")
@column_options
@model_options
@choice("algorithm", "Squared loss: Vovk's aggregation, or clipped ridge.", without="pretrained")
@running_options
@text_options
def run(data: str, out: str, overwrite: bool, quiet: bool, **flags: Any) -> None:
    """Predict each row in file order, then learn its label.

    DATA is a CSV, TSV or Parquet file, a folder of Parquet files, a URI, or example:breast-cancer.
    """
    from slabagg.cli import display
    from slabagg.engine.placement import Placement
    from slabagg.io.dataset import open_training
    from slabagg.io.storage import Place, check_free
    from slabagg.online.to_folder import run_to_folder

    settings, placement, folder = fill(Settings, flags), fill(Placement, flags), Place.of(out)
    check_free(folder, overwrite)
    dataset = open_training(data, fill(Columns, flags), fill(TextOptions, flags), regression=settings.loss == "squared")
    display.notify(dataset.notices)
    with display.progress_bar(dataset.n_rows, quiet) as progress:
        summary = run_to_folder(dataset, settings, placement, folder, progress)
    display.notify(summary["diagnostics"]["notices"][len(dataset.notices) :], summary["diagnostics"]["warnings"])
    if not quiet:
        display.show_run(summary, out)
