"""A search space in a NumPy array; the PETSc engine hands its storage and arithmetic to SLEPc."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.engines.memory import require_memory
from ltpfloq.engines.protocols import Array, SearchSpace
from ltpfloq.system.harmonics import resized

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout

# What is left of a unit vector after orthogonalisation is noise below this.
DEPENDENT = 1e-13


class ArraySpace(SearchSpace):
    """Basis functions as the rows of one array, so that every product is one BLAS call."""

    def __init__(self, layout: Layout, harmonics: int, capacity: int) -> None:
        self._layout = layout
        self._shape = (layout.size, 2 * harmonics + 1)
        self.size = 0
        self._rows = self._storage(max(capacity, 1))

    def _storage(self, capacity: int) -> Array:
        what = f"a search space of {capacity} functions with {self._shape[1]} harmonics"
        advice = "ask for fewer modes or harmonics, or use more nodes"
        nbytes = 16 * capacity * self._shape[0] * self._shape[1]
        require_memory(self._layout.team, nbytes, what, advice)
        return self._allocate(capacity)

    def _allocate(self, capacity: int) -> Array:
        """Replace the storage by an empty one."""
        return np.zeros((capacity, self._shape[0] * self._shape[1]), complex)

    def _orthogonalise_next(self) -> float:
        """Orthogonalise row `size` against those before it, and give what is left of its norm."""
        x = self._rows[self.size]
        for _ in range(2):
            x -= self.inner(x.reshape(self._shape)) @ self._rows[: self.size]
        return self._norm(x)

    def _norm(self, x: Array) -> float:
        return float(np.sqrt(self._layout.team.sum(np.vdot(x, x).real)))

    def _store(self, block: Array, capacity: int) -> None:
        """Move to new storage that holds `block`, which must not be a view of the old."""
        self._rows = self._storage(capacity)
        self.size = 0
        self.extend(block)

    def _reserve(self, size: int) -> None:
        if size > len(self._rows):
            self._store(self.vectors().copy(), size + size // 2)

    def append(self, x: Array) -> bool:
        norm = self._norm(x)
        if not 0 < norm < np.inf:
            return False
        self._reserve(self.size + 1)
        self._rows[self.size] = x.ravel() / norm
        left = self._orthogonalise_next()
        if not left > DEPENDENT:
            return False
        self._rows[self.size] /= left
        self.size += 1
        return True

    def extend(self, block: Array) -> None:
        self._reserve(self.size + len(block))
        self.size += len(block)
        self._rows[self.size - len(block) : self.size] = block.reshape(
            len(block), self._rows.shape[1]
        )

    def vectors(self) -> Array:
        return self._rows[: self.size].reshape(self.size, *self._shape)

    def inner(self, x: Array) -> Array:
        flat = x.reshape(*x.shape[:-2], self._rows.shape[1])
        local = (self._rows[: self.size] @ flat.conj().T).conj()
        return np.asarray(self._layout.team.sum(local))

    def combine(self, coefficients: Array) -> Array:
        flat: Array = coefficients.T @ self._rows[: self.size]
        return flat.reshape(*coefficients.shape[1:], *self._shape)

    def restart(self, coefficients: Array) -> None:
        q, r = np.linalg.qr(coefficients)
        kept = self.combine(q * np.exp(1j * np.angle(np.diagonal(r))))
        self.size = 0
        self.extend(kept)

    def widen(self, harmonics: int) -> None:
        if 2 * harmonics + 1 > self._shape[1]:
            wider = resized(self.vectors(), harmonics)
            self._shape = (self._shape[0], 2 * harmonics + 1)
            self._store(wider, len(self._rows))

    def close(self) -> None:
        self.size = 0
        self._rows = np.zeros((0, self._rows.shape[1]), complex)
