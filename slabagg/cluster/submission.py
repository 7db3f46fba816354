"""Jobs on a cluster, through Ray's Jobs API."""

import shutil
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from slabagg.cluster.pool import POLL_SECONDS
from slabagg.cluster.ray_backend import CONNECT_SECONDS, gist, job_client
from slabagg.errors import ClusterError, InputError
from slabagg.release import PACKAGE

OUTAGE_SECONDS = 120
LINES_FROM_RAY = ("Runtime env is setting up", "Running entrypoint for job")


class Jobs:
    def __init__(self, address: str) -> None:
        self._url = address if "://" in address else f"http://{address}"
        with self._as_cluster_errors():
            url = urlsplit(self._url)
            if url.scheme not in ("http", "https") or not url.hostname:
                raise InputError(f"{address} is not the URL of a Ray dashboard, such as http://127.0.0.1:8265")
            port = url.port or (443 if url.scheme == "https" else 80)
            socket.create_connection((url.hostname, port), CONNECT_SECONDS).close()  # Ray's client sets no time limit
            self._client = job_client(self._url)

    def submit(self, entrypoint: str, title: str, ship_code: bool) -> str:
        """Start a job and return its id. Ray names shipped code by its content, so later jobs reuse its kernels."""
        with tempfile.TemporaryDirectory() as scratch, self._as_cluster_errors():
            environment = {}
            if ship_code:
                copy = shutil.copytree(PACKAGE, Path(scratch, "slabagg"), ignore=shutil.ignore_patterns("__pycache__"))
                environment["py_modules"] = [str(copy)]
            return self._client.submit_job(entrypoint=entrypoint, runtime_env=environment, metadata={"title": title})

    def run_short(self, entrypoint: str) -> list[str]:
        """Run a short job and return its log. It leaves no entry in the cluster's list."""
        log: list[str] = []
        job = self.submit(entrypoint, "slabagg check", ship_code=True)
        self.follow(job, log.append)
        with self._as_cluster_errors():
            self._client.delete_job(job)
        return log

    def follow(self, job: str, show: Callable[[str], None], is_resumable: bool = False) -> int:
        """Show each line of the log until the job ends, and return its exit status."""
        shown = 0
        while True:
            info, log = self._status_and_log(job)
            ended = info.status.is_terminal()
            lines = log.split("\n")[: None if ended else -1]  # the last may be half written
            for line in lines[shown:]:
                if line and not any(words in line for words in LINES_FROM_RAY):
                    show(line)
            shown = max(shown, len(lines))
            if ended:
                break
            time.sleep(POLL_SECONDS)
        if info.status == "SUCCEEDED":
            return 0
        if info.driver_exit_code and 0 < info.driver_exit_code <= 128:
            return int(info.driver_exit_code)  # its log has said why
        reason = (info.message or "no reason given").splitlines()[0]
        advice = ". Submit it again with --resume to go on from its last checkpoint" if is_resumable else ""
        raise ClusterError(f"the job {job} has {info.status.value.lower()}: {reason.rstrip('.: ')}{advice}")

    def _status_and_log(self, job: str) -> tuple[Any, str]:
        """Fetch the status and then the log, so that an ended job's log is whole. A tunnel may drop for a while."""
        deadline = time.monotonic() + OUTAGE_SECONDS
        while True:
            try:
                return self._client.get_job_info(job), self._client.get_job_logs(job)
            except (OSError, RuntimeError) as error:
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"lost contact with {self._url} ({gist(error)}): the job may go on, see `ray job status {job}`"
                    ) from error
                time.sleep(POLL_SECONDS)

    @contextmanager
    def _as_cluster_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # Ray's client raises errors of many kinds
            is_refusal = type(error).__name__ == "AuthenticationError"
            advice = "set RAY_AUTH_MODE=token and RAY_AUTH_TOKEN" if is_refusal else "give the URL of Ray's dashboard"
            raise ClusterError(f"cannot submit to {self._url} ({gist(error)}): {advice}") from error
