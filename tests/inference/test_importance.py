"""What matters, against the losses of models that really lack a column, and against the truth behind simulated rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from slabagg import SlabClassifier, SlabRegressor, run
from slabagg.fitting.inference.intervals import infer
from slabagg.numerics.threads import one_blas_thread
from slabagg.settings import Settings
from slabagg.tables.loading import from_arrays

pytestmark = pytest.mark.filterwarnings("ignore:column .* is missing")


@pytest.fixture(autouse=True)
def blas_as_in_a_fit():
    with one_blas_thread():
        yield


def labels(margins, random):
    return random.random(len(margins)) < expit(margins)


def findings(model):
    return {record["column"]: record for record in model.summary_["diagnostics"]["importance"]}


def without_a_model(X, y, **options):
    """As a run has them."""
    chosen = Settings(**options)
    found = infer(from_arrays(X, y, regression=chosen.loss == "squared", positive=None), chosen)
    return {record["column"]: record for record in found.facts["importance"]}


@pytest.mark.parametrize("intercept", [0.0, -4.0])
def test_importance_is_the_loss_of_a_refit_without_an_independent_column(intercept):
    random = np.random.default_rng(0)
    X = random.normal(size=(20_000, 3))
    y = labels(intercept + X @ [1.0, -0.5, 0.0], random)

    def loss(columns):
        return log_loss(y, LogisticRegression(C=1e6).fit(X[:, columns], y).predict_proba(X[:, columns]))

    found = findings(SlabClassifier().fit(X * [1e-3, 1e4, 1] + 5, y))
    assert list(found) == ["x0", "x1", "x2"]
    assert found["x0"]["loss"] == pytest.approx(loss([1, 2]) - loss([0, 1, 2]), rel=0.2)
    assert found["x1"]["loss"] == pytest.approx(loss([0, 2]) - loss([0, 1, 2]), rel=0.2)
    assert [(record["direction"], record["is_clear"]) for record in found.values()] == [(1, 1), (-1, 1), (0, 0)]


def test_a_regressions_importance_is_the_share_of_the_variance():
    random = np.random.default_rng(1)
    x, level = random.normal(size=2500), random.integers(3, size=2500)
    y = 1e6 * (2 * x + 3 * (level == 0) + random.normal(size=2500))
    found = findings(SlabRegressor().fit(pd.DataFrame({"g": np.array(list("abc"))[level], "x": x}), y))
    assert [found["x"]["loss"], found["g"]["loss"]] == pytest.approx([4 / 7, 2 / 7], rel=0.1)
    assert [found["x"]["direction"], found["g"]["direction"]] == [1, 0]


def test_a_curve_counts_and_has_a_direction_only_if_it_keeps_it():
    random = np.random.default_rng(2)
    X = pd.DataFrame(random.normal(size=(6000, 3)), columns=["bowl", "falling", "line"])
    found = findings(SlabClassifier(curves=True).fit(X, labels(X.bowl**2 - np.exp(X.falling) / 2 + X.line / 4, random)))
    assert [(name, record["direction"]) for name, record in found.items()] == [
        ("bowl", 0),
        ("falling", -1),
        ("line", 1),
    ]


def test_a_column_that_matters_by_its_gaps_has_no_direction():
    random = np.random.default_rng(3)
    x, is_gap = random.normal(size=2000), random.random(2000) < 0.3
    table = pd.DataFrame({"x": np.where(is_gap, np.nan, x), "smokes": random.choice(["no", "yes"], 2000)})
    found = findings(SlabClassifier().fit(table, labels(2 * is_gap - (table.smokes == "yes"), random)))
    assert found["x"]["is_clear"] and found["x"]["direction"] == 0
    assert (found["smokes"]["label"], found["smokes"]["direction"]) == ("smokes=yes", -1)


@pytest.mark.parametrize("has_model", [True, False])
def test_many_twins_together_outrank_a_lesser_column_and_chance_does_not(has_model):
    random = np.random.default_rng(4)
    driver, other, a, b = random.normal(size=(4, 3000))
    X = np.c_[driver[:, None] + 0.01 * random.normal(size=(3000, 6)), other, a, b, (a + b).round(3)]
    y = labels(other / 2 - driver, random)
    first, second, *rest = (findings(SlabClassifier().fit(X, y)) if has_model else without_a_model(X, y)).values()
    assert {first["column"], *first["twins"]} == {f"x{j}" for j in range(6)} and first["direction"] == -1
    assert second["column"] == "x6" and not any(record["is_clear"] for record in rest)


def test_noise_seldom_matters():
    random = np.random.default_rng(5)
    draws = (without_a_model(random.normal(size=(300, 15)), random.random(300) < 0.5) for _ in range(40))
    assert sum(any(record["is_clear"] for record in found.values()) for found in draws) <= 7


def test_iris_is_told_by_its_petals():
    found = findings(SlabClassifier().fit(*load_iris(return_X_y=True, as_frame=True)))
    first = next(iter(found.values()))
    assert "petal" in first["column"] and first["is_clear"] and not any(each["is_leak"] for each in found.values())


def test_a_wide_sparse_design_names_its_strong_words():
    random = np.random.default_rng(6)
    X = sp.hstack([random.random((4000, 2)) < 0.05, sp.random_array((4000, 3000), density=0.003, rng=random)]).tocsr()
    found = findings(SlabClassifier().fit(X, labels(X[:, :2] @ [4.0, -2.0], random)))
    assert [(name, record["direction"]) for name, record in found.items() if record["is_clear"]] == [
        ("x0", 1),
        ("x1", -1),
    ]


@pytest.mark.parametrize("kind", ["number", "gap", "category", "code of three classes", "response"])
def test_a_leak_is_named(kind):
    random = np.random.default_rng(7)
    x, noise = random.normal(size=(2, 1000))
    y = labels(2 * x, random)
    if kind == "code of three classes":
        y = np.digitize(x + noise, [-1, 1])
    elif kind == "response":
        y = x + noise
    leaks = {
        "number": y + random.random(1000) + (np.arange(1000) < 3),  # wrong in a few rows
        "gap": np.where(y, noise, np.nan),
        "category": np.where(y, random.choice(list("abc"), 1000), random.choice(list("def"), 1000)),
    }
    table = pd.DataFrame({"x": x, "after": leaks.get(kind, (100.0 * y).round())})
    model = (SlabRegressor if kind == "response" else SlabClassifier)().fit(table, y)
    assert {name: record["is_leak"] for name, record in findings(model).items()} == {"after": True, "x": False}
    assert "'after' alone gives the label away" in " ".join(model.summary_["diagnostics"]["notices"])


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**31), n_rows=st.sampled_from([3, 8, 30, 150]), slope=st.sampled_from([0.0, 4.0]))
def test_few_rows_strong_columns_and_rare_levels_are_no_leaks_in_any_order(seed, n_rows, slope):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"x": random.normal(size=n_rows), "id": pd.Categorical(random.permutation(n_rows) // 2)})
    y = labels(slope * table.x.to_numpy(), random)
    found, backwards = without_a_model(table, y), without_a_model(table[::-1], y[::-1])
    assert not any(record["is_leak"] for record in found.values())
    assert found["x"]["loss"] == pytest.approx(backwards["x"]["loss"], rel=1e-4, abs=1e-9)


def test_flags_that_agree_on_nearly_all_rows_are_twins():
    random = np.random.default_rng(8)
    flag = random.random(3000) < 0.4
    X = np.c_[flag, flag ^ (random.random(3000) < 0.005)].astype(float)
    (found,) = without_a_model(X, labels(1.0 * flag, random)).values()
    assert {found["column"], *found["twins"]} == {"x0", "x1"} and found["direction"] == 1


def test_a_runs_findings_do_not_depend_on_the_order():
    random = np.random.default_rng(9)
    X = random.normal(size=(400, 3))
    y = labels(X @ [1.0, -2.0, 0.0], random)
    mixed, by_label = (run(X[rows], y[rows]).summary["diagnostics"] for rows in (slice(None), np.argsort(y)))
    assert [record["column"] for record in by_label["importance"]] == ["x1", "x0", "x2"]
    assert by_label["importance"][0]["loss"] == pytest.approx(mixed["importance"][0]["loss"], rel=1e-6)
