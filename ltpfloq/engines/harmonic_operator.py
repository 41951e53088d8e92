"""sE − L on a window of harmonics, assembled or matrix-free."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.engines.assembly import HarmonicRows, harmonic_layout
from ltpfloq.engines.backend import AssembledMatrix, Backend
from ltpfloq.engines.protocols import Array, Resource

if TYPE_CHECKING:
    from ltpfloq.system.periodic import PeriodicSystem


_MOST_ENTRIES = 2e7  # a rank's; beyond, memory matters more than a factor of two in the products


def assembly_pays(system: PeriodicSystem, harmonics: int) -> bool:
    """Is the assembled operator the faster one?

    Its product costs a pass over the sparsity pattern for each block diagonal. The matrix-free
    one was measured at 1.5 to 2 such passes for each term of A, whatever the bandwidth.
    """
    if system.time_invariant or not system.assembled:
        return False
    terms = max(len(system.A.terms), len(system.E.terms))
    diagonals = min(2 * system.bandwidth, 2 * harmonics) + 1
    entries = system.team.max(system.A.terms[0].rows().nnz) * diagonals * (2 * harmonics + 1)
    return bool(diagonals <= 2 * terms and entries <= _MOST_ENTRIES)


class HarmonicOperator(Resource):
    """Products with sE − L and E for functions of shape (k, rows, 2N+1)."""

    def __init__(
        self,
        backend: Backend,
        system: PeriodicSystem,
        harmonics: int,
        assembled: bool | None = None,
    ) -> None:
        self.backend, self.system, self.harmonics = backend, system, harmonics
        self.layout = harmonic_layout(system.layout, 2 * harmonics + 1, backend.index_limit)
        self.assembled = assembly_pays(system, harmonics) if assembled is None else assembled
        self._matrices: dict[str, AssembledMatrix] = {}

    @cached_property
    def rows(self) -> HarmonicRows:
        """This rank's rows of the whole matrices."""
        return HarmonicRows(self.system, self.harmonics, self.backend.index_limit)

    @cached_property
    def mean_rows(self) -> HarmonicRows:
        """This rank's rows of their diagonal blocks."""
        return HarmonicRows(self.system, self.harmonics, self.backend.index_limit, mean_only=True)

    def shifted(self, shift: complex, x: Array, adjoint: bool = False) -> Array:
        """(sE − L) x, or its adjoint."""
        product = self.mass(x, adjoint) * (np.conj(shift) if adjoint else shift)
        if self.assembled:
            product -= self._product("operator", x, adjoint)
        elif self.harmonics == 0:
            product -= self.system.A.apply(x, adjoint=adjoint)
        else:
            product -= self.system.operator(x, adjoint=adjoint)
        return product

    def mass(self, x: Array, adjoint: bool = False) -> Array:
        """E x, or its adjoint. The answer may be x itself."""
        if self.system.unit_mass:
            return x
        if self.assembled:
            return self._product("mass", x, adjoint)
        return self.system.mass(x, adjoint=adjoint)

    def _product(self, which: str, x: Array, adjoint: bool) -> Array:
        if which not in self._matrices:
            self._matrices[which] = self.backend.matrix(self.layout, getattr(self.rows, which))
        flat = x.reshape(len(x), self.layout.size)
        return self._matrices[which].apply(flat, adjoint).reshape(x.shape)

    def close(self) -> None:
        while self._matrices:
            self._matrices.popitem()[1].close()
        for cached in ("rows", "mean_rows"):
            vars(self).pop(cached, None)
