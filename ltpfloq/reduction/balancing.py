"""Periodic balanced truncation of a small stable system, by the square-root method."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ltpfloq.analysis.series import doubled, trimmed
from ltpfloq.reduction.dense_system import (
    DenseSystem,
    adjoint,
    derivative,
    grid_size,
    harmonics_of,
)
from ltpfloq.reduction.frames import smoothed
from ltpfloq.reduction.gramians import compressed, gramian_factors
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, resized, row_chunks

# Below this share of the largest, a Hankel value is rounding error.
_SMALLEST_VALUE = 1e-14
# The share of the Hankel limit that one dropped harmonic of a truncation may be worth.
_HARMLESS = 0.02


class Projection(NamedTuple):
    """A reduced system, and the harmonics of its bases (states, order): left* right = I."""

    system: DenseSystem
    right: Array
    left: Array
    #: The typical Hankel value of each state, if the system is balanced.
    values: Array | None = None

    def weighted(self) -> DenseSystem:
        """The system with states scaled by what they do to the output, so weak ones look small."""
        system = self.system
        if self.values is None or not depth(system.A):
            return system
        scales = np.sqrt(self.values / self.values[0])[:, None]
        A = scales[..., None] * system.A / scales
        return replace(system, A=A, B=scales[..., None] * system.B, C=system.C / scales)


class Balancing:
    """The Hankel values of a system over its period, and its truncations to any order."""

    def __init__(self, system: DenseSystem, points: int) -> None:
        self.system = system
        self.points = points if system.bandwidth and system.order else 1
        self._factors = gramian_factors(system, self.points)
        pairs = [_balanced(*pair) for pair in zip(*self._factors, strict=True)]
        #: The Hankel values, as (times, count), largest first.
        self.values = np.zeros((self.points, max(len(values) for values, _, _ in pairs)))
        for row, (values, _, _) in zip(self.values, pairs, strict=True):
            row[: len(values)] = values
        self._right, self._left = [pair[1] for pair in pairs], [pair[2] for pair in pairs]
        self._averaged: tuple[Array, Array, Array] | None = None

    def limit(self, order: int) -> float:
        """The first discarded Hankel value, at its largest over the period."""
        return float(self.values[:, order : order + 1].max(initial=0.0))

    @property
    def rank(self) -> int:
        """The number of states that are reachable and observable at all times."""
        return min(len(right.T) for right in self._right)

    def truncated(self, order: int) -> Projection:
        """The projection on the leading balanced directions of each time; `order` ≤ `rank`."""
        right = np.array([basis[:, :order] for basis in self._right])
        left = np.array([basis[:, :order] for basis in self._left])
        system = self.system
        if self.points > 1 and order:
            right, left = smoothed(right, left, self.values[:, :order])
        if len(right) > self.points:
            A, B, C, D = (doubled(m) for m in (system.A, system.B, system.C, system.D))
            system = DenseSystem(A, B, C, D, system.omega / 2, system.real, doubled=True)
        # Where two Hankel values cross, the bases jump; the cut-off blends the two directions.
        kept = len(right) // 3
        series = (harmonics_of(basis) for basis in (right, left))
        projection = projected(system, *(resized(s, min(depth(s), kept)) for s in series))
        if self.points == 1 or not order:
            return projection
        values = self.values[:, :order].mean(axis=0)
        share = _HARMLESS * self.values[:, order : order + 1].mean(axis=0).sum() / values[0]
        lean = _without_faint_harmonics(projection.system, np.sqrt(values), share)
        return projection._replace(system=lean, values=values)

    def whole(self) -> Projection:
        """The system as it stands."""
        identity = np.eye(self.system.order, dtype=complex)[..., None]
        return Projection(self.system, identity, identity)

    def averaged(self, order: int) -> Projection:
        """The projection on constant bases, from the time averages of the Gramians."""
        if self._averaged is None:
            self._averaged = _balanced(*(compressed(np.hstack(z)) for z in self._factors))
        right, left = (basis[:, :order, None].astype(complex) for basis in self._averaged[1:])
        return projected(self.system, right, left)


def projected(system: DenseSystem, right: Array, left: Array) -> Projection:
    """A_r = W*(A V - V'), B_r = W* B, C_r = C V, with W rescaled so that W* V = I."""
    reach = max(depth(right), depth(left))
    times = system.grid(grid_size(max(reach, system.bandwidth)))
    V, W = system.at(right, times), adjoint(system.at(left, times))
    W = np.linalg.solve(W @ V, W)
    change = -system.at(derivative(right, system.omega), times)
    for part in row_chunks(len(times), system.order**2):
        change[part] += system.at(system.A, times[part]) @ V[part]
    A, B, C = W @ change, W @ system.at(system.B, times), system.at(system.C, times) @ V
    reduced = replace(system, A=harmonics_of(A), B=harmonics_of(B), C=harmonics_of(C))
    return Projection(reduced, right, harmonics_of(adjoint(W)))


def _without_faint_harmonics(system: DenseSystem, weights: Array, share: float) -> DenseSystem:
    """Drop the harmonics that stay below a share of the largest, once the states are weighted."""

    def cut(series: Array, scales: Array) -> Array:
        sizes = np.abs(series) * scales[..., None]
        return resized(series, depth(trimmed(sizes, share * sizes.max())))

    A = cut(system.A, np.outer(weights, weights))
    return replace(system, A=A, B=cut(system.B, weights[:, None]), C=cut(system.C, weights[None]))


def _balanced(reachable: Array, observable: Array) -> tuple[Array, Array, Array]:
    """The Hankel values at one time, and the right and left balancing bases."""
    product = adjoint(observable) @ reachable
    if not product.size:
        return np.zeros(0), reachable[:, :0], observable[:, :0]
    U, values, Yh = scipy.linalg.svd(product, full_matrices=False, lapack_driver="gesvd")
    count = int(np.count_nonzero(values > _SMALLEST_VALUE * values[0]))
    roots = np.sqrt(values[:count])
    return (
        values[:count],
        reachable @ adjoint(Yh[:count]) / roots,
        observable @ U[:, :count] / roots,
    )
