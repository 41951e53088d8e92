"""A direct solver for blocks of columns on planar meshes, in the matrix's own arithmetic.

Each rank eliminates the rows that touch no other rank, and only the small system that remains on
the interfaces is solved together. A solve is one sweep each way, with one exchange between them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.factors import Factors, by_real_parts
from ltpfloq.engines.levels import LevelledTriangles
from ltpfloq.engines.protocols import Array, SpatialSolver
from ltpfloq.engines.scipy.lu import NO_PIVOTS, fill_reducing_order, superlu
from ltpfloq.system.halo import Halo
from ltpfloq.system.layout import Layout

# A rank's interface block is dense. Its entries for each of the rank's rows may be this many.
_INTERFACE_FILL = 64


class SubstructuredLU(Factors):
    """Raises FactorError where it does not suit. It does not pivot, so it must be verified."""

    def __init__(
        self, layout: Layout, rows: Any, invert: Callable[[Layout, Any], SpatialSolver]
    ) -> None:
        """`invert` gives the solver for the distributed system on the interfaces."""
        team = layout.team
        self._real = not np.iscomplexobj(rows.data)
        self._interface: SpatialSolver | None = None
        self._alone = team.size == 1
        if self._alone:
            self._eliminate(rows, np.zeros(0, int))
            return
        entries = rows.tocoo()
        foreign = (entries.col < layout.start) | (entries.col >= layout.stop)
        ghosts, ghost_of = np.unique(entries.col[foreign], return_inverse=True)
        halo = Halo(layout, ghosts)
        touches = np.bincount(entries.row[foreign], minlength=layout.size).astype(float)
        halo.accumulate(np.ones(len(ghosts)), touches)
        border = np.flatnonzero(touches)
        with team.together():
            if len(border) ** 2 > _INTERFACE_FILL * layout.size or layout.size - len(border) < 2:
                raise FactorError("the interfaces between the ranks are too large")
            schur = sp.coo_matrix(self._eliminate(rows[:, layout.start : layout.stop], border))

        shared = Layout.of_sizes(team, len(border))
        if shared.n:
            number = np.cumsum(touches > 0) - 1
            where = (
                np.r_[schur.row, number[entries.row[foreign]]],
                np.r_[schur.col + shared.start, halo.gather(number + shared.start)[ghost_of]],
            )
            values = np.r_[schur.data, entries.data[foreign]]
            self._interface = invert(
                shared, sp.csr_matrix((values, where), (shared.size, shared.n))
            )

    def _eliminate(self, block: Any, border: Array) -> Array:
        """Factor the diagonal block, border last, and give the Schur complement on the border."""
        size = block.shape[0]
        pivots = self._pivots = size - len(border)
        if not block.diagonal().all():
            raise FactorError("the diagonal has zeros")
        order, settings = np.arange(size), NO_PIVOTS
        if len(border):
            interior = np.delete(order, border)
            order = np.r_[interior[fill_reducing_order(block[interior][:, interior])], border]
            block, settings = block[order][:, order], {**NO_PIVOTS, "permc_spec": "NATURAL"}
        lu = superlu(block, settings)
        last = np.arange(pivots, size)
        if (lu.perm_r != lu.perm_c).any() or (lu.perm_c[pivots:] != last).any():
            raise FactorError("a pivot on the diagonal is zero")
        order = order[np.argsort(lu.perm_c)]
        lower, upper = lu.L, lu.U
        del lu  # its own copy of the factors is as large again
        self._positive = bool((upper.diagonal().real > 0).all())
        schur = lower[:, pivots:][pivots:].toarray() @ upper[:, pivots:][pivots:].toarray()
        upper = upper.tocsr().T
        self._triangles = LevelledTriangles(lower, upper, pivots)
        self._order = order[self._triangles.order]
        self._position = np.argsort(self._order)
        return np.asarray(schur)

    @property
    def positive_pivots(self) -> bool | None:
        return self._positive if self._alone else None

    def solve(self, block: Array, adjoint: bool) -> Array:
        if self._real:
            return by_real_parts(lambda part: self._solve(part, adjoint), block)
        block = block.astype(complex, copy=False)
        return self._solve(block.conj(), True).conj() if adjoint else self._solve(block, False)

    def _solve(self, block: Array, transposed: bool) -> Array:
        x = np.ascontiguousarray(block.take(self._order, axis=0))
        self._triangles.forward(x, transposed)
        if self._interface is not None:
            border = x[self._pivots :]
            if transposed:
                border[...] = self._interface.solve(border.conj(), adjoint=True).conj()
            else:
                border[...] = self._interface.solve(border)
        self._triangles.backward(x, transposed)
        return x.take(self._position, axis=0)

    def close(self) -> None:
        if self._interface is not None:
            self._interface.close()
