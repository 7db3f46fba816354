"""Which columns are independent in exact arithmetic, by Gaussian elimination modulo a random prime.

A float is an integer times a power of two, so it has a residue. Columns that are independent modulo a prime are
independent. The converse fails only if the prime divides a nonzero minor: among 10¹² primes, that has a chance under
10⁻⁷ at the largest design, and near 10⁻¹⁰ at a usual one. Otherwise the answer does not depend on the prime.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled_strictly
from slabagg.numerics.double_double import fma

PRIME_BITS = 46  # residues are exact in a float, and 2¹⁶ of them add up within an int64
WITNESSES = (2, 3, 5, 7, 11, 13, 17)  # Miller-Rabin with these is exact below 3.4e14


class _Echelon(NamedTuple):
    """Residues are floats within about half the prime of zero."""

    prime: float
    powers: Floats  # 2^e for each biased exponent e
    rows: Floats  # (most rank, columns): each is 1 at its pivot, and 0 at the pivots before it
    pivots: Ints
    probe: Floats  # (columns,): a random vector orthogonal to the rows so far, and so to no row outside their span


def independent_columns(blocks: Iterable[Floats], width: int, most_rows: int) -> Ints:
    """The leftmost columns that span all, over the rows of all blocks (n, width)."""
    random, most = np.random.default_rng(), min(width, most_rows)
    prime, rank = _random_prime(random), 0
    powers = np.array([pow(2, max(exponent, 1), prime) for exponent in range(2048)], float)
    probe = random.integers(prime, size=width).astype(float)
    echelon = _Echelon(float(prime), powers, np.zeros((most, width)), np.zeros(most, np.int64), probe)
    for block in blocks:
        rank = _absorb(echelon, rank, np.require(block, float, ["C", "W"]).view(np.int64))
        if rank == most:
            break
    return np.sort(echelon.pivots[:rank])


def _random_prime(random: np.random.Generator) -> int:
    while True:
        n = int(random.integers(2 ** (PRIME_BITS - 1), 2**PRIME_BITS)) | 1
        twos = ((n - 1) & (1 - n)).bit_length() - 1
        chains = ([pow(base, (n - 1) >> k, n) for k in range(twos, 0, -1)] for base in WITNESSES)
        if all(chain[0] == 1 or n - 1 in chain for chain in chains):
            return n


@compiled_strictly
def _times(a: float, b: float, prime: float) -> float:
    """a b modulo the prime, exactly."""
    product = a * b
    return fma(-np.rint(product * (1 / prime)), prime, product) + fma(a, b, -product)


@compiled_strictly
def _dot(first: Floats, second: Floats, prime: float) -> float:
    total = np.int64(0)
    for j in range(len(first)):
        total += np.int64(_times(first[j], second[j], prime))
    return float(total % np.int64(prime))


@compiled_strictly
def _absorb(echelon: _Echelon, rank: int, bits: Ints) -> int:
    """Add the rows, given by their floats' bits, that lie outside the span so far. Returns the new rank."""
    prime, row = echelon.prime, np.empty(bits.shape[1])
    for t in range(len(bits)):
        for j in range(len(row)):
            exponent = bits[t, j] >> 52 & 2047
            digits = float(bits[t, j] & (2**52 - 1) | min(exponent, 1) << 52)
            row[j] = _times(_times(digits, -1.0 if bits[t, j] < 0 else 1.0, prime), echelon.powers[exponent], prime)
        if rank < len(echelon.rows) and _dot(row, echelon.probe, prime):
            _insert(echelon, rank, row)
            rank += 1
    return rank


@compiled_strictly
def _insert(echelon: _Echelon, rank: int, row: Floats) -> None:
    prime, rows, pivots, probe = echelon.prime, echelon.rows, echelon.pivots, echelon.probe
    for i in range(rank):
        factor = row[pivots[i]]
        for j in range(len(row)):
            row[j] = _times(row[j] - _times(factor, rows[i, j], prime), 1.0, prime)
    while not row[pivots[rank]]:
        pivots[rank] += 1
    inverse, square, exponent = 1.0, row[pivots[rank]], np.int64(prime) - 2  # by Fermat's little theorem
    while exponent:
        inverse = _times(inverse, square, prime) if exponent & 1 else inverse
        square, exponent = _times(square, square, prime), exponent >> 1
    for j in range(len(row)):
        rows[rank, j] = _times(row[j], inverse, prime)
    for i in range(rank, -1, -1):
        probe[pivots[i]] = 0.0
        probe[pivots[i]] = -_dot(rows[i], probe, prime)
