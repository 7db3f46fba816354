"""The folder OUT.checkpoint, from which an interrupted command goes on. docs/reference/clusters.md has its format."""

import json
import logging
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cached_property
from typing import Any

import pyarrow as pa

from slabagg.errors import MOST_NAMED, InputError
from slabagg.numerics.arrays import State
from slabagg.places import BUFFER_BYTES, FORMAT_VERSION, HEAD_BYTES, Place, reading
from slabagg.settings import Settings
from slabagg.storage.codecs import state_from_table, state_to_table
from slabagg.storage.ownership import json_object
from slabagg.storage.staging import is_staging_folder, staged_file
from slabagg.tables.cells import listed
from slabagg.tables.dataset import Dataset

SECONDS_BETWEEN_SAVES = 3.0
SAVING_SHARE_OF_TIME = 0.025
MOST_UNSAVED_BYTES = 2**26
MANIFEST = "checkpoint.json"
MANIFEST_KEYS = {"format_version", "identity", "state", "pieces"}
ARROW_FILES = re.compile(r"(state|piece)-\d+\.arrow")

# What must not change before a resumption, under names that the user knows. A fact is plain JSON.
Identity = dict[str, Any]

log = logging.getLogger("slabagg")


def identity_of(command: str, dataset: Dataset, settings: Settings, after: int | None = None) -> Identity:
    """Return what must not change before a resumption. `after` is the checksum of an earlier run's learner."""
    digests = dataset.source.fingerprint()
    labels = dataset.encoding.labels
    return {
        "the command": command,
        "settings": asdict(settings),
        "the run given with --after": [after],
        "the list of data files": list(digests),
        "data": {"the data" if file == "data" else f"the data in {file}": digest for file, digest in digests.items()},
        "columns": {
            "the label": dataset.label,
            "the positive class": labels and str(labels.positive),
            "the weight": dataset.weight,
            "the offset": dataset.offset,
            "the trials": dataset.trials,
            "the reference levels": dataset.encoding.references,
            "the list of features": dataset.encoding.listed_names,
            "the number of features": dataset.n_features,
            "the list of kept columns": list(dataset.kept),
            "the list of words for no value": sorted(dataset.notation.missing),
            "the way numbers are spelled": dataset.notation.spelling,
            "the number of rows": dataset.n_rows,
        },
    }


def checkpoint_of(out: Place) -> Place:
    return out.sibling("", ".checkpoint")


def _our_files(folder: Place) -> list[str]:
    """List the files of a checkpoint, the manifest first.

    A damaged file is ours if the manifest names it, and a damaged manifest is if a file is ours.
    """
    names = folder.children()
    plain = [name for name in names if (folder / name).is_plain_file()]
    manifest = json_object(folder / MANIFEST) if MANIFEST in plain else {}
    is_whole = manifest.keys() >= MANIFEST_KEYS
    named = set(re.findall(r'"file": "([^"]*)"', json.dumps(manifest))) if is_whole else set()
    arrays = [name for name in filter(ARROW_FILES.fullmatch, plain) if name in named or _is_saved(folder / name)]
    staging = [name for name in names if name == f".{MANIFEST}.partial" and is_staging_folder(folder / name)]
    if MANIFEST in plain and (is_whole or arrays):
        return [MANIFEST, *arrays, *staging]
    return arrays + staging


def _is_manifest(file: Place) -> bool:
    return json_object(file).keys() >= MANIFEST_KEYS


def _is_saved(file: Place) -> bool:
    """Say whether this is an Arrow stream of arrays or of rounds. A kill may have cut it short, even to nothing."""
    head = file.head(HEAD_BYTES)
    return not head or (head.startswith(b"\xff" * 4) and (b"dtype\0" in head or b"cumulative_loss\0" in head))


def check_start(out: Place, resume: bool, overwrite: bool) -> None:
    """Refuse to start anew where that would destroy a checkpoint unasked, or files that are not ours."""
    folder = checkpoint_of(out)
    foreign = sorted(set(folder.children()) - set(_our_files(folder))) if folder.is_folder() else []
    if foreign or (not folder.is_folder() and (folder.exists() or folder.is_link())):
        subject = f"{folder.name}, with {listed(foreign)}," if foreign else folder.name
        raise InputError(f"{subject} is in the way of the checkpoint: move it, or choose another output")
    if (folder / MANIFEST).exists() and not (resume or overwrite):
        raise InputError(
            f"{folder.name} holds interrupted work: pass --resume to go on with it, or --overwrite to start over"
        )


class Checkpoint:
    """A state, which each save replaces, and pieces of output, to which each save adds one.

    Files are written first, and count only once the manifest names them. `identify` is called only if needed.
    """

    def __init__(self, out: Place, identify: Callable[[], Identity]) -> None:
        self.folder = checkpoint_of(out)
        self._identify = identify
        self._state_file: dict[str, Any] | None = None
        self._piece_files: list[dict[str, Any]] = []

    @property
    def is_saved(self) -> bool:
        return self._state_file is not None

    @property
    def n_pieces(self) -> int:
        return len(self._piece_files)

    def open(self, resume: bool) -> State | None:
        """Return the state to go on from, if that is wanted and there is one."""
        if not (resume and (self.folder / MANIFEST).exists()):
            if resume:
                log.warning("There is no checkpoint in %s, so the work starts at the beginning.", self.folder.name)
            self.remove()
            return None
        try:
            manifest = (self.folder / MANIFEST).read_json()
            with reading(self.folder / MANIFEST):
                if manifest["format_version"] == 1:
                    _allow_new_column_rules(manifest["identity"], self._identity)
                if manifest["format_version"] < 3:
                    _add_later_choices(manifest["identity"])
                changes = _differences(manifest["identity"], self._identity)
                if changes:
                    raise InputError(f"{self.folder.name} cannot be resumed, since {'; '.join(changes)}")
                for entry in manifest["pieces"]:  # damage must show now, and not once the work is done
                    self._read(entry)
                state = state_from_table(self._read(manifest["state"]))
        except InputError as error:
            raise InputError(f"{error}. To start over, pass --overwrite instead of --resume") from error
        self._state_file = manifest["state"]
        self._piece_files = manifest["pieces"]
        return state

    def save(self, state: State, piece: pa.Table) -> None:
        if self.folder.is_local:
            self.folder.fs.create_dir(self.folder.path)
        number = len(self._piece_files)
        outdated = self._state_file
        pieces = [*self._piece_files, self._write(f"piece-{number}.arrow", piece)]
        state_file = self._write(f"state-{number}.arrow", state_to_table(state))
        manifest = {"format_version": FORMAT_VERSION, "identity": self._identity, "state": state_file, "pieces": pieces}
        with staged_file(self.folder / MANIFEST, _is_manifest) as stage:
            stage.write_json(manifest)
        self._state_file = state_file
        self._piece_files = pieces
        self.folder.sync()
        if outdated:
            (self.folder / outdated["file"]).remove()

    def piece(self, number: int) -> pa.Table:
        return self._read(self._piece_files[number])

    def remove(self) -> None:
        """Remove the checkpoint. Whatever someone else has put in the folder stays, and so does a link to it."""
        self._state_file = None
        self._piece_files = []
        if self.folder.is_folder():
            for name in _our_files(self.folder):  # the manifest first, so that half a checkpoint never looks like one
                (self.folder / name).remove()
            if not self.folder.is_link() and self.folder.is_folder() and not self.folder.children():
                self.folder.remove()

    @contextmanager
    def kept_until_done(self) -> Iterator[None]:
        """Remove the checkpoint if the block ends well. Otherwise tell the user how to go on."""
        try:
            yield
        except BaseException:
            if self.is_saved:
                log.warning("The work so far is kept in %s: add --resume to go on from there.", self.folder.name)
            raise
        self.remove()

    @cached_property
    def _identity(self) -> Identity:
        return json.loads(json.dumps(self._identify()))

    def _write(self, name: str, table: pa.Table) -> dict[str, Any]:
        place = self.folder / name
        try:
            with place.fs.open_output_stream(place.path, compression=None, buffer_size=BUFFER_BYTES) as stream:
                sink = _Checksummed(stream)
                with pa.ipc.new_stream(sink, table.schema) as writer:
                    writer.write_table(table)
            place.sync()
        except OSError as error:
            with suppress(OSError):
                place.remove()  # on a full disk, half a file takes the last of the room
            raise OSError(f"{place.name}: {os.strerror(error.errno) if error.errno else error}") from error
        return {"file": name, "crc32": sink.crc32}

    def _read(self, entry: dict[str, Any]) -> pa.Table:
        place = self.folder / entry["file"]
        with reading(place), place.fs.open_input_file(place.path) as file:
            if not ARROW_FILES.fullmatch(entry["file"]):
                raise ValueError("not a file of a checkpoint")
            content = file.read_buffer()
            if zlib.crc32(content) != entry["crc32"]:
                raise ValueError("its checksum is wrong")
            return pa.ipc.open_stream(content).read_all()


class _Checksummed:
    """Computes the CRC-32 while writing, which saves a whole copy in memory."""

    closed = False

    def __init__(self, stream: pa.NativeFile) -> None:
        self._stream = stream
        self.crc32 = 0

    def write(self, content: bytes) -> None:
        self.crc32 = zlib.crc32(content, self.crc32)
        self._stream.write(content)


def _allow_new_column_rules(then: Identity, now: Identity) -> None:
    """Let pass what format 1 read otherwise. A run then replays its labels, and a fit checks each pass."""
    for name in ("the list of features", "the way numbers are spelled"):
        if then.get("columns", {}).pop(name, None) != now.get("columns", {}).get(name):
            log.warning("Since the checkpoint was written, %s changed. The work goes on with today's.", name)


def _add_later_choices(then: Identity) -> None:
    """Record that a checkpoint of format 1 or 2 used none of the flags that came later."""
    then.setdefault("the run given with --after", [None])
    then.get("settings", {}).update(labels_every=1, weight_kind="counts")
    then.get("columns", {}).setdefault("the trials", None)


def _differences(then: Identity, now: Identity) -> list[str]:
    """Describe the first section that differs, from which the later ones follow. An entry that one lacks is ignored."""
    for section, recorded in then.items():
        current = now.get(section, recorded)
        if isinstance(recorded, dict) and isinstance(current, dict):
            changed = [name for name in recorded if name in current and current[name] != recorded[name]]
            if changed:
                return [_change(name, recorded[name], current[name]) for name in changed[:MOST_NAMED]]
        elif current != recorded:
            return [_change(section, recorded, current)]
    return []


def _change(name: str, then: Any, now: Any) -> str:
    is_readable = all(not isinstance(value, list | dict) and len(str(value)) < 30 for value in (then, now))
    return f"{name} was {then} and is now {now}" if is_readable else f"{name} changed"
