"""Constant square matrices, distributed by rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from ltpfloq.system.arrays import Array, Sparse, hermitian, product
from ltpfloq.system.halo import Halo
from ltpfloq.system.layout import Layout


@dataclass(frozen=True)
class Rows:
    """This rank's consecutive rows of a matrix of global ``shape``; the ranks are in order."""

    local_rows: Any
    shape: tuple[int, ...]
    transposed: bool = False

    @property
    def T(self) -> Rows:
        """The transposed matrix, which is then distributed by columns."""
        return replace(self, transposed=not self.transposed)


class Matrix(Protocol):
    """An n x n matrix. ``real`` and ``assembled`` are the same on all ranks."""

    layout: Layout
    real: bool
    assembled: bool

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (local rows,) or (local rows, k). Collective."""

    def rows(self) -> Sparse:
        """Return this rank's rows, with global columns. The caller must not change them."""

    def sizes(self, adjoint: bool = False) -> Array:
        """Return the 1-norm of each local row, or of each local column. Collective."""


class SparseMatrix:
    """A matrix held as local CSR rows, whose type is the same on all ranks."""

    assembled = True

    def __init__(self, layout: Layout, rows: Sparse) -> None:
        self.layout = layout
        self.real = not np.iscomplexobj(rows)
        self._rows = rows

    @cached_property
    def _split(self) -> tuple[Sparse, Sparse, Halo]:
        layout, rows = self.layout, self._rows
        own = (rows.indices >= layout.start) & (rows.indices < layout.stop)
        before = np.concatenate([[0], np.cumsum(own)])[rows.indptr]
        inside = (rows.data[own], rows.indices[own] - layout.start, before)
        ghosts, columns = np.unique(rows.indices[~own], return_inverse=True)
        outside = (rows.data[~own], columns, rows.indptr - before)
        return (
            sp.csr_matrix(inside, shape=(layout.size, layout.size)),
            sp.csr_matrix(outside, shape=(layout.size, len(ghosts))),
            Halo(layout, ghosts),
        )

    @cached_property
    def _border(self) -> tuple[Array, Sparse]:
        """The local rows that read other ranks' rows, and their entries there."""
        rows = np.flatnonzero(np.diff(self._split[1].indptr))
        return rows, self._split[1][rows]

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (local rows,) or (local rows, k). Collective."""
        if self.layout.team.size == 1:
            return product(hermitian(self._rows) if adjoint else self._rows, x)
        inside, outside, halo = self._split
        if adjoint:
            y = product(hermitian(inside), x)
            halo.accumulate(product(hermitian(outside), x), y)
        else:
            ghosts, (border, entries) = halo.gather(x), self._border
            y = product(inside, x)
            y[border] += product(entries, ghosts)
        return y

    def rows(self) -> Sparse:
        """Return this rank's rows, with global columns."""
        return self._rows

    def sizes(self, adjoint: bool = False) -> Array:
        """Return the 1-norm of each local row, or of each local column. Collective."""
        return SparseMatrix(self.layout, abs(self._rows)).apply(np.ones(self.layout.size), adjoint)

    def scaled(self, left: Array, right: Array) -> SparseMatrix:
        """Return diag(left) M diag(right), given this rank's part of each. Collective."""
        rows, layout = self._rows.copy(), self.layout
        own = (rows.indices >= layout.start) & (rows.indices < layout.stop)
        rows.data *= np.repeat(left, np.diff(rows.indptr))
        rows.data[own] *= right[rows.indices[own] - layout.start]
        if layout.team.size > 1:
            ghosts, columns = np.unique(rows.indices[~own], return_inverse=True)
            rows.data[~own] *= Halo(layout, ghosts).gather(right)[columns]
        return SparseMatrix(layout, rows)


class DenseMatrix:
    """A small matrix on one rank, held as ``array``."""

    assembled = True

    def __init__(self, layout: Layout, array: Array) -> None:
        self.layout = layout
        self.real = not np.iscomplexobj(array)
        self.array = array

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (n,) or (n, k)."""
        return product(hermitian(self.array) if adjoint else self.array, x)

    def rows(self) -> Sparse:
        """Return the matrix as CSR."""
        return sp.csr_matrix(self.array)

    def sizes(self, adjoint: bool = False) -> Array:
        """Return the 1-norm of each row, or of each column."""
        return np.asarray(np.abs(self.array).sum(axis=0 if adjoint else 1))


def combined_rows(weights: Sequence[complex] | Array, terms: Sequence[Sparse]) -> Sparse:
    """Return the weighted sum of CSR matrices; real if the weights and the terms are."""
    weights = np.asarray(weights)
    if not weights.imag.any():
        weights = weights.real
    dtype = np.result_type(float, weights.dtype, *(term.dtype for term in terms))
    total = sp.csr_matrix(terms[0].shape, dtype=dtype)
    for weight, term in zip(weights, terms, strict=True):
        if weight != 0:
            total = (
                total + weight * term if total.nnz else (weight * term).astype(dtype, copy=False)
            )
    return total
