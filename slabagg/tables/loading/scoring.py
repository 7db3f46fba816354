"""A file as a Dataset for a model to score."""

from slabagg.design.passes import Mapper
from slabagg.errors import InputError
from slabagg.tables.cells import shown
from slabagg.tables.dataset import Dataset
from slabagg.tables.encoding import Encoding
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.opening import open_source
from slabagg.tables.readers.source import Source, loose
from slabagg.tables.readers.svmlight import SvmlightSource
from slabagg.tables.schema.checking import check_rows
from slabagg.tables.schema.columns import NumberColumn, SparseColumns
from slabagg.tables.schema.notation import Notation
from slabagg.tables.schema.roles import Roles
from slabagg.tables.schema.row_values import read_row_values

OUTPUT_COLUMNS = ("row", "label", "p_positive", "prediction", "loss", "cumulative_loss")
IN_PROCESS = Mapper()


def open_scoring(
    data: str,
    encoding: Encoding,
    keep: tuple[str, ...],
    text: TextOptions,
    *,
    mapper: Mapper = IN_PROCESS,
    optional: tuple[str, ...] = (),
) -> Dataset:
    """Read DATA as `encoding` says. Its columns match by name, and all its rows are unlabelled.

    The source keeps those of the `optional` columns that it has.
    """
    if encoding.offset == "":
        raise InputError("the model was fitted with an offset from Python: name its column with --offset")
    offsets = [encoding.offset] if encoding.offset else []
    text = encoding.text_options(text)
    numbers = _plain_number_names(encoding, keep)
    source = open_source(data, text, mapper, [*encoding.columns, *keep, *offsets], lambda name: loose(name) in numbers)
    if isinstance(source, SvmlightSource):
        source.notices = [*source.notices, *source.unknown_to(encoding.offered)]
        if isinstance(encoding.inputs, SparseColumns):
            return _sparse_rows(source, encoding, keep)

    source = source.with_gaps_for([*encoding.columns, *keep])
    inputs = source.find(encoding.columns, ", which the model needs")
    kept = kept_columns(source, keep, encoding)
    offsets = source.find(offsets, ", which the model needs as its offset")
    wanted = set(map(loose, optional))
    present = [name for name in source.schema.names if loose(name) in wanted]
    source = source.narrowed([*inputs, *kept, *offsets, *(name for name in present if present.count(name) == 1)])
    notation, notices = check_rows(source, encoding.inputs, inputs, text)
    offset = offsets[0] if offsets else None
    if offset:
        notation, _ = read_row_values(source, notation, Roles(None, [], offset=offset), text, notices)
    return Dataset(source, encoding, notation, [*source.notices, *notices], inputs, kept=kept, offset=offset)


def kept_columns(source: Source, keep: tuple[str, ...], encoding: Encoding | None = None) -> tuple[str, ...]:
    """Return the source's names for `--keep`, and refuse one that the output uses."""
    kept = tuple(dict.fromkeys(source.find(keep, " for --keep")))
    taken = list(OUTPUT_COLUMNS)
    if encoding and encoding.labels:
        taken += encoding.labels.probability_columns
    for name in kept:
        if name in taken:
            raise InputError(
                f"{source.name}: column {shown(name)} cannot be kept, because the output uses that name: "
                "rename it, or take it out of --keep"
            )
    return kept


def _plain_number_names(encoding: Encoding, keep: tuple[str, ...]) -> set[str]:
    """Return the loose names of the columns whose text is of no use once it has been read as numbers."""
    numbers = [encoding.offset] if encoding.offset else []
    as_written = list(keep)
    for column in encoding.inputs:
        is_plain = isinstance(column, NumberColumn) and not column.is_date and not column.origin
        (numbers if is_plain else as_written).append(column.name)
    return set(map(loose, numbers)) - set(map(loose, as_written))


def _sparse_rows(source: SvmlightSource, encoding: Encoding, keep: tuple[str, ...]) -> Dataset:
    if encoding.offset:
        raise InputError(f"{source.name} is read as a sparse matrix, which has no column for the offset")
    notation = Notation({}, frozenset())
    dataset = Dataset(source, encoding, notation, list(source.notices), [], kept=kept_columns(source, keep))
    return dataset.with_design(source.design(encoding.n_features))
