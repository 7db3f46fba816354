"""One Ray cluster of two nodes and one S3 server, which the tests share, both on loopback."""

import itertools
import os
import secrets
import socket
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest

from slabagg.errors import ON_COMMAND_LINE

# A node's death is noticed in seconds, where the default takes half a minute.
HEALTH_CHECKS = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 300, "health_check_failure_threshold": 4}
# Stated outright, so that no library goes looking for them.
AWS = {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


_buckets = itertools.count()
_running = []  # the cluster, while it is up


class TwoNodes:
    """A head and a second node with one CPU each, so that two workers sit on different nodes."""

    def __init__(self, scratch):
        from ray.cluster_utils import Cluster

        self._cluster = Cluster()
        self._head = self._cluster.add_node(
            include_dashboard=True, dashboard_port=0, temp_dir=str(scratch / "ray"), _system_config=HEALTH_CHECKS
        )
        self._second = self._cluster.add_node()
        self.address, self.url = self._cluster.address, f"http://{self._cluster.webui_url}"

    def workers(self):
        """The processes of slabagg's actors."""
        found = []
        for node in filter(None, (self._head, self._second)):
            for child in psutil.Process(node.all_processes["raylet"][0].process.pid).children(recursive=True):
                try:
                    if "".join(child.cmdline()).startswith("ray::SlabaggWorker"):
                        found.append(child)
                except psutil.NoSuchProcess:
                    continue
        return found

    def kill_worker(self):
        self.workers()[-1].kill()

    def kill_node(self):
        processes = psutil.Process(self._second.all_processes["raylet"][0].process.pid).children(recursive=True)
        self._cluster.remove_node(self._second, allow_graceful=False)
        self._second = None
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def heal(self):
        self._second = self._second or self._cluster.add_node()

    def shutdown(self):
        self._cluster.shutdown()


@pytest.fixture(scope="session")
def ray_environment():
    # Under pytest's own temporary folder, the paths of Ray's sockets would be too long.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as scratch, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        Path(scratch, "ray_bootstrap_config.yaml").write_text("{}")  # or the dashboard asks which cloud it is on
        environment = AWS | {
            "HOME": scratch,
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "RAY_TMPDIR": scratch,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_worker_niceness": "0",  # or workers starve beside the other test process
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, what keeps Ray on loopback
        }
        with patch.dict(os.environ, environment), patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False):
            yield Path(scratch)


@pytest.fixture
def cluster(ray_environment):
    if not _running:
        _running.append(TwoNodes(ray_environment))
    _running[0].heal()
    return _running[0]


def pytest_runtest_teardown(nextitem):
    """Stop the cluster after the last of a stretch of Ray's tests, since it takes a tenth of a core when idle."""
    if _running and not (nextitem and nextitem.get_closest_marker("ray")):
        _running.pop().shutdown()


@pytest.fixture(scope="session")
def _s3_port():
    from moto.server import ThreadedMotoServer

    with patch.dict(os.environ, AWS):
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        yield server.get_host_and_port()[1]
        server.stop()


@pytest.fixture
def s3(_s3_port):
    """Turns a key into its URI in a new bucket."""
    from pyarrow.fs import FileSystem

    bucket, query = f"bucket-{next(_buckets)}", f"endpoint_override=127.0.0.1:{_s3_port}&scheme=http&region=us-east-1"
    FileSystem.from_uri(f"s3://{bucket}?{query}&allow_bucket_creation=true")[0].create_dir(bucket)
    return lambda key: f"s3://{bucket}/{key}?{query}"


@pytest.fixture
def on_command_line():
    """Messages are worded as in a command, for tests of what only commands reach."""
    token = ON_COMMAND_LINE.set(True)
    yield
    ON_COMMAND_LINE.reset(token)
