"""A formula as one SELECT. It is built as a sqlglot tree, so names and levels are only identifiers and literals."""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sqlglot
from sqlglot import exp

from slabagg.errors import InputError
from slabagg.models.export.formula import LARGEST_EXPONENT, CategoryTerm, Link, ModelFormula, NumberTerm
from slabagg.tables.cells import shown

Node = Any  # of a sqlglot tree: the name of their common class differs between its releases

MOST_OPERANDS = 32  # in one sum or call. Longer ones nest, as SQLite allows a depth of 1,000 and 127 arguments
MOST_SQL_COEFFICIENTS = 200_000  # a query takes about 100 bytes for each
FINEST_DAYS = 1 / 86_400_000  # SQLite reads a time to the millisecond
# Spark substitutes ${name} even within a literal, and sqlglot's layout takes its sentinel for a line break.
UNSAFE_JOINTS = re.compile(r"(?<=\$)(?=\{)|(?<=__SENTINEL)(?=__)")


class SqlDialect(NamedTuple):
    """What differs between databases beyond sqlglot's knowledge. Each template is in the dialect, over a cell x."""

    number: str  # a double, or NULL for NaN
    days: str  # since 1970, in UTC
    spaced: str  # a text with each run of white space as one space
    fence: str | None = None  # a step that the planner may not merge into the next, which would repeat its work
    forbidden: str = r"\x00"  # in a name
    greatest_ignores_null: bool = True


SQL_DIALECTS = {
    "duckdb": SqlDialect(
        "NULLIF(CAST(x AS DOUBLE), CAST('NaN' AS DOUBLE))",
        "EPOCH(x) / 86400",
        r"REGEXP_REPLACE(x, '[\s\x{a0}]+', ' ', 'g')",
    ),
    "postgres": SqlDialect(
        "NULLIF(CAST(x AS DOUBLE PRECISION), CAST('NaN' AS DOUBLE PRECISION))",
        "CAST(EXTRACT(EPOCH FROM x) AS DOUBLE PRECISION) / 86400",
        r"REGEXP_REPLACE(x, '[\s\u00a0]+', ' ', 'g')",
        fence="SELECT 1 OFFSET 0",
    ),
    "sqlite": SqlDialect(
        "CASE WHEN x GLOB '*[0-9]*' THEN CAST(x AS REAL) END",  # a cast would read '' or 'NA' as 0
        "ROUND((JULIANDAY(x) - 2440587.5) * 86400000) / 86400000",
        "REPLACE(REPLACE(REPLACE("
        "REPLACE(REPLACE(REPLACE(REPLACE(x, CHAR(9), ' '), CHAR(10), ' '), CHAR(13), ' '), CHAR(160), ' '), "
        "' ', CHAR(32, 31)), CHAR(31, 32), ''), CHAR(31), '')",
        fence="SELECT 1 LIMIT -1 OFFSET 0",
        greatest_ignores_null=False,
    ),
    "spark": SqlDialect(
        "NULLIF(CAST(x AS DOUBLE), CAST('NaN' AS DOUBLE))",
        "UNIX_MICROS(CAST(x AS TIMESTAMP)) / 86400e6",
        r"REGEXP_REPLACE(x, '[\\s\\xa0]+', ' ')",
    ),
    "bigquery": SqlDialect(
        "IF(IS_NAN(CAST(x AS FLOAT64)), NULL, CAST(x AS FLOAT64))",
        "UNIX_MICROS(CAST(x AS TIMESTAMP)) / 86400e6",
        r"REGEXP_REPLACE(x, '[\\s\\x{a0}]+', ' ')",
        forbidden=r"[\x00-\x1f`\\]",
        greatest_ignores_null=False,
    ),
}


def to_sql(formula: ModelFormula, dialect: str, table: Sequence[str], kept: Sequence[str] = ()) -> str:
    """Return the query. `table` has the steps of the table's name, such as a schema's and then its own."""
    count = sum(_n_coefficients(term) for term in formula.terms)
    if count > MOST_SQL_COEFFICIENTS:
        largest = max(formula.terms, key=_n_coefficients).column.name
        raise InputError(
            f"{count:,} coefficients are over the limit of {MOST_SQL_COEFFICIENTS:,} for SQL, and column "
            f"{shown(largest)} has the most: export to .onnx, or join with coefficients.parquet"
        )
    if clashes := [name for name in kept if name.lower() in map(str.lower, formula.output_names)]:
        raise InputError(f"the query writes a column {shown(clashes[0])}: take yours out of --keep")
    return str(_Query(formula, dialect, kept).select_from(table).sql(dialect, pretty=True, copy=False))


def _n_coefficients(term: NumberTerm | CategoryTerm) -> int:
    return term.effects.size if isinstance(term, CategoryTerm) else len(term.slope) * (2 + len(term.ramps))


class _Query:
    """Steps of a WITH clause, each a SELECT from the one before. None has more columns than inputs or classes."""

    def __init__(self, formula: ModelFormula, dialect: str, kept: Sequence[str]) -> None:
        self._formula = formula
        self._dialect = dialect
        self._templates = SQL_DIALECTS[dialect]
        self._kept = {f"kept_{number}": name for number, name in enumerate(kept, 1)}
        self._steps: list[Node] = []
        self._source: Node = None

    def select_from(self, table: Sequence[str]) -> Node:
        formula = self._formula
        names = dict(zip(("this", "db", "catalog"), map(self._name, reversed(table)), strict=False))
        # Each cell is qualified by this alias, or SQLite would take the name of an absent column for a string.
        self._source = exp.Table(**names, alias=exp.TableAlias(this=exp.to_identifier("source")))
        values = {f"x_{number}": self._value(term) for number, term in enumerate(formula.terms, 1)}
        inputs = list(values)
        if formula.offset is not None:
            values["x_offset"] = self._template(self._templates.number, self._cell(formula.offset))
        self._add_step("values", values, {alias: self._cell(name) for alias, name in self._kept.items()})
        scores = self._scores(inputs)
        self._add_step("scores", scores)
        links = {Link.CLIP: self._clipped, Link.LOGIT: self._logistic, Link.SOFTMAX: self._softmax}
        outputs = [*map(exp.column, self._kept), *links[formula.link](list(scores))]
        aliases = map(self._name, [*self._kept.values(), *formula.output_names])
        query = self._select(outputs, list(aliases))
        for name, step in self._steps:
            query = query.with_(name, as_=step, copy=False)
        # No operand of these is NULL, so they may treat it as the dialect does. sqlglot would emulate another rule.
        for extreme in query.find_all(exp.Greatest, exp.Least):
            extreme.set("ignore_nulls", self._templates.greatest_ignores_null)
        return query

    def _add_step(self, title: str, columns: dict[str, Node], kept: dict[str, Node] | None = None) -> None:
        columns = (kept or {alias: exp.column(alias) for alias in self._kept}) | columns
        columns = columns or {"nothing": _literal(0)}  # a model may use no column
        step = self._select(list(columns.values()), list(map(exp.to_identifier, columns)))
        if self._templates.fence:
            fence = _parsed(self._templates.fence, self._dialect).copy()
            for clause in "limit", "offset":
                step.set(clause, fence.args.get(clause))
        self._steps.append((f"slabagg_{title}", step))
        self._source = exp.to_table(f"slabagg_{title}")

    def _select(self, values: list[Node], aliases: list[Node]) -> Node:
        columns = [exp.Alias(this=value, alias=alias) for value, alias in zip(values, aliases, strict=True)]
        return exp.Select(expressions=columns).from_(self._source, copy=False)

    def _value(self, term: NumberTerm | CategoryTerm) -> Node:
        return self._key(term) if isinstance(term, CategoryTerm) else self._number(term)

    def _number(self, term: NumberTerm) -> Node:
        """Return the cell as a double less its origin, or NULL for a gap."""
        column = term.column
        cell = self._cell(column.name)
        codes = [code - column.shift for code in term.missing_codes]
        if column.is_date:
            term.check_resolution(FINEST_DAYS, "a timestamp in SQL")
            number = _minus(_parenthesized(self._template(self._templates.days, cell)), column.shift)
        elif column.origin:
            exact = exp.Sub(this=cell, expression=_parenthesized(exp.Literal.number(f"{column.origin:f}")))
            number = self._template(self._templates.number, _parenthesized(exact))
        elif set(column.extremes or ()) <= {0.0, 1.0}:
            # It may be a boolean, which not every database casts to a double.
            text = _as_text(cell)
            branches = [(_is_in(text.copy(), [word]), _literal(value)) for word, value in (("true", 1), ("false", 0))]
            number = _case(branches, self._template(self._templates.number, text))
        else:
            number = self._template(self._templates.number, cell)
        return reduce(lambda value, code: exp.Nullif(this=value, expression=_literal(code)), codes, number)

    def _key(self, term: CategoryTerm) -> Node:
        """Return the cell in lower case with single spaces; or, if it must match exactly, after a space."""
        text = _as_text(self._cell(term.column.name))
        spaced = exp.Trim(this=self._template(self._templates.spaced, text.copy()))
        key = exp.Coalesce(this=exp.Lower(this=spaced), expressions=[_text("")])
        exact = _exact_levels(term)
        if not exact:
            return key
        return _case([(_is_in(text.copy(), list(exact)), exp.DPipe(this=_text(" "), expression=text))], key)

    def _scores(self, inputs: list[str]) -> dict[str, Node]:
        formula = self._formula
        terms = dict(zip(inputs, formula.terms, strict=True))
        keys = {name: _keys_by_row(term) for name, term in terms.items() if isinstance(term, CategoryTerm)}
        scores = {}
        for index, constant in enumerate(formula.score.constant):
            addends = [exp.cast(_literal(constant), "double")]
            for name, term in terms.items():
                if isinstance(term, CategoryTerm):
                    addends.append(_category_effect(name, keys[name], term.effects[:, index]))
                else:
                    addends += _number_effects(name, term, index)
            score = _sum(addends)
            if formula.score.longest_entry is not None:
                score = _times(_parenthesized(score), _shortening(terms, formula.score.longest_entry))
            if formula.offset is not None:
                score = exp.Add(this=score, expression=exp.column("x_offset"))
            scores[f"score_{index + 1}"] = score
        return scores

    def _clipped(self, scores: list[str]) -> list[Node]:
        return [_clip(scores[0], *self._formula.limits)]

    def _logistic(self, scores: list[str]) -> list[Node]:
        floor = self._formula.floor
        odds_against = exp.Exp(this=exp.Neg(this=_clip(scores[0], -LARGEST_EXPONENT, LARGEST_EXPONENT)))
        share = _over(_literal(1 - 2 * floor), _parenthesized(_sum([_literal(1), odds_against])))
        is_positive = exp.GT(this=exp.column(scores[0]), expression=_literal(0))
        is_negative = exp.LTE(this=exp.column(scores[0]), expression=_literal(0))
        return [_sum([_literal(floor), share]), self._class_where([is_negative, is_positive])]

    def _softmax(self, scores: list[str]) -> list[Node]:
        unchanged = {name: exp.column(name) for name in scores}
        self._add_step("largest", unchanged | {"largest": _greatest(list(map(exp.column, scores)))})
        odds = {}
        for number, name in enumerate(scores, 1):
            excess = exp.Sub(this=exp.column(name), expression=exp.column("largest"))
            odds[f"odds_{number}"] = exp.Exp(this=_greatest([excess, _literal(-LARGEST_EXPONENT)]))
        likeliest = self._class_where([exp.column(name).eq(exp.column("largest")) for name in scores])
        self._add_step("odds", odds | {"likeliest": likeliest})
        unchanged = {name: exp.column(name) for name in [*odds, "likeliest"]}
        self._add_step("total", unchanged | {"total": _sum(list(map(exp.column, odds)))})
        floor = self._formula.floor
        shares = [
            _over(_times(_literal(1 - floor * len(odds)), exp.column(name)), exp.column("total")) for name in odds
        ]
        return [*(_sum([_literal(floor), share]) for share in shares), exp.column("likeliest")]

    def _class_where(self, conditions: list[Node]) -> Node:
        assert self._formula.labels
        classes = [
            _text(value) if isinstance(value, str) else exp.convert(value) for value in self._formula.labels.classes
        ]
        return _case(list(zip(conditions, classes, strict=True)))

    def _cell(self, name: str) -> Node:
        return exp.Column(this=self._name(name), table=exp.to_identifier("source"))

    def _name(self, name: str) -> Node:
        if not name or re.search(self._templates.forbidden, name) or UNSAFE_JOINTS.search(name):
            raise InputError(f"the name {shown(name)} cannot be written in {self._dialect} SQL: rename it")
        return exp.Identifier(this=name, quoted=True)

    def _template(self, template: str, cell: Node) -> Node:
        tree = _parsed(f"SELECT {template}", self._dialect).expressions[0].copy()
        for placeholder in list(tree.find_all(exp.Column)):
            placeholder.replace(cell.copy())
        return tree


def _exact_levels(term: CategoryTerm) -> dict[str, int]:
    """Return the levels that a lower-case key would not be sure to find, with their rows of effects."""
    levels = term.levels
    pairs = zip(levels, term.rows_of(levels).tolist(), term.loose_rows_of(levels).tolist(), strict=True)
    return {level: row for level, row, loose in pairs if row != loose or not (level.isascii() and level.isprintable())}


def _keys_by_row(term: CategoryTerm) -> dict[int, list[str]]:
    """Return the keys that select each row of effects. Some databases lower all letters, and some only ASCII's."""
    rows = {f" {level}": row for level, row in _exact_levels(term).items()}
    for text, row in term.loose_spellings().items():
        rows[text.lower()] = row
        rows[text.encode().lower().decode()] = row
    keys: dict[int, list[str]] = {}
    for key, row in rows.items():
        keys.setdefault(row, []).append(key)
    return keys


def _category_effect(name: str, keys_by_row: dict[int, list[str]], effects: np.ndarray) -> Node:
    branches = [(_is_in(exp.column(name), keys), _literal(effects[row])) for row, keys in sorted(keys_by_row.items())]
    return _case(branches, _literal(effects[-1]))


def _number_effects(name: str, term: NumberTerm, index: int) -> list[Node]:
    effects = []
    if term.slope[index]:
        effects.append(_times(_literal(term.slope[index]), _minus(_filled(name, term), term.centre)))
    if term.gap_effect[index]:
        is_gap = exp.Is(this=exp.column(name), expression=exp.Null())
        effects.append(_case([(is_gap, _literal(term.gap_effect[index]))], _literal(0)))
    for low, high, slope in term.ramps:
        at_least_low = _greatest([_filled(name, term), _literal(low)])
        clipped = exp.Least(this=at_least_low, expressions=[_literal(high)])
        effects.append(_times(_literal(slope[index]), _minus(clipped, low)))
    return effects


def _shortening(terms: dict[str, NumberTerm | CategoryTerm], longest_entry: float) -> Node:
    entries = [
        _over(exp.Abs(this=_minus(_filled(name, term), term.centre)), _literal(term.scale))
        for name, term in terms.items()
        if isinstance(term, NumberTerm) and math.isfinite(term.scale)
    ]
    return _parenthesized(_over(_literal(longest_entry), _greatest([_literal(longest_entry), *entries])))


def _filled(name: str, term: NumberTerm) -> Node:
    return exp.Coalesce(this=exp.column(name), expressions=[_literal(term.column.fill)])


def _clip(name: str, low: float, high: float) -> Node:
    """Return a column within limits. Unlike LEAST and GREATEST, this keeps the NULL of a missing offset."""
    if math.isinf(low) and math.isinf(high):
        return exp.column(name)
    too_low = exp.LT(this=exp.column(name), expression=_literal(low))
    too_high = exp.GT(this=exp.column(name), expression=_literal(high))
    return _case([(too_low, _literal(low)), (too_high, _literal(high))], exp.column(name))


def _sum(addends: list[Node]) -> Node:
    def add(group: list[Node]) -> Node:
        return _parenthesized(reduce(lambda left, right: exp.Add(this=left, expression=right), group))

    return _nested(addends, add).unnest()


def _greatest(values: list[Node]) -> Node:
    return _nested(values, lambda group: exp.Greatest(this=group[0], expressions=group[1:]))


def _nested(operands: list[Node], combine: Callable[[list[Node]], Node]) -> Node:
    while len(operands) > 1:
        groups = [operands[start : start + MOST_OPERANDS] for start in range(0, len(operands), MOST_OPERANDS)]
        operands = [combine(group) if len(group) > 1 else group[0] for group in groups]
    return operands[0]


def _case(branches: list[tuple[Node, Node]], default: Node = None) -> Node:
    return exp.Case(ifs=[exp.If(this=condition, true=value) for condition, value in branches], default=default)


def _is_in(value: Node, texts: list[str]) -> Node:
    return exp.In(this=value, expressions=list(map(_text, texts)))


def _minus(value: Node, number: float) -> Node:
    return _parenthesized(exp.Sub(this=value, expression=_literal(number))) if number else value


def _times(left: Node, right: Node) -> Node:
    return exp.Mul(this=left, expression=right)


def _over(left: Node, right: Node) -> Node:
    return exp.Div(this=left, expression=right, typed=True, safe=True)  # both are doubles, and no divisor is 0


def _parenthesized(value: Node) -> Node:
    return exp.Paren(this=value)


def _as_text(value: Node) -> Node:
    return exp.cast(value, "text")


def _literal(number: float) -> Node:
    """Return the number with an exponent, without which DuckDB and Spark would read a decimal."""
    digits = repr(abs(float(number)))
    literal = exp.Literal(this=digits if "e" in digits else f"{digits.removesuffix('.0')}e0", is_string=False)
    return exp.Neg(this=literal) if number < 0 else literal


def _text(text: str) -> Node:
    if "\0" in text:
        raise InputError(f"the text {shown(text)} holds a NUL, which SQL cannot: rename it")
    pieces: list[Node] = list(map(exp.Literal.string, UNSAFE_JOINTS.split(text)))
    return reduce(lambda left, right: exp.DPipe(this=left, expression=right), pieces)


@cache
def _parsed(query: str, dialect: str) -> Node:
    return sqlglot.parse_one(query, read=dialect)
