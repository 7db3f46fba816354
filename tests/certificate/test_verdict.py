"""When a run is certified, and what it says otherwise."""

import numpy as np
import pytest
from quadrature import logistic_sample
from scipy.special import entr

import slabagg
from slabagg.online.certificate.verdict import Verdict


def test_a_regret_within_the_bound_is_not_certified_while_the_comparator_is_in_doubt():
    X, y = logistic_sample(0, 300, [1.0, -1.0])
    X[::10] = 1e100  # 32 digits cannot balance two such columns
    summary = slabagg.run(X, y, method="full").summary
    facts = summary["diagnostics"]
    assert facts["comparator_gap"] > 0.1 and not summary["certified"]
    assert "32 digits" in facts["not_certified_because"] and not Verdict.of(summary).is_beyond


def test_a_searched_sparse_comparator_is_not_certified():
    X = np.random.default_rng(0).normal(size=(30, 60))
    summary = slabagg.run(X, np.sign(X[:, :30].sum(axis=1)), loss="squared", sparsity=6, prior="paper").summary
    assert summary["regret"] <= summary["regret_bound"] and not summary["certified"]
    assert "supports are too many" in summary["diagnostics"]["not_certified_because"]


@pytest.mark.parametrize(
    ("loss", "expected"), [("logistic", 40 * (entr(0.25) + entr(0.75))), ("hinge", 20), ("squared", 7.5)]
)
def test_the_baseline_is_the_best_constant_on_the_labelled_rows(loss, expected):
    y = np.r_[np.resize([0, 0, 0, 1.0], 40), np.nan] + 1e9 * (loss == "squared")
    summary = slabagg.run(np.random.default_rng(0).normal(size=(41, 3)), y, loss=loss).summary
    assert summary["baseline_loss"] == pytest.approx(expected)
    assert "A constant prediction would have met the bound too" in Verdict.of(summary).caveat


def test_a_strong_signal_needs_no_caveat():
    verdict = Verdict.of(slabagg.run(*logistic_sample(0, 3000, [3.0, 3.0])).summary)
    assert verdict == (True, False, "", "")
