"""A file's bytes without their compression or archive, and temporary copies of what cannot be read in place."""

import atexit
import hashlib
import io
import lzma
import posixpath
import re
import secrets
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import pyarrow as pa

from slabagg.errors import InputError
from slabagg.places import Place, reading
from slabagg.tables.cells import listed

COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY": "bz2",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "zstd",  # a frame, or a skippable one as pzstd begins with
    rb"\xfd7zXZ\0": "xz",
    rb"PK(\x03\x04|\x05\x06)": "zip",
}
BLOCK_BYTES = 2**22
NOT_A_TABLE = re.compile(
    r"(?i)(^|/)(\.[^/.]|__MACOSX/|(read_?me[^/.]*|licen[cs]e)(\.(txt|rst|html?))?$)|\.(md|pdf|names)$|/$"
)
# What the standard library raises for damage, a password or an unknown method.
ARCHIVE_ERRORS = (zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, RuntimeError)


class _XzStreams(io.RawIOBase):
    """All streams of an xz file. `lzma.open` stops in silence at padding, and at a later stream that is damaged."""

    def __init__(self, file: pa.NativeFile) -> None:
        self._file = file
        self._decompressor = lzma.LZMADecompressor(lzma.FORMAT_XZ)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            packed = b""
            if self._decompressor.eof:
                packed = self._after_padding()
                if not packed:
                    return 0
                self._decompressor = lzma.LZMADecompressor(lzma.FORMAT_XZ)
            elif self._decompressor.needs_input:
                packed = self._file.read(BLOCK_BYTES)
                if not packed:
                    raise EOFError("the file ends within an xz stream")
            if unpacked := self._decompressor.decompress(packed, len(buffer)):
                buffer[: len(unpacked)] = unpacked
                return len(unpacked)

    def _after_padding(self) -> bytes:
        """Return the first bytes of the next stream, or none at the end of the file."""
        packed = self._decompressor.unused_data.lstrip(b"\0")
        while not packed and (block := self._file.read(BLOCK_BYTES)):
            packed = block.lstrip(b"\0")
        return packed


def compression_of(head: bytes) -> str | None:
    return next((name for start, name in COMPRESSIONS.items() if re.match(start, head)), None)


def unpacked_blocks(place: Place, size: int = BLOCK_BYTES) -> Iterator[bytes]:
    """Yield the content of a file, or of the one table that it packs, in blocks."""
    with reading(place), ExitStack() as stack:
        stream: Any = stack.enter_context(place.fs.open_input_file(place.path))
        compression = compression_of(stream.read(min(8, stream.size())))
        stream.seek(0)
        try:
            if compression == "zip":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(_only_table(place, archive.namelist())))
            elif compression == "xz":
                stream = io.BufferedReader(_XzStreams(stream))
            elif compression:
                stream = pa.CompressedInputStream(stream, compression)
            while block := stream.read(size):
                yield block
        except ARCHIVE_ERRORS as error:
            raise InputError(f"{place.name}: damaged, or locked with a password ({error})") from error


def archive_members(place: Place) -> dict[str, int]:
    """Return the unpacked size of each member of a zip archive. `zipfile` unpacks no more than is declared."""
    with reading(place), place.fs.open_input_file(place.path) as file:
        try:
            return {member.filename: member.file_size for member in zipfile.ZipFile(file).infolist()}
        except (*ARCHIVE_ERRORS, pa.ArrowInvalid) as error:
            raise InputError(f"{place.name}: a damaged workbook or zip archive ({error})") from error


def _only_table(place: Place, names: list[str]) -> str:
    tables = [name for name in names if not NOT_A_TABLE.search(name)]
    if len(tables) != 1:
        found = f"{listed(map(posixpath.basename, tables))}: unpack it and name one" if tables else "no table"
        raise InputError(f"{place.name}: the archive holds {found}")
    return tables[0]


def temporary_copy(name: str, blocks: Iterable[bytes]) -> Place:
    """Write a file that goes by `name` in messages, and lasts until the process ends."""
    try:
        folder = tempfile.mkdtemp(prefix="slabagg-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        with open(f"{folder}/data", "wb") as file:
            file.writelines(blocks)
    except OSError as error:
        raise no_room(name, error) from error
    return replace(Place.of(file.name), name=name)


def no_room(name: str, error: OSError) -> InputError:
    return InputError(
        f"{name}: cannot be copied to {tempfile.gettempdir()} ({error.strerror}): "
        "set TMPDIR to a folder with more room, or convert it to a Parquet file"
    )


def digest_on_demand(place: Place) -> Callable[[], str]:
    """Return a function that hashes the file as it is now. Only a checkpoint calls it, so most jobs save the time."""

    def version() -> tuple[int | None, int | None]:
        info = place.fs.get_file_info(place.path)
        return info.size, info.mtime_ns

    def digest() -> str:
        if version() != as_read:
            return secrets.token_hex(32)  # what was read is gone, and no file may pass for it
        hasher = hashlib.sha256()
        for block in unpacked_blocks(place):
            hasher.update(block)
        return hasher.hexdigest()

    as_read = version()
    return digest
