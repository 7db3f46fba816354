"""The former home of `design.sample`."""

from collections.abc import Callable

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.design.sample import LARGEST_KEY, RowSample, draw_sample, union  # noqa: F401
from slabagg.numerics.arrays import Bools

Sample = RowSample


def draw_among(rows: Rows, size: int, wanted: Callable[[Batch], Bools]) -> RowSample:
    return draw_sample(rows, size, lambda chunk: chunk.where(wanted(chunk)).labelled(), LARGEST_KEY)
