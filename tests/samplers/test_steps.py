"""The steps that the sequential Monte Carlo samplers share, and the loop over the moves in both its forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.experts.samplers.smc.steps import resample, temper
from slabagg.losses import kernels
from slabagg.numerics.stream import new_stream


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 9), min_size=1).filter(any), st.integers(1, 40), st.floats(0, 1, exclude_max=True))
def test_resampling_gives_each_particle_its_share_and_none_to_a_weight_of_zero(masses, count, offset):
    weights = np.array(masses) / sum(masses)
    copies = np.bincount(resample(weights, count, offset), minlength=len(weights))
    assert copies.sum() == count and not copies[weights == 0].any()
    assert np.abs(copies - count * weights).max() <= 1 + 1e-9


@pytest.mark.parametrize("size", [1e-3, 10, 1e150])
@pytest.mark.parametrize("least_ess", [0.3, 0.5])
def test_tempering_takes_nearly_the_largest_power_that_keeps_the_effective_size(size, least_ess):
    losses = size * np.random.default_rng(0).exponential(size=500)

    def ess(power):
        return np.exp(2 * logsumexp(-power * losses) - logsumexp(-2 * power * losses)) / 500

    power, weights, log_gain = temper(np.full(500, 1 / 500), losses, 0.7, least_ess)
    assert ess(power) >= least_ess and (power == 0.7 or ess(1.1 * power) < least_ess)
    assert log_gain == pytest.approx(logsumexp(-power * losses) - np.log(500), abs=1e-8)
    np.testing.assert_allclose(weights, np.exp(-power * losses - log_gain) / 500, atol=1e-10)


def test_the_compiled_loop_over_the_moves_is_the_interpreted_one():
    U = 30 * np.random.default_rng(0).normal(size=(8, 2))
    y = np.array([1.0, -1] * 4)
    samplers = [ParticleSampler(kernels.KINDS["logistic"], 2, 64, new_stream(0), many) for many in (False, True)]
    interpreted, compiled = (sampler.play(U, y).log_votes for sampler in samplers)
    assert samplers[0].n_refreshes >= 3
    np.testing.assert_allclose(interpreted, compiled, atol=1e-6)
