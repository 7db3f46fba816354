"""Places on any file system that pyarrow opens, and folders that appear whole or not at all."""

import json
import math
import os
import posixpath
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from slabagg.errors import InputError
from slabagg.io.values import state_from_table, state_to_table
from slabagg.numerics.arrays import State

FORMAT_VERSION = 1
RESULT_MARKER, MODEL_MARKER = "summary.json", "model.json"
LARGEST_COPY = 5 * 10**9  # bytes that S3 copies in one request


@dataclass(frozen=True)
class Place:
    """A file or folder, which need not exist."""

    fs: pafs.FileSystem
    path: str
    name: str  # as the user wrote it, for messages

    @classmethod
    def of(cls, where: "str | os.PathLike[str]") -> "Place":
        name = os.fspath(where)
        if "://" not in name:
            return cls(pafs.LocalFileSystem(), os.path.abspath(os.path.expanduser(name)), name)
        try:
            fs, path = pafs.FileSystem.from_uri(name)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{name}: cannot be opened: {error}") from error
        return cls(fs, path.rstrip("/"), name)

    def __truediv__(self, child: str) -> "Place":
        return Place(self.fs, f"{self.path}/{child}", f"{self.name.partition('?')[0].rstrip('/')}/{child}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, pafs.LocalFileSystem)

    def exists(self) -> bool:
        return self.fs.get_file_info(self.path).type != pafs.FileType.NotFound

    def is_folder(self) -> bool:
        return self.fs.get_file_info(self.path).type == pafs.FileType.Directory

    def children(self) -> list[str]:
        return sorted(info.base_name for info in self.fs.get_file_info(pafs.FileSelector(self.path)))

    def remove(self) -> None:
        if self.is_folder():
            self.fs.delete_dir(self.path)
        elif self.exists():
            self.fs.delete_file(self.path)

    def sibling(self, prefix: str, suffix: str) -> "Place":
        parent, base = posixpath.split(self.path)
        shown_parent, shown_base = posixpath.split(self.name.partition("?")[0].rstrip("/"))
        own = prefix + base + suffix
        name = posixpath.join(shown_parent if shown_base == base else parent, own)
        return Place(self.fs, posixpath.join(parent, own), name)

    def sync(self) -> None:
        """Have a local file, or a folder's list of files, survive a power cut."""
        if self.is_local and sys.platform != "win32":
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def write_bytes(self, content: bytes) -> None:
        with self.fs.open_output_stream(self.path, compression=None) as stream:
            stream.write(content)

    def write_json(self, value: dict[str, Any]) -> None:
        self.write_bytes(json.dumps(_finite(value), indent=1, ensure_ascii=False, allow_nan=False).encode() + b"\n")

    def read_json(self) -> dict[str, Any]:
        """A document of ours, of a format version that this release knows."""
        with reading(self), self.fs.open_input_stream(self.path, compression=None) as stream:
            document = json.loads(stream.read())
            version = int(document["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(f"{self.name}: format version {version} comes from a newer slabagg: upgrade to open it")
        return document

    def write_table(self, table: pa.Table) -> None:
        pq.write_table(table, self.path, filesystem=self.fs, write_page_checksum=True)

    def read_table(self) -> pa.Table:
        with reading(self), self.fs.open_input_file(self.path) as file:
            return pq.ParquetFile(file, page_checksum_verification=True).read()

    def write_state(self, state: State) -> None:
        self.write_table(state_to_table(state))

    def read_state(self) -> State:
        with reading(self):
            return state_from_table(self.read_table())


@contextmanager
def reading(place: Place) -> Iterator[None]:
    """Whatever goes wrong while one of our files is decoded becomes one line that names it."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{place.name}: no such file") from error
    except (OSError, ValueError, LookupError, TypeError, AttributeError, pa.ArrowException) as error:
        raise InputError(f"{place.name}: damaged or unreadable ({type(error).__name__}: {error})") from error


def check_free(folder: Place, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, that would be replaced unasked, or that is not a result or a model."""
    with _workshop(folder):
        _check_replaceable(folder, overwrite)


def check_free_file(file: Place, overwrite: bool) -> None:
    with _workshop(file):
        if file.is_folder():
            raise InputError(f"{file.name} is a folder")
        if file.exists() and not overwrite:
            raise InputError(f"{file.name} exists: pass --overwrite to replace it")


def _check_replaceable(folder: Place, overwrite: bool) -> None:
    if folder.is_local and os.path.ismount(folder.path):
        raise InputError(f"{folder.name} is a mount point, which cannot be replaced: name a folder inside it")
    if not folder.exists() or (folder.is_folder() and not folder.children()):
        return
    if not overwrite:
        raise InputError(f"{folder.name} exists: pass --overwrite to replace it")
    if not folder.is_folder() or not {RESULT_MARKER, MODEL_MARKER} & set(folder.children()):
        raise InputError(f"{folder.name} is not a result or a model of slabagg, so it is not overwritten")


@contextmanager
def staged(target: Place, folder: bool) -> Iterator[Place]:
    """A place to write that becomes `target` once the block ends well, and vanishes otherwise."""
    with _workshop(target) as workshop:
        stage = Place(target.fs, (workshop / "new").path, target.name)
        if folder and target.is_local:
            target.fs.create_dir(stage.path)
        yield stage
        if not folder:
            stage.sync()
            _put(stage, target)
            return
        for child in stage.children():
            (stage / child).sync()
        _check_replaceable(target, overwrite=True)
        (workshop / "ready").write_bytes(b"")
        _publish(workshop, target)


@contextmanager
def _workshop(target: Place) -> Iterator[Place]:
    """The hidden folder `.NAME.partial`, where `target` is made. What a killed process left there is dealt with first.

    It holds `new`, and `ready` from when that is whole until it has replaced the target. So whenever a process dies,
    the old folder is untouched or the new one is complete, and the next command on this target puts it in place.
    """
    if not posixpath.dirname(target.path):
        raise InputError(f"{target.name} is a whole bucket: name a folder inside it")
    workshop = target.sibling(".", ".partial")
    with ExitStack() as stack:
        try:
            if target.is_local:
                os.makedirs(workshop.path, exist_ok=True)
                stack.enter_context(_locked(workshop, target))
            stack.callback(_clear_away, workshop)
            (workshop / "started").write_bytes(b"")
            if (workshop / "ready").exists():
                _publish(workshop, target)
            for leftover in ("new", "old"):
                (workshop / leftover).remove()
        except OSError as error:
            raise InputError(f"{target.name} cannot be written ({error.strerror or error}): choose another") from error
        yield workshop


@contextmanager
def _locked(workshop: Place, target: Place) -> Iterator[None]:
    """The system drops the lock with the process, which tells a leftover from work in progress."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(workshop.path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another slabagg is writing {target.name}: wait for it, or stop it") from None
            except OSError:
                pass  # some network file systems have no locks
        yield


def _clear_away(workshop: Place) -> None:
    with suppress(OSError):
        if not (workshop / "ready").exists():
            workshop.remove()


def _publish(workshop: Place, target: Place) -> None:
    """Put the whole folder `new` in place. If this is cut short, it can be done again."""
    new = workshop / "new"
    if not target.is_local:
        # An object store cannot rename a folder, so the JSON file, which readers open first, goes first and comes last.
        for child in sorted(target.children() if target.is_folder() else [], key=lambda name: not _is_json(name)):
            (target / child).remove()
        for child in sorted(new.children(), key=_is_json):
            _put(new / child, target / child)
    elif new.exists():
        if target.exists():
            target.fs.move(target.path, (workshop / "old").path)
        target.fs.move(new.path, target.path)
    (workshop / "ready").remove()


def _is_json(name: str) -> bool:
    return name.endswith(".json")


def _put(source: Place, target: Place) -> None:
    """Replace one file in one step. In an object store the source stays."""
    fs = source.fs
    if source.is_local:
        fs.move(source.path, target.path)
    elif fs.get_file_info(source.path).size <= LARGEST_COPY:
        fs.copy_file(source.path, target.path)
    else:
        with fs.open_input_stream(source.path, None) as reader, fs.open_output_stream(target.path, None) as writer:
            shutil.copyfileobj(reader, writer, 2**26)


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN: they are written as null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
