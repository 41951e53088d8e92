"""A few constant matrices that span all the values of a matrix function."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ltpfloq.errors import InputError
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.team import Team

MAX_TERMS = 512
_NEGLIGIBLE = 1e-13


class SnapshotSpan:
    """Writes each snapshot as the first one plus a combination of orthonormal differences.

    Entries are measured against their row's size, so that a weak equation keeps its modulation
    beside a strong one. Memory grows with the span's dimension, not with the snapshots.
    """

    def __init__(self, name: str, team: Team, typical: Sequence[Sparse], by_rows: bool) -> None:
        self._name, self._team = name, team
        self.first = typical[0]
        entries = sum(map(abs, typical[1:]), abs(typical[0])).tocoo()
        self._by_rows = by_rows
        sizes = np.zeros(entries.shape[not by_rows])
        np.maximum.at(sizes, entries.row if by_rows else entries.col, entries.data / len(typical))
        if not by_rows:
            sizes = team.max(sizes)
        largest = float(team.max(sizes.max(initial=0.0))) or 1.0
        # A row at rounding level beside the largest, or empty so far, has no scale of its own.
        self._sizes = np.where(sizes > 1e-40 * largest, sizes, largest)
        self._keys = np.zeros(0, dtype=np.int64)
        self._basis = np.zeros((0, 0))

    def _entry_sizes(self) -> Array:
        return np.asarray(
            self._sizes[np.divmod(self._keys, self.first.shape[1])[not self._by_rows]]
        )

    def _vector(self, snapshot: Sparse) -> Array:
        difference = snapshot - self.first
        rows = np.repeat(np.arange(difference.shape[0]), np.diff(difference.indptr))
        keys = rows * difference.shape[1] + difference.indices
        places = np.searchsorted(self._keys, keys)
        if (places == len(self._keys)).any() or (self._keys[places] != keys).any():
            union = np.union1d(self._keys, keys)
            basis = np.zeros((len(self._basis), len(union)), dtype=self._basis.dtype)
            basis[:, np.searchsorted(union, self._keys)] = self._basis
            self._keys, self._basis, places = union, basis, np.searchsorted(union, keys)
        vector = np.zeros(len(self._keys), dtype=difference.dtype)
        vector[places] = difference.data
        return np.asarray(vector / self._entry_sizes())

    def coordinates(self, snapshot: Sparse) -> Array:
        """Return the snapshot's coordinates, widening the span if it must. Collective."""
        vector = self._vector(snapshot)
        coordinates = np.zeros(len(self._basis))
        for _ in range(2):
            along = self._team.sum(self._basis.conj() @ vector)
            coordinates, vector = coordinates + along, vector - along @ self._basis
        if self._team.max(np.abs(vector).max(initial=0.0)) <= _NEGLIGIBLE:
            return coordinates
        if len(self._basis) == MAX_TERMS:
            raise InputError(
                f"{self._name} takes more than {MAX_TERMS} independent values over the period, "
                "which usually means noise: give fewer samples, or its leading harmonics"
            )
        length = np.sqrt(self._team.sum(np.vdot(vector, vector).real))
        self._basis = np.vstack([self._basis, vector / length])
        return np.append(coordinates, length)

    def matrices(self) -> list[Sparse]:
        """Return the matrices to which the coordinates refer."""
        positions = np.divmod(self._keys, self.first.shape[1])
        sizes = self._entry_sizes()
        return [
            sp.csr_matrix((vector * sizes, positions), shape=self.first.shape)
            for vector in self._basis
        ]
