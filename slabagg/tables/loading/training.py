"""A file as a Dataset to learn from."""

from collections.abc import Callable
from dataclasses import replace

from slabagg.design.passes import Mapper
from slabagg.errors import InputError
from slabagg.tables.cells import shown
from slabagg.tables.dataset import Dataset
from slabagg.tables.encoding import Encoding
from slabagg.tables.loading.learning import (
    continuing,
    learn_columns,
    learn_table,
    with_sparse_features,
    without_stored_index,
)
from slabagg.tables.loading.scoring import IN_PROCESS, kept_columns
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.readers.opening import open_source
from slabagg.tables.readers.source import Source, loose
from slabagg.tables.readers.svmlight import SvmlightSource
from slabagg.tables.schema.columns import NumberColumn, SparseColumns
from slabagg.tables.schema.kinds import is_id_name
from slabagg.tables.schema.roles import Roles


def open_training(
    data: str,
    columns: Columns,
    text: TextOptions,
    *,
    regression: bool,
    mapper: Mapper = IN_PROCESS,
    many_classes: bool = False,
    may_shift: bool = False,
    earlier: Encoding | None = None,
) -> Dataset:
    """Read DATA and learn its encoding, which extends `earlier` if that is given.

    Parquet is scanned where `mapper` says. `may_shift` comes from `allows_shift`.
    """
    _check_flags(columns, regression)
    if earlier:
        text = earlier.text_options(text)
    expected = [columns.label] if columns.label else []
    expected += [*columns.features, *columns.keep, *_number_flags(columns).values()]
    source = open_source(data, text, mapper, expected, _may_be_numbers(columns, earlier))
    roles = Roles(
        label=source.find([columns.label], " for --label")[0] if columns.label else None,
        candidates=[],
        regression=regression,
        positive=columns.positive,
        many_classes=many_classes,
        may_shift=may_shift,
        known_labels=earlier.labels if earlier else None,
    )
    was_sparse = earlier is not None and isinstance(earlier.inputs, SparseColumns)
    if isinstance(source, SvmlightSource) and (was_sparse if earlier else source.is_wide and not columns.features):
        _refuse_flags_of_tables(source, columns, text)
        dataset = with_sparse_features(learn_columns(source, roles, text), source.design(), earlier)
    elif was_sparse:
        raise InputError(f"the earlier run was on a sparse matrix, and {source.name} is a table: save it as svmlight")
    else:
        dataset = _open_table(source, roles, columns, text, earlier)
    encoding = replace(dataset.encoding, label=dataset.label, weight=dataset.weight, offset=dataset.offset)
    return replace(dataset, encoding=encoding)


def _open_table(source: Source, roles: Roles, columns: Columns, text: TextOptions, earlier: Encoding | None) -> Dataset:
    kept = kept_columns(source, columns.keep)
    roles, notices = without_stored_index(_find_roles(source, roles, columns, kept))
    if earlier:
        roles = continuing(source, roles, earlier)
    label = [roles.label] if roles.label else []
    source = source.narrowed([*roles.candidates, *label, *kept, *roles.number_roles.values()])
    dataset = learn_table(source, roles, text, columns.reference, earlier)
    return replace(dataset, kept=kept, notices=dataset.notices + notices).holding()


def _check_flags(columns: Columns, regression: bool) -> None:
    if regression and columns.positive is not None:
        raise InputError("--positive names a class, and the squared loss has none: leave it out")
    if regression and columns.trials is not None:
        raise InputError("--trials counts successes, which the squared loss does not predict: use --weight instead")
    if columns.positive is not None and columns.trials is not None:
        raise InputError("with --trials the label counts the positive outcomes: leave out --positive")


def _number_flags(columns: Columns) -> dict[str, str]:
    flags = {"--weight": columns.weight, "--offset": columns.offset, "--trials": columns.trials}
    return {flag: name for flag, name in flags.items() if name is not None}


def _may_be_numbers(columns: Columns, earlier: Encoding | None) -> Callable[[str], bool]:
    """Return a test of a column's name: whether its text is of no use once it has been read as numbers."""
    as_written = [columns.label or "", *columns.keep, *columns.categorical, *columns.ignore]
    if earlier and not isinstance(earlier.inputs, SparseColumns):
        as_written += [item.name for item in earlier.inputs if not isinstance(item, NumberColumn) or item.is_date]
    texts = set(map(loose, as_written))
    chosen = set(map(loose, [*columns.features, *_number_flags(columns).values()]))

    def may_be_numbers(name: str) -> bool:
        is_used = not columns.features or loose(name) in chosen
        return is_used and loose(name) not in texts and not is_id_name(name)

    return may_be_numbers


def _find_roles(source: Source, roles: Roles, columns: Columns, kept: tuple[str, ...]) -> Roles:
    """Add the columns that the flags name, in the source's own spelling, and refuse one that has two roles."""
    features = source.find(columns.features, " for --features")
    categorical = source.find(columns.categorical, " for --categorical")
    ignored = source.find(columns.ignore, " for --ignore", doubles=True)
    if roles.label in features:
        raise InputError(f"the label {shown(roles.label)} cannot be a feature too: take it out of --features")
    numbers = {flag: source.find([name], f" for {flag}")[0] for flag, name in _number_flags(columns).items()}
    others = {"--label": [roles.label or ""], "--features": features, "--categorical": categorical}
    clashes = [(flag, other, name) for flag, name in numbers.items() for other in others if name in others[other]]
    if "--trials" in numbers and numbers["--trials"] == numbers.get("--weight"):
        clashes.append(("--trials", "--weight", numbers["--trials"]))
    for flag, other, name in clashes:
        raise InputError(f"column {shown(name)} cannot be in both {flag} and {other}: take it out of one")

    excluded = {roles.label, *numbers.values(), *ignored}
    if not features:
        excluded.update(kept)
    candidates = [name for name in dict.fromkeys(features or source.schema.names) if name not in excluded]
    return replace(
        roles,
        candidates=source.find(candidates),
        demanded=frozenset(features + categorical),
        categorical=frozenset(categorical),
        weight=numbers.get("--weight"),
        offset=numbers.get("--offset"),
        trials=numbers.get("--trials"),
    )


def _refuse_flags_of_tables(source: Source, columns: Columns, text: TextOptions) -> None:
    flags = ("ignore", "keep", "categorical", "weight", "offset", "trials", "reference")
    given = [flag for flag in flags if getattr(columns, flag)]
    if text.missing:
        given.append("missing")
    if given:
        raise InputError(
            f"{source.name} is read as a sparse matrix, with all of its features: "
            f"name those to use with --features, or leave out --{' and --'.join(given)}"
        )
