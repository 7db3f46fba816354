"""What the engine relies on, for every plan of the squared loss."""

import pickle
from dataclasses import asdict

import numpy as np
import pytest
from regression_support import issued, linear_data, run, start

from slabagg.design.batch import Batch
from slabagg.experts.ridge import ladder

X, Y = linear_data(24, [0.5, 0.0, -0.3])
VARIANTS = [
    {},
    {"algorithm": "clipped", "prior": "inductive", "radius": 2},
    {"sparsity": 1, "particles": 16},
    {"sparsity": "screening", "prior": "paper"},
    {"sparsity": "screening", "prior": "paper", "method": "mcmc", "particles": 16},
]
each_variant = pytest.mark.parametrize("options", VARIANTS, ids=str)


@each_variant
def test_resolved_settings_give_the_same_plan(options):
    resolved = start(X, Y, **options).plan.settings
    assert "auto" not in (resolved.method, resolved.sampler)
    again = start(X, Y, **{name: value for name, value in asdict(resolved).items() if name != "loss"}).plan
    assert (again.settings, again.notices) == (resolved, start(X, Y, **options).plan.notices)


@each_variant
def test_a_restored_group_continues_and_questions_change_nothing(options):
    whole = Batch.of(np.arange(24), X, Y)
    for group in {group.family: group for group in start(X, bound=1, **options).plan.groups}.values():
        fresh = pickle.loads(pickle.dumps(group))
        group.play(whole.cut(0, 17))
        fresh.restore(group.state())
        question = fresh.play(Batch.of(whole.positions, X, np.full(24, np.nan)).cut(17, 24))
        fresh.diagnostics()
        votes = group.play(whole.cut(17, 24))
        np.testing.assert_array_equal(fresh.play(whole.cut(17, 24)), votes)
        np.testing.assert_array_equal(question[0], votes[0])


@pytest.mark.parametrize("options", VARIANTS[:4], ids=str)
@pytest.mark.parametrize("intercept", [False, True])
def test_degenerate_data(options, intercept):
    for features, response in [(X[:1], Y[:1]), (np.zeros((4, 2)), Y[:4]), (X[:4], np.full(4, 5.0))]:
        result = run(features, response, intercept=intercept, **options)
        assert np.isfinite(result.rounds["prediction"]).all()
        assert np.isfinite(result._details["coefficients"]["sd"]).all()
        assert result.summary["certified"]


def test_a_noiseless_response_is_learned_to_many_digits():
    exact = 0.2 * X[:, 0] + 0.1
    errors = start(X, exact).plan.groups[1].forecast(X, exact).mean - exact
    assert np.abs(errors[12:]).max() < 1e-6


def test_a_fixed_ladder_stays_close_and_keeps_its_trajectory(monkeypatch):
    features, y = linear_data(600, [0.5, -0.3])
    moving = np.sum((issued(features, y, bound=1) - y) ** 2)
    monkeypatch.setattr(ladder, "FIXING_LABELS", 25)
    assert 0 < abs(np.sum((issued(features, y, bound=1) - y) ** 2) - moving) < 0.01 * moving
    first, second = (start(features, bound=1).plan.groups[1] for _ in range(2))
    means = np.sum(first.rungs.span.columns(features) * first.trajectory(features, y)[:-1], axis=1)
    np.testing.assert_allclose(np.clip(means, -1, 1), second.forecast(features, y).mean, atol=1e-12)


def test_the_seed_decides_the_draws():
    first, again, other = (issued(X, Y, sparsity=1, prior="paper", particles=16, seed=seed) for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
