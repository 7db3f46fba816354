"""A session's stored state."""

import tracemalloc
from contextlib import closing

import numpy as np
import scipy.sparse

from slabagg.cluster.placement import Placement
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.online.session import Session
from slabagg.settings import Settings
from slabagg.tables.loading import from_arrays


def test_a_wide_session_is_stored_and_restored_with_no_dense_copy():
    X = scipy.sparse.random_array((2000, 60_000), density=1e-4, rng=0, format="csr")
    dataset = from_arrays(X, np.arange(2000) % 2, regression=False)
    plan = make_plan(dataset, Settings())
    with closing(Placement().shards(plan.groups)) as shards:
        session = Session(dataset, Coordinator(plan, shards, in_order=True))
        list(session.play(1000))
        tracemalloc.start()
        is_restored, peak = session.restore(session.state()), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert is_restored and peak < 8 * X.shape[0] * X.shape[1] / 20
