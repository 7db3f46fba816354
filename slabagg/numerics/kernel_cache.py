"""A cache of compiled kernels, with one file for each kernel, signature, processor and version of the source.

numba's cache looks only at a kernel's file, though the functions and constants of other modules are compiled in. It
also numbers its files through an index that it does not lock, so two processes can leave it pointing at the wrong code.
Here a file's name determines its content, and a file appears whole or not at all, so no lock is needed.
"""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from slabagg.numerics.source_digest import source_digest
from slabagg.release import PACKAGE

SUFFIX = ".kernel"
CHECKSUM_BYTES = hashlib.sha256().digest_size
# Two installations may share a folder, so the kernels of another version are kept while they are recent.
SECONDS_TO_KEEP_OTHER_VERSIONS = 7 * 24 * 3600


class KernelCache:
    """The cache of one kernel, with the methods that numba's dispatcher calls.

    numba has no public way to store compiled code. Its private ways are used only where any error is caught, so a
    change in numba, a damaged file or a full disk costs a compilation and no more.
    """

    def __init__(self, function: Callable[..., Any], null_cache: Any) -> None:
        self._null_cache = null_cache
        self._name = f"{function.__module__}.{function.__name__}"
        self._line = function.__code__.co_firstlineno
        self._digest = source_digest(Path(function.__code__.co_filename))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._null_cache, name)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Return the kernel as it was compiled for a signature, or None."""
        with suppress(Exception):
            from numba.core.compiler import CompileResult

            target_context.refresh()
            content = self._file(signature, target_context.codegen()).read_bytes()
            checksum = content[:CHECKSUM_BYTES]
            payload = content[CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the kernel as it was compiled for a signature."""
        with suppress(Exception):
            from numba.core.serialize import dumps

            if compiled.library.has_dynamic_globals:  # it holds addresses in this process
                return
            payload = dumps(compiled._reduce())
            _write_whole(self._file(signature, compiled.codegen), hashlib.sha256(payload).digest() + payload)
            self._remove_other_versions()

    def _file(self, signature: Any, codegen: Any) -> Path:
        identity = (self._line, str(signature), codegen.magic_tuple(), numba.__version__, sys.version)
        key = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
        return cache_folder() / f"{self._name}.{self._digest}.{key}{SUFFIX}"

    def _remove_other_versions(self) -> None:
        oldest = time.time() - SECONDS_TO_KEEP_OTHER_VERSIONS
        for file in cache_folder().glob(f"{self._name}.*{SUFFIX}"):
            if self._digest not in file.name and file.stat().st_mtime < oldest:
                file.unlink(missing_ok=True)


def _write_whole(file: Path, content: bytes) -> None:
    partial = file.with_name(f"{file.name}.{os.urandom(8).hex()}")
    try:
        partial.write_bytes(content)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


@cache
def cache_folder() -> Path:
    """Return the first of the candidate folders in which this process can write."""
    for folder in _candidate_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    raise OSError("there is no folder for compiled kernels")


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "slabagg")
    yield PACKAGE / "__pycache__"
    user_caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    if os.path.isabs(user_caches):  # a user with no home would get a folder named ~ in the current one
        yield Path(user_caches, "slabagg")
    yield _private_temporary_folder()


def _private_temporary_folder() -> Path:
    """Return a temporary folder that no other user can write in, since a cache holds code that will be run."""
    if sys.platform == "win32":
        return Path(tempfile.gettempdir(), "slabagg-kernels")  # each user has a temporary folder
    folder = Path(tempfile.gettempdir(), f"slabagg-kernels-{os.geteuid()}")
    with suppress(FileExistsError):
        folder.mkdir(0o700)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return folder
