"""`--help`, with the options in groups and the everyday ones first."""

import click

OPTION_GROUPS = {
    "Everyday options": (
        "label out positive threshold explain after features ignore categorical keep overwrite verbose quiet"
    ),
    "The model": "loss curves weight weight_kind trials offset drift labels_every reference intercept",
    "Reading a file, where its layout is not detected": (
        "missing sheet no_header header_line delimiter quotes decimal date_order encoding"
    ),
    "Large jobs": "workers address resume",
    "The method, which seldom needs a change": (
        "method prior sampler particles algorithm average sparsity margin bound radius seed"
    ),
}
DATA = (
    "DATA is a file (CSV, Excel, Parquet, JSON, Arrow or svmlight), a folder of Parquet files, a URI, "
    "example:penguins, or - for standard input."
)


def examples(*commands: str) -> str:
    """Format an epilog. click leaves a paragraph that starts with a backspace as it is."""
    return "\b\nFor example:\n" + "\n".join(f"  slabagg {command}" for command in commands)


class DataCommand(click.Command):
    """A command that reads DATA."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(DATA)
        options = [parameter for parameter in self.get_params(ctx) if isinstance(parameter, click.Option)]
        records = {option.name: record for option in options if (record := option.get_help_record(ctx))}
        groups = {
            title: [records.pop(name) for name in names.split() if name in records]
            for title, names in OPTION_GROUPS.items()
        }
        for title, group in (groups | {"Other": list(records.values())}).items():
            if group:
                with formatter.section(title):
                    formatter.write_dl(group, col_max=22)


class CommandsInOrder(click.Group):
    """Lists its commands as they were given, and not by the alphabet."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)
