"""`run` with no options."""

import itertools

import numpy as np
import pytest
from quadrature import logistic_sample
from scipy.special import log_expit

import slabagg
from slabagg.experts.one_slab import OneSlab
from slabagg.tables.dataset import Dataset


def test_a_default_run_is_certified_and_beats_the_papers_prior():
    X, y = logistic_sample(0, 400, np.full(12, 0.3))
    default, paper = slabagg.run(X, y).summary, slabagg.run(X, y, prior="paper").summary
    assert (default["method"], default["prior"], default["sampler"]) == ("full", "adaptive", "gaussian")
    assert default["certified"] and default["regret"] == default["total_loss"] - default["comparator_loss"]
    assert default["regret_bound"] == pytest.approx(6 * 13 * np.log(np.e * 400))
    assert default["total_loss"] < paper["total_loss"] - 10


def test_units_and_offsets_change_nothing():
    X, y = logistic_sample(1, 3000, [1.0, -2.0, 0.0])
    plain, changed = (
        slabagg.run(A, y).rounds["p_positive"].to_numpy() for A in (X, (X + [0, 0, 1e5]) * [1e-200, 1e200, 1])
    )
    np.testing.assert_allclose(changed, plain, atol=1e-6)


@pytest.mark.parametrize("order", ["by label", "by feature", "in streaks"])
def test_no_order_of_the_rows_breaks_the_certificate(order):
    X, y = logistic_sample(2, 12_000, [1.0, -2.0, 0.5])
    keys = {"by label": y, "by feature": X[:, 1], "in streaks": np.arange(12_000) // 1500 * 4 + y}
    rows = np.argsort(keys[order], kind="stable")
    assert slabagg.run(X[rows], y[rows]).summary["certified"]


@pytest.mark.parametrize("norm", [30.0, 3e3, 1e9])
def test_nearly_separable_rows_stay_certified_on_the_fast_path(norm):
    X, y = logistic_sample(3, 40_000, np.array([0.6, 0.8]) * norm)
    assert slabagg.run(X, y).summary["certified"]


@pytest.mark.parametrize("code", [999_999_999, pytest.param(3.4e38, marks=pytest.mark.slow)])
def test_a_huge_code_on_rows_of_both_classes_stays_certified(code):
    X, y = logistic_sample(7, 40_000, [2.0, 0.0])
    X[::200, 1] = code
    assert slabagg.run(X, y).summary["certified"]


def test_a_feature_that_first_appears_late_is_learned():
    X, y = logistic_sample(4, 20_000, [1.0, 0.0])
    X[:, 1] = np.arange(20_000) >= 19_000
    y[19_000:] = 1
    assert slabagg.run(X, y).rounds["loss"].to_numpy()[19_000:].sum() < 40


def test_auto_enumerates_a_tiny_design_and_leaves_wild_rows_to_the_ladder():
    X, y = logistic_sample(5, 300, [2.0, 1.0])
    assert slabagg.run(X[:12, :1], y[:12]).summary["method"] == "enumerate"
    X[::30] *= 1e12
    y[::30] = np.sign(X[::30] @ [2, 1])
    assert slabagg.run(X, y, prior="paper", particles=64).summary["method"] == "mcmc"
    summary = slabagg.run(X, y).summary
    assert not summary["diagnostics"]["families"]["anchored"]["woken_at"]
    assert summary["method"] == "full" and "longest row" in summary["diagnostics"]["choice"]
    assert summary["total_loss"] < 25 - log_expit(y * (X @ [2, 1])).sum()


def test_rows_without_a_label_get_a_prediction_and_no_loss():
    X, y = logistic_sample(6, 300, [3.0, 0.0])
    y[200:] = np.nan
    result = slabagg.run(X, y)
    assert result.rounds["loss"].null_count == 100
    assert result.rounds["cumulative_loss"][199] == result.rounds["cumulative_loss"][299]
    assert np.corrcoef(result.rounds["p_positive"].to_numpy()[200:], X[200:, 0])[0, 1] > 0.9


@pytest.mark.parametrize(
    ("method", "loss"),
    [
        *itertools.product(["auto", "enumerate", "full"], ["logistic", "hinge"]),
        ("mcmc", "logistic"),
        pytest.param("mcmc", "hinge", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    ("X", "y", "intercept"),
    [
        ([[1.0]], [1], True),
        ([[0.0]] * 3, [0, 1, 1], False),
        ([[2.0, 2.0]] * 4, [1, 1, 1, 1], True),
        (np.eye(3, 9), [0, 1, 0], True),
    ],
    ids=["one row", "zero rows", "one class on one point", "more columns than rows"],
)
def test_degenerate_designs_run(X, y, intercept, method, loss):
    summary = slabagg.run(X, y, loss=loss, method=method, intercept=intercept, particles=32).summary
    assert summary["certified"] and 0 < summary["total_loss"] < 2 * len(y)


def families_left(result):
    return set(result.experts["family"].to_pylist())


@pytest.mark.parametrize(("n_rows", "n_features"), [(1000, 80), (6000, 20)], ids=["far behind", "ample labels"])
def test_the_full_slab_retires_only_under_the_watch_and_no_prediction_moves(n_rows, n_features, monkeypatch):
    X, y = logistic_sample(0, n_rows, np.full(n_features, 0.2))
    retired = slabagg.run(X, y)
    assert "full slab" not in families_left(retired)
    assert "full slab" in families_left(slabagg.run(X, y, method="full"))
    monkeypatch.setattr(OneSlab, "review", lambda *_: None)
    kept = slabagg.run(X, y)
    assert "full slab" in families_left(kept)
    np.testing.assert_allclose(retired.rounds["p_positive"], kept.rounds["p_positive"], rtol=1e-12)


def test_the_full_slab_stays_on_separable_rows():
    X = np.random.default_rng(0).normal(size=(6000, 20))
    assert "full slab" in families_left(slabagg.run(X, X.sum(axis=1) > 0))


def test_a_long_run_on_ordinary_rows_takes_five_passes_beside_its_rounds(monkeypatch):
    passes = []
    fold_runs = Dataset.fold_runs
    monkeypatch.setattr(Dataset, "fold_runs", lambda *arguments: passes.append(1) or fold_runs(*arguments))
    X, y = logistic_sample(0, 200_000, np.full(32, 0.2))
    result = slabagg.run(X, y)
    assert result.summary["certified"] and len(passes) == 5
    trace = result._details["trace"]["comparator_loss"].to_numpy()
    assert trace[-1] == pytest.approx(result.summary["comparator_loss"], abs=0.02)
