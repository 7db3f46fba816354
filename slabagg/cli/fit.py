"""`slabagg fit` and `slabagg predict`."""

from itertools import chain
from typing import Any

import click

from slabagg.cli.options import choice, column_options, fill, keep_option, model_options, running_options, text_options
from slabagg.errors import InputError
from slabagg.io.options import Columns, TextOptions
from slabagg.settings import Settings


@click.command()
@click.argument("data")
@click.option("--out", required=True, metavar="MODEL", help="The folder for the model.")
@column_options
@model_options
@choice("algorithm", "clipped: clipped ridge, for the squared loss. pretrained: the paper's Algorithm 3.")
@choice("average", "Predict with the last posterior, or with the average over all rounds, as the theorem does.")
@running_options
@text_options
def fit(data: str, out: str, overwrite: bool, quiet: bool, **flags: Any) -> None:
    """Fit a model to rows in any order.

    DATA is a CSV, TSV or Parquet file, a folder of Parquet files, a URI, or example:breast-cancer.
    """
    from slabagg.batch.model import fit_model
    from slabagg.cli import display
    from slabagg.engine.placement import Placement
    from slabagg.io.dataset import open_training
    from slabagg.io.storage import Place, check_free, staged

    settings, placement, folder = fill(Settings, flags), fill(Placement, flags), Place.of(out)
    check_free(folder, overwrite)
    columns, text = fill(Columns, flags), fill(TextOptions, flags)
    with staged(folder, folder=True) as stage, display.progress_bar(None, quiet):
        dataset = open_training(data, columns, text, regression=settings.loss == "squared", mapper=placement.mapper())
        model = fit_model(dataset, settings)
        model.write(stage)
    display.notify(model.summary["diagnostics"]["notices"])
    if not quiet:
        display.show_model(model.summary, model.details["coefficients"].to_pylist(), out)


@click.command()
@click.argument("model_folder", metavar="MODEL")
@click.argument("data")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@keep_option
@running_options
@text_options
def predict(model_folder: str, data: str, out: str, overwrite: bool, quiet: bool, **flags: Any) -> None:
    """Apply a model to new rows. Columns are matched by name."""
    from slabagg.batch.model import Model
    from slabagg.cli import display
    from slabagg.engine.placement import Placement
    from slabagg.io.dataset import open_scoring
    from slabagg.io.output import check_table_suffix, open_table_writer
    from slabagg.io.storage import Place

    placement, target = fill(Placement, flags), Place.of(out)
    check_table_suffix(out)
    if target.exists() and (not overwrite or target.is_folder()):
        raise InputError(
            f"{out} is a folder" if target.is_folder() else f"{out} exists: pass --overwrite to replace it"
        )
    model = Model.read(Place.of(model_folder))
    dataset = open_scoring(data, model.encoding, flags["keep"], fill(TextOptions, flags), mapper=placement.mapper())
    display.notify(dataset.notices)
    with display.progress_bar(dataset.n_rows, quiet) as progress:
        tables, done = model.predictions(dataset), 0
        first = next(tables)
        with open_table_writer(target, first.schema) as writer:
            for table in chain([first], tables):
                writer.write(table)
                done += len(table)
                progress(done)
    if not quiet:
        display.say(f"Wrote {dataset.n_rows:,} predictions to {out}")
