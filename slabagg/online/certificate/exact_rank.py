"""Which columns are independent in exact arithmetic, by Gaussian elimination modulo a random prime.

A float is an integer times a power of two, so it has a residue. Columns that are independent modulo a prime are
independent. The converse fails only if the prime divides a nonzero minor: among 10¹² primes, that has a chance under
10⁻⁷ at the largest design, and near 10⁻¹⁰ at a usual one. Otherwise the answer does not depend on the prime.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled_strictly
from slabagg.numerics.double_double import fma

PRIME_BITS = 46  # residues are exact in a float, and 2¹⁶ of them add up within an int64
WITNESSES = (2, 3, 5, 7, 11, 13, 17)  # Miller-Rabin with these is exact below 3.4e14


@dataclass
class _Echelon:
    """Rows in echelon form. Residues are floats within about half the prime of zero."""

    prime: float
    powers: Floats  # 2^e for each biased exponent e
    rows: Floats  # (most rank, columns): each is 1 at its pivot, and 0 at the pivots before it
    pivots: Ints
    probe: Floats  # (columns,): a random vector orthogonal to the rows so far, and so to no row outside their span
    rank: int = 0

    @classmethod
    def empty(cls, width: int, n_rows: int) -> "_Echelon":
        random = np.random.default_rng()
        prime = _random_prime(random)
        powers = np.array([pow(2, max(exponent, 1), prime) for exponent in range(2048)], float)
        most = min(width, n_rows)
        probe = random.integers(prime, size=width).astype(float)
        return cls(float(prime), powers, np.zeros((most, width)), np.zeros(most, np.int64), probe)

    @property
    def is_full(self) -> bool:
        return self.rank == len(self.rows)

    def absorb(self, block: Floats) -> list[int]:
        """Add the rows of a block (n, columns) that lie outside the span so far, and return their places in it."""
        bits = np.require(block, float, ["C", "W"]).view(np.int64)
        residues = np.empty(block.shape[1])
        places: list[int] = []
        place = _next_outside(bits, 0, self.prime, self.powers, self.probe, residues)
        while place < len(bits) and not self.is_full:
            _insert(self.prime, self.rows, self.pivots, self.probe, self.rank, residues)
            self.rank += 1
            places.append(place)
            place = _next_outside(bits, place + 1, self.prime, self.powers, self.probe, residues)
        return places

    def rows_beyond(self, block: Floats) -> Floats:
        """Return as few rows of a block as add to the span all that it would. This echelon stays as it is."""
        bits = np.require(block, float, ["C", "W"]).view(np.int64)
        rest = block[_next_outside(bits, 0, self.prime, self.powers, self.probe, np.empty(block.shape[1])) :]
        return rest[deepcopy(self).absorb(rest)] if len(rest) else rest.copy()


def independent_columns(rows: Rows, matrix: Callable[[Batch], Floats]) -> Ints:
    """Return the leftmost columns that span all, of the matrix whose rows `matrix` makes from each chunk.

    The first chunk nearly always spans the rest. So a pass, wherever it runs, only collects rows that add to its span.
    """
    first = matrix(next(rows.chunks()))
    echelon = _Echelon.empty(first.shape[1], rows.n_rows)
    echelon.absorb(first)
    if not echelon.is_full:
        for block in rows.fold(lambda chunk: [echelon.rows_beyond(matrix(chunk))], list.__add__):
            echelon.absorb(block)
    return np.sort(echelon.pivots[: echelon.rank])


def _random_prime(random: np.random.Generator) -> int:
    """Draw odd numbers until one passes the Miller-Rabin test."""
    while True:
        n = int(random.integers(2 ** (PRIME_BITS - 1), 2**PRIME_BITS)) | 1
        twos = ((n - 1) & (1 - n)).bit_length() - 1
        chains = ([pow(base, (n - 1) >> k, n) for k in range(twos, 0, -1)] for base in WITNESSES)
        if all(chain[0] == 1 or n - 1 in chain for chain in chains):
            return n


@compiled_strictly
def _times(a: float, b: float, prime: float) -> float:
    """Return a b modulo the prime, exactly."""
    product = a * b
    return fma(-np.rint(product * (1 / prime)), prime, product) + fma(a, b, -product)


@compiled_strictly
def _dot(first: Floats, second: Floats, prime: float) -> float:
    total = np.int64(0)
    for j in range(len(first)):
        total += np.int64(_times(first[j], second[j], prime))
    return float(total % np.int64(prime))


@compiled_strictly
def _next_outside(bits: Ints, start: int, prime: float, powers: Floats, probe: Floats, residues: Floats) -> int:
    """Find the first row from `start` on that is not orthogonal to the probe, or return n. It leaves its residues.

    `bits` (n, columns) are those of floats: a sign, 11 of a biased exponent, and 52 digits after an implied 1.
    """
    for t in range(start, len(bits)):
        for j in range(len(residues)):
            exponent = bits[t, j] >> 52 & 2047
            implied = 1 << 52 if exponent else 0
            digits = float(bits[t, j] & ((1 << 52) - 1) | implied)
            sign = -1.0 if bits[t, j] < 0 else 1.0
            residues[j] = _times(_times(digits, sign, prime), powers[exponent], prime)
        if _dot(residues, probe, prime):
            return t
    return len(bits)


@compiled_strictly
def _insert(prime: float, rows: Floats, pivots: Ints, probe: Floats, rank: int, row: Floats) -> None:
    """Reduce a row by the first `rank` rows and store it after them. Then make the probe orthogonal to all."""
    for i in range(rank):
        factor = row[pivots[i]]
        for j in range(len(row)):
            row[j] = _times(row[j] - _times(factor, rows[i, j], prime), 1.0, prime)
    while not row[pivots[rank]]:
        pivots[rank] += 1

    # By Fermat's little theorem, the pivot's inverse is its power prime - 2.
    inverse = 1.0
    square = row[pivots[rank]]
    exponent = np.int64(prime) - 2
    while exponent:
        if exponent & 1:
            inverse = _times(inverse, square, prime)
        square = _times(square, square, prime)
        exponent >>= 1
    for j in range(len(row)):
        rows[rank, j] = _times(row[j], inverse, prime)

    for i in range(rank, -1, -1):
        probe[pivots[i]] = 0.0
        probe[pivots[i]] = -_dot(rows[i], probe, prime)
