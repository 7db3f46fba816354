"""The reserve: past rows whose multipliers can move to make a dual point feasible. See docs/proofs/default-bound.md.

A dual point gives each row a multiplier a in [0, 1]. For a row u in whitened coordinates, let c = min(a, 1 - a) and
n = max(‖u‖, r), where r is a typical length. Let G = Σ c u uᵀ / n over the reserve. For a residual g and δ = G⁻¹g, the
multipliers a - c y ⟨u, δ⟩ / n remove g, and they stay in [0, 1] if ‖δ‖ ≤ 1.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import entr, logit

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows, add_fields
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import correlation_of, joint_root, qr_root
from slabagg.numerics.limits import RESOLUTION, SAFE_EIGENVALUE, SHORTEST_NORM
from slabagg.online.certificate.scaling import Scaling

FAR_CENTRE = 16.0  # in deviations: a nearer centre is not subtracted, since that would round the smallest entries
SKETCH_ROWS = 4

Multipliers = Callable[[Batch], Floats]


class Reserve(NamedTuple):
    """A row x has z = [1 or 0, (x - centre) factors], of D entries, and u = whitener · z."""

    intercept: float
    centre: Floats  # (D - 1,)
    factors: Floats  # (D - 1,)
    whitener: Floats  # (D, D), such that Σ a (1 - a) u uᵀ = I
    inverse_gram: Floats  # (D, D): G⁻¹
    sketch: Floats  # (SKETCH_ROWS, D): ‖sketch · z‖ estimates ‖G⁻¹u‖ in O(D)
    value_slopes: Floats  # (D,): Σ c φ'(a) y u / n, by which δ lowers the value to first order
    theta: Floats  # (D,), for u: the θ whose slopes the multipliers are
    typical_length: float  # r
    n_rows: float
    is_logistic: bool  # then a multiplier's value φ(a) is its binary entropy; for the hinge loss it is a


class _SignedRows(NamedTuple):
    Z: Floats  # (n, D): each row times its label
    multipliers: Floats  # (n,), strictly between 0 and 1

    @property
    def curvatures(self) -> Floats:
        return self.multipliers * (1 - self.multipliers)

    def weighted(self) -> Floats:
        """Return the rows whose Gram matrix is the Hessian, Σ a (1 - a) z zᵀ."""
        return self.Z * np.sqrt(self.curvatures)[:, None]


class _Curvature(NamedTuple):
    hessian: Floats
    total: float  # Σ a (1 - a)
    residual: Floats


class _ReserveSums(NamedTuple):
    value: float
    residual: Floats
    gram: Floats
    value_slopes: Floats
    theta: Floats


def build_reserve(
    past: Rows, frame: Frame, multipliers: Multipliers, is_logistic: bool
) -> tuple[Reserve, float, Floats] | None:
    """Return the past as a reserve, with its value Σ φ(a) and its residual Σ a y u; or None if no row counts.

    The multipliers are first corrected by a Newton step, so those of a θ near the best one will do.
    """
    scaling = _uncentred_where_possible(Scaling.of(frame))
    read = partial(_signed_rows, scaling, multipliers)
    hessian, total_curvature, residual = past.fold(lambda chunk: _measure_curvature(read(chunk)), add_fields)
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None
    ridge = np.maximum(RESOLUTION * np.sqrt(hessian.diagonal()), SHORTEST_NORM)
    root = _hessian_root(past, read, hessian, ridge)
    # Solved for the columns of R⁻¹ and not for its rows, since only that keeps each null direction to its last digit.
    whitener = np.ascontiguousarray(solve_triangular(root, np.eye(len(root))).T)
    typical_length = math.sqrt(len(root) / total_curvature)  # since Σ a (1 - a) ‖u‖² is the dimension
    step = whitener @ residual
    measure = partial(_measure_reserve, whitener, step, typical_length, is_logistic)
    sums = past.fold(lambda chunk: measure(read(chunk)), add_fields)

    # Along a direction that is only rounding, the ridge removes a residual as an average direction of the rows would.
    gram = sums.gram + sums.gram.trace() / len(root) * _gram((whitener * ridge).T)
    inverse_gram = np.ascontiguousarray(np.linalg.pinv(gram, rtol=0, hermitian=True))
    projections = np.random.default_rng(0).normal(size=(SKETCH_ROWS, len(root))) / np.sqrt(SKETCH_ROWS)
    reserve = Reserve(
        intercept=float(scaling.intercept),
        centre=scaling.centre,
        factors=np.ldexp(1.0, scaling.exponents),
        whitener=whitener,
        inverse_gram=inverse_gram,
        sketch=projections @ inverse_gram @ whitener,
        value_slopes=sums.value_slopes,
        theta=sums.theta + step,
        typical_length=typical_length,
        n_rows=float(past.n_rows),
        is_logistic=is_logistic,
    )
    return reserve, sums.value, sums.residual


def _uncentred_where_possible(scaling: Scaling) -> Scaling:
    is_far = np.abs(np.ldexp(scaling.centre, scaling.exponents)) > FAR_CENTRE
    return scaling._replace(centre=np.where(is_far, scaling.centre, 0.0))


def _signed_rows(scaling: Scaling, multipliers: Multipliers, chunk: Batch) -> _SignedRows:
    """Leave out the rows that have no room to move, and those too long for doubles. Any rows may be left out."""
    a = multipliers(chunk)
    rows = scaling.apply(chunk.X)
    counts = (a > 0) & (rows.halvings == 0)
    signed = rows.Z if counts.all() else rows.Z[counts]
    signed *= chunk.y[counts, None]
    return _SignedRows(signed, _inside_unit(a[counts]))


def _inside_unit(multipliers: Floats) -> Floats:
    return np.clip(multipliers, np.finfo(float).tiny, np.nextafter(1, 0))


def _gram(rows: Floats) -> Floats:
    return rows.T @ rows


def _measure_curvature(rows: _SignedRows) -> _Curvature:
    return _Curvature(_gram(rows.weighted()), float(rows.curvatures.sum()), rows.multipliers @ rows.Z)


def _hessian_root(past: Rows, read: Callable[[Batch], _SignedRows], hessian: Floats, ridge: Floats) -> Floats:
    """Return the upper triangular R with RᵀR = hessian + ridge², by QR if the Hessian has too few digits for it."""
    ridged = hessian + np.diag(ridge**2)
    correlation, _ = correlation_of(ridged)
    if np.linalg.eigvalsh(correlation)[0] > SAFE_EIGENVALUE**2:
        return np.asarray(cholesky(ridged))
    root = past.fold(lambda chunk: qr_root(read(chunk).weighted()), joint_root)
    return joint_root(root, np.diag(ridge))


def _measure_reserve(
    whitener: Floats, step: Floats, typical_length: float, is_logistic: bool, rows: _SignedRows
) -> _ReserveSums:
    U = rows.Z @ whitener.T
    a = _inside_unit(rows.multipliers - rows.curvatures * (U @ step))
    margins = -logit(rows.multipliers)
    lengths = np.sqrt(np.einsum("ij,ij->i", U, U))
    room = np.minimum(a, 1 - a) / np.maximum(lengths, typical_length)
    if is_logistic:
        value = (entr(a) + entr(1 - a)).sum()
        slopes = -logit(a)
    else:
        value = a.sum()
        slopes = np.ones(len(a))
    # The Hessian is the identity, so the last of these is the weighted least-squares fit of the margins.
    residual, value_slopes, theta = np.array([a, room * slopes, rows.curvatures * margins]) @ U
    U *= np.sqrt(room)[:, None]
    return _ReserveSums(float(value), residual, _gram(U), value_slopes, theta)
