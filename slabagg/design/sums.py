"""A pass over the rows on all cores, with the same sum on any number of them."""

from collections.abc import Callable
from functools import partial, reduce

from slabagg.design.batch import Batch
from slabagg.design.passes import Result, fold_parts
from slabagg.design.rows import Rows, consecutive_runs
from slabagg.numerics.threads import threaded_map

FEWEST_RUN_ENTRIES = 2**20  # a millisecond's work, which repays handing it to a thread
KERNEL_CELLS = 2**16  # a smaller block is left to NumPy, which is half as fast, so that small tables compile nothing
ENTRIES_PER_RESULT_CELL = 8  # so that making and merging the results costs little beside the rows


def fold_runs(
    rows: Rows, measure: Callable[[list[Batch]], Result], merge: Callable[[Result, Result], Result], result_cells: int
) -> Result:
    """Fold like `Rows.fold`, but measure runs of consecutive chunks, whose lengths the rows alone decide."""
    run_entries = max(FEWEST_RUN_ENTRIES, ENTRIES_PER_RESULT_CELL * result_cells)
    return fold_parts(rows.mapper, partial(_fold_part, rows, measure, merge, run_entries), merge, rows.n_parts)


def _fold_part(
    rows: Rows,
    measure: Callable[[list[Batch]], Result],
    merge: Callable[[Result, Result], Result],
    run_entries: int,
    part: int,
) -> Result:
    return reduce(merge, threaded_map(measure, consecutive_runs(rows.part(part), run_entries)))
