"""The estimators inside scikit-learn's scorers, ensembles and cross-validation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from commands import run_command
from sklearn.ensemble import BaggingClassifier
from sklearn.metrics import get_scorer, log_loss, r2_score
from sklearn.model_selection import KFold, cross_val_score

import slabagg
from slabagg import InputError, SlabClassifier, SlabRegressor

RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"x": RANDOM.normal(size=120), "town": RANDOM.choice(["Ayr", "Bath", "Cork"], 120)})
KNOWN = RANDOM.normal(size=120)
LEVEL = 2 * X.x.to_numpy() + KNOWN + RANDOM.logistic(size=120)
Y = np.where(LEVEL > 0, "bad", "good")


def fitted_by_command(folder, y, *flags):
    X.assign(label=y).to_parquet(folder / "rows.parquet")
    assert run_command("fit", folder / "rows.parquet", "--label", "label", "--out", folder / "model", *flags) == 0
    return slabagg.load(folder / "model")


@pytest.mark.parametrize(
    ("y", "positive", "classes"),
    [(Y, "bad", ["bad", "good"]), (np.where(LEVEL > 0, 9, 10), 9, [9, 10]), (LEVEL < 0, "false", [False, True])],
)
def test_a_positive_class_that_sorts_first_leaves_everything_in_sorted_order(y, positive, classes, tmp_path):
    loaded = fitted_by_command(tmp_path, y, "--positive", positive)
    direct = SlabClassifier().fit(X, y)
    for model in loaded, pickle.loads(pickle.dumps(loaded)):
        assert model.classes_.tolist() == classes
        np.testing.assert_allclose(model.predict_proba(X), direct.predict_proba(X), atol=0.01)
        np.testing.assert_allclose(model.decision_function(X), direct.decision_function(X), atol=0.1)
        np.testing.assert_allclose(model.coef_, direct.coef_, atol=0.05)
        np.testing.assert_allclose(model.intercept_, direct.intercept_, atol=0.05)
        np.testing.assert_allclose(model.explain(X).to_pandas().sum(axis=1), model.decision_function(X))
        assert get_scorer("roc_auc")(model, X, y) > 0.75 and model.score(X, y) > 0.6


def test_one_class_against_the_rest_is_sorted_too(tmp_path):
    grade = np.array(["low", "mid", "high"])[np.digitize(LEVEL, [-1, 1])]
    model = fitted_by_command(tmp_path, grade, "--positive", "high")
    assert model.classes_.tolist() == ["high", "not high"]
    assert model.predict_proba({"x": 3.0, "town": "Ayr"})[0, 0] > 0.7 and model.coef_[0, 0] < 0


@pytest.mark.parametrize("form", [lambda table: table.to_numpy(), lambda table: table.to_numpy().tolist()])
def test_an_array_with_words_is_a_table(form):
    gappy = X.assign(x=X.x.astype("Float64").mask(X.x > 1))
    expected = SlabClassifier().fit(gappy, Y).predict_proba(gappy)
    np.testing.assert_allclose(SlabClassifier().fit(form(gappy), Y).predict_proba(form(gappy)), expected, atol=1e-9)


def test_an_ensemble_may_pass_words():
    assert BaggingClassifier(SlabClassifier(), n_estimators=2, random_state=0).fit(X, Y).score(X, Y) > 0.7


def test_one_dict_and_one_series_are_one_row():
    model = SlabClassifier().fit(X, Y)
    for row in X.iloc[3], X.iloc[3].to_dict(), X[3:4].to_dict("list"):
        assert np.array_equal(model.predict_proba(row), model.predict_proba(X[3:4]))


@pytest.mark.parametrize("bad", [X.x, [1.0, 2.0], [[1.0, 2.0], [1.0]], {"x": 1.0}, "x", [["many", "Ayr"]]])
def test_anything_else_is_an_input_error(bad):
    with pytest.raises(InputError):
        SlabRegressor().fit(X, LEVEL).predict(bad)


def test_cross_validation_passes_an_offset_by_routing():
    folds = list(KFold(2).split(X))
    expected = []
    for train, test in folds:
        model = SlabRegressor().fit(X.iloc[train], LEVEL[train], offset=KNOWN[train])
        expected.append(r2_score(LEVEL[test], model.predict(X.iloc[test], offset=KNOWN[test])))
    with sklearn.config_context(enable_metadata_routing=True):
        assert cross_val_score(SlabRegressor(), X, LEVEL, cv=folds, params={"offset": KNOWN}).tolist() == expected


def test_an_offset_in_a_column_reaches_every_scorer():
    train, test = np.arange(80), np.arange(80, 120)
    model = SlabClassifier().fit(X[:80], Y[train], offset=KNOWN[train])
    expected = -log_loss(Y[test], model.predict_proba(X[80:], offset=KNOWN[test]))
    options = {"cv": [(train, test)], "scoring": "neg_log_loss", "params": {"offset": "known"}}
    assert cross_val_score(SlabClassifier(), X.assign(known=KNOWN), Y, **options) == pytest.approx([expected])
    with pytest.raises(InputError, match="cross-validation"):
        model.score(X, Y)
    with pytest.raises(InputError, match="no column 'known'"):
        SlabClassifier().fit(X, Y, offset="known")


def test_a_notice_about_weights_is_a_warning_at_the_callers_line():
    with pytest.warns(UserWarning, match="weight") as caught:
        SlabClassifier().fit(X, Y, sample_weight=np.full(120, 1 / 120))
    assert caught[0].filename == __file__


def test_a_reference_level_is_what_the_others_are_compared_with(tmp_path):
    model = SlabRegressor(reference={"town": "Cork"}).fit(X, LEVEL)
    assert model.coefficients_.to_pandas().set_index("name").estimate["town=Cork"] == 0
    slabagg.save(model, tmp_path / "model")
    assert slabagg.load(tmp_path / "model").reference == {"town": "Cork"}


def test_a_notebook_shows_the_findings_once_there_are_some():
    model = SlabClassifier()
    assert "Bath" not in model._repr_mimebundle_()["text/html"]
    assert "Bath" in model.fit(X, Y)._repr_mimebundle_()["text/html"] and "Bath" in model._repr_html_()
    with sklearn.config_context(display="text"):
        assert model._repr_mimebundle_() == {"text/plain": "SlabClassifier()"}
