"""Places on any file system that pyarrow opens."""

import json
import math
import os
import posixpath
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from slabagg.errors import InputError

FORMAT_VERSION = 3
RESULT_MARKER = "summary.json"
MODEL_MARKER = "model.json"
BUFFER_BYTES = 2**18  # of a stream. Parquet has one for each column, which bounds the memory in a huge row group.
HEAD_BYTES = 2**20  # the start of a file, from which its form is told
MARK = b"slabagg"  # the key, in a Parquet footer, of what slabagg wrote the file as


@dataclass(frozen=True)
class Place:
    """A file or folder, which need not exist."""

    fs: pafs.FileSystem
    path: str  # with "/" between its steps, also on Windows
    name: str  # as the user wrote it, for messages
    uri: str | None = field(default=None, repr=False, compare=False)  # from which `fs` was made

    @classmethod
    def of(cls, where: "str | os.PathLike[str]") -> "Place":
        name = os.fspath(where)
        if "://" not in name:
            path = _with_slashes(os.path.expanduser(name))
            absolute = os.path.realpath if os.pardir in path.split("/") else os.path.abspath  # link/.. is not .
            return cls(pafs.LocalFileSystem(), _with_slashes(absolute(path)), name)
        try:
            fs, path = pafs.FileSystem.from_uri(name)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{name}: cannot be opened: {error}") from error
        return cls(fs, path.rstrip("/"), name, uri=name)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled Azure file system forgets the kind of its credential, so a worker makes one from the URI.
        if self.uri and self.fs.type_name == "abfs":
            return _reopened, (self.path, self.name, self.uri)
        return Place, (self.fs, self.path, self.name, self.uri)

    def __truediv__(self, child: str) -> "Place":
        return replace(self, path=posixpath.join(self.path, child), name=f"{self._short_name}/{child}")

    @property
    def _short_name(self) -> str:
        """Return the name without a URI's options or a last slash."""
        return _with_slashes(self.name.partition("?")[0]).rstrip("/")

    @property
    def is_bucket(self) -> bool:
        return not self.is_local and "/" not in self.path

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, pafs.LocalFileSystem)

    def exists(self) -> bool:
        return self.fs.get_file_info(self.path).type != pafs.FileType.NotFound

    def is_folder(self) -> bool:
        return self.fs.get_file_info(self.path).type == pafs.FileType.Directory

    def is_link(self) -> bool:
        return self.is_local and os.path.islink(self.path)

    def is_plain_file(self) -> bool:
        return not self.is_link() and self.fs.get_file_info(self.path).is_file

    def resolved(self) -> "Place":
        """Return where any symbolic links lead, under the same name."""
        return replace(self, path=_with_slashes(os.path.realpath(self.path))) if self.is_local else self

    def head(self, count: int) -> bytes:
        """Read the first bytes of a file."""
        with self.fs.open_input_file(self.path) as file:
            return file.read(min(count, file.size()))

    def children(self) -> list[str]:
        return sorted(info.base_name for info in self.fs.get_file_info(pafs.FileSelector(self.path)))

    def files(self) -> list[str]:
        """List the files at any depth below a folder, by their paths within it."""
        infos = self.fs.get_file_info(pafs.FileSelector(self.path, recursive=True))
        return sorted(info.path.removeprefix(self.path).lstrip("/") for info in infos if info.is_file)

    def remove(self) -> None:
        if self.is_folder():
            self.fs.delete_dir(self.path)
        elif self.exists():
            self.fs.delete_file(self.path)

    def sibling(self, prefix: str, suffix: str) -> "Place":
        parent, base = posixpath.split(self.path)
        shown_parent, shown_base = posixpath.split(self._short_name)
        longer = prefix + base + suffix
        name = posixpath.join(shown_parent if shown_base == base else parent, longer)
        return replace(self, path=posixpath.join(parent, longer), name=name)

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
        self.write_bytes(json.dumps(with_nulls(value), indent=1, ensure_ascii=False, allow_nan=False).encode() + b"\n")

    def read_json(self) -> dict[str, Any]:
        """Read a document of ours, of a format version that this release knows."""
        with reading(self), self.fs.open_input_stream(self.path, compression=None) as stream:
            document = json.loads(stream.read())
            version = int(document["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(f"{self.name}: format version {version} comes from a newer slabagg: upgrade to open it")
        return document

    def write_table(self, table: pa.Table) -> None:
        with pq.ParquetWriter(self.path, table.schema, filesystem=self.fs, write_page_checksum=True) as writer:
            writer.write_table(table)
            writer.add_key_value_metadata({MARK: posixpath.basename(self.path)})

    @contextmanager
    def open_parquet(self) -> Iterator[pq.ParquetFile]:
        """Open a file for reading in batches, with little memory."""
        with reading(self), self.fs.open_input_file(self.path) as file:
            yield pq.ParquetFile(file, buffer_size=BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True)

    def read_table(self) -> pa.Table:
        with reading(self), self.fs.open_input_file(self.path) as file:
            return pq.ParquetFile(file, page_checksum_verification=True).read().replace_schema_metadata()


def _with_slashes(path: str) -> str:
    return path.replace(os.path.sep, "/")


def _reopened(path: str, name: str, uri: str) -> Place:
    return Place(_file_system(uri), path, name, uri)


@lru_cache(maxsize=8)
def _file_system(uri: str) -> pafs.FileSystem:
    return pafs.FileSystem.from_uri(uri)[0]


@contextmanager
def reading(place: Place) -> Iterator[None]:
    """Turn whatever goes wrong while a file is decoded into one line that names it."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{place.name}: no such file") from error
    except (OSError, ValueError, LookupError, TypeError, AttributeError, pa.ArrowException) as error:
        raise InputError(f"{place.name}: damaged or unreadable ({type(error).__name__}: {error})") from error


def with_nulls(value: Any) -> Any:
    """Replace infinities and NaN, which JSON lacks, by None."""
    if isinstance(value, dict):
        return {key: with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_nulls(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
