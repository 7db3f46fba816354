"""slabagg acts only on the link to Ray that it made, and copes with what Ray needs of the machine."""

import os
import subprocess
import sys
import warnings
from unittest.mock import Mock

import numpy as np
import pytest
from cluster_support import USES_RAY

from slabagg import OnlineRegressor

pytestmark = USES_RAY

DESIGN = np.arange(6.0)[:, None]


@pytest.mark.slow
def test_closing_a_learner_leaves_a_ray_that_the_caller_has_restarted(cluster):
    import ray

    learner = OnlineRegressor(DESIGN, bound=9, workers=1, address=cluster.address)
    try:
        learner.learn_one(DESIGN[1], 1.0)
        ray.shutdown()
        ray.init(cluster.address)
        learner.close()
        assert ray.is_initialized()
    finally:
        ray.shutdown()


@pytest.mark.slow
def test_a_learner_goes_on_in_the_callers_new_ray_and_says_that_its_address_is_ignored(cluster):
    import ray

    from slabagg.cluster.ray_backend import Connection

    here, there = (OnlineRegressor(DESIGN, bound=9, workers=workers) for workers in (0, 1))
    try:
        for x in DESIGN[1:3]:
            ray.shutdown()
            ray.init(cluster.address)
            for learner in here, there:
                learner.learn_one(x, x[0])
        assert there.predict_one(DESIGN[5]) == pytest.approx(here.predict_one(DESIGN[5]), abs=1e-9)
        there.close()
        with pytest.warns(UserWarning, match="127.0.0.1:1 is ignored"):
            Connection("127.0.0.1:1", 1).close()
        with warnings.catch_warnings(action="error"):
            Connection(cluster.address, 1).close()
        assert ray.is_initialized()
    finally:
        ray.shutdown()


def test_a_private_name_that_ray_lacks_is_reported(ray_environment, monkeypatch, caplog):
    from slabagg.cluster import ray_backend

    monkeypatch.setattr(ray_backend.ray, "init", Mock())
    ray_backend._start_local(1)
    assert not caplog.text
    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    ray_backend._start_local(1)
    assert "has no ray._private.node.Node.start_api_server" in caplog.text


@pytest.mark.slow
def test_workers_start_with_no_writable_home(ray_environment, tmp_path):
    (tmp_path / "home").touch()  # a file in the way stops root too
    environment = {name: value for name, value in os.environ.items() if name != "RAY_AUTH_TOKEN"}
    environment |= {"HOME": str(tmp_path / "home"), "RAY_TMPDIR": str(ray_environment / "bare")}
    program = (
        "from slabagg.cluster.pool import ActorPool; pool = ActorPool(1, None); print(len(pool.actors)); pool.close()"
    )
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "1\n"), done.stderr
