"""Which files of an input folder are its table, and which are skipped."""

import os
import posixpath
import re
from collections import defaultdict
from dataclasses import replace

import pyarrow.fs as pafs

from slabagg.errors import MOST_NAMED, InputError
from slabagg.numerics.threads import CONCURRENT_REQUESTS, threaded_map
from slabagg.places import Place, reading

# The magic bytes, and the first of a page's header or of a footer.
STARTS = (b"PAR1\x15", b"PAR1\x00")
SUFFIXES = (".parquet", ".parq", ".pq")

# Tables whose log says which files count, by a path that only they have.
TABLE_FORMATS = {
    "a Delta": re.compile(r"(^|/)_delta_log(/|$)"),
    "an Iceberg": re.compile(r"(^|/)metadata/([^/]*\.metadata\.json(\.gz)?|version-hint\.text)$"),
    "a Hudi": re.compile(r"(^|/)\.hoodie(/|$|_partition_metadata)"),
}


def list_parquet(folder: Place) -> tuple[list[str], list[str]]:
    """List the Parquet files within the folder, in the order of reading, and notices that name the rest."""
    with reading(folder):
        entries = entries_of(folder)
        _refuse_table_formats(folder, [*entries, *_enclosing_logs(folder)])
        files = sorted((path for path, info in entries.items() if info.type != pafs.FileType.Directory), key=_natural)
        visible = [path for path in files if not is_hidden(path)]
        filled = [path for path in visible if entries[path].is_file and entries[path].size]
        is_parquet = list(threaded_map(is_data, (folder / path for path in filled), CONCURRENT_REQUESTS))
    paths = [path for path, taken in zip(filled, is_parquet, strict=True) if taken]
    skipped = {
        "not Parquet": sorted(set(filled) - set(paths), key=_natural),
        "empty, or not a regular file": sorted(set(visible) - set(filled), key=_natural),
        "hidden": _grouped([path for path in files if is_hidden(path)]),
    }
    notices = [f"{folder.name}: skipped as {why}: {', '.join(names)}" for why, names in skipped.items() if names]
    if not paths:
        raise InputError(f"{folder.name}: the folder has no Parquet files: name a file, or a folder of Parquet files")
    return paths, notices


def entries_of(folder: Place) -> dict[str, pafs.FileInfo]:
    """List everything below a folder, by its path within it."""
    infos = folder.fs.get_file_info(pafs.FileSelector(folder.path, recursive=True))
    if folder.is_local:  # pyarrow leaves out links that lead nowhere
        folders = [folder.path, *(info.path for info in infos if info.type == pafs.FileType.Directory)]
        paths = {f"{parent}/{name}" for parent in folders for name in os.listdir(parent)}
        infos += [pafs.FileInfo(path) for path in paths - {info.path for info in infos}]
    return {info.path.removeprefix(folder.path).lstrip("/"): info for info in infos}


def starts_as_parquet(file: Place) -> bool:
    return file.head(len(STARTS[0])) in STARTS


def is_data(file: Place) -> bool:
    """Say whether a file is Parquet. Its name is enough, so that damage is an error and loses no rows."""
    with reading(file):
        return file.path.lower().endswith(SUFFIXES) or starts_as_parquet(file)


def is_hidden(path: str) -> bool:
    return _hidden_step(path) is not None


def _hidden_step(path: str) -> int | None:
    steps = enumerate(path.split("/"))
    return next((at for at, name in steps if name.startswith(".") or (name.startswith("_") and "=" not in name)), None)


def _grouped(hidden: list[str]) -> list[str]:
    """Name hidden files, with one entry for many in a hidden folder, or for many of Hadoop's checksums."""
    groups = defaultdict(list)
    for path in hidden:
        steps = path.split("/")
        depth = (_hidden_step(path) or 0) + 1
        if depth < len(steps):
            groups["/".join([*steps[:depth], "*"])].append(path)
        elif path.endswith(".crc"):
            groups[".*.crc"].append(path)
        else:
            groups[path].append(path)
    return [
        name
        for group, paths in groups.items()
        for name in (paths if len(paths) <= MOST_NAMED else [f"{group} ({len(paths):,} files)"])
    ]


def _enclosing_logs(folder: Place) -> list[str]:
    """List the logs of a table of which this folder is a partition, or the `data`."""
    root = folder.resolved().path
    while "/" in root and ("=" in (name := posixpath.basename(root)) or name == "data"):
        root = posixpath.dirname(root)
    if root == folder.resolved().path:
        return []
    table = replace(folder, path=root, name=root)
    try:
        logs = [name for name in ("_delta_log", ".hoodie") if (table / name).exists()]
        metadata = table / "metadata"
        return logs + [f"metadata/{name}" for name in (metadata.children() if metadata.is_folder() else [])]
    except OSError:  # a user may have access to this folder alone
        return []


def _refuse_table_formats(folder: Place, paths: list[str]) -> None:
    for kind, pattern in TABLE_FORMATS.items():
        if found := next(filter(pattern.search, paths), None):
            raise InputError(
                f"{folder.name} holds files of {kind} table (see {found}), which include deleted and replaced rows: "
                "export its current rows to plain Parquet"
            )


def _natural(path: str) -> tuple[list[str | int], str]:
    """Return a key by which part-2 comes before part-10."""
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", path))], path
