"""What a system's sparsity says about the cost of factoring it, found without factoring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout
    from ltpfloq.system.matrices import Matrix
    from ltpfloq.system.periodic import PeriodicSystem

_HOPS = 6
# Doubling the radius multiplies a ball's size by about 1.9, 3.7 and 7 in one to three dimensions.
_GROWTH = (1.2, 2.6, 5.0)
_MULTIGRID_FROM = 40_000


@dataclass(frozen=True)
class Structure:
    """The dimension of the mesh that the matrices' graph resembles, and the LU entries per row."""

    dimension: int
    fill: float


_known: WeakKeyDictionary[object, Structure] = WeakKeyDictionary()


def has_mean_entries(system: PeriodicSystem) -> bool:
    """Can the entries of A₀ and E₀ be read, even if the other terms are matrix-free?"""
    return system.A.terms[0].assembled and system.E.terms[0].assembled


def is_real(system: PeriodicSystem, shift: complex = 0.0) -> bool:
    """Is σE(t) − A(t) real? The ports do not matter to a solver."""
    return system.A.real and system.E.real and not shift.imag


def structure_of(system: PeriodicSystem) -> Structure:
    """Measure how balls grow in the graph. The answer does not depend on the partition."""
    if system.A not in _known:
        terms = [*system.A.terms[:2], *([] if system.unit_mass else system.E.terms[:1])]
        _known[system.A] = graph_structure(system.layout, terms, _HOPS * system.fields)
    return _known[system.A]


def graph_structure(layout: Layout, matrices: Sequence[Matrix], hops: int = _HOPS) -> Structure:
    """The structure of the sum of some matrices."""
    seeds = (np.array([0.23, 0.53, 0.79]) * layout.n).astype(int)
    reached = np.arange(layout.start, layout.stop)[:, None] == seeds
    weights = 2.0 + layout.random(1)  # so that no sum cancels
    sizes = np.zeros((2, len(seeds)))
    for size in sizes:
        for _ in range(hops):
            front = reached * weights
            for matrix in matrices:
                reached |= matrix.apply(front) != 0
        size[:] = reached.sum(axis=0)
    inner, outer = layout.team.sum(sizes)
    dimension = int(np.searchsorted(_GROWTH, np.median(outer / inner)))
    n, widest = layout.n, float(outer.max())
    fill = (widest, widest / 4, 4 * np.log2(n), 10 * n ** (1 / 3))[dimension]
    return Structure(dimension, float(min(fill, n)))


def suits_multigrid(system: PeriodicSystem) -> bool:
    """Is it a large three-dimensional problem, and neither wave-like nor a saddle point?"""
    if system.n < _MULTIGRID_FROM or system.fields != 1 or system.singular_mass:
        return False
    if not has_mean_entries(system) or structure_of(system).dimension != 3:
        return False
    # In a diffusion the diagonal of A₀ carries about half of each row.
    mean = system.A.terms[0]
    diagonal = np.abs(mean.rows().diagonal(system.layout.start))
    return not system.team.any((diagonal < 0.1 * mean.sizes()).any())
