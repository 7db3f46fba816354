"""The anchored groups' contract with the engine, their hand-over to the Gaussian form, and what they report."""

import json
import pickle
from functools import partial

import numpy as np
import pytest
from commands import run_command
from quadrature import crowded_sample
from scipy.special import expit, log_expit
from scipy.stats import ortho_group

import slabagg
from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.anchored import family
from slabagg.experts.anchored.family import ANCHORED
from slabagg.experts.anchored.listing import anchor_sets
from slabagg.experts.shard import LocalShards
from slabagg.losses import loss_class
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.engine.plan import Plan
from slabagg.online.engine.watch import watch_for_group
from slabagg.places import Place
from slabagg.settings import Settings
from slabagg.storage.codecs import read_state, write_state


def start(X, hand_over=False, most_cells=2**21, watched=True, **options):
    settings = Settings(**{"particles": 128, "intercept": False} | options)
    loss = loss_class(settings.loss)(len(X))
    new_watch = partial(watch_for_group, loss) if watched else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("slabagg.experts.anchored.design.MOST_CELLS", most_cells)
        groups = family.anchored_groups(ArrayRows(X, np.full(len(X), np.nan)), settings, 1.0, new_watch, hand_over)
    groups = pickle.loads(pickle.dumps(groups))
    plan = Plan(settings, "", X.shape[1], loss, None, groups, 64, [], {ANCHORED: family.merge_anchored})
    return Coordinator(plan, LocalShards(groups))


CASES = {
    "logistic": (120, {}),
    "hinge": (120, {"loss": "hinge", "intercept": True}),
    "hand-over": (3000, {"hand_over": True}),
    "hand-over from a sample": (3000, {"hand_over": True, "most_cells": 4000}),
}
SLOW = ("hinge", "hand-over from a sample")


class Case:
    def __init__(self, n_rows, options):
        self.X, self.y, _ = crowded_sample(n_rows, 3)
        self.start, self.half = partial(start, self.X, **options), n_rows // 2
        self.block, self.whole = Batch.of(np.arange(n_rows), self.X, self.y), self.start()
        first = self.whole.play(self.block.cut(0, self.half)).issued
        self.midway = self.whole.state()
        assert any("/gaussian/" in name for name in self.midway) == ("hand_over" in options)
        self.issued = np.r_[first, self.whole.play(self.block.cut(self.half, n_rows)).issued]


@pytest.fixture(
    scope="module", params=[pytest.param(name, marks=pytest.mark.slow) if name in SLOW else name for name in CASES]
)
def case(request):
    return Case(*CASES[request.param])


def test_no_prediction_depends_on_its_own_or_a_later_label(case):
    flipped = case.block._replace(y=np.r_[case.y[: case.half], -case.y[case.half :]])
    straight = case.start().play(case.block).issued
    other = case.start().play(flipped.cut(0, case.half + 40)).issued
    assert np.array_equal(straight[: case.half + 1], other[: case.half + 1])
    assert not np.array_equal(straight[: len(other)], other)
    np.testing.assert_allclose(straight, case.issued, atol=1e-9, err_msg="the cut into blocks matters")


def test_a_round_without_a_label_changes_nothing(case):
    rows = np.repeat(case.block.positions, 2)
    y = np.column_stack([np.full(len(case.y), np.nan), case.y]).ravel()
    issued = case.start().play(Batch.of(rows, case.X[rows], y)).issued
    np.testing.assert_allclose(issued.reshape(-1, 2), np.column_stack([case.issued] * 2), atol=1e-9)


def test_a_stored_state_continues_to_the_last_bit(case, tmp_path):
    place = Place.of(tmp_path / "state.parquet")
    write_state(place, case.midway)
    resumed = case.start()
    assert resumed.log_evidence == pytest.approx(0, abs=1e-9)
    resumed.restore(read_state(place))
    assert np.array_equal(resumed.play(case.block.cut(case.half, len(case.y))).issued, case.issued[case.half :])
    assert resumed.report() == case.whole.report()


def test_the_report_names_anchors_and_certain_rows_and_the_whole_spread():
    X, y, scores = crowded_sample(1500, 10)
    coordinator = start(X, particles=256)
    loss = coordinator.play(Batch.of(np.arange(len(y)), X, y)).loss.sum()
    assert loss + log_expit(y * scores).sum() < 60
    experts, facts = coordinator.report()
    leader, facts = experts[0][1], json.loads(json.dumps(facts[ANCHORED]))
    assert np.logaddexp.reduce([own.log_weight for _, own in experts]) == pytest.approx(coordinator.log_evidence)
    assert set(np.flatnonzero(scores > 100)) <= set(leader.certain_positive) <= set(np.flatnonzero(scores > 0))
    assert set(np.flatnonzero(scores < -100)) <= set(leader.certain_negative) <= set(np.flatnonzero(scores < 0))
    anchors = anchor_sets(coordinator.plan.groups[0].posterior)[0][0]
    assert len(anchors) == 10 and np.abs(scores[anchors]).max() < 100
    assert facts["log_evidence_spread"] == pytest.approx(np.ptp(coordinator.log_weights))
    assert facts["groups"] == len(set(facts["group_log_evidence"])) == 4 and "warnings" not in facts
    apart = [group.diagnostics() for group in coordinator.plan.groups]
    apart[0]["log_evidence"] -= 100
    assert "mixed poorly" in family.merge_anchored(apart)["warnings"][0]


def test_the_gaussian_form_predicts_as_well_as_the_chains():
    X, y, _ = crowded_sample(6000, 4)
    block, chains, handing = Batch.of(np.arange(len(y)), X, y), start(X), start(X, True)
    assert handing.play(block).loss.sum() == pytest.approx(chains.play(block).loss.sum(), rel=0.03)
    assert handing.report()[1][ANCHORED]["gaussian_labels"] > 3000


def test_the_chains_take_over_again_when_the_gaussian_form_is_surprised():
    """Rows near the boundary are noisy. Then long rows pin it down over nine more powers of ten."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 3))
    X[600:, 0] *= np.logspace(0, -9, 900)
    X[600:] *= np.logspace(3, 12, 900)[:, None]
    y = np.where(rng.random(len(X)) < expit(X[:, 0]), 1.0, -1.0)
    coordinator = start(X @ ortho_group.rvs(3, random_state=0), hand_over=True)
    rounds = coordinator.play(Batch.of(np.arange(len(y)), X @ ortho_group.rvs(3, random_state=0), y))
    assert coordinator.report()[1][ANCHORED]["surprises"] > 0
    assert rounds.loss.sum() + log_expit(y * X[:, 0]).sum() < 6 * 3 * np.log(np.e * len(y))


def test_draws_are_in_the_units_of_the_design():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(2000, 2))
    y = np.where(rng.random(len(Z)) < expit(Z @ [1.0, -2.0] + 0.5), 1.0, -1.0)
    X = Z * [1e-6, 1e3] + [0, 1e9]
    groups = start(X, intercept=True, particles=256, watched=False).plan.groups
    for group in groups:
        group.learn(Batch.of(np.arange(len(y)), X, y))
    weights = np.concatenate([group.posterior.weights for group in groups]) / len(groups)
    draws = np.concatenate([group.design.coefficients(group.posterior.particles.theta) for group in groups])
    standard = np.column_stack([draws[:, 0] + 1e9 * draws[:, 2], draws[:, 1:] * [1e-6, 1e3]])
    A, mean = np.column_stack([np.ones(len(Z)), Z]), weights @ standard
    p = expit(A @ mean)
    covariance = np.linalg.inv(A.T * (p * (1 - p)) @ A)
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_array_less(np.abs(covariance @ A.T @ ((y > 0) - p)), 0.5 * sd)  # a Newton step from the mean
    np.testing.assert_allclose(np.sqrt(weights @ (standard - mean) ** 2), sd, rtol=0.3)


def test_a_large_job_has_many_light_groups():
    X = np.random.default_rng(0).normal(size=(10_000, 50))
    groups = start(X, particles=None).plan.groups
    assert len(groups) == 32 and len(pickle.dumps(groups)) < 1.1 * X.nbytes
    assert [len(start(X[:99], particles=count).plan.groups) for count in (16, 200, 2048)] == [1, 3, 32]


def test_mcmc_plays_them_and_the_result_and_its_report_name_their_anchors(tmp_path):
    X, y, scores = crowded_sample(600, 2)
    result = slabagg.run(X, y, method="mcmc", intercept=False, particles=128)
    assert result.summary["total_loss"] + log_expit(y * scores).sum() < 25
    assert result.experts.column_names[-1] == "anchors"
    leader, *others = result.experts.to_pylist()
    assert leader["family"] == ANCHORED and len(leader["anchors"]) == 2
    assert all((own["anchors"] is not None) == (own["family"] == ANCHORED) for own in others)
    slabagg.save(result, tmp_path / "out")
    assert run_command("report", tmp_path / "out") == 0
    page = (tmp_path / "out" / "report.html").read_text()
    for rows in (leader["anchors"], leader["certain_positive"][:8]):
        assert ">" + ", ".join(map(str, rows)) in page
    assert "A leading anchored expert" in page
