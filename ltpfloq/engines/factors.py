"""Making sparse factors safe: scaled so that no threshold has units, and verified by a solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.memory import available_memory, memory_errors, require_memory
from ltpfloq.engines.protocols import Array, Map, Resource, SpatialSolver
from ltpfloq.engines.structure import graph_structure
from ltpfloq.system.matrices import SparseMatrix

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout
    from ltpfloq.system.team import Team

# Backward errors: good enough to stop looking for better pivots, and good enough to refine from.
_STABLE = 1e-12
_USABLE = 1e-8
_WORK_ENTRIES = 24  # SuperLU's panels and their indices, for each row
_TRIFLING = 1 << 25  # bytes
ADVICE = "try solver='gamg' or solver='ilu', fewer harmonics, more nodes, or a coarser mesh"


class Factors(Resource):
    """Factors, or a preconditioner, as a library made them: for 2-D blocks, and unchecked."""

    exact = True

    @property
    def positive_pivots(self) -> bool | None:
        """Are all the pivots positive? None unless they lie on the diagonal and can be read."""
        return None

    def solve(self, block: Array, adjoint: bool) -> Array:
        """Apply the inverse to each column."""
        raise NotImplementedError

    def close(self) -> None:
        """Nothing to do for factors that live in this process alone."""


class ScaledInverse(SpatialSolver):
    """The inverse of M, from factors of diag(scales) M, or of a Hermitian M itself."""

    def __init__(self, factors: Factors, scales: Array | None) -> None:
        self._factors: Factors | None = factors
        self._scales = None if scales is None else scales[:, None]
        self.exact = factors.exact
        self.solves = 0

    @property
    def definite(self) -> bool | None:
        if self._factors is None or self._scales is not None:
            return None
        return self._factors.positive_pivots

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        if self._factors is None:
            raise ValueError("this solver has been closed")
        columns = block[:, None] if block.ndim == 1 else block
        self.solves += columns.shape[1]
        if columns.shape[1] == 0:
            return block.copy()
        if self._scales is None:
            answer = self._factors.solve(columns, adjoint)
        elif adjoint:
            answer = self._factors.solve(columns, True)
            answer *= self._scales
        else:
            answer = self._factors.solve(self._scales * columns, False)
        return answer.reshape(block.shape)

    def close(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = None


def scaled_rows(team: Team, rows: Any, each: bool) -> tuple[Any, Array]:
    """Scale `each` row, or all alike, by a power of two so that the largest entry is about 1.

    The result is a copy, and real if it is so on every rank.
    """
    rows = sp.csr_matrix(rows, dtype=np.result_type(rows.dtype, float), copy=True)
    rows.sum_duplicates()
    if not team.max(int(np.iscomplexobj(rows.data) and rows.data.imag.any())):
        rows.data = np.ascontiguousarray(rows.data.real)
    else:
        rows.data = rows.data.astype(complex, copy=False)
    lengths = np.diff(rows.indptr)
    largest = np.zeros(rows.shape[0])
    largest[lengths > 0] = np.maximum.reduceat(np.abs(rows.data), rows.indptr[:-1][lengths > 0])
    if not each:
        largest[:] = team.max(float(largest.max(initial=0.0)))
    scales = np.ldexp(1.0, -np.frexp(largest)[1])
    rows.data *= np.repeat(scales, lengths)
    return rows, scales


def may_not_fit(layout: Layout, rows: Any) -> bool:
    """Might the factors exceed the budget, so that their size is worth estimating? Collective."""
    # Far more than the fill of any mesh: each entry of the matrix makes √n complex ones.
    bound = 16 * float(layout.team.max(rows.nnz)) * np.sqrt(layout.n)
    return bool(bound > _TRIFLING and bound > available_memory(layout.team))


def factors_of(layout: Layout) -> str:
    """What an error about memory calls the factors."""
    return f"the sparse factors of a matrix of order {layout.n}"


def require_room_for_lu(layout: Layout, rows: Any) -> None:
    """Refuse factors whose fill, as the matrix's graph suggests it, exceeds the budget."""
    if may_not_fit(layout, rows):
        structure = graph_structure(layout, [SparseMatrix(layout, rows)])
        # The fill is that of the sparsest stencil; longer rows on a mesh still fill threefold.
        entries = max(
            structure.fill * layout.size, (3 if structure.dimension > 1 else 1) * rows.nnz
        )
        nbytes = (rows.dtype.itemsize + 4) * (entries + _WORK_ENTRIES * layout.size)
        require_memory(layout.team, nbytes, factors_of(layout), ADVICE)


def first_sound(layout: Layout, rows: Any, candidates: Sequence[Callable[[], Factors]]) -> Factors:
    """The first of some ever more careful factorisations that solves a random problem well."""
    matrix, rhs = SparseMatrix(layout, rows), layout.random(1)
    sizes = matrix.sizes(adjoint=True)[:, None]
    cause = ""
    for candidate in candidates:
        try:
            with memory_errors(factors_of(layout), ADVICE):
                factors = candidate()
        except FactorError as error:
            cause = str(error)
            continue
        backward = _backward_error(matrix, sizes, factors, rhs)
        needed = _USABLE if candidate is candidates[-1] else _STABLE
        if backward <= (needed if factors.exact else np.inf):
            return factors
        factors.close()
        cause = f"a trial solve had backward error {backward:.0e}"
    raise FactorError(f"a matrix of order {layout.n} could not be factored: {cause}")


def _backward_error(matrix: SparseMatrix, sizes: Array, factors: Factors, rhs: Array) -> float:
    with np.errstate(all="ignore"):
        x = factors.solve(rhs, False)
        parts = (matrix.apply(x) - rhs, sizes * x, rhs)
        squares = matrix.layout.team.sum(np.array([np.vdot(p, p).real for p in parts]))
        residual, product, size = np.sqrt(squares)
        return float(residual / (product + size)) if np.isfinite(product) else np.nan


def by_real_parts(apply: Map, block: Array) -> Array:
    """Apply a real linear map to the columns of a real or complex block, in real arithmetic."""
    if not np.iscomplexobj(block):
        return apply(block.astype(float, copy=False))
    parts = np.ascontiguousarray(block, dtype=complex).view(float)
    return np.ascontiguousarray(apply(parts), dtype=float).view(complex)
