import copy

import numpy as np
import pytest
from quadrature import ewa, logistic_sample, under_paper_prior, with_intercept
from scipy.special import log_expit

from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.one_slab import OneSlab
from slabagg.experts.samplers.gaussian import filtering
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.propagation import project, propagate, refit
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.experts.scales import rung
from slabagg.experts.scales.rung import LearnedScales
from slabagg.losses import kernels
from slabagg.numerics.stream import new_stream
from slabagg.online.planning.plans import make_plan
from slabagg.settings import Settings

LOGISTIC = kernels.KINDS["logistic"]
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
    exact = ewa(2 * with_intercept(X), y)[1].sum()
    assert propagate(LOGISTIC, signed, np.full(2, 4.0), 1e-8).log_evidence == pytest.approx(exact, abs=0.02)


def test_a_refit_that_diverges_is_undone():
    mean, root, sites = np.ones(1), np.ones((1, 1)), np.array([[0.5, 1e12], [0.0, 0.0]])
    done = refit(kernels.KINDS["logistic"], np.ones((2, 1)), np.ones(1), mean, root, sites, 1e-8)
    assert done.undone and mean[0] == root[0, 0] == 1 and sites[0, 1] == 1e12


def test_a_run_in_blocks_ends_at_laplaces_posterior():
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
        beside, apart = (project(mean, root, row, image, memory[at : at + rank]) for at in (rank, 900))
        assert beside == apart


def blocks_of(X, y, loss="logistic", cuts=()):
    """Return the log-votes of a sampler with a standard prior, played in pieces, and the sampler."""
    sampler = GaussianSampler(kernels.KINDS[loss], Rungs.standard(X.shape[1]))
    pieces = zip(np.split(X, cuts), np.split(y, cuts), strict=True)
    return np.vstack([sampler.play(*piece).log_votes for piece in pieces]), sampler


def rows_in_order(order):
    X, y = logistic_sample(5, 20_000, np.linspace(-0.6, 0.6, 12))
    X[:, 0] = 1.0
    if order == "late level":
        X[:, 1] = np.arange(len(y)) > 15_000
        y[15_000:][::2] = 1.0
    if order == "turning":
        y[10_000:] *= -1
    if order == "repeated":
        X, y = X[:500].repeat(40, axis=0), y[:500].repeat(40)
    chosen = np.argsort(y, kind="stable") if order == "sorted" else np.arange(len(y))
    return X[chosen], y[chosen]


@pytest.mark.parametrize("order", ["shuffled", "sorted", "late level", "turning", "repeated"])
def test_blocks_lose_little_more_than_exact_rounds_in_any_order(order, monkeypatch):
    X, y = rows_in_order(order)
    votes, sampler = blocks_of(X, y)
    monkeypatch.setattr(filtering, "LABELS_BEFORE_BLOCKS", len(y) + 1)
    exact, unblocked = blocks_of(X, y)
    assert sampler.pending and not unblocked.pending

    # Exact rounds regret d/2 nats for each e-fold of the labels, and a block may add up to twice that.
    excess = np.where(y > 0, exact[:, 1] - votes[:, 1], exact[:, 0] - votes[:, 0]).sum()
    assert excess < (2 if order == "shuffled" else X.shape[1] * np.log(len(y) / 4096))


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_blocks_do_not_depend_on_cuts_or_questions_or_on_a_later_label(loss):
    X, y = (array[:12_000] for array in rows_in_order("shuffled"))
    whole, _ = blocks_of(X, y, loss)
    assert np.array_equal(whole, blocks_of(X, y, loss, cuts=[1, 4500, 4501, 7777, 11_000])[0])

    asked = blocks_of(X.repeat(2, axis=0), np.column_stack([np.full(len(y), np.nan), y]).ravel(), loss)[0]
    assert np.array_equal(asked[::2], whole) and np.array_equal(asked[1::2], whole)

    flipped = blocks_of(X, np.r_[y[:9000], -y[9000:]], loss)[0]
    assert np.array_equal(flipped[:9001], whole[:9001]) and not np.array_equal(flipped, whole)


@pytest.mark.parametrize("options", [{}, {"loss": "squared", "bound": 1.0}])
def test_groups_in_blocks_continue_from_a_stored_state_to_the_last_bit(options):
    X, y = logistic_sample(6, 7000, np.r_[2.0, np.zeros(39)])
    block = Batch.of(0, X, y)
    groups = make_plan(ArrayRows(X, y), Settings(**options)).groups
    for group in [group for group in groups if isinstance(group, OneSlab | LearnedScales)]:
        resumed = copy.deepcopy(group)
        group.play(block.cut(0, 6000))
        resumed.restore(group.state())
        assert getattr(resumed, "sampler", resumed).pending
        assert np.array_equal(resumed.play(block.cut(6000, 7000)), group.play(block.cut(6000, 7000)))


@pytest.mark.parametrize("options", [{}, {"loss": "squared", "bound": 1.0}])
def test_learned_scales_predict_in_blocks_as_they_do_row_by_row(options, monkeypatch):
    X, y = logistic_sample(7, 20_000, np.r_[2.0, -1.0, np.zeros(18)])
    groups = make_plan(ArrayRows(X, y), Settings(**options)).groups
    blocked = next(group for group in groups if isinstance(group, LearnedScales))
    exact = copy.deepcopy(blocked)
    blocked.play(Batch.of(0, X, y))
    monkeypatch.setattr(rung, "LABELS_BEFORE_BLOCKS", len(y) + 1)
    exact.play(Batch.of(0, X, y))
    assert blocked.pending and not exact.pending
    assert blocked.log_weight == pytest.approx(exact.log_weight, abs=1.0)
    np.testing.assert_allclose(blocked.mean, exact.mean, atol=0.01)


def test_a_weighted_row_is_its_copies_and_an_offset_is_a_known_coefficient():
    X, y = logistic_sample(8, 40, [1.0, 0.5])
    signed, counts = y[:, None] * X, np.resize([1, 3, 2], 40)
    weighted = propagate(LOGISTIC, signed, np.ones(2), 1e-12, weights=counts + 1e-9)
    repeated = propagate(LOGISTIC, signed.repeat(counts, axis=0), np.ones(2), 1e-12)
    np.testing.assert_allclose(weighted.mean, repeated.mean, atol=1e-6)
    assert weighted.log_evidence == pytest.approx(repeated.log_evidence, abs=1e-6)

    shares, grid = np.linspace(0.2, 1, 40), np.linspace(-8, 8, 4001)
    density = np.exp(log_expit(grid[:, None] * signed[:, 0] + signed[:, 1]) @ shares - grid**2 / 2)
    found = propagate(LOGISTIC, signed[:, :1], np.ones(1), 1e-12, weights=shares, offsets=signed[:, 1])
    assert found.mean[0] == pytest.approx(density @ grid / density.sum(), abs=0.02)
    assert found.log_evidence == pytest.approx(np.log(np.trapezoid(density, grid) / np.sqrt(2 * np.pi)), abs=0.05)
