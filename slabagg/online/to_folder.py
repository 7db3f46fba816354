"""`slabagg run`: a dataset of any size in, a result folder out, and checkpoints on the way."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from slabagg.cluster.placement import Placement
from slabagg.online.carried import EarlierRun
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.online.rounds_log import RoundsLog
from slabagg.online.session import Session
from slabagg.online.summary import conclude
from slabagg.places import RESULT_MARKER, Place, reading
from slabagg.settings import Settings
from slabagg.storage.checkpoint import SAVING_SHARE_OF_TIME, SECONDS_BETWEEN_SAVES, Checkpoint, identity_of
from slabagg.storage.provenance import with_provenance
from slabagg.storage.results import write_model_files, write_tables
from slabagg.storage.schedule import SaveSchedule
from slabagg.storage.staging import staged_folder
from slabagg.tables.dataset import Dataset

log = logging.getLogger("slabagg")


def run_to_folder(
    dataset: Dataset,
    settings: Settings,
    placement: Placement,
    out: Place,
    progress: Callable[[int], None],
    resume: bool = False,
    earlier: EarlierRun | None = None,
) -> dict[str, Any]:
    """Write the result to `out` and return its summary. `progress` is told how many rows are done.

    Without `resume`, a checkpoint of an earlier attempt is dropped: `check_start` says whether that was asked for.
    """
    started = time.perf_counter()
    plan = make_plan(dataset, settings)
    checksum = earlier.checksum if earlier else None
    checkpoint = Checkpoint(out, partial(identity_of, "run", dataset, settings, checksum))
    with (
        checkpoint.kept_until_done(),
        staged_folder(out) as folder,
        closing(placement.shards(plan.groups)) as shards,
    ):
        session = Session(dataset, Coordinator(plan, shards, in_order=True), earlier)
        is_restored = True
        if state := checkpoint.open(resume):
            with reading(checkpoint.folder):
                started -= float(state["seconds"])
                is_restored = session.restore(state)
            log.warning("Resuming after %s of %s rows.", f"{session.position:,}", f"{dataset.n_rows:,}")
        resumed_at = session.position
        rounds = RoundsLog(checkpoint)
        schedule = SaveSchedule(SECONDS_BETWEEN_SAVES, SAVING_SHARE_OF_TIME)
        for block in session.play():
            rounds.append(block)
            if schedule.is_due or rounds.is_full:
                with schedule.saving():
                    rounds.save(session.state() | {"seconds": np.array(time.perf_counter() - started)})
            progress(session.position)
        rounds.write(folder / "rounds.parquet")
        summary, tables, model_files = conclude(session, placement.workers, started)
        summary["diagnostics"] = with_provenance(summary["diagnostics"], dataset)
        if checkpoint.is_saved:
            summary["diagnostics"]["checkpoints"] = {
                "count": schedule.saves,
                "seconds": schedule.seconds_saving,
                "resumed_at_row": resumed_at,
                "replayed": not is_restored,
            }
        write_tables(folder, tables)
        write_model_files(folder, model_files)
        (folder / RESULT_MARKER).write_json(summary)
    return summary
