"""The files in a folder of predictions, and how they are told from anyone else's."""

import re
from functools import partial

from slabagg.numerics.threads import CONCURRENT_REQUESTS, threaded_map
from slabagg.places import Place
from slabagg.storage.ownership import is_finder_file, is_table

PART = "part of predictions"  # the mark in each footer
SUCCESS = "_SUCCESS"  # empty, as Hadoop and Spark write it


def part_name(part: int, n_parts: int) -> str:
    """Return a name that sorts in the order of the rows."""
    return f"part-{part:0{max(5, len(str(n_parts)))}}.parquet"


def foreign_to_parts(folder: Place) -> list[str]:
    names = folder.children()
    are_ours = threaded_map(partial(_is_ours, folder), names, CONCURRENT_REQUESTS)
    return [name for name, is_ours in zip(names, are_ours, strict=True) if not is_ours]


def _is_ours(folder: Place, name: str) -> bool:
    file = folder / name
    if not file.is_plain_file():
        return False
    if re.fullmatch(r"part-\d+\.parquet", name):
        return is_table(file, PART)
    return (name == SUCCESS and not file.head(1)) or is_finder_file(file)
