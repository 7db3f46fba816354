"""Outputs that appear whole or not at all, and replace nothing but an earlier output."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

from slabagg.errors import InputError, advice
from slabagg.numerics.threads import CONCURRENT_REQUESTS, threaded_map
from slabagg.places import MODEL_MARKER, RESULT_MARKER, Place
from slabagg.storage.ownership import Recognizer, foreign_files
from slabagg.storage.parts import SUCCESS, foreign_to_parts
from slabagg.tables.cells import listed

LARGEST_COPY = 5 * 10**9  # bytes that S3 copies in one request


class FolderKind(NamedTuple):
    """An output folder replaces only one of its own kind."""

    noun: str
    markers: frozenset[str]  # it has one of these files, if there are any
    foreign: Callable[[Place], list[str]]


LEARNED = FolderKind("a result or a model", frozenset({RESULT_MARKER, MODEL_MARKER}), foreign_files)
PARTS = FolderKind("a folder of predictions", frozenset(), foreign_to_parts)


def check_free(folder: Place, overwrite: bool, kind: FolderKind = LEARNED) -> None:
    """Refuse a folder that cannot be written, that would be replaced unasked, or that is not of this kind."""
    folder = folder.resolved()
    with _staging_folder(folder):
        _check_folder(folder, overwrite, kind)


def check_free_file(file: Place, overwrite: bool, is_ours: Recognizer) -> None:
    file = file.resolved()
    with _staging_folder(file):
        _check_file(file, overwrite, is_ours)


def _overwrite() -> str:
    return advice("--overwrite", "overwrite=True")


def _check_folder(folder: Place, overwrite: bool, kind: FolderKind) -> None:
    if folder.is_local and os.path.ismount(folder.path):
        raise InputError(f"{folder.name} is a mount point, which cannot be replaced: name a folder inside it")
    if not folder.exists() or (folder.is_folder() and not folder.children()):
        return
    if not folder.is_folder() or (kind.markers and kind.markers.isdisjoint(folder.children())):
        raise InputError(
            f"{folder.name} exists and is not {kind.noun} of slabagg, so even {_overwrite()} leaves it: "
            "choose another output"
        )
    _check_contents(folder, kind)
    if not overwrite:
        raise InputError(f"{folder.name} exists: pass {_overwrite()} to replace it")


def _check_contents(folder: Place, kind: FolderKind) -> None:
    if not folder.exists():
        return
    foreign = kind.foreign(folder) if folder.is_folder() else [folder.name]
    if foreign:
        raise InputError(
            f"{folder.name} exists and holds {listed(foreign)}, which slabagg did not write as part of {kind.noun}, "
            f"so even {_overwrite()} leaves it: move that away, or choose another output"
        )


def _check_file(file: Place, overwrite: bool, is_ours: Recognizer) -> None:
    if file.is_folder():
        raise InputError(f"{file.name} is a folder")
    if not file.exists():
        return
    # An empty file, such as mktemp makes, holds nothing to lose.
    if not file.is_plain_file() or (file.head(1) and not is_ours(file)):
        raise InputError(
            f"{file.name} exists and is not an unchanged output of this command, so it is never overwritten: "
            "move it, or choose another output"
        )
    if not overwrite:
        raise InputError(f"{file.name} exists: pass {_overwrite()} to replace it")


@contextmanager
def staged_folder(target: Place, kind: FolderKind = LEARNED) -> Iterator[Place]:
    """Yield a folder to fill, which becomes `target` once the block ends well, and vanishes otherwise."""
    target = target.resolved()
    with _staging_folder(target) as staging:
        stage = replace(staging / "new", name=target.name)
        if target.is_local:
            target.fs.create_dir(stage.path)
        yield stage
        for child in {*stage.files(), *stage.children()}:
            (stage / child).sync()
        _check_folder(target, True, kind)
        (staging / "ready").write_bytes(b"")
        _publish(staging, target)


@contextmanager
def staged_file(target: Place, is_ours: Recognizer) -> Iterator[Place]:
    """Yield a file to write, which becomes `target`. `is_ours` says whether one that is there may be replaced."""
    target = target.resolved()
    with _staging_folder(target) as staging:
        stage = replace(staging / "new", name=target.name)
        yield stage
        stage.sync()
        _check_file(target, True, is_ours)
        _put(stage, target)


def staging_folder_of(target: Place) -> Place:
    return target.resolved().sibling(".", ".partial")


def is_staging_folder(place: Place) -> bool:
    """Say whether a folder is empty, or holds the empty file `started` and only what `_staging_folder` writes."""
    if place.is_link() or not place.is_folder():
        return False
    names = set(place.children())
    if not names:
        return True
    if not {"started"} <= names <= {"started", "ready", "new", "old"}:
        return False
    if any((place / name).is_link() for name in names):
        return False
    flags = [place / name for name in names & {"started", "ready"}]
    if not all(flag.is_plain_file() and not flag.head(1) for flag in flags):
        return False
    old = place / "old"
    return "old" not in names or (old.is_folder() and not _kind_of(old).foreign(old))


def _kind_of(folder: Place) -> FolderKind:
    """Return the only kind of output that a folder can be."""
    return PARTS if folder.is_folder() and any(name.startswith("part-") for name in folder.children()) else LEARNED


@contextmanager
def _staging_folder(target: Place) -> Iterator[Place]:
    """Yield the hidden folder `.NAME.partial`, where `target` is made, once a killed process's files are dealt with.

    It holds `new`, and `ready` from when that is whole until it has replaced the target. So whenever a process dies,
    the old folder is untouched or the new one is complete, and the next command on this target puts it in place.
    """
    if target.is_bucket:
        raise InputError(f"{target.name} is a whole bucket: name a folder inside it")
    if target.is_link():  # though it has been resolved
        raise InputError(f"{target.name} is a symbolic link that leads in a circle: choose another output")
    staging = staging_folder_of(target)
    with ExitStack() as stack:
        try:
            if (staging.is_link() or staging.exists()) and not is_staging_folder(staging):
                raise InputError(f"{staging.name} is in the way of {target.name}: move it, or choose another output")
            if target.is_local:
                os.makedirs(staging.path, exist_ok=True)
                _lock(staging, target, stack)
            stack.callback(_remove_unless_ready, staging)
            (staging / "started").write_bytes(b"")
            if (staging / "ready").exists():
                _check_contents(target, _kind_of(staging / "new" if (staging / "new").exists() else target))
                _publish(staging, target)
            _remove_leftovers(staging)
        except OSError as error:
            raise InputError(f"{target.name} cannot be written ({error.strerror or error}): choose another") from error
        yield staging


def _remove_leftovers(staging: Place) -> None:
    for leftover in ("new", "old"):
        (staging / leftover).remove()


def _lock(staging: Place, target: Place, stack: ExitStack) -> None:
    """Lock the folder until `stack` closes. The system drops the lock of a process that is killed."""
    if sys.platform != "win32":
        import fcntl

        descriptor = os.open(staging.path, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another slabagg is writing {target.name}: wait for it, or stop it") from None
        except OSError:
            pass  # some network file systems have no locks


def _remove_unless_ready(staging: Place) -> None:
    with suppress(OSError):
        if not (staging / "ready").exists():
            _remove_leftovers(staging)
            staging.remove()


def _publish(staging: Place, target: Place) -> None:
    """Put the whole folder `new` in place. If this is cut short, it can be done again."""
    new = staging / "new"
    if not target.is_local:
        # An object store cannot rename a folder, so the file that says it is whole goes first and comes last.
        for names in _marker_and_rest(target.children() if target.is_folder() else []):
            _for_each(lambda name: (target / name).remove(), names)
        for names in reversed(_marker_and_rest(new.files())):
            _for_each(lambda name: _put(new / name, target / name), names)
    elif new.exists():
        if target.exists():
            target.fs.move(target.path, (staging / "old").path)
        target.fs.move(new.path, target.path)
    (staging / "ready").remove()


def _marker_and_rest(names: list[str]) -> tuple[list[str], list[str]]:
    markers = {*LEARNED.markers, SUCCESS}
    return [name for name in names if name in markers], [name for name in names if name not in markers]


def _for_each(request: Callable[[str], None], names: list[str]) -> None:
    list(threaded_map(request, names, CONCURRENT_REQUESTS))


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
