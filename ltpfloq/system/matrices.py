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
        self._sizes: dict[bool, Array] = {}

    @cached_property
    def _local(self) -> tuple[Sparse, Halo | None]:
        """The same entries, in columns that number this rank's rows and then its ghosts."""
        layout, rows = self.layout, self._rows
        if layout.team.size == 1:
            return rows, None
        if not rows.has_canonical_format:  # SciPy may later sort the shared entries in place
            rows = self._rows = rows.copy()
            rows.sum_duplicates()
        foreign = np.flatnonzero((rows.indices < layout.start) | (rows.indices >= layout.stop))
        ghosts, numbers = np.unique(rows.indices[foreign], return_inverse=True)
        columns = rows.indices - layout.start
        columns[foreign] = layout.size + numbers
        shape = (layout.size, layout.size + len(ghosts))
        return sp.csr_matrix((rows.data, columns, rows.indptr), shape), Halo(layout, ghosts)

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (local rows,) or (local rows, k). Collective."""
        return self._product(self._local[0], x, adjoint)

    def _product(self, local: Sparse, x: Array, adjoint: bool) -> Array:
        halo = self._local[1]
        if not adjoint:
            return product(local, x if halo is None else np.concatenate([x, halo.gather(x)]))
        y = product(local.T, x) if self.real else product(local.T, x.conj()).conj()
        if halo is not None:
            y, ghosts = np.split(y, [self.layout.size])
            halo.accumulate(ghosts, y)
        return y

    def rows(self) -> Sparse:
        """Return this rank's rows, with global columns."""
        return self._rows

    def sizes(self, adjoint: bool = False) -> Array:
        """Return the 1-norm of each local row, or of each local column. Collective."""
        if not self._sizes:
            local, ones = self._local[0], np.ones(self.layout.size)
            entries = sp.csr_matrix((np.abs(local.data), local.indices, local.indptr), local.shape)
            self._sizes = {side: self._product(entries, ones, side) for side in (False, True)}
        return self._sizes[adjoint].copy()

    def scaled(self, left: Array, right: Array) -> SparseMatrix:
        """Return diag(left) M diag(right), given this rank's part of each. Collective."""
        local, halo = self._local
        right = right if halo is None else np.concatenate([right, halo.gather(right)])
        rows = self._rows.copy()
        rows.data *= np.repeat(left, np.diff(rows.indptr))
        rows.data *= right[local.indices]
        return SparseMatrix(self.layout, rows)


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


def adjoint_rows(layout: Layout, rows: Sparse) -> Sparse:
    """Return this rank's rows of the conjugate transpose. Collective."""
    columns = rows.tocsc()
    cuts = zip(layout.offsets[:-1], layout.offsets[1:], strict=True)
    pieces = layout.team.alltoall([columns[:, first:last] for first, last in cuts])
    return sp.vstack(pieces).conj().T.tocsr()
