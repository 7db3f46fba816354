"""Quadratic forms, held as square roots so that nearly collinear columns keep their precision."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.givens import qr_root

LEAST_EIGENVALUE_WITHOUT_QR = 1e-7  # of a correlation matrix: below it, cross-products keep fewer than nine digits


class RootExpansion(NamedTuple):
    loss: float
    descent: Floats  # minus the loss's gradient
    root: Floats  # rootᵀ root = AᵀA, for the matrix A of all chunks' rows


class RowSums:
    """Sums over rows by cross-products, and by the slower QR once those are ill conditioned."""

    def __init__(self, rows: Rows, checked: Ints) -> None:
        """`checked` lists the columns whose conditioning is checked: those with no prior to regularize them."""
        self.rows, self.checked, self.by_qr = rows, np.ix_(checked, checked), False

    def sum(self, terms: Callable[[Batch], tuple[float, Floats, Floats]]) -> RootExpansion:
        """`terms` gives a chunk's loss, its descent, and its rows of A."""
        by_qr = self.by_qr

        def measure(chunk: Batch) -> tuple[float, Floats, Floats]:
            loss, descent, A = terms(chunk.labelled())
            return loss, descent, qr_root(A) if by_qr else A.T @ A

        def merge(a: tuple[float, Floats, Floats], b: tuple[float, Floats, Floats]) -> tuple[float, Floats, Floats]:
            return a[0] + b[0], a[1] + b[1], qr_root(np.vstack([a[2], b[2]])) if by_qr else a[2] + b[2]

        loss, descent, matrix = self.rows.fold(measure, merge)
        if by_qr:
            return RootExpansion(loss, descent, matrix)
        norms = np.sqrt(matrix.diagonal())
        norms[norms == 0] = 1.0
        correlation = matrix / norms / norms[:, None]
        if np.linalg.eigvalsh(correlation[self.checked]).min(initial=1.0) < LEAST_EIGENVALUE_WITHOUT_QR:
            self.by_qr = True
            return self.sum(terms)
        values, vectors = np.linalg.eigh(correlation)
        return RootExpansion(loss, descent, (vectors * np.sqrt(np.maximum(values, 0))).T * norms)
