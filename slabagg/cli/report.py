"""`slabagg report`."""

import click


@click.command()
@click.argument("source", metavar="DIR|MODEL")
@click.option("--out", metavar="FILE", help="The page to write.  [default: report.html in the folder]")
def report(source: str, out: str | None) -> None:
    """Write one self-contained HTML page about a run or a model."""
    from slabagg.cli.display import say
    from slabagg.report.page import write_report

    say(f"Wrote {write_report(source, out)}")
