"""What the terminal shows. Names and labels from the data are printed as text, never as markup or control codes."""

import shlex
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import Any

import click

from slabagg.report.markup import printable

WIDEST_NAME = 32


def say(text: str, err: bool = False) -> None:
    click.echo(printable(text), err=err)


def notify(notices: Sequence[str], warnings: Sequence[str] = ()) -> None:
    for notice in notices:
        say(f"Notice: {notice}", err=True)
    for warning in warnings:
        say(f"Warning: {warning}", err=True)


def show_facts(lines: Sequence[tuple[str, str]]) -> None:
    """Print each text beside its name. A terminal gets them wrapped, and a log keeps each on one line."""
    indent = max((len(name) for name, _ in lines), default=0) + 4
    width = max(shutil.get_terminal_size().columns - indent, 20) if sys.stdout.isatty() else sys.maxsize
    for name, text in lines:
        for at, piece in enumerate(textwrap.wrap(printable(text), width)):
            say(f"  {'' if at else name}".ljust(indent) + piece)


def show_table(headings: Sequence[str], rows: Sequence[Sequence[str]], has_names: bool = True) -> None:
    """Print a table whose figures align to the right.

    A row of one cell is a heading. Any other short row is a name and a remark. A long name gets a line to itself.
    """
    from rich.cells import cell_len

    lines = [list(map(printable, row)) for row in (headings, *rows)]
    full_lines = [line for line in lines if len(line) == len(headings)]
    widths = [max(map(cell_len, column)) for column in zip(*full_lines, strict=True)]
    name_width = min(max(cell_len(line[0]) for line in lines if len(line) > 1), WIDEST_NAME)
    for name, *cells in lines:
        if not cells or cell_len(name) > name_width:
            click.echo(name)
            name = ""
        if not cells:
            continue
        if len(cells) == len(headings) - 1:
            cells = [" " * (width - cell_len(cell)) + cell for cell, width in zip(cells, widths[1:], strict=True)]
        padding = " " * (name_width - cell_len(name))
        click.echo("  ".join([name + padding if has_names else padding + name, *cells]).rstrip())


def show_method(summary: dict[str, Any]) -> None:
    method, prior, sampler, loss = (summary[key] for key in ("method", "prior", "sampler", "loss"))
    say(f"Method {method}, prior {prior}, sampler {sampler}, {loss} loss, dimension {summary['dimension']:,}.")
    say(summary["diagnostics"]["choice"])


def show_written(out: str, seconds: float) -> None:
    say(f"Wrote {out} in {seconds:.1f} s. For a page of charts: slabagg report {shlex.quote(out)}")
