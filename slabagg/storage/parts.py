"""The files in a folder of predictions, and how they are told from anyone else's."""

import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from slabagg.places import Place
from slabagg.storage.ownership import is_finder_file, is_table
from slabagg.tables.readers.listing import CONCURRENT_READS

PART = "part of predictions"  # the mark in each footer
SUCCESS = "_SUCCESS"  # empty, as Hadoop and Spark write it


def part_name(part: int, n_parts: int) -> str:
    """Return a name that sorts in the order of the rows."""
    return f"part-{part:0{max(5, len(str(n_parts)))}}.parquet"


def foreign_to_parts(folder: Place) -> list[str]:
    names = folder.children()
    with ThreadPoolExecutor(CONCURRENT_READS) as pool:
        return [name for name, ours in zip(names, pool.map(partial(_is_ours, folder), names), strict=True) if not ours]


def _is_ours(folder: Place, name: str) -> bool:
    file = folder / name
    if not file.is_plain_file():
        return False
    if re.fullmatch(r"part-\d+\.parquet", name):
        return is_table(file, PART)
    return (name == SUCCESS and not file.head(1)) or is_finder_file(file)
