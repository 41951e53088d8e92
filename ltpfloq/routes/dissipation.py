"""A proof of stability that needs no eigenvalue: the energy x* E x falls at all times."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.scipy.lu import NO_PIVOTS, superlu
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import SparseMatrix, adjoint_rows, combined_rows
from ltpfloq.system.periodic import PeriodicSystem

_ROUNDING = 1e-14
_MOST_FACTORED = 60_000  # rows on one rank


def is_dissipative(system: PeriodicSystem, may_factor: bool) -> bool:
    """Whether E is constant and positive definite, and A + A* negative definite. Collective.

    That holds for many transport problems, and costs far less than a search for unstable modes.
    """
    A, E, team, layout = system.A, system.E, system.team, system.layout
    if not (system.assembled and E.constant and (A.real or A.constant)) or len(A.terms) > 9:
        return False
    if not system.unit_mass:
        mass = E.terms[0].rows()
        skew = _sums(abs(mass - adjoint_rows(layout, mass)))
        if team.any((skew > _ROUNDING * E.row_sizes).any()):
            return False
        if not _is_negative(layout, -mass, E.row_sizes, may_factor):
            return False
    size = A.row_sizes
    parts = [(term.rows() + adjoint_rows(layout, term.rows())) / 2 for term in A.terms]
    used = [
        j
        for j in range(1, len(parts))
        if team.any((_sums(abs(parts[j])) * A.amplitudes[j] > _ROUNDING * size).any())
    ]
    if len(used) > 3 or (used and A.waveforms.rough):
        return False
    # Definiteness is convex in the waveforms' values, so the corners of their box decide it.
    reach = np.abs(A.waveforms.fourier(A.bandwidth)[used]).sum(axis=1)
    terms = [parts[j] for j in (0, *used)]
    corners = (np.r_[1.0, (2 * np.array(c) - 1) * reach] for c in np.ndindex(*[2] * len(used)))
    return all(_is_negative(layout, combined_rows(c, terms), size, may_factor) for c in corners)


def _is_negative(layout: Layout, rows: Sparse, size: Array, may_factor: bool) -> bool:
    """Whether a Hermitian matrix is provably negative definite, by Gershgorin or by Cholesky."""
    team, own = layout.team, rows[:, layout.start : layout.stop]
    diagonal = own.diagonal().real
    if team.any((diagonal >= 0).any()):
        return False
    margins = -2 * diagonal - _sums(abs(rows))
    if not team.any((margins < -_ROUNDING * size).any()):
        coupled = sp.diags(1 / size) @ abs(rows) > 1e-6
        if _all_reached(layout, sp.csr_matrix(coupled, dtype=float), margins > 1e-6 * size):
            return True
    if not may_factor or team.any(layout.size > _MOST_FACTORED):
        return False
    # Entries that couple two ranks are charged to the diagonal, which leaves one block each.
    charges = _sums(abs(rows)) - _sums(abs(own)) + 1e-11 * size
    return not team.any(layout.size > 0 and not _has_cholesky(-own - sp.diags(charges)))


def _has_cholesky(matrix: Sparse) -> bool:
    try:
        factor = superlu(matrix, NO_PIVOTS)
    except (FactorError, MemoryError):
        return False
    unpivoted = np.array_equal(factor.perm_r, factor.perm_c)
    return unpivoted and bool((factor.U.diagonal().real > 0).all())


def _sums(rows: Sparse) -> Array:
    return np.asarray(rows.sum(axis=1)).ravel()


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
