"""Floquet exponents from a product of propagators that is never formed."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from benchmarks.field.problem import Array


def multiply(factors: Sequence[Array]) -> Array:
    """The product, with the first factor acting first."""
    total = factors[0]
    for factor in factors[1:]:
        total = factor @ total
    return total


def merge(factors: Sequence[Array], segments: int) -> list[Array]:
    """The same product in fewer factors."""
    ends = np.linspace(0, len(factors), segments + 1).round().astype(int)
    return [multiply(factors[a:b]) for a, b in pairwise(ends)]


@dataclass(frozen=True)
class Schur:
    """F[j] Q[j] = Q[j + 1] R[j] with triangular R, and Q[-1] = Q[0] turn.

    `turn` is block diagonal. Each of its `groups` holds multipliers of about one size.
    """

    Q: list[Array]
    R: list[Array]
    turn: Array
    groups: list[slice]

    def eigenpairs(self, group: slice) -> tuple[Array, Array]:
        """The logarithms of a group's multipliers, and their vectors within the group."""
        total, logarithm = np.eye(group.stop - group.start), 0.0
        for R in self.R:
            total = R[group, group] @ total
            scale = abs(total).max() + 1e-300
            total, logarithm = total / scale, logarithm + np.log(scale)
        values, vectors = la.eig(self.turn[group, group] @ total)
        return np.log(values + 1e-300) + logarithm, vectors


def periodic_schur(factors: Sequence[Array], columns: int, sweeps: int) -> Schur:
    """Orthogonal iteration on the leading `columns` directions, with a QR after each factor."""
    Q = [np.linalg.qr(np.random.default_rng(0).normal(size=(len(factors[0]), columns)))[0]]
    for _ in range(sweeps):
        Q, R = Q[-1:], []
        for factor in factors:
            basis, triangle = np.linalg.qr(factor @ Q[-1])
            Q.append(basis)
            R.append(triangle)
    turn = Q[0].conj().T @ Q[-1]
    cuts = [0, *(i for i in range(1, columns) if abs(turn[i:, :i]).max() < 1e-9), columns]
    groups = [slice(a, b) for a, b in pairwise(cuts)]
    return Schur(Q, R, la.block_diag(*(turn[g, g] for g in groups)), groups)
