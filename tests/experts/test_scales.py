"""The rungs that learn their prior scales, and runs on designs that are too wide for the other experts."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import entr, expit, log_expit

import slabagg
from slabagg.design.batch import Batch, Design
from slabagg.design.rows import ArrayRows
from slabagg.experts.samplers.gaussian.factorized import (
    FactorizedGaussian,
    Likelihood,
    change_priors,
    filter_factorized,
)
from slabagg.experts.scales.features import Features
from slabagg.experts.scales.rung import BY_COLUMN, MarginScales
from slabagg.experts.shard import LocalShards
from slabagg.losses import kernels
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.settings import Settings


def click_log(n_rows, seed=0):
    """One-hot rows of four columns, of which the last is idle, and their true scores."""
    random, sizes = np.random.default_rng(seed), np.array([10, 300, 20_000, 20_000])
    levels = (sizes ** random.random((n_rows, 4))).astype(int) + np.r_[0, np.cumsum(sizes)[:-1]]
    X = sp.csr_array((np.ones(levels.size), levels.ravel(), 4 * np.arange(n_rows + 1)), (n_rows, sizes.sum()))
    return X, X @ (np.repeat([1, 1, 0.5, 0], sizes) * random.normal(size=sizes.sum())) - 1, random


def start(X, **options):
    plan = make_plan(ArrayRows(Design.of_sparse(X), np.full(X.shape[0], np.nan)), Settings(**options))
    return Coordinator(plan, LocalShards(plan.groups))


def test_under_a_gaussian_likelihood_the_block_is_exact_ridge_regression():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(40, 3)), random.normal(size=40)
    rows = Features.of(ArrayRows(X, y), True).split(Design.of_dense(X))
    posterior, Z = FactorizedGaussian(np.zeros(4), 2 * np.eye(4), np.ones((3, 2))), rows.joint
    centres, _ = filter_factorized(Likelihood(None, 0.5), rows, y, posterior)
    expected = [Z[t] @ np.linalg.solve(Z[:t].T @ Z[:t] + np.eye(4) / 4, Z[:t].T @ y[:t]) for t in range(40)]
    np.testing.assert_allclose(centres, expected, atol=1e-12)


def test_a_changed_prior_gives_the_posterior_that_it_would_have_had():
    def posterior(prior, precision=3.0, shift=1.5):
        return np.array([[shift, 1.0]]) / (precision + 1 / prior)

    marginals = posterior(2.0)
    change_priors(marginals, np.zeros(1, np.int64), np.array([2.0]), np.array([0.1]))
    np.testing.assert_allclose(marginals, posterior(0.1))


def test_idle_columns_get_a_far_smaller_scale_than_the_real_one():
    random = np.random.default_rng(0)
    X = random.normal(size=(1500, 40))
    y = np.where(random.logistic(size=1500) < 3 * X[:, 0], 1.0, -1.0)
    rung = MarginScales(kernels.KINDS["logistic"], Features.of(ArrayRows(X, y), True), BY_COLUMN, 1.0)
    rung.play(Batch.of(0, X, y))
    assert rung.prior_variances[0] > 8 * np.median(rung.prior_variances)
    weights = slabagg.run(X, y).experts.to_pylist()
    assert weights[0]["family"] == "learned scales" and "ladder" in {expert["family"] for expert in weights}


@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared"])
def test_a_wide_run_learns_in_little_memory_and_claims_no_certificate(loss):
    X, scores, random = click_log(20_000)
    y = scores + random.normal(size=len(scores)) if loss == "squared" else random.random(len(scores)) < expit(scores)
    margins = np.where(y > 0, scores, -scores)
    ideal = {"logistic": -log_expit(margins), "hinge": 2.0 * (margins < 0), "squared": (y - scores) ** 2}[loss].sum()
    slabagg.run(X[:2500], y[:2500], loss=loss)  # compiles
    tracemalloc.start()
    summary = slabagg.run(X, y, loss=loss).summary
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert summary["total_loss"] < ideal + 0.4 * (summary["baseline_loss"] - ideal) and peak < 1e8
    assert not summary["certified"] and "features are too many" in summary["diagnostics"]["not_certified_because"]


@pytest.mark.parametrize("shape", [(3000, 5000), (150, 600)])
def test_on_pure_noise_a_run_is_within_a_few_nats_of_the_base_rate(shape):
    random = np.random.default_rng(0)
    X, y = sp.random_array(shape, density=0.01, rng=random), random.random(shape[0]) < 0.2
    assert slabagg.run(X, y).summary["total_loss"] < len(y) * (entr(y.mean()) + entr(1 - y.mean())) + 8


@pytest.mark.parametrize("options", [{}, {"loss": "squared", "bound": 1.0}])
def test_a_wide_run_sees_no_later_label_and_resumes_to_the_last_bit(options):
    X, scores, random = click_log(3000)
    y = np.where(random.random(3000) < expit(scores), 1.0, -1.0)
    rounds = Batch(np.arange(3000), Design.of_sparse(X), y)
    whole, resumed = start(X, **options), start(X, **options)
    first = whole.play(rounds.cut(0, 1000)).issued
    resumed.restore(whole.state())
    assert len(whole.plan.groups) == 3
    assert np.array_equal(*(own.play(rounds.cut(1000, 3000)).issued for own in (whole, resumed)))
    flipped = start(X, **options).play(rounds._replace(y=np.r_[y[:500], -y[500:]]).cut(0, 1000)).issued
    assert np.array_equal(first[:501], flipped[:501]) and not np.array_equal(first, flipped)


def test_settings_that_need_a_square_matrix_are_refused_on_a_wide_design():
    with pytest.raises(slabagg.InputError, match="over the limit of 2,000"):
        start(click_log(3000)[0], prior="paper")
