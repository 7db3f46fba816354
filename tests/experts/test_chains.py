"""Metropolis-Hastings against sums over every expert, under the prior that docs/proofs/sampled-slabs.md writes down."""

from collections import Counter
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadrature import HINGE_RATE, aggregate, logistic_sample, normal_grid, under_paper_prior, with_intercept
from scipy.linalg import solve_triangular
from scipy.special import expit, log_expit

import slabagg
from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.experts.slabs.sampled import bridging, factors, priors, updates
from slabagg.experts.slabs.sampled.cuts import cut_slabs
from slabagg.experts.slabs.sampled.mixing import merge_sampled
from slabagg.experts.slabs.sampled.population import Population
from slabagg.experts.slabs.sampled.priors import SlabPrior, Stratum
from slabagg.experts.slabs.sampled.strata import sampled_groups
from slabagg.settings import Settings


def groups_for(X, particles, intercept=False):
    frame = Frame.of(ArrayRows(X, np.full(len(X), np.nan)), intercept)
    return sampled_groups(X, frame, Settings(particles=particles, intercept=intercept), 1.0)


X = np.array([[-1.3], [2.9], [0.2], [-0.45], [0.8], [-2.2]])
Y = np.array([-1.0, 1, -1, 1, 1, -1])
U = groups_for(X, 16, intercept=True)[0].prior.rows
STRATA = {"whole": Stratum(), "narrow": Stratum("narrow", high=-0.15)}
CHAINS = 4000
# A frequency's standard error is at most ½ / √(effective chains), and a quarter of them are effective.
TOLERANCE = 3 * 0.5 / np.sqrt(CHAINS / 4)


def triangle(rows):
    """R, in which a column that adds no direction has its norm on the diagonal."""
    if len(np.unique(rows, axis=0)) > 1:
        return np.linalg.qr(rows, mode="r")
    return np.sqrt(len(rows)) * np.array([rows[0], [0, rows[0, 1]]])


@cache
def prior_masses(stratum):
    masses, turns = Counter(), (np.arange(1000) + 0.5) * 2 * np.pi / 1000
    for pair in product(range(len(U)), repeat=2):
        scores = (U @ np.linalg.solve(triangle(U[list(pair)]), [np.cos(turns), np.sin(turns)])).T
        for widths in (np.zeros(len(turns)), *np.sort(np.abs(scores)).T):
            masses.update(map(tuple, (np.sign(scores).astype(int) * (np.abs(scores) > widths[:, None])).tolist()))
    for expert in list(masses):
        slab = U[np.array(expert) == 0]
        if (np.log(abs(np.linalg.det(triangle(slab))) / len(slab)) if len(slab) else 0) >= STRATA[stratum].high:
            del masses[expert]
    return {expert: count / masses.total() for expert, count in masses.items()}


@cache
def exact(stratum):
    return aggregate(with_intercept(X), Y, prior_masses(stratum))


def errors(stratum):
    """Of the predictions, the log evidence and the experts' frequencies, the last also after many more moves."""
    population = Population(X, SlabPrior(U), STRATA[stratum], Settings(particles=CHAINS), 1.0, 0)
    votes, log_evidence, posterior = exact(stratum)

    def frequency_error():
        found = Counter()
        for expert, weight in zip(map(tuple, population.chains.sides.T), population.chains.weights, strict=True):
            found[expert] += weight
        return max(abs(found[expert] - posterior.get(expert, 0)) for expert in {*found, *posterior})

    played = population.play(Batch.of(np.arange(len(Y)), X, Y))
    after_play = frequency_error()
    for _ in range(12):
        population.chains._refresh(1.0)
    assert sum(share > 0.05 for share in posterior.values()) >= 3, "the exact answer should leave the chains a choice"
    return {
        "predictions": np.abs(1 / (1 + np.exp(played[:, 0] - played[:, 1])) - votes).max(),
        "evidence": abs(population.log_weight - log_evidence) / 4,  # it sums the errors of all rounds
        "frequencies": max(after_play, frequency_error()),
    }


@pytest.mark.parametrize("stratum", STRATA)
def test_chains_sample_the_gibbs_distribution(stratum):
    found = errors(stratum)
    assert max(found.values()) < TOLERANCE, found


def test_so_do_chains_that_restart_at_every_surprise(monkeypatch):
    monkeypatch.setattr(bridging, "MOST_BRIDGE_LEVELS", 0)
    monkeypatch.setattr(bridging, "MOST_RESTARTS", len(Y))
    found = errors("whole")
    assert max(found.values()) < TOLERANCE, found


@pytest.mark.slow
def test_hinge_chains_pay_for_each_certain_mistake():
    exact = np.zeros(len(Y) + 1)  # the Gibbs distribution of the number of mistakes
    for expert, mass in prior_masses("whole").items():
        sides = np.array(expert)
        inside, mistakes = sides == 0, np.sum(sides == -Y)
        if inside.any():
            rows = under_paper_prior(with_intercept(X)[inside], len(Y))
            nodes, weights = normal_grid(rows.shape[1], 240)
            mass *= weights @ np.exp(-HINGE_RATE * np.maximum(1 - Y[inside] * (nodes @ rows.T), 0).sum(axis=1))
        exact[mistakes] += mass * np.exp(-2 * HINGE_RATE * mistakes)

    population = Population(X, SlabPrior(U), Stratum(), Settings(loss="hinge", particles=CHAINS), 1.0, 0)
    population.play(Batch.of(np.arange(len(Y)), X, Y))
    for _ in range(12):
        population.chains._refresh(1.0)
    mistakes = np.sum(population.chains.sides == -Y[:, None], axis=0)
    found = np.bincount(mistakes, population.chains.weights, len(exact))
    np.testing.assert_allclose(found, exact / exact.sum(), atol=TOLERANCE)


def test_without_the_determinant_they_do_not(monkeypatch):
    monkeypatch.setattr(factors, "log_determinants", lambda own: np.zeros(len(own)))
    assert errors("whole")["frequencies"] > 1.5 * TOLERANCE


def prior_error():
    """After many moves with no labels. Just when both anchors are among the first three rows, w is nearly (±1, 0)."""
    rows = np.array([[1e-7, 1], [-2e-7, 0.5], [3e-7, -1], [1, 0.3], [-1, 0.6]])
    prior, stream = SlabPrior(rows), np.array([1], np.uint64)
    slabs, rng = prior.draw(CHAINS, stream, Stratum()), np.random.default_rng(0)
    for propose in (prior.turn, prior.resize, prior.steer) * 12:
        prior.swap_anchors(slabs, 2, stream)
        proposal, log_ratio = propose(slabs, 0.7, stream)
        slabs.replace_where(np.log(rng.random(CHAINS)) < log_ratio, proposal)
    crowded, sizes = np.mean(np.abs(slabs.normals[1]) < 1e-5), np.bincount(slabs.sizes, minlength=6) / CHAINS
    return max(abs(crowded - 9 / 25), np.abs(sizes - 1 / 6).max())


def test_the_moves_keep_the_prior_where_rows_crowd():
    assert prior_error() < TOLERANCE / 2  # these chains are unweighted


def test_without_the_normals_density_they_do_not(monkeypatch):
    monkeypatch.setattr(priors, "_log_densities", lambda own, directions: np.zeros(len(own)))
    assert prior_error() > 1.5 * TOLERANCE


def wedge_error():
    """Given orthonormal anchors, the normal is uniform. Here it is held to one radian, as labels would hold it."""
    prior, stream, rng = SlabPrior(np.eye(2)), np.array([1], np.uint64), np.random.default_rng(0)
    slabs, turns = prior.draw(CHAINS, stream, Stratum()), rng.random(CHAINS)
    slabs.anchors[:], slabs.normals[:] = [[0], [1]], [np.cos(turns), np.sin(turns)]
    for _ in range(12):
        proposal, log_ratio = prior.steer(slabs, 0.7, stream)
        inside = np.abs(np.arctan2(*proposal.normals[::-1]) - 0.5) < 0.5
        slabs.replace_where(inside & (np.log(rng.random(CHAINS)) < log_ratio), proposal)
    return abs(np.mean(np.abs(np.arctan2(*slabs.normals[::-1]) - 0.5) < 0.25) - 0.5)


def test_steering_keeps_the_prior_within_a_wedge():
    assert wedge_error() < TOLERANCE / 2


def test_without_the_hastings_ratio_it_does_not(monkeypatch):
    propose = priors.crank_nicolson
    monkeypatch.setattr(priors, "crank_nicolson", lambda *given: (propose(*given)[0], np.zeros(CHAINS)))
    assert wedge_error() > 1.5 * TOLERANCE


def margin_covariance(rows):
    """Of the margins in a slab that holds these rows, for a standard normal Lᵀθ."""
    whitened = np.linalg.solve(factors.slab_factors(rows.T.copy(), np.zeros((len(rows), 1), np.int8))[0], rows.T)
    return whitened.T @ whitened


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(-2, 2)] * 3), min_size=1, max_size=6), st.integers(-100, 100))
def test_the_prior_is_the_papers_on_the_span_of_any_slab(cells, decades):
    rows = np.array(cells, float)
    found = margin_covariance(rows * [1, 10.0**decades, 1])
    np.testing.assert_allclose(found, rows @ np.linalg.pinv(rows, 1e-9), atol=1e-9)


def test_a_thin_slab_keeps_its_prior_across_its_width():
    rows = np.random.default_rng(0).integers(-9, 10, size=(12, 3)).astype(float)
    thin = rows @ np.array([[1, 0, 1], [0, 1, 1], [0, 0, 2.0**-38]])  # exact, and 4e-12 wide
    np.testing.assert_allclose(margin_covariance(thin), rows @ np.linalg.pinv(rows), atol=1e-3)


def awkward_slabs(kind, seed):
    """Rows (300, 10), and the sides of 40 slabs. In half of them the first 12 rows are left out."""
    rng = np.random.default_rng(seed)
    rows, sides = rng.normal(size=(300, 10)), (rng.random((300, 40)) < rng.uniform(0, 0.5, 40)).astype(np.int8)
    sides[:12] = np.arange(40) % 2
    if kind == "wild":
        rows[:20] *= 10 ** rng.uniform(2, 7, (20, 1))
    if kind in ("thin", "rare"):  # the first rows alone give the reference its width
        rows[12:, 4] = rows[12:, 3] + (1e-7 * rows[12:, 4] if kind == "thin" else 0)
    if kind == "all thin":
        rows[:, 4] = rows[:, 3] + 1e-7 * rows[:, 4]
    if kind == "dependent":
        rows[:, 4] = rows[:, 3] + 1e-14 * rows[:, 4]
    return rows * 10 ** rng.uniform(-50, 50, 10), sides


def update_error(kind, seed=0):
    """Against LAPACK's QR, in whitened coordinates."""
    rows, sides = awkward_slabs(kind, seed)
    errors = []
    for factor, own in zip(factors.slab_factors(rows.T.copy(), sides), sides.T, strict=True):
        R = np.linalg.qr(rows[own == 0], mode="r")
        errors.append(np.abs(solve_triangular(R.T * np.sign(R.diagonal()), factor, lower=True) - np.eye(10)).max())
    return max(errors)


@pytest.mark.slow
@settings(max_examples=24, deadline=None, derandomize=True)
@given(st.sampled_from(["plain", "wild", "thin", "all thin"]), st.integers(0, 1000))
def test_updated_factors_are_those_of_each_slabs_own_qr(kind, seed):
    assert update_error(kind, seed) < (1e-12 if kind == "plain" else 1e-7)  # rounding times the slab's condition


@pytest.mark.parametrize(
    ("kind", "updated"),
    [
        ("plain", [1, 1]),
        ("wild", [1, 1]),
        ("all thin", [1, 1]),
        ("thin", [1, 0]),
        ("rare", [1, 0]),
        ("dependent", [0, 0]),
    ],
)
@pytest.mark.slow
def test_a_slab_gets_its_own_qr_just_where_an_update_is_unsafe(kind, updated):
    rows, sides = awkward_slabs(kind, 0)
    columns = rows.T.copy()
    done = updates.update_factors(columns, (sides == 0).T.copy(), np.arange(40), np.zeros((40, 10, 10)))
    assert done.tolist() == updated * 20
    together = factors.slab_factors(columns, sides)
    for p in np.flatnonzero(~done):
        assert np.array_equal(together[p], factors.slab_factors(columns, sides[:, [p]])[0])


def test_the_anchors_factors_follow_their_swaps():
    prior, stream = SlabPrior(np.random.default_rng(0).normal(size=(30, 3))), np.array([1], np.uint64)
    slabs = prior.draw(50, stream, Stratum())
    found, anchors = prior.swap_anchors(slabs, 4, stream), slabs.anchors.T.copy()
    assert np.array_equal(found, factors.anchor_factors(prior.columns, anchors))


def test_repeated_and_mirrored_rows_tie_wherever_they_stand():
    rng = np.random.default_rng(0)
    rows, directions = np.tile(rng.normal(size=(7, 11)), (151, 1)), rng.normal(size=(11, 19))
    rows[::2] *= -1
    half_widths, sides = cut_slabs(rows.T.copy(), directions, np.full(19, 152))
    np.testing.assert_allclose(half_widths, np.sort(np.abs(rows[:7] @ directions), axis=0)[1])
    assert np.all((sides == 0).sum(axis=0) == 302) and np.all(sides * (rows @ directions) >= 0)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(-6, 6), min_size=1, max_size=40))
def test_a_slab_holds_the_nearest_rows_and_those_that_tie_with_them(cells):
    x, sizes = np.array(cells, float), np.arange(len(cells) + 1)
    half_widths, sides = cut_slabs(x[None], np.ones((1, len(sizes))), sizes)
    assert np.array_equal(half_widths, np.r_[0, np.sort(np.abs(x))])
    assert np.array_equal(sides, np.sign(x)[:, None] * (np.abs(x)[:, None] > half_widths))


@pytest.mark.parametrize(("particles", "count", "chains"), [(16, 2, 16), (128, 2, 64), (2048, 32, 64), (6400, 32, 200)])
def test_more_particles_make_more_populations(particles, count, chains):
    assert [group.n_experts for group in groups_for(X, particles)] == [chains] * count


def test_a_run_matches_the_sum_over_the_whole_prior():
    masses = Counter({(0,) * len(Y): 1 / 4})
    masses.update({expert: 3 / 4 * mass for expert, mass in prior_masses("whole").items()})
    votes, log_evidence, _ = aggregate(with_intercept(X), Y, masses)

    result = slabagg.run(X, Y, method="mcmc", prior="paper", particles=CHAINS)

    np.testing.assert_allclose(result.rounds["p_positive"].to_numpy(), votes, atol=TOLERANCE)
    assert result.summary["log_evidence"] == pytest.approx(log_evidence, abs=4 * TOLERANCE)


def lone_population(x, chains, stratum=STRATA["whole"]):
    X = np.asarray(x, float)
    return Population(X, SlabPrior(X), stratum, Settings(particles=chains), 1.0, 0), X


def test_a_label_that_no_chain_expects_is_bridged():
    # The stratum keeps the two long rows out of every slab. Their labels leave a wedge of 1/1000 of the circle.
    turns = np.r_[0, np.pi / 500, np.arange(2000) * np.pi / 1000]
    rows = np.column_stack([np.cos(turns), np.sin(turns)]) * np.r_[1e9, 1e9, np.ones(2000)][:, None]
    population, X = lone_population(rows, 64, Stratum("ordinary", high=5.0))
    votes = population.play(Batch.of(np.arange(2), X[:2], np.array([1.0, -1.0])))
    assert votes[1, 0] < -100, "some chain expected the label after all"
    assert population.log_weight == pytest.approx(np.log(1 / 1000), abs=1.0)
    assert population.chains.n_restarts == 0


def test_a_population_that_cannot_be_bridged_retires():
    population, X = lone_population([[1e9], [1e9], [1e9], [1.0]], 64, Stratum("ordinary", high=5.0))
    votes = population.play(Batch.of(np.arange(3), X[:3], np.array([1.0, -1.0, 1.0])))
    assert population.diagnostics()["fate"] == "contradicted" and not population.experts()
    assert np.all(votes[2] == -np.inf)


@pytest.mark.parametrize(
    ("labels", "deficits", "fate"),
    [
        (30, [90, 95], "outweighed"),
        (10, [90, 95], "alive"),
        (30, [5, 900], "alive"),
        (30, [900, 800, 700], "alive"),
        (30, [5, 10], "alive"),
    ],
)
def test_a_trailing_population_is_kept_while_it_learns_or_gains_ground(labels, deficits, fate):
    population, X = lone_population(np.linspace(1, 2, labels)[:, None], 32)
    population.play(Batch.of(np.arange(labels), X, np.ones(labels)))
    for deficit in deficits:
        population.review(population.log_weight + deficit)
    assert population.diagnostics()["fate"] == fate


def test_sampling_finds_a_slab_a_billionth_wide():
    rng, normal = np.random.default_rng(0), np.array([0.6, 0.8])
    X = rng.normal(size=(1000, 2))
    X[::2] -= np.outer(X[::2] @ normal * (1 - 1e-9), normal)
    margins = 4e9 * X @ normal
    y = np.where(rng.random(len(X)) < expit(margins), 1, -1)

    result = slabagg.run(X, y, method="mcmc", prior="paper", intercept=False, particles=64)

    # Predicting ½ on the near rows would lose about 200 nats.
    assert result.summary["total_loss"] + log_expit(y * margins).sum() < 6 * 2 * np.log(np.e * len(X))
    best = result.experts.to_pylist()[0]
    assert set(range(1, 1000, 2)) <= {*best["certain_negative"], *best["certain_positive"]}


def test_sampling_finds_the_slab_that_leaves_wild_rows_out():
    X, y = logistic_sample(0, 700, [4.0, -3.0, 0.0])
    # A slab may well keep a wild row that lies nearly on the boundary, and these do not.
    wild = np.flatnonzero(np.abs(X @ [0.8, -0.6, 0]) > 0.6 * np.linalg.norm(X, axis=1))[::8]
    X[wild] *= np.geomspace(1e6, 1e30, len(wild))[:, None]
    y[wild] = np.sign(X[wild] @ [4, -3, 0])

    sampled, full = (
        slabagg.run(X, y, method=m, prior="paper", intercept=False, particles=128) for m in ("mcmc", "full")
    )

    assert sampled.summary["certified"] and not full.summary["certified"]
    best = sampled.experts.to_pylist()[0]
    assert set(wild[y[wild] > 0]) <= set(best["certain_positive"]) and set(wild[y[wild] < 0]) <= set(
        best["certain_negative"]
    )
    facts = sampled.summary["diagnostics"]["families"]["sampled slabs"]
    assert "outweighed" in {population["fate"] for population in facts["populations"]}
    assert facts["dropped_prior_mass"] > 0 and 0 < facts["dropped_weight"] < 1e-9
    assert facts["distinct_experts_visited"] > 128 and facts["effective_sample_size"] >= 64
    assert 0.1 < facts["acceptance"]["steer"] < 0.9


@pytest.mark.parametrize(("second", "warns"), [(-101.0, False), (-120.0, True), (-np.inf, True)])
def test_populations_that_disagree_bring_a_warning_with_the_flag(second, warns):
    population, _ = lone_population([[1.0], [2.0]], 32)
    facts = merge_sampled([population.diagnostics() | {"log_evidence": value} for value in (-100.0, second)])
    assert ("particles=" in "".join(facts.get("warnings", []))) == warns
