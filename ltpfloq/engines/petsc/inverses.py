"""Factors and multigrid cycles, as PETSc preconditioners."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from ltpfloq.engines.backend import FactorError, Options
from ltpfloq.engines.factors import Factors
from ltpfloq.engines.petsc.matrices import PetscMatrix, communicator
from ltpfloq.engines.petsc.options import (
    last_line,
    options_in_force,
    read_options,
    refuse_unknown_type,
)
from ltpfloq.engines.protocols import Array
from ltpfloq.engines.real_pairs import in_pairs

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout

_COLUMNS_AT_ONCE = 16  # MUMPS is no faster with more, and its work space grows with them

APPROXIMATE: dict[str, Options] = {
    "ilu": {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1},
    "gamg": {
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": 1000,
        # Chebyshev smoothing assumes a real spectrum, which advection and harmonics deny it.
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "ilu",
    },
    "hypre": {"pc_type": "hypre", "pc_hypre_type": "boomeramg"},
}


def lu_settings(ranks: int) -> list[Options]:
    """Ways to a complete LU, each more careful than the one before."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Minimum fill orders a mesh as well as METIS in a fifth of the time, but into a tree
        # too uneven for many ranks.
        mumps = {
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 2 if ranks <= 2 else 7,
        }
        return [
            {**mumps, "mat_mumps_icntl_14": 40},
            {**mumps, "mat_mumps_icntl_14": 500, "mat_mumps_cntl_1": 0.5, "mat_mumps_icntl_7": 6},
        ]
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        return [{"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}]
    # PETSc's own LU does not pivot, so it may well fail the trial solve.
    return [
        {"pc_type": "lu"} if ranks == 1 else {"pc_type": "redundant", "redundant_pc_type": "lu"}
    ]


class PetscFactors(Factors):
    """A PC on a matrix of its own."""

    def __init__(
        self, layout: Layout, rows: Any, settings: Options, options: Options | None
    ) -> None:
        self._layout, self._real = layout, not np.iscomplexobj(rows.data)
        self._matrix = PetscMatrix(layout, rows, with_diagonal=True)
        self._pc = PETSc.PC().create(communicator(layout))
        self._mumps: Any = None
        try:
            with options_in_force(options, settings) as prefix:
                self._set_up(prefix)
        except BaseException:
            self.close()
            raise

    def _set_up(self, prefix: str) -> None:
        pc, mat = self._pc, self._matrix.mat
        mat.setOptionsPrefix(prefix)
        pc.setOperators(mat, mat)
        read_options(pc, prefix)
        try:
            pc.setUp()
            # Inner solvers read their options at their first use.
            self._matrix.each(pc.apply, np.ones((1, self._layout.size)), False)
        except PETSc.Error as error:
            refuse_unknown_type(error)
            raise FactorError(f"PETSc reports: {last_line(error)}") from None
        # Cholesky reads one triangle only, so its answers need a Krylov method's check.
        self.exact = pc.getType() in ("lu", "redundant")
        if pc.getType() == "lu" and pc.getFactorSolverType() == "mumps":
            self._mumps = pc.getFactorMatrix()

    def solve(self, block: Array, adjoint: bool) -> Array:
        if not self._real or np.iscomplexobj(block):
            return self._solve_complex(block, adjoint)
        return in_pairs(self._layout.team, lambda x: self._solve_complex(x, adjoint), block)

    def _solve_complex(self, block: Array, adjoint: bool) -> Array:
        count = block.shape[1]
        try:
            if self._mumps is None or count == 1:
                operation = self._pc.applyTranspose if adjoint else self._pc.apply
                return self._matrix.each(operation, block.T, adjoint).T
            answer = np.empty(block.shape, complex)
            for first in range(0, count, _COLUMNS_AT_ONCE):
                columns = slice(first, first + _COLUMNS_AT_ONCE)
                answer[:, columns] = self._solve_by_mumps(block[:, columns], adjoint)
        except PETSc.Error as error:
            raise FactorError(f"PETSc reports: {last_line(error)}") from None
        return answer

    def _solve_by_mumps(self, block: Array, adjoint: bool) -> Array:
        layout = self._layout
        sizes = ((layout.size, layout.n), (PETSc.DECIDE, block.shape[1]))
        rhs = np.array(block.conj() if adjoint else block, dtype=complex, order="F")
        answer = np.zeros_like(rhs)
        dense = [
            PETSc.Mat().createDense(sizes, array=array, comm=communicator(layout))
            for array in (rhs, answer)
        ]
        self._mumps.setMumpsIcntl(9, 0 if adjoint else 1)  # solve with the transpose, or not
        try:
            for mat in dense:
                mat.assemble()
            self._mumps.matSolve(*dense)
        finally:
            self._mumps.setMumpsIcntl(9, 1)
            for mat in dense:
                mat.destroy()
        return answer.conj() if adjoint else answer

    def close(self) -> None:
        if self._mumps is not None:
            self._mumps.destroy()
        self._pc.destroy()
        self._matrix.close()
