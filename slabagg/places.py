"""Places on any file system that pyarrow opens."""

import json
import math
import os
import posixpath
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from slabagg.errors import InputError

FORMAT_VERSION = 3
RESULT_MARKER, MODEL_MARKER = "summary.json", "model.json"
READ_BUFFER_BYTES = 2**18  # for each column: this is what bounds the memory in a huge row group
MARK = b"slabagg"  # the key, in a Parquet footer, of what slabagg wrote the file as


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
            path = os.path.expanduser(name)
            absolute = os.path.realpath if os.pardir in path.split(os.sep) else os.path.abspath  # link/.. is not .
            return cls(pafs.LocalFileSystem(), absolute(path), name)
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

    def is_link(self) -> bool:
        return self.is_local and os.path.islink(self.path)

    def is_plain_file(self) -> bool:
        return not self.is_link() and self.fs.get_file_info(self.path).is_file

    def resolved(self) -> "Place":
        """Where any symbolic links lead, under the same name."""
        return replace(self, path=os.path.realpath(self.path)) if self.is_local else self

    def head(self, count: int) -> bytes:
        """The first bytes of a file."""
        with self.fs.open_input_file(self.path) as file:
            return file.read(min(count, file.size()))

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
        self.write_bytes(json.dumps(with_nulls(value), indent=1, ensure_ascii=False, allow_nan=False).encode() + b"\n")

    def read_json(self) -> dict[str, Any]:
        """A document of ours, of a format version that this release knows."""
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
        """For reading in batches, with little memory."""
        with reading(self), self.fs.open_input_file(self.path) as file:
            yield pq.ParquetFile(file, buffer_size=READ_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True)

    def read_table(self) -> pa.Table:
        with reading(self), self.fs.open_input_file(self.path) as file:
            return pq.ParquetFile(file, page_checksum_verification=True).read().replace_schema_metadata()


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


def with_nulls(value: Any) -> Any:
    """JSON has no infinity or NaN: they are written as null."""
    if isinstance(value, dict):
        return {key: with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_nulls(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
