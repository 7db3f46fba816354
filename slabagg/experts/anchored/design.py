"""The rows that may be anchors, in coordinates that lose none of their digits. No label is read."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import qr

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.design.sample import draw_sample
from slabagg.design.span import Span
from slabagg.design.standardization import LARGEST_ENTRY, standardize
from slabagg.experts.anchored.lines import MARGIN_SCALE, holding, resolved
from slabagg.numerics.arrays import Floats, Ints, State, keyed, unkeyed
from slabagg.numerics.limits import RESOLUTION, TINY

MOST_CELLS = 2**21  # a larger design gives a sample of its rows as candidates
FEWEST_ROWS_PER_COLUMN = 100  # in that sample
ANCHOR_DESIGN_KEYS = (
    "intercept",
    "centre",
    "scale",
    "columns",
    "candidates",
    "positions",
    "spanning",
    "n_rows",
    "complete",
)


@dataclass(frozen=True)
class AnchorDesign:
    """Columns are shifted, scaled by powers of two and selected, but never mixed: 1e-60 stays apart from 2e-60."""

    intercept: bool
    centre: Floats  # (features,): the entry nearest zero, so that subtracting it rounds no more than the data does
    scale: Floats  # (features,)
    columns: Ints  # (rank,), of [1, features]
    candidates: Floats  # (candidates, rank)
    positions: Ints  # (candidates,), in the design
    spanning: Ints  # (rank,): candidates that are independent
    n_rows: int
    complete: bool  # whether the first n_rows candidates are the design

    @classmethod
    def of(cls, rows: Rows, frame: Frame) -> "AnchorDesign":
        """Choose the candidates. The frame says which columns are independent, so they span all that it keeps."""
        width = 1 + rows.n_features
        most_rows = max(MOST_CELLS // width, FEWEST_ROWS_PER_COLUMN * width)
        is_complete = rows.n_rows <= most_rows
        if is_complete:
            sample = Batch.of(0, *rows.gather())
        else:
            sample = draw_sample(rows, most_rows, Batch.without_labels).batch
        columns = 1 + Span.independent(frame).features
        if frame.intercept:
            columns = np.r_[0, columns]
        centre, scale = _units(sample.X, frame)
        none = np.empty(0, np.int64)
        design = cls(frame.intercept, centre, scale, columns, np.empty((0, 0)), none, none, rows.n_rows, is_complete)

        chosen = design._in_coordinates(sample)
        if not is_complete:  # a sample may miss a direction
            spanning = rows.fold(lambda chunk: _spanning_batch(design._in_coordinates(chunk)), _joint_spanning_batch)
            chosen = Batch.stacked([chosen, spanning.where(~np.isin(spanning.positions, chosen.positions))])
        return design._with_candidates(chosen.positions, chosen.X)

    @property
    def rank(self) -> int:
        return len(self.columns)

    def coordinates(self, X: Floats) -> Floats:
        first = np.array([float(self.intercept)])
        Z = standardize(np.ascontiguousarray(X), self.centre, self.scale, first, LARGEST_ENTRY, False)
        return Z.take(self.columns, axis=1)

    def coefficients(self, theta: Floats) -> Floats:
        """Return θ (n, rank) as coefficients (n, 1 + features) in the design's units, the intercept first."""
        full = np.zeros((len(theta), 1 + len(self.scale)))
        full[:, self.columns] = theta
        full[:, 1:] /= self.scale
        full[:, 0] -= full[:, 1:] @ self.centre
        return full

    def anchors_for(self, theta: Floats) -> Ints | None:
        """Return independent candidates near θ's boundary, or None if doubles do not resolve their margins.

        The rows' weights make a pivoted QR prefer margins of a few times the prior's scale, as the prior does.
        """
        sizes = np.abs(self.candidates @ theta)
        weights = 1 / (np.hypot(MARGIN_SCALE, sizes) * np.log(np.e + sizes))
        is_resolved = np.abs(self.candidates) @ np.abs(theta) < 1 / RESOLUTION
        anchors = _pivot_rows(self.candidates * np.where(is_resolved, weights, 0.0)[:, None])
        return anchors if resolved(self.candidates, anchors, theta) else None

    def state(self) -> State:
        """Return the fields themselves, since nothing changes them."""
        return keyed(ANCHOR_DESIGN_KEYS, (getattr(self, field.name) for field in fields(self)))

    @classmethod
    def from_state(cls, state: State) -> "AnchorDesign":
        return cls(*unkeyed(ANCHOR_DESIGN_KEYS, state))

    def _in_coordinates(self, batch: Batch) -> Batch:
        return Batch.of(batch.positions, self.coordinates(batch.X), batch.y)

    def _with_candidates(self, positions: Ints, Z: Floats) -> "AnchorDesign":
        spanning = _spanning_rows(Z)
        large_margins = 100 * np.cos(np.arange(self.rank))
        if self.rank and not resolved(Z, spanning, holding(Z, spanning, large_margins)[0][0]):
            # Only rows of wildly different lengths span the design, so copies of equal length join the candidates.
            positions = np.r_[positions, positions[spanning]]
            Z = np.vstack([Z, _unit_rows(Z[spanning])])
            spanning = np.arange(len(Z) - self.rank, len(Z))
        return replace(self, candidates=Z, positions=positions, spanning=spanning)


def _units(X: Floats, frame: Frame) -> tuple[Floats, Floats]:
    """Return each column's centre, and a power of two near the median size of its other entries about that."""
    n_features = X.shape[1]
    centre = X[np.abs(X).argmin(axis=0), np.arange(n_features)] if frame.intercept else np.zeros(n_features)
    typical = np.where(np.isfinite(frame.scale), frame.scale, 0.5)  # for a column that is constant in X
    for j, halved in enumerate((X / 2 - centre / 2).T):
        if halved.any():
            typical[j] = np.median(np.abs(halved[halved != 0]))
    return centre, np.ldexp(1.0, np.minimum(np.frexp(typical)[1], 1023))


def _unit_rows(Z: Floats) -> Floats:
    lengths = np.abs(Z).max(axis=1, keepdims=True, initial=0.0)
    return Z / np.where(lengths > 0, lengths, 1)


def _pivot_rows(Z: Floats) -> Ints:
    """Return as many rows as Z has columns, each the farthest from the span of those before it."""
    if not Z.size:
        return np.empty(0, np.int64)
    return np.asarray(qr(Z.T, mode="raw", pivoting=True)[2][: Z.shape[1]], np.int64)


def _spanning_rows(Z: Floats) -> Ints:
    """Return rows that span Z, are well conditioned, and are of ordinary length where that is possible."""
    lengths = np.abs(Z).max(axis=1, initial=0.0)
    decades = np.log10(np.maximum(lengths, TINY))
    usual = np.median(decades[lengths > 0]) if lengths.any() else 0.0
    oddness = np.minimum(np.abs(decades - usual), 4)
    return _pivot_rows(_unit_rows(Z) * 10 ** -oddness[:, None])


def _spanning_batch(batch: Batch) -> Batch:
    return batch.take(_pivot_rows(_unit_rows(batch.X)))


def _joint_spanning_batch(first: Batch, second: Batch) -> Batch:
    return _spanning_batch(Batch.stacked([first, second]))
