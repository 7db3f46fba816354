"""A small change of the rows makes a small change of the default fit, and its summary describes what predicts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadrature import logistic_sample
from scipy.special import expit

from slabagg import SlabClassifier, SlabRegressor
from slabagg.fitting import averaging

pytestmark = pytest.mark.filterwarnings("ignore:column ", "ignore:The weights")


def positive(model, X, **offset):
    return model.predict_proba(X, **offset)[:, 1]


def experts_share(model):
    return 1 - model.summary_["diagnostics"].get("shares", {"learned scales": 1})["learned scales"]


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1 - 1e-6, 1 + 1e-6]), st.sampled_from(["logistic", "hinge"]))
def test_a_weight_near_one_and_an_offset_of_zero_change_nothing(seed, weight, loss):
    X, y = logistic_sample(seed, 60, [2.0, -2.0, 2.0, 1.0])
    plain = SlabClassifier(loss=loss).fit(X, y)
    nudged = SlabClassifier(loss=loss).fit(X, y, sample_weight=np.r_[weight, np.ones(59)], offset=np.zeros(60))
    assert experts_share(plain) > 0.01
    np.testing.assert_allclose(nudged.decision_function(X, np.zeros(60)), plain.decision_function(X), atol=1e-3)


def test_the_experts_learn_what_an_offset_leaves():
    random = np.random.default_rng(0)
    X = random.normal(size=(400, 2))
    offset = 2 * X[:, 0] + random.normal(size=400)
    truth = expit(offset - X[:, 0] + X[:, 1])
    model = SlabClassifier().fit(X, random.random(400) < truth, offset=offset)
    assert experts_share(model) > 0.5
    assert np.abs(positive(model, X, offset=offset) - truth).mean() < 0.04


@pytest.mark.parametrize("limit", ["FRAME_ROWS", "MOST_PROPAGATION_WORK"])
def test_the_experts_fade_out_as_the_rows_or_the_work_grow(limit, monkeypatch):
    X, y = logistic_sample(1, 101, [1.0, -1.0, 1.0])
    monkeypatch.setattr(averaging, limit, 100 if limit == "FRAME_ROWS" else 100 * 4**2)
    shares = [experts_share(SlabClassifier().fit(X[:n], y[:n])) for n in (40, 70, 99, 101)]
    assert shares[0] > 0.5 > shares[1] > 0.02 > shares[2] > shares[3] == 0


def test_the_experts_fade_in_as_the_rows_outnumber_the_columns():
    X, y = logistic_sample(2, 50, np.ones(19))
    shares = [experts_share(SlabClassifier().fit(X[:n], y[:n])) for n in (35, 36, 40, 46)]
    assert 0 == shares[0] < shares[1] <= 0.1 < shares[2] <= 0.5 < shares[3]


def test_asking_for_curves_that_the_rows_lack_keeps_the_experts():
    X, y = logistic_sample(3, 150, [1.0, -1.0, 1.0])
    straight, curved = (SlabClassifier(curves=curves).fit(X, y) for curves in (False, True))
    assert experts_share(curved) > 0.5
    assert np.abs(positive(curved, X) - positive(straight, X)).mean() < 0.01


@pytest.mark.parametrize("n", [50, 13_000])
def test_the_order_of_a_regressions_rows_changes_only_rounding(n):
    random = np.random.default_rng(4)
    X = random.lognormal(size=(n, 12))
    y = X[:, :3].sum(axis=1) + 5 * random.normal(size=n)
    first, second = (SlabRegressor().fit(X[rows], y[rows]).coef_ for rows in (slice(None), random.permutation(n)))
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_the_estimate_for_new_rows_is_that_of_refitting_the_whole_blend_without_each():
    X, y = logistic_sample(7, 24, [3.0, -3.0])
    model = SlabClassifier().fit(X, y)
    refits = [SlabClassifier().fit(np.delete(X, i, 0), np.delete(y, i)).predict_proba(X[[i]])[0] for i in range(24)]
    left_out = -np.log(np.array(refits)[np.arange(24), (y > 0).astype(int)]).mean()
    fitted = -np.log(model.predict_proba(X)[np.arange(24), (y > 0).astype(int)]).mean()
    assert experts_share(model) > 0.5
    assert abs(model.summary_["diagnostics"]["new_rows"]["loss"] - left_out) < (left_out - fitted) / 2


def test_on_noise_the_estimated_auc_is_about_a_half():
    fits = [SlabClassifier().fit(*logistic_sample(seed, 1500, [0.0, 0.0])) for seed in range(4)]
    assert np.mean([fit.summary_["diagnostics"]["new_rows"]["auc"] for fit in fits]) == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(("n", "rate"), [(20, 0.5), (300, 0.5), (300, 0.1), (5000, 0.3)])
def test_a_constant_column_has_an_estimated_auc_of_a_half(n, rate):
    model = SlabClassifier().fit(np.ones((n, 1)), np.arange(n) < rate * n)
    assert model.summary_["diagnostics"]["new_rows"]["auc"] == 0.5


def test_the_dimension_is_the_rank_on_many_rows_too():
    X, y = logistic_sample(6, 4000, [1.0, -1.0])
    X = np.column_stack([X, X.sum(axis=1)])
    assert SlabClassifier().fit(X, y).summary_["dimension"] == SlabRegressor().fit(X, y).summary_["dimension"] == 3
