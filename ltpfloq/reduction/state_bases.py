"""Constant orthonormal bases of the state space that need no vectors of their own."""

from __future__ import annotations

import numpy as np

from ltpfloq.modes.block import Basis
from ltpfloq.system.arrays import Array, hermitian
from ltpfloq.system.layout import Layout


class Selection:
    """The basis of some unit vectors."""

    def __init__(self, layout: Layout, chosen: Array) -> None:
        counts = layout.team.allgather(int(np.count_nonzero(chosen)))
        first = sum(counts[: layout.team.rank])
        self.size, self._layout, self._chosen = sum(counts), layout, chosen
        self._own = slice(first, first + counts[layout.team.rank])

    def lift(self, coordinates: Array) -> Array:
        """Coordinates on axis -2, spread over this rank's rows."""
        shape = (*coordinates.shape[:-2], self._layout.size, coordinates.shape[-1])
        local = np.zeros(shape, coordinates.dtype)
        local[..., self._chosen, :] = coordinates[..., self._own, :]
        return local

    def adjoint(self, local: Array) -> Array:
        """The chosen rows of all ranks. Collective."""
        coordinates = np.zeros((*local.shape[:-2], self.size, local.shape[-1]), local.dtype)
        coordinates[..., self._own, :] = local[..., self._chosen, :]
        return np.asarray(self._layout.team.sum(coordinates))


class Turned:
    """Another basis times a unitary matrix."""

    def __init__(self, basis: Basis, turn: Array) -> None:
        self.size, self._basis, self._turn = len(turn), basis, turn

    def lift(self, coordinates: Array) -> Array:
        """Coordinates on axis -2, as this rank's rows."""
        return self._basis.lift(self._turn @ coordinates)

    def adjoint(self, local: Array) -> Array:
        """The coordinates of this rank's rows and the others'. Collective."""
        return np.asarray(hermitian(self._turn) @ self._basis.adjoint(local))
