"""Conjugate gradients with smoothed aggregation, for a structure whose factors do not fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ltpfloq.engines.backend import Options
from ltpfloq.engines.memory import require_memory
from ltpfloq.engines.petsc.inverses import factor_errors
from ltpfloq.engines.petsc.matrices import PetscMatrix, communicator
from ltpfloq.engines.petsc.options import options_in_force, read_options
from ltpfloq.engines.protocols import Array, SpatialSolver
from ltpfloq.engines.real_pairs import in_pairs
from ltpfloq.errors import ConvergenceError
from ltpfloq.system.layout import Layout

_SETTINGS: Options = {
    # The answers only expand a basis. The preconditioned residual is about the error itself,
    # while the plain one stays large long after a thin body's bending has converged.
    "ksp_norm_type": "preconditioned",
    "ksp_rtol": 1e-5,
    "ksp_atol": 0.0,
    "ksp_max_it": 500,
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 2000,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "jacobi",
}
_BYTES_AN_ENTRY = 45  # the complex matrix, and as much again for its graph and coarse levels
_NODE_SIZES = (6, 3, 2)
_ADVICE = "give second_order the rigid_motions, or use more ranks or a plug-in as solver"


class MultigridSolver(SpatialSolver):
    """A loose solve, on a layout of its own that keeps each node's unknowns on one rank."""

    exact = False

    def __init__(
        self, layout: Layout, rows: Any, motions: Array | None, hermitian: bool, options: Options
    ) -> None:
        team = layout.team
        what, advice = f"multigrid for {layout.n} unknowns", "use more nodes or a coarser mesh"
        require_memory(team, _BYTES_AN_ENTRY * rows.nnz, what, advice)
        self.solves = self.iterations = 0
        self._real, self._hermitian = not np.iscomplexobj(rows), hermitian
        span = None if motions is None else _orthonormal(layout, motions)
        node = 1 if span is None else _node_size(layout, span)
        self._given, self._own = layout, Layout(team, layout.offsets // node * node)
        if (layout.offsets % node).any():
            rows = self._own.collect(rows, layout.start)
        self._matrix = PetscMatrix(self._own, rows, with_diagonal=True, block_size=node)
        self._ksp = PETSc.KSP().create(communicator(layout))
        defaults = {**_SETTINGS, "ksp_type": "cg" if hermitian else "gmres"}
        try:
            with options_in_force(options, defaults) as prefix, factor_errors():
                self._set_up(prefix, span)
        except BaseException:
            self.close()
            raise

    def _set_up(self, prefix: str, span: Array | None) -> None:
        mat, ksp = self._matrix.mat, self._ksp
        if self._hermitian:
            mat.setOption(PETSc.Mat.Option.HERMITIAN, True)
            mat.setOption(PETSc.Mat.Option.SYMMETRIC, self._real)
        if span is not None:
            vectors = [mat.createVecLeft() for _ in span.T]
            for vector, motion in zip(vectors, _moved(span, self._given, self._own).T, strict=True):
                vector.array[:] = motion
            space = PETSc.NullSpace().create(vectors=vectors, comm=mat.getComm())
            mat.setNearNullSpace(space)
            for thing in (space, *vectors):
                thing.destroy()
        ksp.setOperators(mat, mat)
        read_options(ksp, prefix)
        ksp.setUp()
        # Inner solvers read their options at their first use.
        self._matrix.each(ksp.getPC().apply, np.ones((1, self._own.size)), False)

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        columns = block[:, None] if block.ndim == 1 else block
        self.solves += columns.shape[1]
        transposed = adjoint and not self._hermitian

        def one(source: Any, image: Any) -> None:
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(source, image)
            self.iterations += self._ksp.getIterationNumber()
            self._check()

        def each(rhs: Array) -> Array:
            with factor_errors():
                answer = self._matrix.each(one, _moved(rhs, self._given, self._own).T, transposed)
            return _moved(answer.T, self._own, self._given)

        if self._real and not np.iscomplexobj(block):
            return in_pairs(self._own.team, each, columns).reshape(block.shape)
        return each(columns).reshape(block.shape)

    def _check(self) -> None:
        # Every iteration lowers the error, so an answer that ran out of them is still of use.
        reason = self._ksp.getConvergedReason()
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            raise ConvergenceError(
                f"multigrid broke down (PETSc's reason {reason}): it needs a positive definite "
                f"stiffness; try solver='lu' if the factors fit, or {_ADVICE}"
            )

    def close(self) -> None:
        self._ksp.destroy()
        self._matrix.close()


def _orthonormal(layout: Layout, motions: Array) -> Array | None:
    """An orthonormal basis of the motions' span; None if they are all zero."""
    team = layout.team
    for _ in range(2):
        gram = team.sum(motions.conj().T @ motions)
        sizes = np.sqrt(np.where(gram.diagonal().real > 0, gram.diagonal().real, 1.0))
        values, vectors = team.broadcast(np.linalg.eigh(gram / np.outer(sizes, sizes)))
        kept = values > 1e-14 * values.max(initial=0.0)
        motions = motions @ (vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None])
    return motions if motions.shape[1] else None


def _node_size(layout: Layout, span: Array) -> int:
    """The unknowns at each node: moving the first of every node alike is then a translation."""
    for size in _NODE_SIZES:
        first = np.arange(layout.start, layout.stop) % size == 0
        held = np.linalg.norm(layout.team.sum(span[first].sum(axis=0))) ** 2
        if layout.n % size == 0 and layout.team.broadcast(held > (1 - 1e-6) * layout.n / size):
            return size
    return 1


def _moved(block: Array, source: Layout, target: Layout) -> Array:
    """The same rows, shared out another way."""
    if np.array_equal(source.offsets, target.offsets):
        return block
    cuts = np.clip(target.offsets[1:-1] - source.start, 0, source.size)
    return np.concatenate(source.team.alltoall(np.split(block, cuts)))
