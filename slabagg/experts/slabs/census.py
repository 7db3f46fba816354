"""The distinct generalized slab-experts of a design: pairs of disjoint halfspaces. Counted first, then listed."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from slabagg.design.whitening import affine_columns
from slabagg.errors import InputError, advice
from slabagg.experts.slabs.halfspaces import TooManyHalfspaces, cover_count, halfspaces
from slabagg.numerics.arrays import Bools, Floats, Ints

MOST_EXPERTS = 500_000
MOST_HALFSPACES = 6000  # more than this always make too many experts
MOST_EXPERT_ROWS = 10**9
MOST_COVER_COUNT = 10**7


class Census(NamedTuple):
    members: Bools  # (halfspaces, distinct points)
    point_of_row: Ints
    negative: Ints  # for each expert, the halfspace on which it is certain of -1
    positive: Ints
    slab: Ints  # for each expert, its slab's number; ascending


def take_census(X: Floats) -> Census:
    """List the experts of a design. Raises InputError, with the count, if there are too many."""
    columns = affine_columns(X)
    points, point_of_row = np.unique(X[:, columns] + 0.0, axis=0, return_inverse=True)
    at_most = cover_count(len(points), len(columns))
    on_a_line = len(points) ** 2 + 3 * len(points) - 1  # and no other position has fewer
    if len(columns) == 1 and on_a_line > MOST_EXPERTS:
        raise _refusal(f"{on_a_line:,} slab-experts")
    try:
        if at_most > MOST_COVER_COUNT or on_a_line > MOST_EXPERTS:
            raise TooManyHalfspaces
        members = halfspaces(points, MOST_HALFSPACES)
    except TooManyHalfspaces:
        raise _refusal(f"up to {_figure(at_most)} halfspaces and {_figure(at_most**2)} slab-experts") from None

    as_numbers = members.astype(np.float32)
    disjoint = as_numbers @ as_numbers.T == 0
    count = int(np.count_nonzero(disjoint))
    if count > MOST_EXPERTS or count * len(X) > MOST_EXPERT_ROWS:
        raise _refusal(f"{count:,} slab-experts over {len(X):,} rows")

    # The two halfspaces are disjoint, so sums of random keys name their union, and with it the slab.
    negative, positive = np.nonzero(disjoint)
    keys = members @ np.random.default_rng(0).integers(2**64, size=len(points), dtype=np.uint64)
    slab = np.unique(keys[negative] + keys[positive], return_inverse=True)[1]
    order = np.argsort(slab, kind="stable")
    return Census(members, point_of_row.ravel(), negative[order], positive[order], slab[order])


def _figure(count: int) -> str:
    return f"{count:,}" if count < 10**12 else f"{Decimal(count):.1e}"


def _refusal(count: str) -> InputError:
    return InputError(
        f"this design has {count}, and enumeration stops at {MOST_EXPERTS:,} experts or {MOST_EXPERT_ROWS:,} "
        "experts × rows: use " + advice("--method mcmc", 'method="mcmc"')
    )
