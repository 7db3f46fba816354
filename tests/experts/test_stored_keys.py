"""The keys of what groups store. Models and checkpoints on disk hold these strings, so none may change."""

from dataclasses import replace

import numpy as np
import pytest
from quadrature import logistic_sample

from slabagg.design.batch import Batch
from slabagg.design.frame import Coefficients
from slabagg.design.rows import ArrayRows
from slabagg.experts.shard import LocalShards
from slabagg.online.carried import Learned
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.forecaster import Forecaster
from slabagg.online.planning.plans import make_plan
from slabagg.online.posterior import ScorePosterior
from slabagg.settings import Settings


def under(prefix, names):
    return " ".join(f"{prefix}/{name}" for name in names.split())


def numbered(name, count, keys):
    return {f"{name}.{number}": keys for number in range(count)}


TUNING = "steps proposed accepted"
PARTICLES = f"theta weights stream history/rows slots refreshes stuck {under('tuning', TUNING)}"
CHAINS = f"{PARTICLES} anchors normals sizes half_widths sides factors labels visited log_evidence restarts"
CHAINS += f" {under('expert_tuning', TUNING)}"
GAUSSIAN = "rungs means roots weights blocks sites history/rows"
GAUSSIAN += " labels excess_loss budget last_refit next_refit refits undone"
ENUMERATED = "experts mistakes rows labels slabs slab_weights"
ENUMERATED += f" {under('samplers/values', PARTICLES)} {under('samplers/shapes', PARTICLES)}"
ANCHORED_TALLIES = "labels refreshes pivots moved_pivots trajectories moved_trajectories unfinished"
ANCHORED = "anchors margins theta weights stream surprise tuning/step tuning/near_share"
ANCHORED = under("posterior", f"{ANCHORED} {under('tallies', ANCHORED_TALLIES)}")
ANCHORED += f" log_weight labels/history/rows {under('hand_overs', 'first_at labels surprises')}"
WATCH = "labels loss lower checks rows_read checked_at checked_regret planned_check coefficients"
ANCHORED += f" {under('misses', 'reseedings unresolved')} {under('watch', WATCH)}"
REGRESSOR = "log_weight n_labels next_refresh"
SUPPORTS = f"{REGRESSOR} masks cells log_weights"
SQUARED = {"loss": "squared", "bound": 1.0}
CASES = [
    (
        {"method": "full", "sampler": "gaussian"},
        dict.fromkeys(["full_slab", "ladder"], f"log_weight {under('sampler', GAUSSIAN)}"),
    ),
    (
        {"method": "mcmc", "prior": "paper", "particles": 32},
        {"full_slab": f"log_weight {under('sampler', PARTICLES)}"}
        | numbered("sampled_slabs", 2, f"log_weight deficit status {under('chains', CHAINS)}"),
    ),
    (
        {"method": "mcmc", "particles": 128},
        dict.fromkeys(["full_slab", "ladder"], f"log_weight {under('sampler', GAUSSIAN)}")
        | numbered("anchored", 2, ANCHORED),
    ),
    ({"method": "enumerate", "prior": "paper", "particles": 32}, {"enumerated_slabs.0": ENUMERATED}),
    (
        {"loss": "hinge", "prior": "inductive", "radius": 5.0, "sampler": "particles"},
        {"inductive": f"log_weight {under('sampler', PARTICLES)}"},
    ),
    (SQUARED, {"ridge": f"{REGRESSOR} cells", "ridge_ladder": f"{REGRESSOR} cells products origin fixed"}),
    (
        SQUARED | {"sparsity": 1},
        numbered("heavy_tailed", 4, f"{REGRESSOR} variances log_weights rows whiteners")
        | numbered("spike_and_slab", 2, f"{REGRESSOR} supports slabs log_evidence rows theta"),
    ),
    (SQUARED | {"sparsity": "screening", "prior": "paper"}, {"supports.from[]": SUPPORTS}),
    (
        SQUARED | {"sparsity": "screening", "prior": "paper", "method": "mcmc"},
        numbered("support_chains", 4, f"{SUPPORTS} past_rows past_labels"),
    ),
]
X, Y = logistic_sample(0, 6, [2.0])
ROUNDS = Batch.of(np.arange(len(Y)), X, Y)


def new_plan(**options):
    return make_plan(ArrayRows(X, Y), Settings(**options))


def start(plan):
    return Coordinator(plan, LocalShards(plan.groups))


@pytest.mark.parametrize(("options", "groups"), CASES, ids=[str(options) for options, _ in CASES])
def test_the_stored_keys_are_pinned(options, groups):
    coordinator = start(new_plan(**options))
    coordinator.play(ROUNDS.cut(0, 1))
    expected = {"labels", "next_review"}
    for key, names in groups.items():
        expected |= {f"log_weights/{key}", *(f"groups/{key}/{name}" for name in names.split())}
    assert set(coordinator.state()) == expected


def test_a_state_depends_on_neither_the_order_of_the_groups_nor_the_names_of_their_families():
    first, plan = start(new_plan(**SQUARED)), new_plan(**SQUARED)
    first.play(ROUNDS.cut(0, 3))
    for group in plan.groups:
        group.family += " renamed"
    second = start(replace(plan, groups=plan.groups[::-1]))
    second.restore(first.state())
    assert np.array_equal(second.log_weights[::-1], first.log_weights)
    assert np.array_equal(second.play(ROUNDS.cut(3, 6)).issued, first.play(ROUNDS.cut(3, 6)).issued)


def test_groups_that_share_a_key_are_not_stored():
    plan = new_plan(**SQUARED)
    with pytest.raises(ValueError, match="distinct keys"):
        start(replace(plan, groups=plan.groups * 2)).state()


def test_the_keys_of_the_drifting_and_carried_experts_are_pinned():
    plan = new_plan(**SQUARED)
    forecaster = Forecaster(start(plan), ArrayRows(X, Y))
    posterior = ScorePosterior.of_coefficients(Coefficients(np.zeros(2), np.ones(2)), forecaster.features, 1.0)
    learned = Learned([posterior], {}, 1, 6)
    forecaster.go_on_from(learned, np.arange(1))
    mixture = "labels log_mass weight squared_errors savings"
    schedule = f"labels awake next_review spent {under('alarm', 'recent sums windows')}"
    drift = "weights tallies weighed_labels peak_evidence filters/states filters/updated"
    drift += f" {under('mixture', mixture)} {under('schedule', schedule)}"
    carried = f"{under('filters/0', 'joint_mean joint_covariance marginals')} {under('mixtures/0', mixture)}"
    found = {key for key in forecaster.state() if not key.startswith("coordinator/")}
    assert found == set(f"experts probe {under('drift', drift)} {under('carried', carried)}".split())
    posterior_keys = "centre scale means variances joint covariance noise_variance"
    assert set(learned.state()) == set(f"counts {under('posteriors/0', posterior_keys)}".split())
