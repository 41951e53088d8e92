"""What a system's sparsity says about the cost of factoring it, found without factoring."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

if TYPE_CHECKING:
    from ltpfloq.system.periodic import PeriodicSystem

_HOPS = 6
# Doubling the radius multiplies a ball's size by about 1.9, 3.7 and 7 in one to three dimensions.
_GROWTH = (1.2, 2.6, 5.0)
MULTIGRID_FROM = 40_000


@dataclass(frozen=True)
class Structure:
    """The dimension of the mesh that the matrices' graph resembles, and the LU entries per row."""

    dimension: int
    fill: float
    elliptic: bool

    def suits_multigrid(self, n: int) -> bool:
        """Is it a large three-dimensional problem of the kind that multigrid solves?"""
        return self.elliptic and self.dimension == 3 and n >= MULTIGRID_FROM


_known: WeakKeyDictionary[object, Structure] = WeakKeyDictionary()


def is_assembled(system: PeriodicSystem, mean_only: bool = False) -> bool:
    """Can the entries of A and E, or at least of their means, be read?"""
    stop = 1 if mean_only else None
    return all(term.assembled for term in (*system.A.terms[:stop], *system.E.terms[:stop]))


def is_real(system: PeriodicSystem, shift: complex = 0.0) -> bool:
    """Is σE(t) − A(t) real? The ports do not matter to a solver."""
    return system.A.real and system.E.real and not shift.imag


def structure_of(system: PeriodicSystem) -> Structure:
    """Measure how balls grow in the graph. The answer does not depend on the partition."""
    if system.A not in _known:
        _known[system.A] = _measure(system)
    return _known[system.A]


def _measure(system: PeriodicSystem) -> Structure:
    n = system.n
    inner, outer = _ball_sizes(system)
    dimension = int(np.searchsorted(_GROWTH, np.median(outer / inner)))
    widest = float(outer.max())
    if dimension == 0 and widest > 1000:
        dimension = 2  # a few long-range couplings, which an ordering puts last
    fill = (widest, widest / 4, 4 * np.log2(n), 10 * n ** (1 / 3))[dimension]
    elliptic = system.fields == 1 and not system.singular_mass
    return Structure(dimension, float(min(fill, n)), elliptic)


def _ball_sizes(system: PeriodicSystem) -> np.ndarray:
    """How many states lie within r and within 2r couplings of each of three states."""
    layout = system.layout
    seeds = (np.array([0.23, 0.53, 0.79]) * layout.n).astype(int)
    reached = np.arange(layout.start, layout.stop)[:, None] == seeds
    weights = 1.0 + np.abs(layout.random(1, 0)).reshape(layout.size, 1)
    terms = [*system.A.terms[:2], *([] if system.unit_mass else system.E.terms[:1])]
    sizes = []
    for _ in range(2):
        for _ in range(_HOPS * system.fields):
            front = reached * weights
            for term in terms:
                reached |= term.apply(front) != 0
        sizes.append(reached.sum(axis=0))
    return np.asarray(layout.team.sum(np.array(sizes, dtype=float)))
