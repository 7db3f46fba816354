"""Where a command writes, checked before any work."""

from typing import TYPE_CHECKING

import click

from slabagg.errors import InputError

if TYPE_CHECKING:
    from slabagg.io.storage import Place

resume_option = click.option("--resume", is_flag=True, help="Go on from the checkpoint of an interrupted attempt.")


def output_folder(out: str, overwrite: bool, resume: bool) -> "Place":
    from slabagg.io.checkpoint import check_start
    from slabagg.io.storage import check_free

    folder = _lasting_place(out)
    check_free(folder, overwrite)
    check_start(folder, resume, overwrite)
    return folder


def output_file(out: str, overwrite: bool) -> "Place":
    from slabagg.io.output import check_table_suffix
    from slabagg.io.storage import check_free_file

    check_table_suffix(out)
    file = _lasting_place(out)
    check_free_file(file, overwrite)
    return file


def _lasting_place(out: str) -> "Place":
    from slabagg.io.storage import Place

    place = Place.of(out)
    if place.is_local and "/runtime_resources/working_dir_files/" in place.path:
        raise InputError(f"{out} lies in the job's working folder, which Ray deletes: give an absolute path or a URI")
    return place
