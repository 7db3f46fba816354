"""The `slabagg` command. Each subcommand imports the engine only when it runs, so `--help` is instant."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence

import click

from slabagg.cli.demo.command import demo
from slabagg.cli.export import export
from slabagg.cli.fit import fit
from slabagg.cli.help import CommandsInOrder, examples
from slabagg.cli.report import report
from slabagg.cli.run import run
from slabagg.cli.scoring import evaluate, predict
from slabagg.cli.submit import submit
from slabagg.errors import ON_COMMAND_LINE, SlabaggError


@click.group(
    cls=CommandsInOrder,
    commands=[fit, evaluate, predict, export, report, run, submit, demo],
    epilog=examples("fit train.csv --label churned --out model", "evaluate model test.csv", "report model"),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="slabagg")
def slabagg() -> None:
    """Logistic regression with nothing to tune.

    Use fit for a model that predicts new rows. Use run to predict a file's own rows in order, each before its label is
    seen, with a certificate of how much that cost.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    gc.set_threshold(100_000)  # at the default, importing numba and SciPy spends a tenth of a short run collecting
    atexit.register(gc.freeze)  # and as much again goes into collecting them when the process ends
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name may not exist in the terminal's encoding
    token = ON_COMMAND_LINE.set(True)
    try:
        slabagg(arguments, prog_name="slabagg")
    except (SlabaggError, OSError, MemoryError) as error:
        from slabagg.cli.display import printable

        click.echo(f"Error: {printable(str(error) or 'out of memory')}", err=True)
        sys.exit(1)
    finally:
        ON_COMMAND_LINE.reset(token)
