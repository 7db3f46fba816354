"""Quadratic forms, held as square roots so that nearly collinear columns keep their precision."""

from collections.abc import Callable

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.givens import correlation_of, gram_root, joint_root, qr_root
from slabagg.numerics.limits import SAFE_EIGENVALUE


def cross_products(rows: Rows, matrix_of: Callable[[Batch], Floats]) -> Floats:
    """Return AᵀA, where `matrix_of` gives the rows of A for a chunk of labelled rows."""

    def measure(chunk: Batch) -> Floats:
        A = matrix_of(chunk.labelled())
        return A.T @ A

    return rows.fold(measure, np.add)


def precise_root(rows: Rows, matrix_of: Callable[[Batch], Floats], checked: Ints) -> Floats:
    """Return R with RᵀR = AᵀA: from cross-products, or by the slower QR if the `checked` columns are near collinear."""
    gram = cross_products(rows, matrix_of)
    correlation, _ = correlation_of(gram[np.ix_(checked, checked)])
    if np.linalg.eigvalsh(correlation).min(initial=1.0) >= SAFE_EIGENVALUE**2:
        return gram_root(gram)
    return rows.fold(lambda chunk: qr_root(matrix_of(chunk.labelled())), joint_root)


def sandwich_root(root: Floats, meat_roots: list[Floats]) -> Floats:
    """Return a root of Huber's covariance H⁻¹ M H⁻¹, for H⁻¹ = root rootᵀ and M = Σ RᵀR over the `meat_roots`."""
    return root @ (np.vstack(meat_roots) @ root).T
