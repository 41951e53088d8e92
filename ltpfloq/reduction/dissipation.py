"""A proof of stability that needs no eigenvalue: Gershgorin's circles of A + A*."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import SparseMatrix, combined_rows
from ltpfloq.system.periodic import PeriodicSystem

_ROUNDING = 1e-14


def is_dissipative(system: PeriodicSystem) -> bool:
    """Whether |x|² provably falls: E = I, and A + A* is negative and diagonally dominant.

    That costs next to nothing and holds for many transport problems. Collective.
    """
    A, team = system.A, system.team
    if not (system.unit_mass and A.assembled and (A.real or A.constant)):
        return False
    layout, size = system.layout, A.row_sizes
    parts = [(term.rows() + _adjoint_rows(layout, term.rows())) / 2 for term in A.terms]
    # Dominance is convex in the waveforms' values, so the corners of their box decide it.
    used = [
        j
        for j in range(1, len(parts))
        if team.any((_sums(abs(parts[j])) * A.amplitudes[j] > _ROUNDING * size).any())
    ]
    if len(used) > 4 or (used and A.waveforms.rough):
        return False
    reach = np.abs(A.waveforms.fourier(A.bandwidth)[used]).sum(axis=1)
    for corner in np.ndindex(*[2] * len(used)):
        weights = np.r_[1.0, (2 * np.array(corner) - 1) * reach]
        if team.any((_margins(layout, weights, parts, used) < -_ROUNDING * size).any()):
            return False
    strict = _margins(layout, np.ones(1), parts, []) > 1e-6 * size
    coupled = sp.diags(1 / np.maximum(size, np.finfo(float).tiny)) @ abs(parts[0]) > 1e-6
    return _all_reached(layout, sp.csr_matrix(coupled, dtype=float), strict)


def _sums(rows: Sparse) -> Array:
    return np.asarray(rows.sum(axis=1)).ravel()


def _margins(layout: Layout, weights: Array, parts: list[Sparse], used: list[int]) -> Array:
    """-a_ii - Σ |a_ij| for each local row of a combination of the Hermitian parts."""
    rows = combined_rows(weights, [parts[j] for j in (0, *used)])
    diagonal = rows[:, layout.start : layout.stop].diagonal().real
    return np.asarray(np.abs(diagonal) - diagonal - _sums(abs(rows)))


def _adjoint_rows(layout: Layout, rows: Sparse) -> Sparse:
    columns = rows.tocsc()
    cuts = zip(layout.offsets[:-1], layout.offsets[1:], strict=True)
    pieces = layout.team.alltoall([columns[:, first:last] for first, last in cuts])
    return sp.vstack(pieces).conj().T.tocsr()


def _all_reached(layout: Layout, graph: Sparse, reached: Array) -> bool:
    """Whether every row is linked to one of those `reached`, so that no mode is neutral."""
    team, links = layout.team, SparseMatrix(layout, graph)
    own = graph[:, layout.start : layout.stop]
    labels = connected_components(own, connection="strong")[1] if layout.size else np.zeros(0, int)
    count = -1
    while (total := team.sum(np.count_nonzero(reached))) > count and total < layout.n:
        count = total
        reached = np.isin(labels, labels[reached | (links.apply(reached * 1.0) > 0)])
    return bool(total == layout.n)
