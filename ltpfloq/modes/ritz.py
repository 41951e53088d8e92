"""The poles of the projected system: Ritz values, their vectors, and their strength."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from ltpfloq.modes.block import combined
from ltpfloq.modes.projection import solved
from ltpfloq.system.arrays import Array

# Ritz values this close, relative to their size, are one repeated value.
REPEATED = 1e-7
# Those this close are one Jordan block if the sine of the angle of their vectors is below PARALLEL.
SPLIT, PARALLEL = 1e-2, 1e-3


@dataclass(frozen=True)
class RitzBlock:
    """A Ritz value or a cluster: Ã X = Ẽ X R with R triangular, and Y* Ẽ X = I."""

    R: Array
    right: Array
    left: Array

    @cached_property
    def value(self) -> complex:
        return complex(np.trace(self.R) / len(self.R))

    def ports(self, inputs: Array, outputs: Array) -> tuple[Array, Array]:
        """The harmonics of b̂ and ĉ*, (r, ports, harmonics), from W* B and V* C*."""
        return combined(inputs, self.left.conj()), combined(outputs, self.right.conj())


class Spectrum:
    """The finite eigenvalues of the pencil (Ã, Ẽ), in blocks.

    They come from the standard problem for M = (σẼ - Ã)⁻¹Ẽ, which costs a fraction of the QZ
    algorithm and is indifferent to a singular Ẽ.

    Args:
        pole: σ, a real number of the size of the eigenvalues that matter.
        slow: the size below which eigenvalues are compared absolutely.
        largest: eigenvalues beyond this are infinite ones, blurred by rounding.

    Attributes:
        blocks: for a real pencil, only those in the upper half plane and on the real axis.
    """

    def __init__(self, A: Array, E: Array, pole: float, slow: float, largest: float) -> None:
        self.slow, self._pole, self._real = slow, pole, np.isrealobj(A)
        self._shifted = pole * E - A
        self._M = solved(self._shifted, E)
        self._inverses, Z, self._X = linalg.eig(self._M, left=True)
        finite = np.flatnonzero(abs(self._inverses) * (largest + pole) > 1)
        values = pole - 1 / self._inverses[finite]
        X, Y = self._X[:, finite], solved(self._shifted.conj().T, Z[:, finite])
        pairings = np.einsum("ij,ij->j", Y.conj(), E @ X)
        self.blocks = []
        for members in _clusters(values, X, slow):
            i = members[0]
            if self._real and values[members].imag.max() < 0:
                continue
            if len(members) > 1:
                self.blocks.append(self._cluster(self._inverses[finite[members]]))
            elif abs(pairings[i]) > 1e-150:
                R = np.array([[values[i]]], complex)
                self.blocks.append(RitzBlock(R, X[:, [i]], Y[:, [i]] / pairings[i].conj()))
        self.values = np.array([block.value for block in self.blocks], complex)
        self.__dict__.pop("_schur", None)

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        T, U = linalg.schur(self._M, output="real" if self._real else "complex")
        return linalg.rsf2csf(T, U) if self._real else (T, U)

    def _cluster(self, inverses: Array) -> RitzBlock:
        """The invariant subspaces of a cluster, which its eigenvectors give badly or not at all."""
        T, U = self._schur
        r = len(inverses)
        distances = abs(np.diagonal(T)[:, None] - inverses).min(axis=1)
        chosen = np.zeros(len(T), np.int32)
        chosen[np.argsort(distances)[:r]] = 1
        T, U = linalg.lapack.ztrsen(chosen, T, U, job="N")[:2]
        dual = U[:, :r]
        if r < len(T):
            coupling, scale, _ = linalg.lapack.ztrsyl(T[:r, :r], T[r:, r:], T[:r, r:], isgn=-1)
            dual = dual + U[:, r:] @ coupling.conj().T / scale
        inverse = linalg.solve_triangular(T[:r, :r], np.eye(r))
        left = solved(self._shifted.conj().T, dual @ inverse.conj().T)
        return RitzBlock(self._pole * np.eye(r) - inverse, U[:, :r], left)

    def responses(self, shifts: Array, rhs: Array, adjoint: bool = False) -> Array:
        """(sẼ - Ã)⁻¹ rhs or its adjoint for many s at once, roughly: (shifts, size, columns)."""
        gains = 1 / (1 + (shifts[:, None] - self._pole) * self._inverses)[..., None]
        before, after = self._to_modal, self._X
        if adjoint:
            before, after, gains = after.conj().T, before.conj().T, gains.conj()
        return np.asarray(after @ (gains * (before @ rhs)))

    @cached_property
    def _to_modal(self) -> Array:
        return solved(self._shifted @ self._X, np.eye(len(self._X)))


def _clusters(values: Array, vectors: Array, slow: float) -> list[Array]:
    """Groups of indices of Ritz values that must stay together."""
    sizes = abs(values) + slow
    gaps = abs(values[:, None] - values) / np.maximum(sizes[:, None], sizes)
    parallel = 1 - abs(vectors.conj().T @ vectors) ** 2 < PARALLEL**2
    linked = (gaps <= REPEATED) | ((gaps <= SPLIT) & parallel)
    if linked.sum() <= len(values):
        return list(np.arange(len(values))[:, None])
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]
