"""The PETSc engine: distributed matrices, KSP, MUMPS, GAMG, BV, EPS and TS."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from ltpfloq.engines.backend import AssembledMatrix, Krylov, Options
from ltpfloq.engines.base import BaseEngine
from ltpfloq.engines.factors import (
    Factors,
    ScaledInverse,
    first_sound,
    require_room_for_lu,
    scaled_rows,
)
from ltpfloq.engines.petsc.eigensolver import slepc_eigenpairs
from ltpfloq.engines.petsc.integrator import integrate_by_ts
from ltpfloq.engines.petsc.inverses import (
    APPROXIMATE,
    HAS_MUMPS,
    SYMMETRIC,
    PetscFactors,
    lu_settings,
)
from ltpfloq.engines.petsc.krylov import PetscKrylov
from ltpfloq.engines.petsc.matrices import INDEX_LIMIT, PetscMatrix
from ltpfloq.engines.petsc.multigrid import MultigridSolver
from ltpfloq.engines.petsc.options import SOLVER_OPTIONS, given, users_value
from ltpfloq.engines.petsc.search_space import BvSpace
from ltpfloq.engines.protocols import Array, Map, SearchSpace, SpatialSolver
from ltpfloq.engines.radau import integrate_by_radau
from ltpfloq.engines.scipy import lu
from ltpfloq.engines.stepping import InitialValueProblem

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout


class PetscEngine(BaseEngine):
    """Every object takes its options from the prefix `ltp_`."""

    name = "petsc"
    methods = ("lu", "ilu", "gamg", *(["hypre"] if PETSc.Sys.hasExternalPackage("hypre") else []))
    index_limit = INDEX_LIMIT

    def customised(self, options: Options) -> bool:
        return given(options, SOLVER_OPTIONS)

    def preconditioner_asked(self, options: Options | None) -> str | None:
        return None if options is None else users_value(options, "pc_type")

    def matrix(self, layout: Layout, rows: Any) -> AssembledMatrix:
        return PetscMatrix(layout, rows)

    def inverse(
        self,
        layout: Layout,
        rows: Any,
        method: str,
        options: Options | None,
        hermitian: bool = False,
    ) -> SpatialSolver:
        kind = self.preconditioner_asked(options) or (method if method in APPROXIMATE else "lu")
        # Scaling each row would spoil the symmetry that multigrid relies on. Symmetric factors
        # take their pivots from the diagonal, so their scale does not matter.
        each = kind in ("lu", "ilu")
        rows, scales = (rows, None) if hermitian else scaled_rows(layout.team, rows, each)
        candidates: list[Callable[[], Factors]] = []
        if kind == "lu" and (options is None or not given(options, ("pc_", "mat_"))):
            candidates = self._quick_factors(layout, rows, method)
            if method in ("lu", "levelled") and layout.team.size == 1:
                # On light fill SuperLU beats PETSc's LU and MUMPS, and it stays real if it can.
                candidates.append(partial(lu.SuperLU, rows, lu.lu_settings(rows, hermitian)[0]))
        if candidates or (kind == "lu" and not HAS_MUMPS):
            require_room_for_lu(layout, rows)
        # MUMPS has no Hermitian factors, only complex symmetric ones.
        symmetric = hermitian and HAS_MUMPS and not np.iscomplexobj(rows)
        if symmetric and self.preconditioner_asked(options) is None:
            candidates.append(partial(PetscFactors, layout, rows, SYMMETRIC, options))
        settings = lu_settings(layout.team.size) if kind == "lu" else [APPROXIMATE.get(kind, {})]
        if method == "pivoted":
            settings = settings[-1:]
        candidates += [partial(PetscFactors, layout, rows, each, options) for each in settings]
        return ScaledInverse(first_sound(layout, rows, candidates), scales)

    def multigrid(
        self, layout: Layout, rows: Any, motions: Array | None, hermitian: bool, options: Options
    ) -> SpatialSolver:
        return MultigridSolver(layout, rows, motions, hermitian, options)

    def krylov(self, layout: Layout, options: Options | None) -> Krylov:
        return PetscKrylov(layout, options)

    def search_space(self, layout: Layout, harmonics: int, capacity: int) -> SearchSpace:
        return BvSpace(layout, harmonics, capacity)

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
        return slepc_eigenpairs(layout, apply, start, count, subspace, tol, restarts)

    def _integrate(
        self, problem: InitialValueProblem, observe: Callable[[int, Array], None]
    ) -> None:
        reached = integrate_by_ts(problem, observe)
        if reached < len(problem.times):
            # As at a jump in an algebraic state, which no multistep formula can cross.
            logging.getLogger("ltpfloq").info("PETSc's TS gave up; starting again with Radau IIA")
            integrate_by_radau(problem, observe, first=reached)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        stage = PETSc.Log.Stage(name)
        stage.push()
        try:
            yield
        finally:
            stage.pop()
