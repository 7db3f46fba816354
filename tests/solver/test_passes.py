"""The summary, the gradient and each form of the Hessian, against dense arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, log_expit

from slabagg.design import rows as rows_module
from slabagg.design.batch import Design
from slabagg.design.rows import ArrayRows
from slabagg.fitting.solver.learner import objective_of
from slabagg.fitting.solver.likelihoods import MarginLikelihood
from slabagg.fitting.solver.objective import Precision
from slabagg.fitting.solver.summary import summarize
from slabagg.fitting.solver.units import FeatureGroups, choose_units
from slabagg.losses import kernels
from slabagg.numerics.threads import thread_count


def example(seed, n, d=7):
    random = np.random.default_rng(seed)
    X = random.normal(1, 3, (n, d)) * (random.random((n, d)) < random.choice([0.05, 0.5, 1], d))
    return X, random.choice([-1.0, 1.0], n), random.integers(1, 4, n).astype(float)


def objective_on(rows, intercept=True):
    summary = summarize(rows)
    units = choose_units(summary, FeatureGroups.of_numbers(rows.n_features), intercept)
    return objective_of(rows, summary, MarginLikelihood(kernels.KINDS["logistic"]), units)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([5, 40_000]), st.sampled_from([1e-200, 1, 1e200]), st.booleans())
def test_the_summary_has_the_weighted_moments_in_any_unit(seed, n, unit, sparse):
    X, y, weights = example(seed, n)
    moments = summarize(
        ArrayRows(Design.of_sparse(sp.csr_array(X * unit)) if sparse else X * unit, y, weights)
    ).features
    repeated = X.repeat(weights.astype(int), axis=0)
    np.testing.assert_allclose([moments.mean / unit, moments.sd / unit], [repeated.mean(0), repeated.std(0)], atol=1e-9)
    np.testing.assert_allclose(moments.nonzero, (repeated != 0).sum(axis=0))
    np.testing.assert_allclose(moments.high / unit, X.max(axis=0))


def test_the_sample_is_the_same_for_any_order_storage_and_repetition():
    X, y, weights = example(0, 9000)
    copies = weights.astype(int)
    first = summarize(ArrayRows(X, y, weights)).sample
    second = summarize(
        ArrayRows(Design.of_sparse(sp.csr_array(X.repeat(copies, 0)[::-1])), y.repeat(copies)[::-1])
    ).sample
    assert len(first.keys) == 3000
    assert np.array_equal(first.batch.X, second.batch.X) and np.array_equal(first.batch.weight, second.batch.weight)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("precision", [Precision.DOUBLE, Precision.ROOT])
@pytest.mark.parametrize(
    ("n", "d", "sparse", "shift"), [(300, 7, False, 0), (300, 7, True, 0), (300, 7, True, 1e9), (9, 40, False, 0)]
)
def test_the_posterior_is_that_of_the_dense_hessian(n, d, sparse, shift, precision, intercept):
    (X, y, weights), random = example(1, n, d), np.random.default_rng(2)
    X[:, 0] += shift
    offsets, theta, prior = random.normal(size=n), random.normal(size=1 + d) / 5, random.random(1 + d)
    objective = objective_on(
        ArrayRows(Design.of_sparse(sp.csr_array(X)) if sparse else X, y, weights, offsets), intercept
    )
    here = replace(objective, least_precision=precision).evaluate(theta, hessian=True)

    Z = np.c_[np.full(n, intercept), (X - objective.units.centre) / objective.units.scale]
    margins = y * (Z @ theta + offsets)
    hessian = Z.T * (weights * expit(margins) * expit(-margins)) @ Z
    covariance, posterior = np.linalg.inv(hessian + np.diag(1 / prior)), here.hessian.posterior(prior)
    assert here.loss == pytest.approx(-weights @ log_expit(margins))
    np.testing.assert_allclose(here.descent, (weights * y * expit(-margins)) @ Z, atol=1e-7)
    np.testing.assert_allclose(posterior.variances(), covariance.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(posterior.solve(theta), covariance @ theta, atol=1e-7)
    assert posterior.log_determinant == pytest.approx(-np.linalg.slogdet(covariance / prior)[1])


def test_a_pass_has_the_same_bits_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(rows_module, "CELLS_PER_TASK", 1)
    objective, found = objective_on(ArrayRows(*example(3, 100_000))), []
    for threads in "1", "3":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        here = objective.evaluate(np.full(8, 0.1), hessian=True)
        found.append((thread_count(), here.descent.tobytes() + here.hessian.block.tobytes()))
    assert [found[0][0], found[1][0]] == [1, 3] and found[0][1] == found[1][1]
