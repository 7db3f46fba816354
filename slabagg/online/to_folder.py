"""`slabagg run`: a dataset of any size in, a result folder out."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import pyarrow as pa

from slabagg.engine.coordinator import Coordinator
from slabagg.engine.placement import Placement
from slabagg.engine.plan import make_plan
from slabagg.io.dataset import Dataset
from slabagg.io.results import write_tables
from slabagg.io.storage import RESULT_MARKER, Place, staged
from slabagg.online.session import Session
from slabagg.online.summary import conclude
from slabagg.settings import Settings


def run_to_folder(
    dataset: Dataset, settings: Settings, placement: Placement, out: Place, progress: Callable[[int], None]
) -> dict[str, Any]:
    """Write the result to `out` and return its summary. `progress` hears how many rows are done."""
    started = time.perf_counter()
    plan = make_plan(dataset, settings)
    with closing(placement.shards(plan.groups)) as shards, staged(out, folder=True) as folder:
        session = Session(dataset, Coordinator(plan, shards))
        blocks = []
        for block in session.play():
            blocks.append(block)
            progress(session.position)
        summary, tables = conclude(session, placement.workers, started)
        write_tables(folder, {"rounds": pa.concat_tables(blocks), **tables})
        (folder / RESULT_MARKER).write_json(summary)
    return summary
