"""Flags that several commands share, and the objects that they fill."""

from collections.abc import Callable
from dataclasses import fields
from functools import reduce
from typing import Any, TypeVar

import click

from slabagg.settings import CHOICES

Command = TypeVar("Command", bound=Callable[..., Any])
Options = TypeVar("Options")


def fill(options_type: type[Options], flags: dict[str, Any]) -> Options:
    """Build a dataclass of options from the flags of the same names."""
    names = [field.name for field in fields(options_type)]  # type: ignore[arg-type]
    return options_type(**{name: flags[name] for name in names if name in flags})


def choice(name: str, help: str, without: str | None = None) -> Callable[[Command], Command]:
    values = [value for value in CHOICES[name] if value != without]
    return click.option(f"--{name}", type=click.Choice(values), default=values[0], show_default=True, help=help)


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    return lambda command: reduce(lambda decorated, option: option(decorated), reversed(options), command)


def _names(name: str, help: str) -> Callable[[Command], Command]:
    def split(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
        import csv

        return tuple(name for names in csv.reader(values, skipinitialspace=True) for name in names if name)

    return click.option(f"--{name}", multiple=True, metavar="A,B", callback=split, help=help)


def _sparsity(_context: click.Context, _option: click.Parameter, value: str | None) -> int | str | None:
    return int(value) if value and value.isdecimal() else value


keep_option = _names("keep", "Columns to copy beside the predictions, such as ids. They are not features.")

weight_option = click.option("--weight", metavar="COL", help="How many copies of itself each row counts as.")
offset_option = click.option("--offset", metavar="COL", help="A column that is added to the score as it is.")
trials_option = click.option(
    "--trials", metavar="COL", help="The label counts the successes out of this many trials, or is their share."
)

column_options = _together(
    click.option("--label", required=True, metavar="COL", help="The column to predict."),
    _names("features", "Use only these columns."),
    _names("ignore", "Leave these columns out."),
    keep_option,
    _names("categorical", "Treat these columns as categories, whatever they hold."),
    click.option(
        "--positive", metavar="LABEL", help="The positive class, against the rest.  [default: the greater of two]"
    ),
)

text_options = _together(
    click.option("--encoding", metavar="NAME", help="A text file's encoding, such as cp1252."),
    click.option("--delimiter", metavar="CHAR", help="What separates its fields."),
    click.option(
        "--quotes", type=click.Choice(["standard", "literal"]), help="Whether its quotation marks enclose values."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="Its decimal mark."),
    click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="How it writes a date such as 01/02/2024."),
    click.option("--header-line", type=click.IntRange(min=1), metavar="N", help="The line with its column names."),
    click.option("--no-header", is_flag=True, help="It has no column names: they become 1, 2, and so on."),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, by name or by number."),
    click.option("--missing", multiple=True, metavar="WORD", help="Another word that means no value."),
)

model_options = _together(
    choice("loss", "logistic for probabilities, hinge for an SVM's scores, squared for a quantity."),
    choice("method", "Which slab-experts: chosen for you, all, sampled, or only the slab that holds every row."),
    choice(
        "prior", "paper: its constants alone. adaptive: half on those, half on the ladder. inductive: see --radius."
    ),
    choice("sampler", "How one expert's posterior is computed; gaussian is a fast approximation."),
    click.option("--particles", type=int, metavar="N", help="Particles for each slab, or for all anchored experts."),
    click.option("--margin", type=float, default=1.0, show_default=True, help="The hinge loss's margin γ."),
    click.option("--bound", type=float, help="Squared loss: the largest |response|.  [default: from the file]"),
    click.option("--radius", type=float, help="With --prior inductive: the known bound on the norm of θ."),
    click.option("--sparsity", metavar="S|screening", callback=_sparsity, help="Squared loss: a sparse prior."),
    click.option("--curves", is_flag=True, help="Learn a smooth curve for each numeric column."),
    click.option("--no-intercept", "intercept", is_flag=True, flag_value=False, default=True, help="Fit no intercept."),
    click.option("--seed", type=int, default=0, show_default=True, help="Seed of all random draws."),
)

running_options = _together(
    click.option("--workers", type=int, default=0, metavar="N", help="Ray actors.  [default: 0, in this process]"),
    click.option("--address", help="The Ray cluster for the workers.  [default: start a local one]"),
    click.option("--overwrite", is_flag=True, help="Replace an existing output."),
    click.option("--quiet", is_flag=True, help="Print nothing but notices, warnings and errors."),
)

_resume_option = click.option("--resume", is_flag=True, help="Go on from the checkpoint of an interrupted attempt.")
_verbose_option = click.option("--verbose", is_flag=True, help="Also say how it was computed.")
# What `run` and `fit` end with.
training_options = _together(running_options, _verbose_option, _resume_option, text_options)
