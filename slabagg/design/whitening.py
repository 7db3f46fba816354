"""Orthonormal coordinates for the rows of one slab, accurate for each row even when their lengths differ wildly."""

import numpy as np
from scipy.linalg import lapack

from slabagg.design.rounding import FAINT, constant_columns, rounding_errors
from slabagg.design.standardization import LARGEST_ENTRY, median_deviations, standardize
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.limits import ARITHMETIC_ERROR


def whiten(X: Floats, intercept: bool) -> Floats:
    """Return U (n, rank) with UᵀU = I and the column space of the design, so that θᵀ(Σxxᵀ)θ becomes |θ|²."""
    Z, centre, scale = _rescaled(X, intercept)
    Z = Z[:, _pivots(_equally_long(Z), X, centre, scale)]
    U = np.zeros(Z.shape)
    if Z.size:
        # Householder QR is stable row by row if it pivots columns and meets the longest rows first.
        order = np.argsort(-np.abs(Z).max(axis=1), kind="stable")
        reflectors, _, factors, _, _ = lapack.dgeqp3(Z[order])
        U[order] = lapack.dorgqr(reflectors, factors)[0]
    return U


def affine_columns(X: Floats) -> Ints:
    """Choose as few columns as, with a constant, span the others."""
    Z, centre, scale = _rescaled(X, intercept=True)
    Z = _equally_long(Z)
    Z[:, 0] *= 2 * np.linalg.norm(Z, axis=0).max() / np.linalg.norm(Z[:, 0])  # so that it is the first pivot
    return _pivots(Z, X, centre, scale)[1:] - 1


def _rescaled(X: Floats, intercept: bool) -> tuple[Floats, Floats, Floats]:
    """Return [1, X] about its medians, in units of each column's median deviation; those medians; those units."""
    if not len(X):
        return np.zeros((0, 1)), np.empty(0), np.empty(0)
    centre, scale = median_deviations(X, np.ones(len(X)), intercept)
    scale[(scale == 0) | constant_columns(X, X.min(axis=0), X.max(axis=0), intercept)] = np.inf
    first = np.array([float(intercept)])
    return standardize(X, centre, scale, first, LARGEST_ENTRY, False), centre, scale


def _equally_long(Z: Floats) -> Floats:
    """Give all rows one length, since the rank does not depend on their lengths."""
    lengths = np.abs(Z).max(axis=1, keepdims=True)
    return Z / np.where(lengths > 0, lengths, 1)


def _pivots(Z: Floats, X: Floats, centre: Floats, scale: Floats) -> Ints:
    """Return the columns of Z that add more than rounding to those chosen before them."""
    if not Z.size:
        return np.zeros(0, np.int64)
    triangle, pivots, *_ = lapack.dgeqp3(Z)
    diagonal = np.abs(triangle.diagonal())
    rank = np.count_nonzero(diagonal > ARITHMETIC_ERROR * diagonal[0])
    chosen = pivots[:rank].astype(np.int64) - 1  # LAPACK counts from 1
    faint = diagonal[:rank] < FAINT * diagonal[0]
    if faint.any():
        sizes = np.linalg.norm(Z[:, 1:], axis=0) / np.sqrt(len(Z)) + np.abs(centre) / scale
        errors = np.sqrt(len(Z)) * np.r_[0.0, rounding_errors(X, sizes, scale)]
        # Column k of R⁻¹ is the combination of Z's columns that makes the k-th unit vector.
        inverse = np.triu(lapack.dtrtri(triangle[:rank, :rank])[0])
        chosen = chosen[~faint | (np.linalg.norm(errors[chosen, None] * inverse, axis=0) < 1)]
    return np.sort(chosen)
