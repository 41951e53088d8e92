"""The responses of a full system: what the methods of `LTPSystem` forward to. All collective."""

from __future__ import annotations

from typing import Any

from ltpfloq.analysis import projected_systems, small_systems
from ltpfloq.analysis.arguments import checked_tolerance
from ltpfloq.analysis.difference import Difference, transfer_of
from ltpfloq.analysis.simulation import simulate_system
from ltpfloq.analysis.transfer import Transfer, harmonic_transfer, principal_harmonics
from ltpfloq.routes.plan import response_route
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.threads import one_blas_thread


@one_blas_thread
def phv(
    system: LTPSystem, s: Any, harmonics: int = 0, *, tol: float | None = None, solver: Any = None
) -> Array:
    """Output harmonics -H..H for the input exp(st), as (2H+1, outputs, inputs).

    An array of points `s` adds its axes in front, and shares one solver. The state's own window of
    harmonics grows until `tol` is met: by default 1e-10, or 1e-6 with rough coefficients.
    """
    with _transfer(system, tol, solver) as transfer:
        return principal_harmonics(transfer, s, harmonics)


@one_blas_thread
def htf(
    system: LTPSystem, s: Any, harmonics: int = 0, *, tol: float | None = None, solver: Any = None
) -> Array:
    """The central blocks of the infinite HTF, as ((2H+1) outputs, (2H+1) inputs); see `phv`."""
    with _transfer(system, tol, solver) as transfer:
        return harmonic_transfer(transfer, s, harmonics)


@one_blas_thread
def simulate(system: LTPSystem, u: Any, t: Any, *, x0: Any = None, tol: float = 1e-8) -> Array:
    """The output at times `t`, as (len(t), outputs), from rest or from `x0` at t[0].

    `u` is a function of time, or samples at `t`, which are joined by straight lines.
    """
    core = system._core
    core.require_ports("a simulation")
    routes = {"dense": small_systems.simulate, "projection": projected_systems.simulate}
    route = response_route(core, "time", lambda: small_systems.suits(core))
    return routes.get(route, simulate_system)(core, u, t, x0, tol)


def difference(system: Any, other: Any) -> Difference:
    """`system - other`, for the norms."""
    return Difference(system, other)


def _transfer(system: LTPSystem, tol: float | None, solver: Any) -> Transfer:
    return transfer_of([system], None if tol is None else checked_tolerance(tol), solver)
