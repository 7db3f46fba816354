"""Exports are run on SQLite, DuckDB, PostgreSQL and onnxruntime, and must give the columns of `predict`."""

import datetime as dt
import json
import re
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import onnx
import onnxruntime
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq
import pytest
import sqlglot
from commands import run_command
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer

import slabagg
from slabagg.cli.export import DIALECTS
from slabagg.models.export import sql

STORED = Path(__file__).parents[1] / "stored"
RUNTIMES = ["sqlite", "duckdb", "postgres", "onnx"]
TOWN = "to\"wn'; -- \n%s ?"
TOWNS = [
    "Ayr",
    "King's  Lynn",
    'O\'Hare; -- "x"',
    "back\\slash\\",
    "Zürich",
    "${HOME} %s",
    "__SENTINEL__LB__",
    "(a|b)*",
]
SPELLINGS = [" ayr\t", "AYR.", "KING'S LYNN", "ZÜRICH", "zu\u0308rich", "Nowhere", "", "N/A", None, "a", "Ayr x"]
POSTGRES_TYPES = {
    "double": "float8",
    "int32": "int4",
    "int64": "int8",
    "string": "text",
    "bool": "bool",
    "date32[day]": "date",
}


def customers(n, seed=0):
    random = np.random.default_rng(seed)
    age = random.uniform(18, 90, n)
    town = random.integers(len(TOWNS), size=n)
    day = random.integers(19_000, 19_700, n)
    member = random.random(n) < 0.4
    plan = random.integers(3, size=n)
    gaps = random.random((2, n)) < 0.1
    level = (age - 50) ** 2 / 400 + town % 3 + (day - 19_350) / 300 + member + plan + gaps[0] - 4
    level += random.logistic(size=n)
    columns = {
        "age": age,
        "bill": pa.array(random.lognormal(3, 1, n), mask=gaps[0]),
        TOWN: np.array(TOWNS)[town],
        "joined": pa.array(day.astype(np.int32), pa.date32()),
        "seen": pa.array(random.integers(1.6e12, 1.7e12, n) * 1000, pa.timestamp("us")),
        "member": pa.array(member, mask=gaps[1]),
        "plan": pa.array(plan, mask=gaps[1] & (plan == 0)),
        "sex": random.choice(["f", "m"], n),
        "known": random.normal(size=n),
        "level": level,
        "ill": np.where(level > 0, "it's so", "no"),
        "grade": np.array(["low", 'm"id', "top"])[np.digitize(level, [-1, 1])],
    }
    return pa.table(columns)


def with_first(table, name, values):
    """Return the table with other values at the head of one column."""
    column = pa.array([*values, *table[name].to_pylist()[len(values) :]], table[name].type)
    return table.set_column(table.column_names.index(name), name, column)


NEW = with_first(customers(60, seed=1), TOWN, SPELLINGS)
NEW = with_first(NEW, "age", [None, 120.0, np.nan, 1e12, -1e12, 58.0])
NEW = with_first(NEW, "plan", [7, None])
NEW = with_first(NEW, "sex", [None, "x", "F"])
NEW = with_first(NEW, "joined", [None, dt.date(1969, 7, 20)])


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def run_sqlite(query, table):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE data ({', '.join(map(quoted, table.column_names))})")
        rows = [
            [str(cell) if isinstance(cell, dt.date) else cell for cell in row.values()] for row in table.to_pylist()
        ]
        database.executemany(f"INSERT INTO data VALUES ({', '.join('?' * table.num_columns)})", rows)
        return fetched(database.execute(query))


def run_duckdb(query, table):
    with duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1}) as database:
        return fetched(database.register("data", table).execute(query))


def run_postgres(query, table, link):
    columns = [f"{quoted(column.name)} {POSTGRES_TYPES.get(str(column.type), 'timestamp')}" for column in table.schema]
    with link.transaction(force_rollback=True), link.cursor() as cursor:
        cursor.execute(f"CREATE TABLE data ({', '.join(columns)})")
        with cursor.copy("COPY data FROM STDIN") as copy:
            for row in table.to_pylist():
                copy.write_row(list(row.values()))
        return fetched(cursor.execute(query))


def fetched(cursor):
    names = [column[0] for column in cursor.description]
    return dict(zip(names, map(list, zip(*cursor.fetchall(), strict=True)), strict=True))


def run_onnx(file, table):
    onnx.checker.check_model(file, full_check=True)
    session = onnxruntime.InferenceSession(file, providers=["CPUExecutionProvider"])
    inputs = {declared.name: onnx_input(table[declared.name], declared.type) for declared in session.get_inputs()}
    names = [declared.name for declared in session.get_outputs()]
    return {name: values.tolist() for name, values in zip(names, session.run(names, inputs), strict=True)}


def onnx_input(column, kind):
    if kind == "tensor(string)":
        return column.cast(pa.string()).fill_null("").to_numpy().astype(object)
    if pa.types.is_temporal(column.type):
        return (column.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return column.cast(pa.float64(), safe=False).to_numpy()


def fit(table, folder, *flags):
    pq.write_table(table, folder.with_suffix(".parquet"))
    assert run_command("fit", folder.with_suffix(".parquet"), "--out", folder, "--quiet", *flags) == 0
    return folder


@pytest.fixture
def exported(runtime, request, tmp_path):
    """Returns the columns that a model's export gives for a table."""

    def exported(model, table, *flags):
        file = tmp_path / ("model.onnx" if runtime == "onnx" else "model.sql")
        dialect = [] if runtime == "onnx" else ["--dialect", runtime]
        assert run_command("export", model, "--out", file, "--overwrite", *dialect, *flags) == 0
        if runtime == "onnx":
            return run_onnx(str(file), table)
        query = file.read_bytes().decode()
        if runtime == "postgres":
            return run_postgres(query, table, request.getfixturevalue("postgres"))
        return run_sqlite(query, table) if runtime == "sqlite" else run_duckdb(query, table)

    return exported


@pytest.fixture
def predicted(tmp_path):
    def predicted(model, table):
        pq.write_table(table, tmp_path / "new.parquet")
        flags = "--out", tmp_path / "predicted.parquet", "--quiet", "--overwrite"
        assert run_command("predict", model, tmp_path / "new.parquet", *flags) == 0
        return pq.read_table(tmp_path / "predicted.parquet").drop_columns("row").to_pydict()

    return predicted


def assert_same(found, expected, atol=1e-11):
    assert list(found) == list(expected)
    for name, values in expected.items():
        if isinstance(values[0], float):
            np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=atol)
        else:
            assert found[name] == values


MODELS = {
    "curves-offset": "--label ill --ignore level,grade --curves --offset known",
    "classes": "--label grade --ignore level,ill --curves",
    "hinge": "--label ill --ignore level,grade --loss hinge --margin 2 --offset known --no-intercept",
    "regression": "--label level --ignore ill,grade --loss squared --missing 58 --missing ayr",
    "clipped": "--label level --ignore ill,grade --loss squared --bound 15",
    "paper": "--label ill --ignore level,grade --prior paper",
}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    table = customers(4000)
    models = {
        name: fit(table, folder / name, "--categorical", "plan", *flags.split()) for name, flags in MODELS.items()
    }
    wild = with_first(table, "age", [1e9]).select(["age", "bill", "member"])
    models["wild"] = fit(wild.append_column("y", [table["level"].to_numpy() > 0]), folder / "wild", "--label", "y")
    flags = "--label", "ill", "--ignore", "level,grade", "--curves", "--quiet"
    pq.write_table(table[:300], folder / "stream.parquet")
    assert run_command("run", folder / "stream.parquet", "--out", folder / "result", *flags) == 0
    return models | {"result": folder / "result"}


@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.parametrize("name", [*MODELS, "wild", "result"])
def test_an_export_gives_the_columns_of_predict(models, name, exported, predicted, capsys):
    assert_same(exported(models[name], NEW), predicted(models[name], NEW))
    assert "nearest" not in capsys.readouterr().err


@pytest.mark.parametrize("runtime", ["sqlite", "onnx"])
@pytest.mark.parametrize("name", ["v1/models/squared", "v2/models/softmax", "v2/models/many-levels"])
def test_a_model_of_an_earlier_format_is_exported(name, exported, predicted):
    table = with_first(csv.read_csv(STORED / "v2/data.csv"), "site", ["s7", "s2099", "elsewhere", None])
    assert_same(exported(STORED / name, table), predicted(STORED / name, table))


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_declared_levels_stay_apart_and_booleans_and_floats_may_be_levels(exported, predicted, tmp_path):
    random = np.random.default_rng(0)
    levels = pa.array(random.choice(["aa", "Aa", "NA", "b"], 200)).dictionary_encode()
    table = pa.table({"code": levels, "flag": random.random(200) < 0.5, "size": random.integers(3, size=200) * 1.0})
    y = levels.indices.to_numpy() + table["flag"].to_numpy() + table["size"].to_numpy()
    model = tmp_path / "fitted"
    declared = table.to_pandas().astype({"flag": "category", "size": "category"})
    slabagg.save(slabagg.SlabRegressor().fit(declared, y), model)
    new = table[:7].set_column(0, "code", [["aa", "Aa", "AA", "NA", "na", "B", None]])
    assert_same(exported(model, new), predicted(model, new))


@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.slow
def test_a_thousand_columns_and_more_exceed_no_limit(exported, predicted, tmp_path_factory):
    random = np.random.default_rng(0)
    folder = tmp_path_factory.getbasetemp() / "wide"
    table = pa.table({f"c{number}": random.integers(9, size=20, dtype="int32") for number in range(1100)})
    if not folder.exists():
        slabagg.save(slabagg.SlabRegressor().fit(table, random.normal(size=20)), folder)
    assert_same(exported(folder, table[:3]), predicted(folder, table[:3]))


@pytest.mark.parametrize("runtime", RUNTIMES[:3])
def test_sql_keeps_the_digits_of_long_integers_which_onnx_refuses(exported, predicted, tmp_path, capsys):
    steps = np.arange(100)
    table = pa.table({"tick": 1_700_000_000_000_000_000 + steps, "y": steps % 7 + steps / 3})
    model = tmp_path / "fitted"
    slabagg.save(slabagg.SlabRegressor().fit(table.select(["tick"]), table["y"]), model)
    expected = predicted(model, table)
    assert len(set(expected["prediction"])) == 100
    assert_same(exported(model, table), expected)
    assert run_command("export", model, "--out", tmp_path / "m.onnx") == 1
    assert "column 'tick' cannot be exported" in capsys.readouterr().err


@pytest.mark.parametrize("runtime", RUNTIMES[:3])
def test_sql_keeps_columns_and_predicts_nothing_without_an_offset(models, exported):
    found = exported(models["curves-offset"], with_first(NEW, "known", [None]), "--keep", "level,sex")
    assert list(found) == ["level", "sex", "p_positive", "prediction"] and found["sex"] == NEW["sex"].to_pylist()
    assert found["p_positive"][0] is None and found["prediction"][0] is None and None not in found["prediction"][1:]


@pytest.mark.parametrize("runtime", ["sqlite"])
def test_sqlite_takes_no_absent_column_for_a_string(models, exported):
    with pytest.raises(sqlite3.OperationalError, match="no such column: source.age"):
        exported(models["paper"], NEW.drop_columns("age"))


@pytest.mark.parametrize("runtime", ["onnx"])
@pytest.mark.parametrize(
    "flags", ["", "--curves --offset known", "--loss hinge --margin 2 --offset known", "--no-intercept"]
)
def test_onnx_averages_over_posteriors_exactly(flags, exported, predicted, tmp_path, capsys):
    table = customers(50).select(["age", "bill", TOWN, "sex", "known", "ill"])
    model = fit(table, tmp_path / "fitted", "--label", "ill", *flags.split())
    assert json.loads((model / "model.json").read_text())["predictor"] == "blend"
    assert_same(exported(model, NEW), predicted(model, NEW), atol=1e-9)
    assert "nearest" not in capsys.readouterr().err


@pytest.mark.parametrize("runtime", ["sqlite"])
@pytest.mark.parametrize("flags", ["", "--curves --offset known", "--loss hinge", "--prior paper"])
def test_sql_has_an_averaged_model_within_the_stated_difference(flags, exported, predicted, tmp_path, capsys):
    X, y = load_breast_cancer(return_X_y=True)
    table = pa.table({f"x{number}": X[:, number] for number in (0, 1, 2, 4, 7)} | {"known": X[:, 8], "y": y})
    model = fit(table[::6], tmp_path / "fitted", "--label", "y", *flags.split())
    found = exported(model, table)
    largest, mean = map(
        float, re.search(r"from predict is (\S+), and the mean (\S+),", capsys.readouterr().err).groups()
    )
    name = next(iter(found))
    differences = np.abs(np.subtract(found[name], predicted(model, table)[name]))
    assert largest / 10 < differences.max() <= largest and differences.mean() < 2 * mean < 0.1


def test_every_dialect_reads_back_as_one_select_with_the_names_as_they_were(tmp_path):
    table = NEW.select([TOWN, "bill", "joined", "member", "grade"]).rename_columns({TOWN: "the 'town\""})
    model = fit(table, tmp_path / "fitted", "--label", "grade")
    for dialect in DIALECTS:
        file = tmp_path / f"{dialect}.sql"
        assert run_command("export", model, "--out", file, "--dialect", dialect, "--table", "my db.rows") == 0
        (tree,) = sqlglot.parse(file.read_text(), read=dialect)
        assert tree.named_selects == ["p_low", 'p_m"id', "p_top", "prediction"]
        assert "the 'town\"" in {column.name for column in tree.find_all(sqlglot.exp.Column)}
        assert ("my db", "rows") in {(source.db, source.name) for source in tree.find_all(sqlglot.exp.Table)}
        assert "${" not in file.read_text()
        assert len(list(tree.find(sqlglot.exp.Greatest, sqlglot.exp.Max).find_all(sqlglot.exp.Column))) <= 3


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"'\"\\`;\n\r\t%?:$é ", "--", "/*", "${", "__SENTINEL__LB__"])).map("".join))
def test_any_text_stays_a_literal_in_every_dialect(text):
    for dialect in DIALECTS:
        tree = sqlglot.parse_one(sql._text(text).sql(dialect, pretty=True), read=dialect)
        assert "".join(piece.this for piece in tree.find_all(sqlglot.exp.Literal, bfs=False)) == text


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ("enumerate", "--out m.sql", "kind 'replay' cannot be exported"),
        ("screening", "--out m.onnx", "kind 'last-round' cannot be exported"),
        ("squared-average", "--out m.sql", "kind 'ridge-average' cannot be exported"),
        ("mcmc", "--out m.sql", "kind 'posteriors' cannot be exported"),
        ("../results/default", "--out m.sql", "earlier release, which kept no model"),
        ("squared", "--out m.txt", "must end in .sql or .onnx"),
        ("squared", "--out m.onnx --table t", "are for SQL"),
        ("squared", "--out m.sql --table a.b.c.d", "--table takes a name"),
        ("squared", "--out m.sql --keep Prediction", "writes a column 'Prediction'"),
        ("squared", "--out m.sql --keep a`b --dialect bigquery", "cannot be written in bigquery"),
    ],
)
def test_refusals(model, flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_command("export", STORED / "v2/models" / model, *flags.split()) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("out", "package", "module"), [("m.sql", "sqlglot", "sql"), ("m.onnx", "onnx", "onnx_graph")])
def test_a_missing_extra_is_one_line(out, package, module, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"slabagg.models.export.{module}", raising=False)
    assert run_command("export", STORED / "v2/models/squared", "--out", tmp_path / out) == 1
    assert (
        capsys.readouterr().err
        == f"Error: export needs the package {package}: in slabagg's clone, pip install '.[export]'\n"
    )


@pytest.mark.parametrize("name", ["m.sql", "m.onnx"])
def test_only_an_unedited_export_is_replaced(name, tmp_path, capsys):
    command = "export", STORED / "v2/models/squared", "--out", tmp_path / name
    assert [run_command(*command), run_command(*command), run_command(*command, "--overwrite")] == [0, 1, 0]
    edited = (tmp_path / name).read_bytes().replace(b"dose", b"dash")
    (tmp_path / name).write_bytes(edited)
    assert run_command(*command, "--overwrite") == 1 and "never overwritten" in capsys.readouterr().err
    assert (tmp_path / name).read_bytes() == edited
