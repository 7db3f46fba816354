import numpy as np
import pytest
from quadrature import ewa, logistic_sample, under_paper_prior, with_intercept
from scipy.special import log_expit

from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.propagation import project as _project
from slabagg.experts.samplers.gaussian.propagation import settle
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.gaussian.scores import log_evidence
from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.losses import kernels
from slabagg.numerics.stream import new_stream

PARTICLES = 8192
# Half the particles are effective, and a vote's spread is at most ½: five standard errors.
VOTE_TOLERANCE = 5 * 0.5 / np.sqrt(PARTICLES / 2)
# Each of about 15 tempering steps adds a variance of at most 2 / N.
EVIDENCE_TOLERANCE = 4 * np.sqrt(15 * 2 / PARTICLES)


def sequence(name):
    X, y = logistic_sample(1, 40, [1.5])
    if name != "noisy":
        y = np.sign(X[:, 0])
    if name == "late flip":
        y[25 + np.abs(X[25:35, 0]).argmax()] *= -1
    return under_paper_prior(X if name == "one dimension" else with_intercept(X), 40), y


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("name", ["noisy", "separable", "late flip", "one dimension"])
def test_particles_match_quadrature(name, loss):
    rows, y = sequence(name)
    votes, gains = ewa(rows, y, loss, angles=1500)

    forecast = ParticleSampler(kernels.KINDS[loss], rows.shape[1], PARTICLES, new_stream(0)).play(rows.copy(), y)

    np.testing.assert_allclose(np.exp(forecast.log_votes[:, 1]), votes, atol=VOTE_TOLERANCE)
    assert forecast.log_gains.sum() == pytest.approx(gains.sum(), abs=EVIDENCE_TOLERANCE)
    if (name, loss) == ("late flip", "logistic"):
        assert gains.min() < np.log(1 / PARTICLES), "plain reweighting could have coped with this sequence"


@pytest.mark.parametrize(
    "sampler",
    [
        ParticleSampler(kernels.KINDS["logistic"], 0, 64, new_stream(0)),
        GaussianSampler(kernels.KINDS["logistic"], Rungs.standard(0)),
    ],
)
def test_a_slab_with_no_span_predicts_one_half(sampler):
    forecast = sampler.play(np.zeros((5, 0)), np.ones(5))
    np.testing.assert_allclose(forecast.log_votes, np.log(0.5))
    np.testing.assert_allclose(forecast.log_gains, np.log(0.5))


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_the_gaussian_form_is_close_under_a_moderate_prior(loss):
    X, y = logistic_sample(2, 120, [1.5])
    rows = with_intercept(X)
    votes, gains = ewa(rows, y, loss)

    forecast = GaussianSampler(kernels.KINDS[loss], Rungs.standard(2)).play(rows, y)

    np.testing.assert_allclose(np.exp(forecast.log_votes[:, 1]), votes, atol=0.02)
    assert forecast.log_gains.sum() == pytest.approx(gains.sum(), abs=0.1)


def test_propagation_gives_the_evidence():
    X, y = logistic_sample(3, 60, [1.5])
    signed = y[:, None] * with_intercept(X)
    posterior = np.full(2, 4.0), np.zeros(2), 2 * np.eye(2), np.zeros((60, 2))
    cavities = settle(kernels.KINDS["logistic"], signed, *posterior, 1e-8).cavities
    exact = ewa(2 * with_intercept(X), y)[1].sum()
    assert log_evidence(kernels.KINDS["logistic"], signed, *posterior, cavities) == pytest.approx(exact, abs=0.02)


def test_a_refit_that_diverges_is_undone():
    mean, root, sites = np.ones(1), np.ones((1, 1)), np.array([[0.5, 1e12], [0.0, 0.0]])
    refit = settle(kernels.KINDS["logistic"], np.ones((2, 1)), np.ones(1), mean, root, sites, 1e-8)
    assert refit.undone and mean[0] == root[0, 0] == 1 and sites[0, 1] == 1e12


def test_the_fast_path_ends_at_laplaces_posterior():
    X, y = logistic_sample(4, 30_000, [1.0, -2.0, 0.5])
    sampler = GaussianSampler(kernels.KINDS["logistic"], Rungs.standard(3))
    sampler.play(X, y)
    mean, covariance = sampler.posterior().moments()

    theta = np.zeros(3)
    for _ in range(10):
        wrong = np.exp(log_expit(-y * (X @ theta)))
        precision = (X.T * wrong * (1 - wrong)) @ X + np.eye(3)
        theta += np.linalg.solve(precision, (y * wrong) @ X - theta)

    assert (mean - theta) @ precision @ (mean - theta) < 0.05
    np.testing.assert_allclose(covariance @ precision, np.eye(3), atol=0.03)


@pytest.mark.parametrize("rank", [4, 5, 8, 13])
def test_a_score_is_the_same_to_the_last_bit_wherever_its_arrays_lie(rank):
    for seed in range(20):
        memory = np.random.default_rng(seed).normal(size=1000)
        mean, row, root, image = memory[:rank], memory[500 : 500 + rank], np.eye(rank), np.empty(rank)
        beside, apart = (_project(mean, root, row, image, memory[at : at + rank]) for at in (rank, 900))
        assert beside == apart
