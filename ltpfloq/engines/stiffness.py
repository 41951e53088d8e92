"""The solver for a structure's displacement matrix, such as shift² M₀ + shift damping₀ + K₀."""

from __future__ import annotations

import logging
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq.engines.choice import SolverChoice
from ltpfloq.engines.plugins import PluginFunction, PluginInverse
from ltpfloq.engines.protocols import Array, SpatialSolver
from ltpfloq.engines.spatial import KrylovInverse, tuned_lu
from ltpfloq.engines.structure import graph_structure
from ltpfloq.errors import InputError, MemoryLimitError
from ltpfloq.system.matrices import SparseMatrix

if TYPE_CHECKING:
    from ltpfloq.engines.base import BaseEngine
    from ltpfloq.system.periodic import PeriodicSystem
    from ltpfloq.system.second_order import SecondOrder

# Rows this long come from vector or high-order elements, whose supernodes are large already.
_LONG_ROWS = 30
# The entries of such a matrix from which MUMPS, in complex arithmetic, overtakes SuperLU in real.
_MULTIFRONTAL_FROM = 1e6
# A Krylov method resolves the lowest modes last, and they are the ones wanted, so it may not stop
# at a modest gain in the residual.
_LOOSE = 1e-6


def stiffness_solver(
    engine: BaseEngine,
    system: PeriodicSystem,
    rows: Any,
    shift: complex,
    choice: SolverChoice,
    hermitian: bool,
) -> SpatialSolver:
    """Factors if they fit and nothing else was asked for; else multigrid, or the user's choice."""
    parts = _parts(system)
    matrix = stiffness_matrix(system, rows)
    layout, rows = matrix.layout, matrix.rows()

    def factors(options: Any = choice.options) -> SpatialSolver:
        return engine.inverse(layout, rows, _factor_method(engine, matrix), options, hermitian)

    def multigrid() -> SpatialSolver:
        return engine.multigrid(layout, rows, parts.rigid_motions, hermitian, choice.options)

    method = engine.preconditioner_asked(choice.options) or choice.method or "lu"
    inner = plugin_preconditioner(engine, system, matrix, shift, choice)
    if inner is None and method == "gamg":
        return multigrid()
    if inner is None and method != "lu":
        inner = engine.inverse(layout, rows, choice.method or "lu", choice.options)
    if inner is None:
        try:
            inner = factors()
        except MemoryLimitError as error:
            if choice.method or engine.customised(choice.options) or "gamg" not in engine.methods:
                raise
            logging.getLogger("ltpfloq").info("%s; using multigrid", str(error).partition(";")[0])
    if inner is None:
        return multigrid()  # only now, since the error's traceback held copies of the matrix
    if inner.exact:
        return inner
    return KrylovInverse(engine, matrix, choice, inner, partial(factors, None), False, _LOOSE)


def _parts(system: PeriodicSystem) -> SecondOrder:
    if system.second_order is None:
        raise InputError("a solver for the stiffness needs a system in second-order form")
    return system.second_order


def stiffness_matrix(system: PeriodicSystem, rows: Any) -> SparseMatrix:
    """The matrix with these rows of the displacements; real if it is so on every rank."""
    if system.team.any(np.iscomplexobj(rows) and rows.data.imag.any()):
        return SparseMatrix(_parts(system).layout, rows.astype(complex, copy=False))
    return SparseMatrix(_parts(system).layout, rows.real.copy() if np.iscomplexobj(rows) else rows)


def _factor_method(engine: BaseEngine, matrix: SparseMatrix) -> str:
    layout = matrix.layout
    entries = layout.team.sum(matrix.rows().nnz)
    if entries >= _LONG_ROWS * layout.n:
        return "direct" if entries >= _MULTIFRONTAL_FROM else "lu"
    return tuned_lu(engine, layout.n, lambda: graph_structure(layout, [matrix]))


def plugin_preconditioner(
    engine: BaseEngine,
    system: PeriodicSystem,
    matrix: SparseMatrix,
    shift: complex,
    choice: SolverChoice,
) -> SpatialSolver | None:
    """The user's own approximation to the inverse, if they gave one."""
    team = system.team
    if choice.stiffness is not None:
        set_up = choice.stiffness
        # A copy, since the rows may be the system's own.
        function = PluginFunction(team, lambda: set_up(matrix.rows().copy(), team.comm))
        return PluginInverse(function, matrix.real, function)
    if choice.plugin is None:
        return None
    inner = engine.spatial_preconditioner(system, shift, choice)
    assert inner is not None
    return _DisplacementBlock(inner)


class _DisplacementBlock(SpatialSolver):
    """The block of (shift E₀ − A₀)⁻¹ that takes a force to a displacement."""

    exact = False

    def __init__(self, inner: SpatialSolver) -> None:
        self._inner = inner
        self.solves = 0

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        fields = [np.zeros_like(block), block]
        answer = self._inner.solve(np.concatenate(fields[::-1] if adjoint else fields), adjoint)
        self.solves = self._inner.solves
        return answer[len(block) :] if adjoint else answer[: len(block)]

    def close(self) -> None:
        self._inner.close()
