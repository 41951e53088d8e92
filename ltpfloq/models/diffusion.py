"""Diffusion with a pulsing coefficient."""

from __future__ import annotations

from math import pi
from typing import Any

from ltpfloq.models.grid import Grid, modulated
from ltpfloq.system.ltp_system import LTPSystem


def pulsed(m: int, *, comm: Any = None, engine: str | None = None) -> LTPSystem:
    """Strongly modulated diffusion on the unit square; n = m², T = 1.

    ``A(t) = (1 + 0.5 cos 2πt) 0.05 (Dxx + 1.37 Dyy)``, with the ports of `stirred`. The exponents
    are the eigenvalues of the mean, and the faster a mode decays the more harmonics it has.
    `comm` and `engine` are those of `LTPSystem`.
    """
    grid = Grid(m, 2, comm)
    with grid.layout.team.together():
        mean = 0.05 * grid.diffusion([1.0, 1.37])
        A = modulated(grid.matrix(mean), grid.matrix(0.25 * mean))
        B, C = grid.ports()
    return LTPSystem(A, B, C, omega=2 * pi, comm=comm, engine=engine)
