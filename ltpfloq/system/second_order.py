"""The matrices of M q'' + damping q' + K q, and the first-order A and E as views of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.expansion import independent
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import Matrix, SparseMatrix, combined_rows
from ltpfloq.system.waveforms import Waveforms


class Block(NamedTuple):
    """``weight * matrix``, in a block row and a block column: 0 for q, and 1 for q'."""

    row: int
    column: int
    weight: complex
    matrix: Matrix


class BlockMatrix:
    """A sum of blocks, on the layout in which each rank holds its rows of q and then of q'."""

    assembled = True

    def __init__(self, layout: Layout, blocks: Sequence[Block]) -> None:
        self.layout = layout
        self.real = all(block.matrix.real and np.isrealobj(block.weight) for block in blocks)
        self._blocks = blocks

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (local rows,) or (local rows, k). Collective."""
        fields = x.reshape(2, len(x) // 2, *x.shape[1:])
        result = np.zeros(fields.shape, np.result_type(x, float if self.real else complex))
        for row, column, weight, matrix in self._blocks:
            if adjoint:
                row, column, weight = column, row, weight.conjugate()
            result[row] += weight * matrix.apply(fields[column], adjoint)
        return result.reshape(x.shape)

    def sizes(self, adjoint: bool = False) -> Array:
        """Return the 1-norm of each local row or column; a bound, if two blocks overlap."""
        result = np.zeros((2, self.layout.size // 2))
        for row, column, weight, matrix in self._blocks:
            result[column if adjoint else row] += abs(weight) * matrix.sizes(adjoint)
        return result.ravel()

    def rows(self) -> Sparse:
        """Return this rank's rows, with global columns. They are assembled on first use."""
        return self._rows

    @cached_property
    def _rows(self) -> Sparse:
        weights = [block.weight for block in self._blocks]
        rows = combined_rows(weights, [_placed(block) for block in self._blocks])
        return rows.astype(float if self.real else complex, copy=False)


def _placed(block: Block) -> Sparse:
    """Return a block's matrix among the doubled rows and columns."""
    half, rows = block.matrix.layout, block.matrix.rows()
    moves = half.offsets[1:] if block.column else half.offsets[:-1]
    columns = rows.indices + moves[half.owners(rows.indices) if half.team.size > 1 else 0]
    empty = (half.size, 0) if block.row else (0, half.size)
    pointers = np.pad(rows.indptr, empty, mode="edge")
    return sp.csr_matrix((rows.data, columns, pointers), shape=(2 * half.size, 2 * half.n))


@dataclass(frozen=True, eq=False)
class SecondOrder:
    """M(t) q'' + damping(t) q' + K(t) q, on the layout of the displacements q.

    ``rigid_motions`` is (local rows, k), if the caller gave any: the motions that K would not
    resist without its supports, from which multigrid builds its coarse levels.
    """

    M: Coefficient
    damping: Coefficient
    K: Coefficient
    rigid_motions: Array | None = None

    @property
    def layout(self) -> Layout:
        """The displacements that each rank owns."""
        return self.K.layout

    @cached_property
    def A(self) -> Coefficient:
        """[[0, I], [-K, -damping]]."""
        return self._first_order(1, -1.0, {0: self.K, 1: self.damping})

    @cached_property
    def E(self) -> Coefficient:
        """[[I, 0], [0, M]]."""
        return self._first_order(0, 1.0, {1: self.M})

    def _first_order(self, unit: int, sign: float, lower: dict[int, Coefficient]) -> Coefficient:
        """Put I in column ``unit`` of the first block row, and ``lower`` in the second."""
        half, parts = self.layout, lower.values()
        identity = Block(0, unit, 1.0, SparseMatrix(half, half.identity()))
        terms = [[identity, *(Block(1, j, sign, part.terms[0]) for j, part in lower.items())]]
        # A waveform that K and the damping share makes one term, not two.
        every = [(j, term) for j, part in lower.items() for term in part.terms]
        varying = Waveforms.stacked([part.waveforms for part in parts]).without_mean()
        chosen, weights = independent(varying, all(part.real for part in parts))
        for row in sign * weights:
            terms.append([Block(1, j, w, m) for w, (j, m) in zip(row, every, strict=True) if w])
        waveforms = Waveforms.one(varying.omega)
        if len(chosen):
            waveforms = Waveforms.stacked([waveforms, varying.mixed(np.eye(len(every))[chosen])])
        layout = Layout(half.team, 2 * half.offsets)
        return Coefficient([BlockMatrix(layout, blocks) for blocks in terms], waveforms)
