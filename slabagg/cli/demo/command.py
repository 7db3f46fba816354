"""`slabagg demo`."""

import textwrap

import click


@click.group()
def demo() -> None:
    """Play the paper's constructions."""


@demo.command()
@click.option("--out", default=".", metavar="DIR", help="The folder for separation.html.  [default: this one]")
@click.option("--overwrite", is_flag=True, help="Replace an existing page.")
def separation(out: str, overwrite: bool) -> None:
    """Hard sequences, against learners that do and do not see the rows in advance."""
    from slabagg.cli.demo.page import render
    from slabagg.cli.demo.separation import CAVEAT, EXPERIMENTS, HEADINGS
    from slabagg.cli.display import say
    from slabagg.places import Place
    from slabagg.storage.ownership import is_page, sealed
    from slabagg.storage.staging import check_free_file, staged_file

    target = Place.of(out) / "separation.html"
    experiments = []
    check_free_file(target, overwrite, is_page)
    click.echo(textwrap.fill(CAVEAT, 80))
    for play in EXPERIMENTS:
        experiment = play()
        experiments.append(experiment)
        click.secho(f"\n{experiment.title}", bold=True)
        click.echo(textwrap.fill(experiment.explanation, 80))
        for cells in [HEADINGS, *(outcome.cells() for outcome in experiment.outcomes)]:
            click.echo("".join(cell.rjust(len(heading) + 4) for cell, heading in zip(cells, HEADINGS, strict=True)))
    with staged_file(target, is_page) as stage:
        stage.write_bytes(sealed(render(experiments).encode()))
    say("")
    say(f"Wrote {target.name}")
