"""A private PostgreSQL server, which listens only on a Unix socket in a temporary folder."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest


def postgres_binaries():
    """Return the folder that has initdb, or None. Debian keeps it off the path."""
    on_path = shutil.which("initdb")
    found = [Path(on_path).resolve()] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return found[-1].parent if found else None


@pytest.fixture(scope="session")
def postgres():
    """An open connection."""
    binaries = postgres_binaries()
    if binaries is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("PostgreSQL is not installed, so exported SQL is not run on it")
    import psycopg

    # Under pytest's own temporary folder, the socket's path would be too long.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        options = {"cwd": folder, "check": True, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:  # the server refuses to run as root
            shutil.chown(folder, "nobody")
            options["user"] = "nobody"
        data = f"--pgdata={folder}/data"
        create = "--auth=trust", "--username=tester", "--encoding=UTF8", "--no-locale", "--no-sync"
        subprocess.run([binaries / "initdb", data, *create], **options)
        server = f"-c listen_addresses='' -c unix_socket_directories={folder} -c fsync=off"
        subprocess.run([binaries / "pg_ctl", data, "--wait", f"--log={folder}/log", "-o", server, "start"], **options)
        try:
            with psycopg.connect(host=folder, port=os.environ.get("PGPORT"), user="tester", dbname="postgres") as link:
                link.autocommit = True
                yield link
        finally:
            subprocess.run([binaries / "pg_ctl", data, "--wait", "--mode=immediate", "stop"], **options)
