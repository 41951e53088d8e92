"""A scalar carried by a periodic flow."""

from __future__ import annotations

from typing import Any

from numpy import cos, pi, sin

from ltpfloq.models.arguments import real_number
from ltpfloq.models.grid import Field, Grid, modulated
from ltpfloq.system.ltp_system import LTPSystem


def stirred(m: int, stir: float = 1.0, *, comm: Any = None, engine: str | None = None) -> LTPSystem:
    """A scalar on the unit square, in one steady vortex and two that reverse; n = m², T = 1.

    ``A(t) = 0.02 Δ + 0.3 adv(sin πx cos πy, -cos πx sin πy)
    + stir cos(2πt) adv(0.5 sin 2πx cos πy, -cos 2πx sin πy)``,
    on m interior points a side. The input is a source at (0.3, 0.35) and the output a probe at
    (0.72, 0.6). `comm` and `engine` are those of `LTPSystem`.
    """
    stir = real_number("stir", stir)
    steady: dict[int, Field] = {
        0: lambda x, y: sin(pi * x) * cos(pi * y),
        1: lambda x, y: -cos(pi * x) * sin(pi * y),
    }
    reversing: dict[int, Field] = {
        0: lambda x, y: 0.5 * sin(2 * pi * x) * cos(pi * y),
        1: lambda x, y: -cos(2 * pi * x) * sin(pi * y),
    }
    return _transport(Grid(m, 2, comm), steady, reversing, stir, comm, engine)


def stirred3d(
    m: int, stir: float = 1.0, *, comm: Any = None, engine: str | None = None
) -> LTPSystem:
    """`stirred` on the unit cube; n = m³, T = 1.

    The steady vortex turns in the x-y plane with strength 1 + cos(πz) / 2, and the reversing pair
    in the x-z plane with strength 1 + cos(πy) / 2, so the problem does not separate. The source is
    at (0.3, 0.35, 0.4) and the probe at (0.72, 0.6, 0.55), each twice as wide as in the plane.
    """
    stir = real_number("stir", stir)
    steady: dict[int, Field] = {
        0: lambda x, y, z: sin(pi * x) * cos(pi * y) * (1 + cos(pi * z) / 2),
        1: lambda x, y, z: -cos(pi * x) * sin(pi * y) * (1 + cos(pi * z) / 2),
    }
    reversing: dict[int, Field] = {
        0: lambda x, y, z: 0.5 * sin(2 * pi * x) * cos(pi * z) * (1 + cos(pi * y) / 2),
        2: lambda x, y, z: -cos(2 * pi * x) * sin(pi * z) * (1 + cos(pi * y) / 2),
    }
    return _transport(Grid(m, 3, comm), steady, reversing, stir, comm, engine)


def _transport(
    grid: Grid,
    steady: dict[int, Field],
    reversing: dict[int, Field],
    stir: float,
    comm: Any,
    engine: str | None,
) -> LTPSystem:
    with grid.layout.team.together():
        mean = grid.diffusion([0.02] * grid.dimensions) + 0.3 * grid.advection(steady)
        A = modulated(grid.matrix(mean), grid.matrix(stir / 2 * grid.advection(reversing)))
        B, C = grid.ports()
    return LTPSystem(A, B, C, omega=2 * pi, comm=comm, engine=engine)
