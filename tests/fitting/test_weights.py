"""Counts and sampling weights, against the truth behind simulated rows."""

import numpy as np
import pytest
from quadrature import logistic_sample
from scipy.special import expit

from slabagg import SlabClassifier, SlabRegressor
from slabagg.design.rows import ArrayRows
from slabagg.design.sample import draw_sample
from slabagg.fitting.weights import to_effective_size, weights_of_one_draw


def new_rows(model):
    return model.summary_["diagnostics"]["new_rows"]


@pytest.mark.parametrize("estimator", [SlabClassifier, SlabRegressor])
@pytest.mark.parametrize("n", [80, 4000])
def test_sampling_weights_have_no_scale(estimator, n):
    X, y = logistic_sample(0, n, [1.0, -1.0])
    weights = np.random.default_rng(0).lognormal(size=n)
    large, small = (estimator(weight_kind="sampling").fit(X, y, weights * scale) for scale in (1e9, 1e-200))
    np.testing.assert_allclose(large.coef_, small.coef_, rtol=1e-8)
    assert new_rows(large)["rows"] == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    assert new_rows(large)["loss"] == pytest.approx(new_rows(small)["loss"])


def test_equal_rows_with_sampling_weights_are_left_out_one_at_a_time():
    rows = to_effective_size(ArrayRows(np.array([[0.0], [0], [1]]), np.ones(3), np.array([1.0, 3, 2])))
    sample = draw_sample(rows, 10)
    by_value = np.argsort(sample.batch.X[:, 0])
    np.testing.assert_allclose(weights_of_one_draw(rows, sample)[by_value], np.array([10 / 4, 2]) * 6 / 14)


@pytest.mark.parametrize("n", [600, 4000])
def test_balanced_weights_promise_the_balanced_loss_of_new_rows(n):
    found = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        y = np.r_[np.arange(n) < 25, np.arange(4000) < 2000]
        X = random.normal(size=(len(y), 20)) + 0.3 * y[:, None]
        model = SlabClassifier(weight_kind="sampling").fit(X[:n], y[:n], np.where(y[:n], n - 25, 25))
        losses = -np.log(model.predict_proba(X)[np.arange(len(y)), y.astype(int)])
        fitted = (losses[:25].mean() + losses[25:n].mean()) / 2
        found.append([new_rows(model)["loss"], losses[n:].mean(), fitted])
    estimate, held_out, fitted = np.mean(found, axis=0)
    assert abs(estimate - held_out) < (held_out - fitted) / 2


@pytest.mark.filterwarnings("error")
def test_counted_rare_events_beat_the_base_rate_and_bring_no_warning():
    dose = np.arange(40.0)
    rate = expit(-13 + 0.1 * dose)
    events = np.random.default_rng(0).binomial(10**7, rate)
    model = SlabClassifier().fit(np.r_[dose, dose][:, None], np.repeat([1, 0], 40), np.r_[events, 10**7 - events])
    entropy = -np.mean(events / 1e7 * np.log(rate) + (1 - events / 1e7) * np.log1p(-rate))
    assert new_rows(model)["loss"] == pytest.approx(entropy, rel=1e-3)
    assert new_rows(model)["loss"] < new_rows(model)["baseline"]


@pytest.mark.parametrize("sign", ["not whole", "each class has one", "10 or more"])
def test_weights_that_do_not_look_like_counts_name_the_flag(sign):
    X, y = logistic_sample(1, 100, [1.0])
    weights = {"not whole": np.full(100, 0.01), "each class has one": 2 + y, "10 or more": 3000 + np.arange(100)}[sign]
    with pytest.warns(UserWarning, match=f"{sign}.*weight_kind"):
        SlabClassifier().fit(X, y, weights)
    assert not SlabClassifier(weight_kind="sampling").fit(X, y, weights).summary_["diagnostics"]["notices"]
