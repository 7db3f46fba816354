"""From a source and its columns' roles to a Dataset with a newly learned encoding."""

from collections.abc import Sequence
from dataclasses import replace

from slabagg.design.batch import Design
from slabagg.design.rows import ENTRIES_PER_RESULT_CELL, MOST_DIMENSIONS
from slabagg.errors import InputError, advice
from slabagg.settings import Settings
from slabagg.tables.cells import listed, shown
from slabagg.tables.dataset import Dataset
from slabagg.tables.encoding import Encoding
from slabagg.tables.limits import MOST_FEATURES
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.source import Source, loose
from slabagg.tables.references import References, find_references, with_reference_first
from slabagg.tables.schema.checking import by_source_name
from slabagg.tables.schema.columns import CategoryColumn, Column, SparseColumns
from slabagg.tables.schema.extending import extended
from slabagg.tables.schema.inference import infer_schema
from slabagg.tables.schema.kinds import is_stored_index
from slabagg.tables.schema.roles import Roles

# On a click log, saving a cell of a result takes about as long as a pass takes over an entry. A part is then also long
# enough for two threads.
SLIGHT_RESULT_CELLS = 2**11  # they cost less than the message that holds them
MOST_JOINED_ROWS = 2**24  # a part's labels are in memory together


def allows_shift(settings: Settings) -> bool:
    """Tell whether a constant may be subtracted from a column: the intercept absorbs it, and the prior ignores it."""
    return settings.intercept and settings.prior != "inductive" and settings.sparsity is None


def without_stored_index(roles: Roles) -> tuple[Roles, list[str]]:
    """Leave out a data frame's unnamed index, with a notice. It is not read, since some files may lack it."""
    indexes = [name for name in roles.candidates if is_stored_index(name) and name not in roles.demanded]
    notices = [f"column {shown(name)} is left out: it is a data frame's unnamed index" for name in indexes]
    return replace(roles, candidates=[name for name in roles.candidates if name not in indexes]), notices


def continuing(source: Source, roles: Roles, earlier: Encoding) -> Roles:
    """Fix the classes, and the kinds of the columns, that an earlier run has used."""
    offered = set(map(loose, roles.candidates))
    present = [column for column in earlier.inputs if loose(column.name) in offered]
    if not present:
        raise InputError(f"{source.name} has none of the earlier run's columns, {listed(earlier.columns)}")
    known = by_source_name(source, present, source.find([column.name for column in present]))
    categories = {name for name, column in known.items() if isinstance(column, CategoryColumn)}
    return replace(
        roles,
        demanded=roles.demanded.union(known),
        categorical=roles.categorical.difference(known) | categories,
        known=known,
        known_labels=earlier.labels,
    )


def learn_table(
    source: Source, roles: Roles, text: TextOptions, reference: References, earlier: Encoding | None
) -> Dataset:
    """Learn the encoding of a table's columns, which extends `earlier` if that is given."""
    dataset = learn_columns(source, roles, text)
    if earlier:
        dataset = _extending(dataset, roles, earlier)
    encoding = dataset.encoding
    if not encoding.inputs:
        reasons = "".join(f"; {notice}" for notice in dataset.notices[len(source.notices) :][:3])
        remedy = advice("name some with --features", "give X a column of numbers or categories")
        raise InputError(f"{source.name}: no column is left to predict from: {remedy}{reasons}")
    if encoding.n_features > MOST_FEATURES:
        raise InputError(
            f"{source.name}: the columns become {encoding.n_features:,} features, more than the limit of "
            f"{MOST_FEATURES:,}: {advice('pass --ignore for', 'drop')} those with the most categories"
        )
    references = find_references(reference, encoding.inputs)
    inputs = tuple(with_reference_first(column, references) for column in encoding.inputs)
    encoding = replace(encoding, inputs=inputs, references=references)
    return replace(dataset, source=source.joined(_least_part_rows(encoding)), encoding=encoding)


def learn_columns(source: Source, roles: Roles, text: TextOptions) -> Dataset:
    """Infer the schema of the columns that have a role. There need be no features among them."""
    schema = infer_schema(source, roles, text)
    encoding = Encoding(
        schema.inputs, schema.labels, tuple(roles.candidates), missing=text.missing, trials=schema.trials
    )
    return Dataset(
        source,
        encoding,
        schema.notation,
        notices=[*source.notices, *schema.notices],
        inputs=encoding.columns,
        label=roles.label,
        weight=roles.weight,
        offset=roles.offset,
        trials=roles.trials,
        rounded=schema.rounded,
    )


def with_sparse_features(dataset: Dataset, design: Design, earlier: Encoding | None) -> Dataset:
    """Give a dataset from `learn_columns` the features of a sparse matrix, and at least those of `earlier`."""
    if earlier:
        design = replace(design, n_features=max(design.n_features, earlier.n_features))
    weight = dataset.notation.numbers(dataset.row_values(), dataset.weight) if dataset.weight else None
    encoding = Encoding.of_sparse(SparseColumns.of(design, weight), dataset.encoding.labels)
    return replace(dataset, encoding=encoding).with_design(design)


def _extending(dataset: Dataset, roles: Roles, earlier: Encoding) -> Dataset:
    """Put the earlier run's columns first, each widened for this table, and then the new ones."""
    found = {column.name: column for column in dataset.encoding.inputs}
    source_names = {column.name: name for name, column in roles.known.items()}
    names = [source_names.get(column.name, column.name) for column in earlier.inputs]
    widened = [extended(column, found.get(name)) for column, name in zip(earlier.inputs, names, strict=True)]
    new: Sequence[Column] = [column for name, column in found.items() if name not in roles.known]
    absent = tuple(name for name in names if name not in found)
    offered = [roles.known[name].name if name in roles.known else name for name in roles.candidates]
    notices = [f"column {shown(name)} of the earlier run is not read here, so it is all gaps" for name in absent]
    return replace(
        dataset,
        encoding=replace(dataset.encoding, inputs=(*widened, *new), offered=(*offered, *absent)),
        notices=dataset.notices + notices,
        inputs=names + [column.name for column in new],
        absent=absent,
    )


def _least_part_rows(encoding: Encoding) -> int:
    """Return the rows beside which the gradient or Hessian that each part sends back, and saves, costs little."""
    width = encoding.n_features * encoding.n_scores
    cells = width**2 // 4 if width <= MOST_DIMENSIONS else width
    if cells < SLIGHT_RESULT_CELLS:
        return 1
    entries = 2 * ENTRIES_PER_RESULT_CELL * cells  # twice a run's, since the result travels too
    return min(entries // encoding.row_entries + 1, MOST_JOINED_ROWS)
