"""Finite differences on the unit square or cube, for this rank's rows only."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ltpfloq.models.arguments import shared_rows
from ltpfloq.system.arguments import whole_number
from ltpfloq.system.matrices import Rows

Values = NDArray[np.float64]
Field = Callable[..., Values]
# (axis, step along it, weight at each local point)
Tap = tuple[int, int, Values | float]

SOURCE = (0.3, 0.35, 0.4)
PROBE = (0.72, 0.6, 0.55)
SPREAD = {2: 0.01, 3: 0.04}  # wider in the cube, whose meshes are coarser


class Grid:
    """m interior points a side, zero on the boundary, x the slowest index."""

    def __init__(self, m: object, dimensions: int, comm: Any) -> None:
        self.m = whole_number("m", m, 1)
        self.h = 1 / (self.m + 1)
        self.dimensions = dimensions
        self.layout = shared_rows("m", self.m, self.m**dimensions, comm)
        self.rows = np.arange(self.layout.start, self.layout.stop, dtype=np.int64)
        self.strides = [self.m ** (dimensions - 1 - axis) for axis in range(dimensions)]
        self.index = [self.rows // stride % self.m for stride in self.strides]

    def points(self, axis: int = 0, step: int = 0) -> list[Values]:
        """Coordinates of the local points, or of their neighbours `step` along `axis`."""
        return [(i + 1.0 + step * (a == axis)) * self.h for a, i in enumerate(self.index)]

    def inside(self, axis: int, step: int) -> NDArray[np.bool_]:
        """Whether the neighbour `step` along `axis` is an interior point."""
        moved = self.index[axis] + step
        return np.asarray((moved >= 0) & (moved < self.m))

    def stencil(self, taps: Iterable[Tap]) -> sparse.csr_matrix:
        """Local rows of the matrix with these taps; those that reach the boundary are dropped."""
        rows, columns, weights = [], [], []
        for axis, step, weight in taps:
            kept = np.flatnonzero(self.inside(axis, step))
            rows.append(kept)
            columns.append(self.rows[kept] + step * self.strides[axis])
            weights.append(np.broadcast_to(weight, self.rows.shape)[kept])
        entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_matrix(entries, shape=(self.layout.size, self.layout.n))

    def identity(self) -> sparse.csr_matrix:
        """Local rows of the identity."""
        return self.stencil([(0, 0, 1.0)])

    def diffusion(self, conductivities: Sequence[float]) -> sparse.csr_matrix:
        """Three-point second differences, weighted along each axis and summed."""
        weights = [conductivity / self.h**2 for conductivity in conductivities]
        taps: list[Tap] = [(axis, step, w) for axis, w in enumerate(weights) for step in (-1, 1)]
        return self.stencil([(0, 0, -2 * sum(weights)), *taps])

    def advection(self, velocity: dict[int, Field]) -> sparse.csr_matrix:
        """The skew-symmetric form -(U D + D U) / 2, summed over the axes given."""
        return self.stencil(
            (axis, step, -step * (u(*self.points()) + u(*self.points(axis, step))) / (4 * self.h))
            for axis, u in velocity.items()
            for step in (-1, 1)
        )

    def matrix(self, local_rows: sparse.csr_matrix) -> Rows:
        """Hand local rows over as a distributed square matrix."""
        return Rows(local_rows, (self.layout.n, self.layout.n))

    def ports(self) -> tuple[Rows, Any]:
        """B, a Gaussian source, and C, the integral against a Gaussian probe."""
        shape = (self.layout.n, 1)
        probe = self.h**self.dimensions * self._bump(PROBE)
        return Rows(self._bump(SOURCE), shape), Rows(probe, shape).T

    def _bump(self, centre: Sequence[float]) -> Values:
        distances = [(x - centre[axis]) ** 2 for axis, x in enumerate(self.points())]
        return np.asarray(np.exp(-np.sum(distances, axis=0) / SPREAD[self.dimensions])[:, None])


def modulated(mean: Rows, half_amplitude: Rows) -> dict[int, Rows]:
    """The Fourier coefficients of mean + 2 cos(omega t) half_amplitude."""
    return {-1: half_amplitude, 0: mean, 1: half_amplitude}
