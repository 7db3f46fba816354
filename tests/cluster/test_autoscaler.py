"""A job under Ray's real autoscaler, whose fake provider starts nodes on this machine. As a script, it is that job."""

import json
import os
import shlex
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from cluster_support import USES_RAY, assert_same_rounds, play, sample, write_files

from slabagg.cluster.submission import Jobs

pytestmark = USES_RAY

HEAD_ID = "f" * 51 + "00000"  # the provider's name for the head node
STORE_BYTES = 2**27
# Ray's wheel lacks the file of this provider's defaults, so the autoscaler's process is pointed at ours.
WITH_DEFAULTS = """
import sys
if any(word.endswith("/monitor.py") and "autoscaler" in word for word in sys.orig_argv):
    from ray.autoscaler._private import providers
    providers._DEFAULT_CONFIGS["fake_multinode"] = lambda: {config!r}
"""
SETTINGS = {"method": "enumerate", "prior": "paper", "particles": 16}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def cluster_config(address):
    worker = {"resources": {"CPU": 1, "object_store_memory": STORE_BYTES}, "min_workers": 0, "max_workers": 3}
    head = {"resources": {"CPU": 0}, "max_workers": 0}
    node_types = {"ray.head.default": head, "worker": worker}
    commands = ["initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray"]
    return {
        "cluster_name": "test",
        "max_workers": 3,
        "upscaling_speed": 10.0,
        "idle_timeout_minutes": 5,
        "provider": {
            "type": "fake_multinode",
            "gcs_address": address,
            "head_node_id": HEAD_ID,
            "launch_multiple": True,
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {name: kind | {"node_config": {}} for name, kind in node_types.items()},
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        **{f"{name}_commands": [] for name in commands},
    }


@contextmanager
def head_node(scratch, autoscales, version=2):
    """Start a head with no CPUs, and yield its address and its dashboard's once it takes jobs."""
    port, dashboard = free_port(), free_port()
    command = ["ray", "start", "--head", "--block", "--num-cpus=0", f"--object-store-memory={STORE_BYTES}"]
    command += [f"--port={port}", f"--dashboard-port={dashboard}", f"--dashboard-agent-listen-port={free_port()}"]
    command += ["--disable-usage-stats", f"--ray-client-server-port={free_port()}", "--node-ip-address=127.0.0.1"]
    environment = {"RAY_enable_autoscaler_v2": str(version - 1), "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
    if autoscales:
        (scratch / "cluster.json").write_text(json.dumps(cluster_config(f"127.0.0.1:{port}")))
        command.append(f"--autoscaling-config={scratch / 'cluster.json'}")
        (scratch / "sitecustomize.py").write_text(WITH_DEFAULTS.format(config=str(scratch / "cluster.json")))
        environment |= {"PYTHONPATH": str(scratch), "RAY_FAKE_CLUSTER": "1", "RAY_CLOUD_INSTANCE_ID": HEAD_ID}
        environment |= {"RAY_OVERRIDE_NODE_ID_FOR_TESTING": HEAD_ID}
    log = scratch / "head.log"
    with log.open("w") as output:
        head = psutil.Popen(command, env=os.environ | environment | {"PYTHONUNBUFFERED": "1"}, stdout=output)
    try:
        deadline = time.monotonic() + 180
        while "Ray runtime started" not in log.read_text():
            assert head.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        yield f"127.0.0.1:{port}", f"http://127.0.0.1:{dashboard}"
    finally:
        kill_with_children(head)


def kill_with_children(process):
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


def kill_a_worker_node():
    import ray

    socket_name = next(node["RayletSocketName"] for node in ray.nodes() if node["Resources"].get("CPU"))
    wanted = f"--raylet_socket_name={socket_name}"
    kill_with_children(next(p for p in psutil.process_iter(["cmdline"]) if wanted in (p.info["cmdline"] or [])))


def check_a_job_that_loses_a_node(scratch, version):
    data = write_files(sample(24, 1), scratch / "data", 1)
    play(data, scratch / "here", **SETTINGS)
    with head_node(scratch, autoscales=True, version=version) as (_, url):
        jobs, log = Jobs(url), []
        job = jobs.submit(shlex.join([sys.executable, __file__, str(scratch)]), "test", ship_code=False)
        assert jobs.follow(job, log.append) == 0, log
    assert any("was lost" in line for line in log) and not any("share them" in line for line in log), log
    assert_same_rounds(scratch / "there", scratch / "here")


@pytest.mark.slow
def test_a_job_gets_its_nodes_from_the_autoscaler_and_survives_losing_one(ray_environment, tmp_path):
    check_a_job_that_loses_a_node(tmp_path, int(os.environ.get("SLABAGG_TEST_AUTOSCALER", 2)))


@pytest.mark.slow
def test_a_cluster_that_was_started_by_hand_is_not_waited_for_under_the_second_autoscaler(ray_environment, tmp_path):
    with head_node(tmp_path, autoscales=False) as (address, _):
        program = f"from slabagg.cluster.pool import ActorPool; ActorPool(1, '{address}').actors"
        done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert "1 workers need 1 CPUs, and the cluster has 0" in done.stderr


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    play(folder / "data", folder / "there", {12: kill_a_worker_node}, workers=2, **SETTINGS)
