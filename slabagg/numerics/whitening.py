"""Orthonormal coordinates for the rows of one slab, accurate for each row even when their lengths differ wildly."""

import numpy as np
from scipy.linalg import lapack

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.frame import RANK_TOLERANCE, standardize

LONGEST_ENTRY = 1e150


def whiten(X: Floats, intercept: bool) -> Floats:
    """U (n, rank) with UᵀU = I and the column space of the design, so that θᵀ(Σxxᵀ)θ becomes |θ|²."""
    Z = _rescaled(X, intercept)
    Z = Z[:, _spanning(Z)]
    U = np.zeros(Z.shape)
    if Z.size:
        # Householder QR is stable row by row if it pivots columns and meets the longest rows first.
        order = np.argsort(-np.abs(Z).max(axis=1), kind="stable")
        reflectors, _, factors, _, _ = lapack.dgeqp3(Z[order])
        U[order] = lapack.dorgqr(reflectors, factors)[0]
    return U


def affine_columns(X: Floats) -> Ints:
    """As few columns as, with a constant, span the others."""
    Z = _rescaled(X, intercept=True)
    Z /= np.abs(Z).max(axis=1, keepdims=True)
    Z[:, 0] *= 2 * np.linalg.norm(Z, axis=0).max() / np.linalg.norm(Z[:, 0])  # so that it is the first pivot
    return _pivots(Z)[1:] - 1


def _rescaled(X: Floats, intercept: bool) -> Floats:
    """[1, X] about its medians, in units of each column's median nonzero deviation."""
    n, columns = len(X), np.arange(X.shape[1])
    if not n:
        return np.zeros((0, 1))
    centre = np.sort(X, axis=0)[n // 2] if intercept else np.zeros(X.shape[1])
    sizes = np.sort(np.abs(X / 2 - centre / 2), axis=0)
    scale = sizes[n - 1 - np.count_nonzero(sizes, axis=0) // 2, columns]
    scale[scale == 0] = np.inf
    return standardize(np.ascontiguousarray(X), centre, scale, float(intercept), LONGEST_ENTRY)


def _spanning(Z: Floats) -> Ints:
    """The rank does not depend on the rows' lengths, so it is read with all rows equally long."""
    lengths = np.abs(Z).max(axis=1, keepdims=True)
    return _pivots(Z / np.where(lengths > 0, lengths, 1))


def _pivots(Z: Floats) -> Ints:
    if not Z.size:
        return np.zeros(0, np.int64)
    triangle, pivots, *_ = lapack.dgeqp3(Z)
    diagonal = np.abs(triangle.diagonal())
    return np.sort(pivots[: np.count_nonzero(diagonal > RANK_TOLERANCE * diagonal[0])]).astype(np.int64) - 1
