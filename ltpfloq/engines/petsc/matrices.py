"""PETSc matrices from local rows, and from Python functions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ltpfloq.engines.assembly import require_indexable
from ltpfloq.engines.backend import AssembledMatrix
from ltpfloq.engines.protocols import Array, Map

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout

INDEX_LIMIT = int(np.iinfo(PETSc.IntType).max)


def communicator(layout: Layout) -> Any:
    """The communicator of a layout's team."""
    return PETSc.COMM_SELF if layout.team.comm is None else layout.team.comm


def new_vector(layout: Layout) -> Any:
    """A Vec with these local rows."""
    vector = PETSc.Vec().create(communicator(layout))
    vector.setSizes((layout.size, layout.n))
    vector.setUp()
    return vector


class PetscMatrix(AssembledMatrix):
    """An AIJ matrix, of which each rank supplies its own rows."""

    def __init__(
        self, layout: Layout, rows: Any, with_diagonal: bool = False, block_size: int = 1
    ) -> None:
        if with_diagonal:
            rows = _with_diagonal(layout, rows)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        largest = max(layout.n, int(layout.team.max(rows.nnz)))
        require_indexable(largest, "one rank's rows of a matrix", INDEX_LIMIT)
        sizes = (layout.size, layout.n)
        csr = (
            rows.indptr.astype(PETSc.IntType, copy=False),
            rows.indices.astype(PETSc.IntType, copy=False),
            rows.data.astype(PETSc.ScalarType, copy=False),
        )
        self.layout = layout
        self.mat = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=communicator(layout))
        if block_size > 1:
            self.mat.setBlockSize(block_size)
        self.mat.assemble()
        self._source, self._image = self.mat.createVecs()

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        return self.each(self.mat.multTranspose if adjoint else self.mat.mult, x, adjoint)

    def each(self, operation: Any, x: Array, conjugate: bool) -> Array:
        """operation(source, image) for each row of x; between two conjugations if asked."""
        images = np.empty(x.shape, complex)
        copy = np.conjugate if conjugate else np.positive
        for source, image in zip(x, images, strict=True):
            copy(source, out=self._source.array)
            operation(self._source, self._image)
            copy(self._image.array_r, out=image)
        return images

    def close(self) -> None:
        for thing in (self._source, self._image, self.mat):
            thing.destroy()


def _with_diagonal(layout: Layout, rows: Any) -> Any:
    """Store the whole diagonal. A gap there stops PETSc's factorisations on that rank alone."""
    if layout.size == 0 or rows.diagonal(layout.start).all():
        return rows
    entries, local = rows.tocoo(), np.arange(layout.size)
    where = (np.r_[entries.row, local], np.r_[entries.col, local + layout.start])
    return sp.csr_matrix((np.r_[entries.data, np.zeros(layout.size)], where), shape=rows.shape)


class Callback:
    """The context of a Python Mat or PC. No exception may unwind through PETSc on one rank.

    One is kept for later and turned into NaN, at which every rank's solver stops.
    """

    def __init__(self) -> None:
        self.function: Map | None = None
        self.error: BaseException | None = None

    def mult(self, _: Any, source: Any, image: Any) -> None:
        """Apply the function."""
        assert self.function is not None
        try:
            with np.errstate(all="ignore"):
                image.array[:] = self.function(source.array_r)
        except BaseException as error:  # an interrupt too would leave PETSc half way
            self.error = self.error or error
            image.array[:] = np.nan

    apply = mult

    def matrix(self, layout: Layout) -> Any:
        """A shell Mat with this context."""
        sizes = (layout.size, layout.n)
        mat = PETSc.Mat().createPython((sizes, sizes), self, comm=communicator(layout))
        mat.setUp()
        return mat

    def release(self) -> None:
        """Forget the function, and raise the error that it raised, if any."""
        error, self.error, self.function = self.error, None, None
        if error is not None:
            raise error
