"""What every family of experts owes the engine."""

import pickle

import numpy as np
import pytest
from quadrature import logistic_sample

from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.shard import LocalShards
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.places import Place
from slabagg.settings import Settings
from slabagg.storage.codecs import read_state, write_state

SQUARED = {"loss": "squared", "bound": 1.0}
CASES = {
    "enumerate": (12, 1, {"method": "enumerate", "prior": "paper"}),
    "enumerate hinge": (8, 1, {"method": "enumerate", "loss": "hinge", "particles": 32}),
    "enumerate gaussian": (8, 1, {"method": "enumerate", "sampler": "gaussian"}),
    "mcmc": (70, 2, {"method": "mcmc", "prior": "paper", "particles": 32}),
    "anchored": (70, 2, {"method": "mcmc", "particles": 128}),
    "mcmc hinge": (50, 2, {"method": "mcmc", "prior": "paper", "loss": "hinge", "particles": 32}),
    "full particles": (60, 3, {"method": "full", "prior": "paper", "particles": 128}),
    "ladder": (4000, 3, {}),
    "learned scales": (300, 8, {}),
    "curves": (300, 2, {"curves": True}),
    "inductive hinge": (60, 2, {"loss": "hinge", "prior": "inductive", "radius": 5.0}),
    "ridge": (3000, 3, SQUARED),
    "clipped ridge": (60, 3, SQUARED | {"prior": "paper", "algorithm": "clipped"}),
    "sparse": (30, 4, SQUARED | {"sparsity": 1, "particles": 16}),
    "screening": (30, 4, SQUARED | {"sparsity": "screening"}),
    "screening mcmc": (30, 4, SQUARED | {"sparsity": "screening", "method": "mcmc", "particles": 16}),
}


class Case:
    def __init__(self, n_rows, n_columns, options):
        self.X, self.y = logistic_sample(0, n_rows, np.full(n_columns, 2.0))
        self.settings, self.half = Settings(**options), n_rows // 2
        self.block = Batch.of(np.arange(n_rows), self.X, self.y)
        self.whole = self.start()
        self.first = self.whole.play(self.block.cut(0, self.half)).issued
        self.midway = self.whole.state()
        self.second = self.whole.play(self.block.cut(self.half, n_rows)).issued
        self.issued = np.r_[self.first, self.second]

    def start(self):
        plan = make_plan(ArrayRows(self.X, np.full(len(self.y), np.nan)), self.settings)
        return Coordinator(plan, LocalShards(pickle.loads(pickle.dumps(plan.groups))))


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.slow) if name == "mcmc hinge" else name for name in CASES],
)
def case(request):
    return Case(*CASES[request.param])


def test_no_prediction_depends_on_its_own_or_a_later_label(case):
    flipped = case.block._replace(y=np.r_[case.y[: case.half], -case.y[case.half :]])
    straight, other = (case.start().play(block).issued for block in (case.block, flipped))
    assert np.array_equal(straight[: case.half + 1], other[: case.half + 1])
    assert not np.array_equal(straight, other)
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
    resumed.restore(read_state(place))
    assert np.array_equal(resumed.play(case.block.cut(case.half, len(case.y))).issued, case.second)
    assert resumed.report()[0] == case.whole.report()[0]


def test_the_prior_is_a_distribution(case):
    assert case.start().log_evidence == pytest.approx(0, abs=1e-9)
