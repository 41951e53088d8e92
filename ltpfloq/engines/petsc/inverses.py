"""Factors and multigrid cycles, as PETSc preconditioners."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ltpfloq.engines.backend import FactorError, Options
from ltpfloq.engines.factors import ADVICE, Factors, factors_of, may_not_fit
from ltpfloq.engines.memory import require_memory
from ltpfloq.engines.petsc.matrices import PetscMatrix, communicator
from ltpfloq.engines.petsc.options import (
    last_line,
    options_in_force,
    read_options,
    refuse_unknown_type,
)
from ltpfloq.engines.protocols import Array
from ltpfloq.engines.real_pairs import in_pairs
from ltpfloq.errors import AllocationError, is_out_of_memory

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout

_COLUMNS_AT_ONCE = 16  # MUMPS is no faster with more, and its work space grows with them
_BYTES_A_COPY = 36  # for each entry: a complex number and its column, and that number in NumPy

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
HAS_MUMPS = bool(PETSc.Sys.hasExternalPackage("mumps"))
# LDLᵀ with no pivoting, matching or scaling, in the order of nested dissection.
SYMMETRIC: Options = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_cntl_1": 0.0,
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_7": 5,
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_12": 1,
    "mat_mumps_icntl_33": 1,  # the determinant
}
# MUMPS's codes, in INFOG(1): an allocation failed or was over ICNTL(23); a work array filled up.
_NO_MEMORY, _NO_ROOM = (-5, -7, -13, -19), (-8, -9)
_MAX_SLACK = 500  # per cent of the estimated work space


@contextmanager
def factor_errors() -> Iterator[None]:
    """Turn PETSc's errors in the body into ours."""
    try:
        yield
    except PETSc.Error as error:
        refuse_unknown_type(error)
        lack = is_out_of_memory(error) or any(f"INFOG(1)={c}" in str(error) for c in _NO_MEMORY)
        kind = AllocationError if lack else FactorError
        raise kind(f"PETSc reports: {last_line(error)}") from None


def lu_settings(ranks: int) -> list[Options]:
    """Ways to a complete LU, each more careful than the one before."""
    if HAS_MUMPS:
        # Minimum fill orders a mesh as well as METIS in a fifth of the time, but into a tree
        # too uneven for many ranks.
        mumps = {
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 2 if ranks <= 2 else 7,
        }
        return [
            {**mumps, "mat_mumps_icntl_14": 40},
            {
                **mumps,
                "mat_mumps_icntl_14": _MAX_SLACK,
                "mat_mumps_cntl_1": 0.5,
                "mat_mumps_icntl_7": 6,
            },
        ]
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        return [{"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}]
    # PETSc's own LU does not pivot, so it may well fail the trial solve.
    return [
        {"pc_type": "lu"} if ranks == 1 else {"pc_type": "redundant", "redundant_pc_type": "lu"}
    ]


def _upper_triangle(layout: Layout, rows: Any) -> Any:
    own = np.arange(layout.start, layout.stop, dtype=rows.indices.dtype)
    kept = np.flatnonzero(rows.indices >= np.repeat(own, np.diff(rows.indptr)))
    arrays = (rows.data[kept], rows.indices[kept], np.searchsorted(kept, rows.indptr))
    return sp.csr_matrix(arrays, shape=rows.shape)


class PetscFactors(Factors):
    """A PC on a matrix of its own."""

    def __init__(
        self, layout: Layout, rows: Any, settings: Options, options: Options | None
    ) -> None:
        self._layout, self._real = layout, not np.iscomplexobj(rows.data)
        self._triangle = settings is SYMMETRIC
        doubtful = may_not_fit(layout, rows)
        if self._triangle:
            rows = _upper_triangle(layout, rows)
        what = f"PETSc's copy of a matrix of order {layout.n}"
        require_memory(layout.team, _BYTES_A_COPY * rows.nnz if doubtful else 0, what, ADVICE)
        self._matrix = PetscMatrix(layout, rows, with_diagonal=True)
        del rows
        if self._triangle:
            self._matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._pc = PETSc.PC().create(communicator(layout))
        self._mumps: Any = None
        try:
            with options_in_force(options, settings) as prefix, factor_errors():
                if doubtful:
                    self._require_room(prefix)
                self._set_up(prefix)
        except BaseException:
            self.close()
            raise

    def _configure(self, pc: Any, prefix: str) -> bool:
        """Give a PC the matrix and the options, and say whether it is MUMPS."""
        mat = self._matrix.mat
        mat.setOptionsPrefix(prefix)
        pc.setOperators(mat, mat)
        read_options(pc, prefix)
        return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"

    def _require_room(self, prefix: str) -> None:
        """Hold MUMPS's own estimate against the budget."""
        pc, megabytes = PETSc.PC().create(communicator(self._layout)), 0
        try:
            if self._configure(pc, prefix):
                # Allowed 1 MB, it stops after its analysis. Allowed the budget, it would keep it.
                pc.setFactorSetUpSolverType()
                factor = pc.getFactorMatrix()
                factor.setMumpsIcntl(23, 1)
                pc.setUp()
                megabytes = factor.getMumpsInfog(16)
                factor.destroy()
        finally:
            pc.destroy()
        require_memory(self._layout.team, 1e6 * megabytes, factors_of(self._layout), ADVICE)

    def _set_up(self, prefix: str) -> None:
        pc = self._pc
        by_mumps = self._configure(pc, prefix)
        pc.setUp()
        # A user's Cholesky reads one triangle only, so its answers need a Krylov method's check.
        self.exact = self._triangle or pc.getType() in ("lu", "redundant")
        if not by_mumps:
            # Inner solvers read their options at their first use.
            self._matrix.each(pc.apply, np.ones((1, self._layout.size)), False)
            return
        self._mumps = pc.getFactorMatrix()
        code = self._mumps.getMumpsInfog(1)
        if code in _NO_MEMORY or (code in _NO_ROOM and self._mumps.getMumpsIcntl(14) >= _MAX_SLACK):
            raise AllocationError(f"MUMPS reports the error {code}")
        if code < 0:
            cause = "a singular matrix" if code in (-6, -10) else f"the error {code}"
            raise FactorError(f"MUMPS reports {cause}")

    @property
    def positive_pivots(self) -> bool | None:
        # In complex arithmetic MUMPS counts no negative pivots, but an odd number of them shows.
        real_ldl = self._triangle and self._real and self._mumps is not None
        return False if real_ldl and self._mumps.getMumpsRinfog(12) < 0 else None

    def solve(self, block: Array, adjoint: bool) -> Array:
        if not self._real or np.iscomplexobj(block):
            return self._solve_complex(block, adjoint)
        return in_pairs(self._layout.team, lambda x: self._solve_complex(x, adjoint), block)

    def _solve_complex(self, block: Array, adjoint: bool) -> Array:
        count = block.shape[1]
        with factor_errors():
            if self._mumps is None or count == 1:
                operation = self._pc.applyTranspose if adjoint else self._pc.apply
                return self._matrix.each(operation, block.T, adjoint).T
            answer = np.empty(block.shape, complex)
            for first in range(0, count, _COLUMNS_AT_ONCE):
                columns = slice(first, first + _COLUMNS_AT_ONCE)
                answer[:, columns] = self._solve_by_mumps(block[:, columns], adjoint)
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
