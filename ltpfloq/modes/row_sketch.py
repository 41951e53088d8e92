"""A few hundred random sums of the rows, which keep the lengths of long vectors."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ltpfloq.system.arrays import Array, product
from ltpfloq.system.layout import Layout

_ROWS = 400  # a length then comes out within about 4 %


class RowSketch:
    """Adds each row, with a random sign, to one random row of the sketch (a CountSketch).

    Rows are divided by the square root of their mass, which makes lengths independent of the mesh.
    """

    def __init__(self, layout: Layout, masses: Array) -> None:
        self.size = min(_ROWS, layout.n)
        weights = 1 / np.sqrt(np.where(masses > 0, masses, np.inf))
        targets = np.arange(layout.start, layout.stop)
        if layout.n > _ROWS:
            place, sign = layout.random(2, seed=1).T
            targets, weights = ((place + 1) / 2 * _ROWS).astype(int), np.copysign(weights, sign)
        starts = np.arange(layout.size + 1)
        self._matrix = sp.csc_matrix((weights, targets, starts), (self.size, layout.size))

    def local(self, block: Array) -> Array:
        """Return this rank's share of the sketch of (local rows, k); the shares must be summed."""
        return product(self._matrix, block)
