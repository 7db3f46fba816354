"""`fit --method mcmc` under the default prior."""

import json

import numpy as np
import pytest
from quadrature import crowded_sample, logistic_sample
from scipy.special import expit, log_expit

import slabagg
from slabagg import SlabClassifier


@pytest.mark.parametrize("average", ["last", "all"])
def test_it_predicts_with_the_exact_posterior(average):
    """With one feature and no intercept, the prior is a mixture of Cauchy densities, one for each row."""
    x, y, new = np.array([0.3, -1.0, 2.0, 0.1, -0.5]), np.ones(5), np.array([0.2, -1.5])
    x = np.full(5, 0.7) if average == "all" else x  # then the order of the rows is immaterial
    theta = (2.5 * np.tan(np.pi * (np.arange(20_000) / 20_000 - 0.499975))[:, None] / x).ravel()
    weights = np.exp(np.cumsum(np.vstack([0 * theta, log_expit(np.outer(x, theta))]), axis=0))
    rounds = weights @ expit(np.outer(theta, new)) / weights.sum(axis=1, keepdims=True)
    signs = np.array([1, -1, 1, -1, 1])  # a row and its label may change sign together
    model = SlabClassifier(method="mcmc", average=average, fit_intercept=False, particles=8192)
    found = model.fit((x * signs)[:, None], y * signs).predict_proba(new[:, None])[:, 1]
    np.testing.assert_allclose(found, rounds.mean(axis=0) if average == "all" else rounds[-1], atol=0.02)


def test_a_saved_model_holds_draws_that_resolve_twelve_powers_of_ten(tmp_path):
    X, y, scores = crowded_sample(3000, 4)
    slabagg.save(SlabClassifier(method="mcmc", particles=128).fit(X[:1500], y[:1500]), tmp_path / "model")
    assert json.loads((tmp_path / "model" / "model.json").read_text())["predictor"] != "replay"
    p = slabagg.load(tmp_path / "model").predict_proba(X[1500:])[np.arange(1500), (y[1500:] > 0).astype(int)]
    assert np.mean(log_expit(y * scores)[1500:] - np.log(p)) < 0.01


def test_coefficients_are_in_the_users_units_and_an_offset_costs_no_digits():
    Z, y = logistic_sample(0, 1000, [1.0, -2.0])
    X = Z * [1e-6, 1e3] + [0, 1e15]
    sampled, plain = SlabClassifier(method="mcmc", particles=256).fit(X, y), SlabClassifier().fit(Z, y)
    np.testing.assert_allclose(sampled.coef_ * [1e-6, 1e3], plain.coef_, atol=0.1)
    np.testing.assert_allclose(sampled.predict_proba(X), plain.predict_proba(Z), atol=0.03)


def test_the_papers_prior_still_replays(tmp_path):
    slabagg.save(SlabClassifier(method="mcmc", prior="paper").fit(*logistic_sample(0, 20, [1.0])), tmp_path / "model")
    assert json.loads((tmp_path / "model" / "model.json").read_text())["predictor"] == "replay"
