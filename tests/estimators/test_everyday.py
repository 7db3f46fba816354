"""Columns that arithmetic, codes and array types leave behind, through the public interface."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.feature_selection import RFE, SelectFromModel

import slabagg
from slabagg import InputError, OnlineClassifier, OnlineRegressor, SlabClassifier, SlabRegressor

pytestmark = pytest.mark.filterwarnings("ignore:column")


def design(kind, n):
    """The rows, and a score that is linear in them."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    if kind == "timestamps":
        start, wait = np.round(1.7e15 + rng.uniform(0, 3e13, n)), rng.integers(200, 5000, n)
        return np.c_[start, start + wait, X[:, 0]], (wait - 2600) / 400
    if kind == "shared code":
        X[::20] = 9999999999
        return X, 3 * (X[:, 0] - X[:, 1])
    if kind == "one code":
        X[0, 0] = 999999999
        return X, 3 * X[:, 1]
    X[:, 0] = np.where(rng.random(n) < 0.7, {"residues": 1e-13, "traces": 1e-5}[kind] * X[:, 0], rng.uniform(1, 500, n))
    return X, X[:, 0] / 50 - 2


def labels(score):
    return np.random.default_rng(1).random(len(score)) < expit(score)


KINDS = ["timestamps", "shared code", "one code", "residues", "traces"]


@pytest.mark.parametrize(
    ("kind", "sparsity"),
    [(kind, None) for kind in KINDS] + [pytest.param(kind, 2, marks=pytest.mark.slow) for kind in KINDS[::2]],
)
def test_a_regression_reaches_the_noise(kind, sparsity):
    X, score = design(kind, 100)
    y = score + np.random.default_rng(1).normal(size=len(X))
    model = SlabRegressor(sparsity=sparsity, particles=sparsity and 16).fit(X, y)
    assert np.mean((model.predict(X) - score) ** 2) < 0.1
    np.testing.assert_allclose(X @ model.coef_ + model.intercept_, model.predict(X), atol=0.01)


@pytest.mark.parametrize("n", [400, 4000])
@pytest.mark.parametrize("kind", KINDS)
def test_a_classifier_finds_the_true_probabilities(kind, n):
    X, score = design(kind, n)
    p = SlabClassifier().fit(X, labels(score)).predict_proba(X)[:, 1]
    assert np.abs(p - expit(score)).mean() < 1.2 / n**0.5


def test_a_shared_code_of_fifteen_digits_costs_a_large_regression_little():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2))
    X[::20] = 1e15
    score = 3 * (X[:, 0] - X[:, 1])
    model = SlabRegressor().fit(X, score + rng.normal(size=len(X)))
    assert np.mean((model.predict(X) - score) ** 2) < 0.1


def test_a_run_learns_from_timestamps():
    X, score = design("timestamps", 400)
    for loss in "logistic", "hinge":
        assert slabagg.run(X, labels(score), loss=loss).summary["total_loss"] < 0.45 * len(X)
    assert slabagg.run(X, score, loss="squared").summary["total_loss"] < 0.05 * len(X) * score.var()


def test_rounding_gets_no_weight():
    rng = np.random.default_rng(0)
    parts = rng.random((500, 3)).astype("f4")
    X = np.c_[parts, parts[:, 0] + parts[:, 1], rng.dirichlet([1, 1, 1], 500).sum(axis=1)]
    coefficients = SlabRegressor().fit(X, parts[:, 2] + rng.normal(size=500)).coef_
    assert np.abs(coefficients).max() < 2 and coefficients[-1] == 0


@pytest.mark.parametrize(("prior", "change"), [("adaptive", 1e-9), ("adaptive", 5.0), ("paper", 1e-9)])
def test_a_change_in_a_constant_column_moves_nothing(prior, change):
    x = np.linspace(-1, 1, 40)
    model = SlabClassifier(prior=prior).fit(np.c_[x, np.zeros(40)], x > 0)
    same, changed = model.predict_proba([[1, 0], [1, change]])[:, 1]
    assert same > 0.9 and changed == pytest.approx(same)


@pytest.mark.parametrize("n", [500, 4000])
def test_log_odds_go_on_rising_where_probabilities_stop(n):
    x = np.random.default_rng(0).normal(size=(n, 1))
    model = SlabClassifier().fit(x, labels(2.4 * x[:, 0]))
    assert np.all(np.diff(model.decision_function([[-20], [-10], [-5], [5], [10], [20]])) > 5)
    near = [[-1], [0], [1]]
    np.testing.assert_allclose(model.decision_function(near), logit(model.predict_proba(near)[:, 1]), atol=0.01)


@pytest.mark.parametrize("form", [lambda X: X, lambda X: X.astype(int), list])
def test_a_masked_cell_is_a_gap(form):
    X = np.arange(40.0)[:, None]
    masked, gaps = form(np.ma.masked_less(X, 5)), np.where(X < 5, np.nan, X)
    model = SlabRegressor().fit(masked, X[:, 0])
    assert np.array_equal(model.predict(masked), SlabRegressor().fit(gaps, X[:, 0]).predict(gaps))
    with pytest.raises(InputError, match="masked"):
        model.fit(X, np.ma.masked_less(X[:, 0], 5))


@pytest.mark.parametrize("origin", [np.datetime64("2020-01-01"), np.timedelta64(0, "D")])
def test_times_keep_their_unit(origin):
    days = np.arange(50)[:, None]
    times, kind = origin + days, origin.dtype.kind
    model = SlabRegressor().fit(times.astype(f"{kind}8[ns]"), days[:, 0])
    forms = [times.astype(f"{kind}8[{unit}]") for unit in ("D", "h", "s")]
    for X in *forms, times.tolist(), np.ma.array(times), [list(row) for row in forms[1]]:
        np.testing.assert_allclose(model.predict(X), days[:, 0], atol=0.01)
    assert model.coef_[0] == pytest.approx(1, abs=1e-3)


GROUPS = np.arange(60) % 3


@pytest.mark.parametrize(
    "column",
    [
        pd.cut(GROUPS, [-1, 0, 1, 2]),
        pd.cut(GROUPS, [-1, 0, 1]),
        pd.arrays.IntervalArray.from_arrays(GROUPS, GROUPS + 1),
        pd.Categorical.from_codes(GROUPS, ["aa", "Aa", "AA"]),
        pd.Categorical.from_codes(GROUPS - 1, ["NA", "EU"]),
        pd.Categorical.from_codes(GROUPS, pd.period_range("2020", periods=3, freq="M")),
    ],
)
def test_declared_levels_stay_apart(column, tmp_path):
    X = pd.DataFrame({"g": column})
    slabagg.save(SlabRegressor().fit(X, GROUPS == 1), tmp_path / "model")
    model = slabagg.load(tmp_path / "model")
    assert len(model.coef_) == 3
    np.testing.assert_allclose(model.predict(X), GROUPS == 1, atol=0.01)
    rows = [model._model.encoding.transform_one({"g": value}).dense[0] for value in X.g]
    assert np.array_equal(rows, model._model.encoding.transform(X)[0].dense)


@pytest.mark.parametrize(
    ("learner", "options"),
    [(OnlineRegressor, {"bound": 5}), (OnlineRegressor, {"bound": 5, "sparsity": 1}), (OnlineClassifier, {})],
)
def test_a_pickled_learner_goes_on_as_the_original(learner, options):
    X = np.random.default_rng(0).normal(size=(20, 2))
    original = learner(given := X.copy(), **options)
    for row in X[:10]:
        original.learn_one(row, int(row[0] > 0))
    given[:] = 0
    copy = pickle.loads(pickle.dumps(original))
    for row in X[10:]:
        ask = "predict_proba_one" if learner is OnlineClassifier else "predict_one"
        assert getattr(copy, ask)(row) == getattr(original, ask)(row)
        for own in copy, original:
            own.learn_one(row, int(row[0] > 0))
    with pytest.raises(InputError, match="already"):
        copy.learn_one(X[0], 1)


def test_importances_are_the_spread_of_each_columns_effect(tmp_path):
    rng = np.random.default_rng(0)
    a, town = rng.normal(size=300), rng.integers(3, size=300)
    X = pd.DataFrame({"id": range(300), "a": np.where(a > 1, np.nan, 1e6 * a), "town": np.array(list("xyz"))[town]})
    model = SlabRegressor().fit(X, a + town + rng.normal(size=300))
    effects = model._model.encoding.transform(X)[0].dense * model.coef_
    sds = np.array([0, effects[:, :2].sum(axis=1).std(), effects[:, 2:].sum(axis=1).std()])
    np.testing.assert_allclose(model.feature_importances_, sds / sds.sum())
    slabagg.save(model, tmp_path / "model")
    assert np.array_equal(slabagg.load(tmp_path / "model").feature_importances_, model.feature_importances_)
    assert not hasattr(SlabRegressor(), "feature_importances_")
    with pytest.raises(AttributeError, match="fit it again"):
        _ = slabagg.load(Path(__file__).parents[1] / "stored/v1/models/default").feature_importances_


def test_selectors_find_the_real_column_whatever_its_units_and_gaps():
    X = np.random.default_rng(0).normal(size=(300, 3))
    y = labels(3 * X[:, 1])
    X *= [1e-6, 1e6, 1]
    X[:10, 0] = np.nan
    for selector, size in (RFE, {"n_features_to_select": 1}), (SelectFromModel, {}):
        chosen = selector(SlabClassifier(), importance_getter="feature_importances_", **size).fit(X, y)
        assert chosen.get_support().tolist() == [False, True, False]
