"""`slabagg fit`: a dataset of any size in, a model folder out, and checkpoints on the way."""

import copy
import logging
from collections.abc import Callable
from functools import partial

from slabagg.fitting.checkpointing import JOINED, CheckpointingMapper
from slabagg.fitting.counting import CountingMapper
from slabagg.fitting.fit import fit_model
from slabagg.fitting.options import check_options
from slabagg.models.model import Model
from slabagg.places import Place
from slabagg.settings import Settings
from slabagg.storage.checkpoint import SAVING_SHARE_OF_TIME, SECONDS_BETWEEN_SAVES, Checkpoint, identity_of
from slabagg.storage.provenance import with_provenance
from slabagg.storage.schedule import SaveSchedule
from slabagg.storage.staging import staged_folder
from slabagg.tables.dataset import Dataset

log = logging.getLogger("slabagg")


def fit_to_folder(
    dataset: Dataset, settings: Settings, out: Place, resume: bool, progress: Callable[[int, int, int], None]
) -> Model:
    """Fit a model and write it to `out`. With `resume`, go on from the checkpoint beside it."""
    check_options(dataset, settings)
    checkpoint = Checkpoint(out, partial(identity_of, "fit", dataset, settings))
    with checkpoint.kept_until_done(), staged_folder(out) as folder:
        state = checkpoint.open(resume)
        if state is not None and JOINED not in state and dataset.source.joins_row_groups:
            log.warning("The checkpoint has other parts than this release makes, so its passes are done again.")
            checkpoint.remove()
        schedule = SaveSchedule(SECONDS_BETWEEN_SAVES, SAVING_SHARE_OF_TIME)
        remembering = copy.copy(dataset)
        remembering.mapper = CountingMapper(CheckpointingMapper(dataset.mapper, checkpoint, schedule), progress)
        model = fit_model(remembering, settings)
        model.summary["diagnostics"] = with_provenance(model.summary["diagnostics"], dataset)
        if checkpoint.is_saved:
            model.summary["diagnostics"]["checkpoints"] = {"count": schedule.saves, "seconds": schedule.seconds_saving}
        model.write(folder)
    return model
