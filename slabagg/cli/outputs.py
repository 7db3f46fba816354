"""Where a command writes, checked before any work."""

import os
import re
import socket
from pathlib import Path

from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.storage.checkpoint import check_start, checkpoint_of
from slabagg.storage.overlap import check_apart
from slabagg.storage.ownership import Recognizer, is_predictions
from slabagg.storage.predictions import check_table_suffix, names_a_folder
from slabagg.storage.scores import is_scores
from slabagg.storage.staging import PARTS, check_free, check_free_file, staging_folder_of
from slabagg.tables.options import EXAMPLE_PREFIX, STANDARD_INPUT

MOUNTS = Path("/proc/self/mounts")
SHARED_FILE_SYSTEMS = re.compile(r"nfs4?|cifs|smb3|lustre|gpfs|ceph|beegfs|glusterfs|wekafs|panfs|afs|fuse(\..*)?")


def output_folder(out: str, data: str, overwrite: bool, resume: bool) -> Place:
    folder = _durable_place(out)
    _check_input_is_kept(data, folder, checkpoint_of(folder))
    check_free(folder, overwrite)
    check_start(folder, resume, overwrite)
    return folder


def output_predictions(out: str, data: str, overwrite: bool) -> Place:
    if not names_a_folder(out):
        check_table_suffix(out)
        return output_file(out, data, overwrite, is_predictions)
    place = _durable_place(out)
    _check_input_is_kept(data, place)
    check_free(place, overwrite, PARTS)
    return place


def output_scores(out: str, data: str, overwrite: bool) -> Place:
    if not out.partition("?")[0].lower().endswith(".json"):
        raise InputError(f"{out}: the name of the output must end in .json")
    return output_file(out, data, overwrite, is_scores)


def output_file(out: str, data: str, overwrite: bool, is_ours: Recognizer) -> Place:
    place = _durable_place(out)
    _check_input_is_kept(data, place)
    check_free_file(place, overwrite, is_ours)
    return place


def job_notices(out: Place) -> list[str]:
    """Return a notice if a Ray job's output is on a disk of the node that happens to run it."""
    if "RAY_JOB_CONFIG_JSON_ENV_VAR" not in os.environ or not out.is_local or _is_shared(out.resolved().path):
        return []
    return [
        f"{out.name} is on the local disk of the node {socket.gethostname()}, and is lost with that node: "
        "copy it from there, or write to shared storage or a URI"
    ]


def _is_shared(path: str) -> bool:
    """Say whether the path is on a network file system, as far as the system tells."""
    try:
        mounts = [line.split() for line in MOUNTS.read_text(errors="replace").splitlines()]
    except OSError:
        return False
    kinds = {Path(point.replace(r"\040", " ")): kind for _, point, kind, *_ in mounts}
    kind = next((kinds[folder] for folder in (Path(path), *Path(path).parents) if folder in kinds), "")
    return SHARED_FILE_SYSTEMS.fullmatch(kind) is not None


def _check_input_is_kept(data: str, out: Place, *also_replaced: Place) -> None:
    if data != STANDARD_INPUT and not data.startswith(EXAMPLE_PREFIX):
        check_apart(out, [out, staging_folder_of(out), *also_replaced], Place.of(data))


def _durable_place(out: str) -> Place:
    place = Place.of(out)
    if place.is_local and "/runtime_resources/working_dir_files/" in place.resolved().path:
        raise InputError(f"{out} lies in the job's working folder, which Ray deletes: give an absolute path or a URI")
    if place.is_bucket:
        raise InputError(f"{out} is a whole bucket: name a folder inside it")
    return place
