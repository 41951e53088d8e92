"""A search space in a SLEPc BV."""

from __future__ import annotations

from typing import Any

import numpy as np
from slepc4py import SLEPc

from ltpfloq.engines.assembly import require_indexable
from ltpfloq.engines.petsc.matrices import INDEX_LIMIT, communicator
from ltpfloq.engines.petsc.options import PREFIX
from ltpfloq.engines.protocols import Array
from ltpfloq.engines.search_space import ArraySpace


class BvSpace(ArraySpace):
    """The BV owns the vectors and orthogonalises them; block products work on its storage."""

    _bv: Any = None

    def _allocate(self, capacity: int) -> Array:
        layout, (rows, width) = self._layout, self._shape
        largest = max(layout.n, int(np.diff(layout.offsets).max()) * capacity) * width
        require_indexable(largest, f"{capacity} search vectors", INDEX_LIMIT)
        self.close()
        bv = self._bv = SLEPc.BV().create(communicator(layout))
        bv.setSizes((rows * width, layout.n * width), capacity)
        bv.setOptionsPrefix(PREFIX)
        bv.setOrthogonalization(refine=SLEPc.BV.OrthogRefineType.ALWAYS)
        bv.setFromOptions()
        bv.setType(SLEPc.BV.Type.MAT)  # contiguous, so that NumPy can see it
        mat = bv.getMat()
        storage = mat.getDenseArray().T if rows else np.zeros((capacity, 0), complex)
        bv.restoreMat(mat)
        return np.asarray(storage)

    def _orthogonalise_next(self) -> float:
        self._bv.orthogonalizeColumn(self.size)
        return self._norm(self._rows[self.size])

    def vectors(self) -> Array:
        # A copy, since a view would outlive the BV's memory.
        return super().vectors().copy()

    def close(self) -> None:
        if self._bv is not None:
            super().close()
            self._bv.destroy()
            self._bv = None
