"""The eigenvalues of a long product of matrices, however many decades they span.

The product itself holds only its largest eigenvalues. These are taken from it, and every factor
is then restricted to the invariant subspace of the others, whose product holds the next largest.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ltpfloq.dense.spectral_blocks import spectral_blocks
from ltpfloq.system.arrays import EPSILON, Array, product

# Eigenvalues down to this share of the largest keep enough digits in the product.
RELIABLE = 1e-3


@dataclass(frozen=True)
class Cycle:
    """An invariant subspace of the product, followed through its factors.

    `logarithm` is triangular, and exp of it is the product restricted to the subspace. `vectors[j]`
    times exp(`growth[j]`) is `vectors[0]` after the first j factors; the last closes the cycle.
    """

    logarithm: Array
    vectors: Array
    growth: Array


def scaled_product(factors: list[Array]) -> tuple[Array, float]:
    """factors[-1] ... factors[0] at unit size, and the logarithm of the factor taken out."""
    total, growth = np.eye(len(factors[0])), 0.0
    for factor in factors:
        total = factor @ total
        size = abs(total).max()
        total, growth = total / size, growth + np.log(size)
    return total, growth


def _leading_split(total: Array) -> tuple[Array, Array, Array]:
    """The product on its leading invariant subspace, and right and left bases of that subspace."""
    sizes = np.sort(abs(linalg.eigvals(total)))[::-1]
    reliable = int((sizes >= RELIABLE * sizes[0]).sum())
    if reliable == len(total):
        return total, np.eye(len(total)), np.eye(len(total))
    # Cut at the widest gap among the last reliable ones, so that no cluster is split.
    first = max(int((sizes >= np.sqrt(RELIABLE) * sizes[0]).sum()) - 1, 0)
    sizes = np.maximum(sizes, RELIABLE**2 * sizes[0])
    last = first + int(np.argmax(sizes[first:reliable] / sizes[first + 1 : reliable + 1]))
    cut = np.sqrt(sizes[last] * sizes[last + 1])
    T, Z, rest = linalg.schur(total, sort=lambda re, im=0.0: abs(re + 1j * im) < cut)
    if rest in (0, len(total)):
        raise linalg.LinAlgError("rounding swamps the eigenvalues of the product")
    coupling = linalg.solve_sylvester(T[:rest, :rest], -T[rest:, rest:], -T[:rest, rest:])
    return T[rest:, rest:], Z[:, :rest] @ coupling + Z[:, rest:], Z[:, rest:]


def _complements(factors: list[Array], left: Array) -> list[Array]:
    """Orthonormal bases of what the left subspace annihilates, before each factor.

    A leading left subspace is followed stably backward, as a leading right one is forward.
    """
    m, bases = left.shape[1], []
    for factor in reversed(factors):
        unitary = linalg.qr(factor.conj().T @ left, check_finite=False)[0]
        left = unitary[:, :m]
        bases.append(unitary[:, m:])
    return bases[::-1]


def _logarithm(T: Array, noise: float) -> tuple[Array, Array]:
    """A triangular logarithm of a matrix whose eigenvalues lie together, and its unitary basis."""
    T, Z = linalg.schur(T.astype(complex), output="complex")
    mean = np.trace(T) / len(T)
    offset = T / mean - np.eye(len(T))
    if abs(offset).max() <= 10 * noise / abs(mean) or len(T) == 1:
        return np.log(mean) * np.eye(len(T)), Z
    # The series of log(1 + x), which ends for a Jordan block and has no branch cut to cross.
    total, power = np.log(mean) * np.eye(len(T)), -np.eye(len(T))
    for k in range(1, len(T) + 200):
        power = -power @ offset
        total = total + power / k
        if abs(power).max() < EPSILON:
            return total, Z
    raise linalg.LinAlgError("the multipliers of a cluster are too far apart to tell their branch")


def cycles(factors: list[Array], accuracy: float) -> list[Cycle]:
    """All invariant subspaces of factors[-1] ... factors[0], known to that relative accuracy."""
    bases: list[Array] | None = None
    found = []
    while True:
        total, scale = scaled_product(factors)
        leading, right, left = _leading_split(total)
        noise = accuracy * linalg.norm(total, 1)
        spaces = spectral_blocks(leading, noise)
        logarithms = [_logarithm(space.T, noise / 100) for space in spaces]
        starts = [space.right @ Z for space, (_, Z) in zip(spaces, logarithms, strict=True)]
        vectors, growth = [product(right, np.hstack(starts)).astype(complex)], [0.0]
        for factor in factors:
            moved = product(factor, vectors[-1])
            size = abs(moved).max()
            vectors.append(moved / size)
            growth.append(growth[-1] + np.log(size))
        if bases is not None:
            vectors = [product(U, x) for U, x in zip([*bases, bases[0]], vectors, strict=True)]
        edges = np.cumsum([len(T) for T, _ in logarithms])[:-1]
        for (T, _), x in zip(logarithms, np.split(np.array(vectors), edges, axis=2), strict=True):
            found.append(Cycle(T + scale * np.eye(len(T)), x, np.array(growth)))
        if len(leading) == len(total):
            return found
        rest = _complements(factors, left)
        following = [*rest[1:], rest[0]]
        factors = [W.conj().T @ F @ V for W, F, V in zip(following, factors, rest, strict=True)]
        bases = rest if bases is None else [U @ V for U, V in zip(bases, rest, strict=True)]
