"""The exchange of the few rows that a rank needs from its neighbours."""

from __future__ import annotations

import numpy as np

from ltpfloq.system.arrays import Array
from ltpfloq.system.layout import Layout


class Halo:
    """Moves blocks of vectors between their owners and the sorted global rows ``ghosts``.

    It works on NumPy blocks, so that a real block stays real beside a complex PETSc.
    """

    def __init__(self, layout: Layout, ghosts: Array) -> None:
        self._team = layout.team
        cuts = np.searchsorted(ghosts, layout.offsets)
        asked = self._team.alltoall(np.split(ghosts, cuts[1:-1]))
        self._wanted = np.diff(cuts)
        self._offered = np.array([len(rows) for rows in asked])
        self._shared = np.concatenate(asked).astype(np.int64) - layout.start

    def _exchange(self, block: Array, sent: Array, received: Array) -> Array:
        width = int(np.prod(block.shape[1:]))
        block = np.ascontiguousarray(block)
        result = np.empty((int(received.sum()), *block.shape[1:]), dtype=block.dtype)
        self._team.comm.Alltoallv([block, sent * width], [result, received * width])
        self._team.counts.update(messages=int(np.count_nonzero(sent)), sent_bytes=block.nbytes)
        return result

    def gather(self, x: Array) -> Array:
        """Return the ghost rows of ``x``."""
        return self._exchange(x[self._shared], self._offered, self._wanted)

    def accumulate(self, ghost_values: Array, y: Array) -> None:
        """Add values at the ghost rows to their owners' ``y``."""
        np.add.at(y, self._shared, self._exchange(ghost_values, self._wanted, self._offered))
