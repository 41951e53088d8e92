"""The SciPy engine: one process, no compiled dependency beyond SciPy."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq.engines.backend import AssembledMatrix, Krylov, Options, restart_length
from ltpfloq.engines.base import BaseEngine
from ltpfloq.engines.factors import ScaledInverse, first_sound, require_room_for_lu, scaled_rows
from ltpfloq.engines.protocols import Array, Map, SearchSpace, SpatialSolver
from ltpfloq.engines.scipy import lu
from ltpfloq.engines.scipy.eigensolver import arpack_eigenpairs
from ltpfloq.engines.scipy.krylov import FlexibleGmres
from ltpfloq.engines.search_space import ArraySpace
from ltpfloq.errors import InputError

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout


class _SparseMatrix(AssembledMatrix):
    def __init__(self, rows: Any) -> None:
        self._matrix, self._transpose = rows, rows.T

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        product: Array = (self._transpose @ x.conj().T).conj() if adjoint else self._matrix @ x.T
        return product.T

    def close(self) -> None:
        """SciPy's matrices need no release."""


class ScipyEngine(BaseEngine):
    """SuperLU, GCROT, ARPACK and a Radau IIA integrator."""

    name = "scipy"
    methods: tuple[str, ...] = ("lu", "ilu")
    index_limit = int(np.iinfo(np.intc).max)  # SuperLU's

    def customised(self, options: Options) -> bool:
        return False

    def preconditioner_asked(self, options: Options | None) -> str | None:
        return None

    def multigrid(
        self, layout: Layout, rows: Any, motions: Array | None, hermitian: bool, options: Options
    ) -> SpatialSolver:
        raise InputError("multigrid needs the PETSc engine, or a plug-in as solver")

    def matrix(self, layout: Layout, rows: Any) -> AssembledMatrix:
        return _SparseMatrix(rows)

    def inverse(
        self,
        layout: Layout,
        rows: Any,
        method: str,
        options: Options | None,
        hermitian: bool = False,
    ) -> SpatialSolver:
        # Symmetric factors take their pivots from the diagonal, so their scale does not matter.
        matrix, scales = (rows, None) if hermitian else scaled_rows(layout.team, rows, each=True)
        settings = [lu.INCOMPLETE] if method == "ilu" else lu.lu_settings(matrix, hermitian)
        if method != "ilu":
            require_room_for_lu(layout, matrix)
        if method == "pivoted":
            settings = settings[-1:]
        candidates = self._quick_factors(layout, matrix, method)
        candidates += [partial(lu.SuperLU, matrix, setting) for setting in settings]
        return ScaledInverse(first_sound(layout, matrix, candidates), scales)

    def krylov(self, layout: Layout, options: Options | None) -> Krylov:
        return FlexibleGmres(restart_length(layout))

    def search_space(self, layout: Layout, harmonics: int, capacity: int) -> SearchSpace:
        return ArraySpace(layout, harmonics, capacity)

    def _eigenpairs(
        self,
        layout: Layout,
        apply: Map,
        start: Array,
        count: int,
        subspace: int,
        tol: float,
        restarts: int,
    ) -> tuple[Array, Array]:
        return arpack_eigenpairs(apply, start, count, subspace, tol, restarts)

    def stage(self, name: str) -> AbstractContextManager[None]:
        return nullcontext()
