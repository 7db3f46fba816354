"""All that slabagg asks of Ray. No other module imports it, and this one is loaded only when workers are wanted."""

import json
import logging
import os
import pickle
import re
import secrets
import signal
import socket
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast
from unittest.mock import patch

# Under `uv run`, Ray would ship the working folder and build the environment anew. It reads this on import.
os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")

import ray  # noqa: E402
import ray.cloudpickle  # noqa: E402
from ray.exceptions import ActorDiedError, ObjectLostError, OutOfMemoryError, RayActorError  # noqa: E402

from slabagg.errors import ON_COMMAND_LINE, ClusterError  # noqa: E402
from slabagg.release import code_digest  # noqa: E402

CONNECT_SECONDS = 10
INLINE_BYTES = 100_000  # Ray sends a longer argument through its object store

Call = Any  # Ray's reference to an answer to come
RayIdentity = tuple[str, str]  # the ids of this process's node and job
Memory = dict[str, Any]  # what an actor keeps between calls

log = logging.getLogger("slabagg")


class ActorLost(Exception):
    """An actor's process or node is gone, with all that it held."""


class Reply(NamedTuple):
    value: Any = None
    error: Exception | None = None

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


def pack(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Return the message that has an actor call `function(memory, *arguments)`.

    It is pickled here, since Ray would hand over read-only arrays, for which numba compiles every kernel a second time.
    """
    return dumps((function, arguments, ON_COMMAND_LINE.get()))


def dumps(value: Any) -> bytes:
    return ray.cloudpickle.dumps(value)


class SlabaggWorker:
    """The actor's side. Its name is what `ps` and Ray's dashboard show."""

    def __init__(self) -> None:
        os.environ["NUMBA_NUM_THREADS"] = "1"
        os.environ["OMP_NUM_THREADS"] = "1"
        import pyarrow

        from slabagg.numerics.threads import one_blas_thread

        pyarrow.set_cpu_count(1)
        self._limits = ExitStack()
        self._limits.enter_context(one_blas_thread())  # for the life of the process
        self._memory = Memory()

    def ready(self) -> bytes:
        return pickle.dumps(Reply(code_digest()))

    def call(self, message: bytes) -> bytes:
        try:
            function, arguments, on_command_line = pickle.loads(message)
            ON_COMMAND_LINE.set(on_command_line)
            return ray.cloudpickle.dumps(Reply(function(self._memory, *arguments)))
        except Exception as error:
            error.add_note(f"On the Ray node {ray.util.get_node_ip_address()}:\n{traceback.format_exc()}")
            return ray.cloudpickle.dumps(Reply(error=error))


class Actor:
    """A process that runs calls one at a time, in order. Ray never restarts it: it would come back empty."""

    def __init__(self, cpus: int) -> None:
        remote_class: Any = ray.remote(num_cpus=cpus, max_restarts=0)(SlabaggWorker)
        self._handle = remote_class.remote()
        self._session = _session()
        self.started: Call = self._handle.ready.remote()

    def send(self, message: bytes) -> Call:
        return self._handle.call.remote(message)

    def stop(self) -> None:
        if self._session == _session():  # given the handle of an earlier session, Ray 2.52 aborts the process
            ray.kill(self._handle)


def shared(message: bytes) -> Any:
    """Prepare a message for many actors. A long one is stored once, and each node fetches one copy."""
    return ray.put(message) if len(message) > INLINE_BYTES else message


def broadcast(actors: Sequence[Actor], message: bytes) -> list[Call]:
    sent = shared(message) if len(actors) > 1 else message
    return [actor.send(sent) for actor in actors]


def finished(calls: Sequence[Call], count: int = 1, seconds: float | None = None) -> list[Call]:
    """Wait until `count` of the calls have ended, or for so many seconds."""
    return ray.wait(list(calls), num_returns=count, timeout=seconds)[0]


def receive(call: Call) -> Reply:
    try:
        return pickle.loads(cast(bytes, ray.get(call)))
    except (RayActorError, ObjectLostError, OutOfMemoryError) as error:
        if isinstance(error, ActorDiedError) and error.actor_init_failed:
            cause = str(error).strip().splitlines()[-1]
            raise ClusterError(f"a worker cannot start ({cause}): install the same slabagg on every node") from error
        raise ActorLost(
            "out of memory" if isinstance(error, OutOfMemoryError) else "its process or node died"
        ) from error


def cpus_now() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


def may_grow() -> bool:
    """Say whether an autoscaler may add nodes. Ray has no call that tells, so when in doubt the answer is yes."""
    try:
        from ray.autoscaler.v2.utils import is_autoscaler_v2

        return _has_autoscaler_v2() if is_autoscaler_v2() else _has_autoscaler_v1()
    except (ImportError, AttributeError):
        _warn_of_missing("autoscaler state where it was", "a cluster that cannot grow is waited for")
        return True


def _has_autoscaler_v1() -> bool:
    """Read the monitor's report. On a cluster that was started by hand, it gives each node a type named after it."""
    from ray.experimental.internal_kv import _internal_kv_get

    status = json.loads(_internal_kv_get("__autoscaling_status") or "{}")
    node_types = status.get("autoscaler_report", {}).get("active_nodes")
    return not (node_types and all(re.fullmatch("node_[0-9a-f]{56}", name) for name in node_types))


def _has_autoscaler_v2() -> bool:
    """Read the nodes' states. One that a provider such as KubeRay launched has an instance id or a node type."""
    from ray.autoscaler.v2.sdk import get_cluster_resource_state
    from ray.experimental.internal_kv import internal_kv_get_gcs_client

    nodes = get_cluster_resource_state(internal_kv_get_gcs_client()).node_states
    return any(node.instance_id or node.ray_node_type_name for node in nodes)


def _session() -> RayIdentity | None:
    """Return what differs after each `ray.init`: a new cluster has new nodes, and the same one gives a new job."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


@dataclass
class _Link:
    session: RayIdentity | None
    ours: str | None  # the address that we joined, "local", or None if the caller made the link
    users: int = 0


class Connection:
    """One user of this process's link to Ray. The link ends with its last user, unless the caller had made it.

    The caller may shut Ray down and start it again at any time. A user of an earlier link then does nothing.
    """

    _latest: ClassVar[_Link | None] = None

    def __init__(self, address: str | None, workers: int) -> None:
        link = Connection._latest
        if not ray.is_initialized():
            wanted = address or ("auto" if "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ else "local")
            with _keeping_sigterm():
                if wanted == "local":
                    _start_local(workers)
                else:
                    _join(wanted)
            link = _Link(_session(), wanted)
        elif link is None or link.session != _session():
            link = _Link(_session(), None)
        if address and link.ours is None:
            _warn_if_elsewhere(address)
        elif address and link.ours != address:
            raise ClusterError(f"this process is already using another Ray than {address}: close its learners first")
        link.users += 1
        self._link = Connection._latest = link
        self.is_private = link.ours == "local"

    @property
    def is_current(self) -> bool:
        return self._link.session == _session()

    def close(self) -> None:
        self._link.users -= 1
        if self._link.ours and not self._link.users and self.is_current:
            ray.shutdown()


def _warn_if_elsewhere(address: str) -> None:
    actual = ray.get_runtime_context().gcs_address
    if address not in ("auto", actual):
        warnings.warn(
            f"the address {address} is ignored: this process is already connected to Ray at {actual}", stacklevel=2
        )


_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
# Ray's private names: what each is set to while a local Ray starts, and what may happen if it is gone.
_PATCHES = {
    "ray._private.ray_constants.ENABLE_RAY_CLUSTER": (False, "the local Ray may listen beyond loopback"),
    "ray._private.node.Node.start_api_server": (
        lambda *_, **__: None,
        "the local Ray may ask the cloud providers' metadata addresses where it runs",
    ),
}


def _warn_of_missing(name: str, consequence: str) -> None:
    log.warning("Ray %s has no %s, which slabagg relies on, so %s.", ray.__version__, name, consequence)


def _provide_token() -> None:
    """Put a token in the environment if Ray could not write one in ~/.ray.

    It stays set, since Ray keeps the first token that it finds for the life of the process.
    """
    folder = os.path.expanduser("~/.ray")
    if os.environ.keys() & {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"} or os.access(f"{folder}/auth_token", os.R_OK):
        return
    nearest = folder if os.path.exists(folder) else os.path.dirname(folder)
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):
        os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)


def _start_local(workers: int) -> None:
    """Start a Ray that listens on loopback and asks nothing of the network.

    Even with the dashboard and usage statistics off, Ray starts a dashboard process whose one task is to ask the cloud
    providers' metadata addresses where it runs. There is no setting for that, so the step is left out.
    """
    environment = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    _provide_token()
    with patch.dict(os.environ, environment), ExitStack() as patches:
        for name, (value, otherwise) in _PATCHES.items():
            try:
                patches.enter_context(patch(name, value))
            except (AttributeError, ImportError):
                _warn_of_missing(name, otherwise)
        try:
            ray.init("local", num_cpus=workers, include_dashboard=False, **_QUIET)
        except Exception as error:  # Ray raises bare exceptions here
            ray.shutdown()
            raise ClusterError(f"a local Ray did not start ({gist(error)}): leave out the workers") from error


def _join(address: str) -> None:
    if "://" in address:
        raise ClusterError(f"{address}: give the head node as HOST:PORT, or send the command with `slabagg submit`")
    try:
        if address != "auto":  # Ray itself would keep trying for many minutes
            host, _, port = address.rpartition(":")
            socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
        ray.init(address, **_QUIET)
    except Exception as error:
        ray.shutdown()
        raise ClusterError(
            f"cannot join Ray at {address} ({gist(error)}): on a node of the cluster, give its head as HOST:PORT"
        ) from error


def job_client(url: str) -> Any:
    """Return a client of the Jobs API. It sends the token that Ray's own commands would."""
    from ray.job_submission import JobSubmissionClient

    logging.getLogger("ray.dashboard.modules.dashboard_sdk").disabled = True
    logging.getLogger("ray").setLevel(logging.ERROR)
    with patch.dict(os.environ, RAY_API_SERVER_ADDRESS=url, RAY_ADDRESS=url):  # or these would win over the argument
        return JobSubmissionClient(url)


@contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """Restore the handler of SIGTERM, which `ray.init` replaces."""
    with ExitStack() as stack:
        handler = signal.getsignal(signal.SIGTERM)
        if handler is not None and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, handler)
        yield


def gist(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
