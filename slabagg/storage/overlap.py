"""Whether writing an output would destroy an input."""

import os
from collections.abc import Hashable, Iterable, Iterator

from slabagg.errors import InputError
from slabagg.places import Place, reading
from slabagg.tables.readers.listing import entries_of, is_data, is_hidden


def check_apart(out: Place, replaced: Iterable[Place], data: Place) -> None:
    """Refuse if writing `out` would remove a file that is read for `data`. `replaced` is all that it clears."""
    try:
        removed = {_identity(file) for place in replaced for file in _contents(place)}
    except OSError as error:
        raise InputError(f"{out.name} cannot be written ({error.strerror or error}): choose another") from error
    if not removed or not data.exists():
        return
    with reading(data):
        is_folder = data.is_folder()
        entries = entries_of(data) if is_folder else {}
        files = [data / path for path, info in entries.items() if info.is_file and not is_hidden(path)]
        for file in files if is_folder else [data]:
            if _identity(file) in removed and (not is_folder or is_data(file)):
                raise InputError(f"writing {out.name} would destroy the input {file.name}: choose another output")


def _contents(place: Place, depth: int = 3) -> Iterator[Place]:
    """Yield the files in a place. A folder with files deeper than this is not ours, and is refused for that."""
    if not place.is_folder():
        if place.exists():
            yield place
    elif depth:
        for name in place.children():
            yield from _contents(place / name, depth - 1)


def _identity(file: Place) -> Hashable:
    """Return what is the same for all names of one file, through symbolic and hard links."""
    if not file.is_local:
        return file.fs.type_name, file.path
    status = os.stat(file.path)
    return status.st_dev, status.st_ino
