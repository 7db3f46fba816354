"""Places on any file system that pyarrow opens, and folders that appear whole or not at all."""

import json
import math
import os
import posixpath
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from slabagg.errors import InputError
from slabagg.numerics.arrays import State

FORMAT_VERSION = 1
RESULT_MARKER, MODEL_MARKER = "summary.json", "model.json"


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

    def hidden_sibling(self) -> "Place":
        parent, base = posixpath.split(self.path)
        return Place(self.fs, f"{parent}/.{base}.{secrets.token_hex(4)}", self.name)

    def write_json(self, value: dict[str, Any]) -> None:
        with self.fs.open_output_stream(self.path, compression=None) as stream:
            stream.write(json.dumps(_finite(value), indent=1, ensure_ascii=False, allow_nan=False).encode() + b"\n")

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
        """One row for each array: its name, NumPy type, shape and bytes in C order."""
        columns = {
            "name": pa.array(list(state), pa.string()),
            "dtype": pa.array([array.dtype.str for array in state.values()], pa.string()),
            "shape": pa.array([array.shape for array in state.values()], pa.list_(pa.int64())),
            "data": pa.array([array.tobytes() for array in state.values()], pa.large_binary()),
        }
        self.write_table(pa.table(columns))

    def read_state(self) -> State:
        with reading(self):
            return {
                row["name"]: np.frombuffer(row["data"], row["dtype"]).reshape(row["shape"]).copy()
                for row in self.read_table().to_pylist()
            }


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
    """Refuse to replace a folder unasked, and to replace one that is not a result or a model at all."""
    if not folder.exists() or (folder.is_folder() and not folder.children()):
        return
    if not overwrite:
        raise InputError(f"{folder.name} exists: pass --overwrite to replace it")
    if not folder.is_folder() or not {RESULT_MARKER, MODEL_MARKER} & set(folder.children()):
        raise InputError(f"{folder.name} is not a result or a model of slabagg, so it is not overwritten")


@contextmanager
def staged(target: Place, folder: bool) -> Iterator[Place]:
    """A place to write that becomes `target` once the block ends well, and vanishes otherwise."""
    stage = target.hidden_sibling()
    try:
        if target.is_local:
            target.fs.create_dir(stage.path if folder else posixpath.dirname(stage.path))
        yield stage
        if folder:
            _publish_folder(stage, target)
        else:
            target.fs.move(stage.path, target.path)
    finally:
        with suppress(OSError):
            stage.remove()


def _publish_folder(stage: Place, target: Place) -> None:
    if target.is_local:
        old = target.hidden_sibling()
        if target.exists():
            target.fs.move(target.path, old.path)
        target.fs.move(stage.path, target.path)
        old.remove()
        return
    # An object store cannot rename a folder, so the JSON file, which readers open first, arrives last.
    target.remove()
    for child in sorted(stage.children(), key=lambda name: name.endswith(".json")):
        target.fs.move((stage / child).path, (target / child).path)


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN: they are written as null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
