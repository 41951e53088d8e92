"""A membrane under pulsing tension."""

from __future__ import annotations

from typing import Any

from scipy import sparse

from ltpfloq.models.grid import Grid, Tap, modulated
from ltpfloq.system.ltp_system import LTPSystem


def membrane(m: int, *, comm: Any = None, engine: str | None = None) -> LTPSystem:
    """A lightly damped membrane on the unit square; second order, n = 2m², ω = 3.1.

    ``q'' + (0.02 I + 5e-4 K) q' + (K + 0.2 cos(ωt) Dxᵀ diag(x) Dx) q = b u`` with
    ``K = -(Dxx + 1.37 Dyy)`` and the ports of `stirred`. `comm` and `engine` are those of
    `LTPSystem`.
    """
    grid = Grid(m, 2, comm)
    with grid.layout.team.together():
        identity, stiffness = grid.identity(), -grid.diffusion([1.0, 1.37])
        M = grid.matrix(identity)
        damping = grid.matrix(0.02 * identity + 5e-4 * stiffness)
        K = modulated(grid.matrix(stiffness), grid.matrix(0.1 * _graded_tension(grid)))
        B, C = grid.ports()
    return LTPSystem.second_order(M, damping, K, B, C, omega=3.1, comm=comm, engine=engine)


def _graded_tension(grid: Grid) -> sparse.csr_matrix:
    """Dxᵀ diag(x) Dx: each interior neighbour ties a point to the one beyond it."""
    taps: list[Tap] = []
    for step in (-1, 1):
        tension = grid.points(0, step)[0] * grid.inside(0, step) / (2 * grid.h) ** 2
        taps += [(0, 0, tension), (0, 2 * step, -tension)]
    return grid.stencil(taps)
