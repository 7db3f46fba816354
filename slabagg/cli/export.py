"""`slabagg export`."""

import click

from slabagg.cli import options
from slabagg.cli.help import examples
from slabagg.errors import InputError

DIALECTS = ("duckdb", "postgres", "sqlite", "spark", "bigquery")
DEFAULT_TABLE = "data"


@click.command(
    epilog=examples(
        "export model --out score.sql --dialect postgres --table customers --keep id", "export model --out model.onnx"
    )
)
@click.argument("model_folder", metavar="MODEL")
@click.option("--out", required=True, metavar="FILE", help="A .sql or an .onnx file.")
@click.option("--dialect", type=click.Choice(DIALECTS), help=f"The database.  [default: {DIALECTS[0]}]")
@click.option("--table", metavar="T", help=f"The table that the SQL reads.  [default: {DEFAULT_TABLE}]")
@options.keep_option
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
@click.option("--quiet", is_flag=True, help="Print nothing but notices, warnings and errors.")
def export(
    model_folder: str,
    out: str,
    dialect: str | None,
    table: str | None,
    keep: tuple[str, ...],
    overwrite: bool,
    quiet: bool,
) -> None:
    """Write a model as SQL or ONNX, to predict without slabagg.

    MODEL is what fit or run wrote. The export reads typed columns, and gives the columns of predict.
    """
    from slabagg.cli import display
    from slabagg.cli.outputs import job_notices, output_file
    from slabagg.models.export.files import is_export, onnx_content, sql_content, write_export
    from slabagg.models.export.formula import ModelFormula
    from slabagg.models.model import Model
    from slabagg.places import Place
    from slabagg.tables.cells import listed

    suffix = out.partition("?")[0].rpartition(".")[2].lower()
    if suffix not in ("sql", "onnx"):
        raise InputError(f"{out}: the name of the output must end in .sql or .onnx")
    if suffix == "onnx" and (dialect or table is not None or keep):
        raise InputError("--dialect, --table and --keep are for SQL: leave them out, or end --out in .sql")
    model = Model.read(Place.of(model_folder))
    target = output_file(out, model_folder, overwrite, is_export)
    formula = ModelFormula.of(model, has_matrices=suffix == "onnx")
    if suffix == "sql":
        dialect = dialect or DIALECTS[0]
        table = DEFAULT_TABLE if table is None else table
        content = sql_content(formula, dialect, table, keep)
        notices: list[str] = []
        purpose = f"a {dialect} query over the table {table}"
    else:
        content, notices = onnx_content(formula)
        purpose = "an ONNX model"
    write_export(target, content)
    display.notify(formula.notices + notices + job_notices(target))
    if not quiet:
        display.say(f"Wrote {out}: {purpose}")
        display.show_facts([("reads", listed(formula.input_names)), ("gives", listed([*keep, *formula.output_names]))])
