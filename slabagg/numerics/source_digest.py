"""A digest of all the source that a compiled kernel can depend on."""

import hashlib
import re
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from slabagg.release import PACKAGE

# A regular expression, since parsing the modules would slow every start.
_IMPORT = re.compile(r"\n *(?:from (slabagg[\w.]*|\.[\w.]*) import (\([^)]*\)|.*)|import (slabagg[\w.]*))")
_LOADED_AT = time.time()


class _Module(NamedTuple):
    digest: bytes
    imports: frozenset[Path]


@cache
def source_digest(file: Path) -> str:
    """Hash a module and the modules of slabagg that it imports, transitively."""
    reached = {file}
    waiting = [file]
    while waiting:
        found = _read(waiting.pop()).imports - reached
        reached |= found
        waiting += found
    return hashlib.sha256(b"".join(_read(path).digest for path in sorted(reached))).hexdigest()[:16]


@cache
def _read(file: Path) -> _Module:
    source = file.read_bytes()
    if _LOADED_AT < file.stat().st_mtime <= time.time():
        raise OSError(f"{file} has changed, and this process may hold its earlier code")
    return _Module(hashlib.sha256(source).digest(), frozenset(_imports(file, source.decode())))


def _imports(file: Path, source: str) -> Iterator[Path]:
    for origin, names, plain in _IMPORT.findall(f"\n{source}"):
        dotted = origin or plain
        leading_dots = len(dotted) - len(dotted.lstrip("."))
        root = file.parents[leading_dots - 1] if leading_dots else PACKAGE.parent
        if module := _find(root, dotted):
            yield module
        if not module or module.name == "__init__.py":  # a name that comes from a package may be a module too
            yield from filter(None, (_find(root, f"{dotted}.{name}") for name in re.findall(r"\w+", names)))


@cache
def _find(root: Path, dotted: str) -> Path | None:
    path = root.joinpath(*dotted.split("."))
    return next(filter(Path.is_file, (path / "__init__.py", path.with_suffix(".py"))), None)
