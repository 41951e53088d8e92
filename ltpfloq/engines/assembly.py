"""This rank's rows of the harmonic-balance matrices.

Harmonic k of state i has the index i (2N+1) + k + N, so the partition in space is kept.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ltpfloq.engines.memory import require_memory
from ltpfloq.errors import InputError
from ltpfloq.system.layout import Layout

if TYPE_CHECKING:
    from ltpfloq.system.coefficient import Coefficient
    from ltpfloq.system.periodic import PeriodicSystem

_BYTES_AN_ENTRY = 64  # as triplets, as CSR, and in the difference that follows


def harmonic_layout(layout: Layout, width: int, index_limit: int) -> Layout:
    """The layout of vectors with `width` entries for each state."""
    require_indexable(layout.n * width, f"{layout.n} states × {width} harmonics", index_limit)
    return Layout.of_sizes(layout.team, layout.size * width)


def require_indexable(count: int, what: str, index_limit: int) -> None:
    """Refuse a size that the engine's integers would silently wrap."""
    if count > index_limit:
        raise InputError(
            f"{what} make {count} entries, more than the {index_limit} that this engine can "
            "index; use fewer harmonics, more ranks, or a PETSc built --with-64-bit-indices"
        )


def frequencies(system: PeriodicSystem, harmonics: int) -> np.ndarray:
    """ikω for k = −N..N."""
    return 1j * system.omega * np.arange(-harmonics, harmonics + 1)


class HarmonicRows:
    """The rows of L and of the mass matrix. Block (k, j) of L is A_{k−j} − ijω E_{k−j}.

    With `mean_only`, the blocks off the diagonal are left out.
    """

    def __init__(
        self, system: PeriodicSystem, harmonics: int, index_limit: int, mean_only: bool = False
    ) -> None:
        reach = 0 if mean_only else 2 * harmonics
        self.mass = _block_toeplitz(system.E, system.layout, harmonics, reach, index_limit)
        derivative = self.mass.copy()
        derivative.data *= frequencies(system, harmonics)[derivative.indices % (2 * harmonics + 1)]
        stiffness = _block_toeplitz(system.A, system.layout, harmonics, reach, index_limit)
        self.operator = stiffness - derivative

    def shifted(self, shift: complex) -> Any:
        """The rows of sE − L."""
        return shift * self.mass - self.operator


def _block_toeplitz(
    coefficient: Coefficient, layout: Layout, harmonics: int, reach: int, index_limit: int
) -> Any:
    width = 2 * harmonics + 1
    reach = min(reach, coefficient.bandwidth)
    blocks = {
        k: sp.coo_matrix(coefficient.harmonic(k), copy=True) for k in range(-reach, reach + 1)
    }
    for block in blocks.values():
        block.eliminate_zeros()
    count = sum(block.nnz * (width - abs(k)) for k, block in blocks.items())
    require_indexable(int(layout.team.max(count)), "one rank's harmonic blocks", index_limit)
    what = f"the harmonic matrix of {layout.n} states × {width} harmonics"
    require_memory(layout.team, _BYTES_AN_ENTRY * count, what, "use fewer harmonics or more nodes")

    index = np.int32 if layout.n * width < 2**31 else np.int64
    rows, columns, values = np.empty(count, index), np.empty(count, index), np.empty(count, complex)
    stop = 0
    for k, block in blocks.items():
        sources = np.arange(max(0, -k), min(width, width - k), dtype=index)
        start, stop = stop, stop + block.nnz * sources.size
        rows[start:stop] = (block.row.astype(index)[:, None] * width + sources + k).ravel()
        columns[start:stop] = (block.col.astype(index)[:, None] * width + sources).ravel()
        values[start:stop] = np.repeat(block.data, sources.size)
    return sp.csr_matrix((values, (rows, columns)), shape=(layout.size * width, layout.n * width))
