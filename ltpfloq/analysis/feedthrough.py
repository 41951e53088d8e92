"""What is left of a response at infinite frequency.

With a singular E, the algebraic equations pass the input to the output at once. Either they add
to D(t), or they differentiate the input, and then the response grows without bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltpfloq.analysis.series import added, trimmed
from ltpfloq.analysis.system_transfer import SystemTransfer, fastest_rate
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError, warn
from ltpfloq.routes.projection.equations import is_structure
from ltpfloq.system.arrays import Array
from ltpfloq.system.matrices import Matrix
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate

_STEP = 100.0
_MAX_ITERATIONS = 300  # enough for a condition of 400; a consistent mass has less


class Feedthrough(NamedTuple):
    """The harmonics (outputs, inputs, 2K+1) of the PHV's limit; the given D if it has none."""

    D: Array
    unbounded: bool = False


def feedthrough(system: PeriodicSystem) -> Feedthrough:
    """D plus the algebraic part's share, by extrapolating g(s) along the real axis. Collective."""
    B, C = system.require_ports("a feedthrough")
    if not has_algebraic_part(system):
        return Feedthrough(system.D)
    with SystemTransfer(system.with_ports(B, C)) as transfer:
        limit = _limit(transfer, max(system.rate, system.omega))
    if limit is None:
        return Feedthrough(system.D, unbounded=True)
    return Feedthrough(trimmed(added(limit, system.D)))


def has_algebraic_part(system: PeriodicSystem) -> bool:
    """Whether E is singular, with or without empty rows. Collective."""
    if is_structure(system):
        return False
    if system.unit_mass or system.singular_mass:
        return system.singular_mass
    if not system.assembled:
        return True
    if _is_definite((system.second_order.M if system.second_order else system.E).terms[0]):
        return False
    # (sE - A)⁻¹ A falls like 1/s, except on the null space of E.
    system = equilibrate(system)[0]
    probe, shift = system.layout.random(1), 1e9 * fastest_rate(system)
    with select_engine(system) as engine, engine.spatial_solver(system, shift) as solver:
        image = solver.solve(system.A.terms[0].apply(probe))
    return bool(system.team.max(np.abs(image).max(initial=0.0)) > 1e-5)


def _is_definite(mass: Matrix) -> bool:
    """Whether conjugate gradients soon solve for a random vector, as they do with a mass matrix."""
    layout, team = mass.layout, mass.layout.team
    diagonal = mass.rows().diagonal(layout.start).real if layout.size else np.zeros(0)
    if team.any((diagonal <= 0).any()):
        return False
    scales = diagonal**-0.5
    direction = residual = layout.random(1)[:, 0]
    first = size = team.sum(np.vdot(residual, residual).real)
    for _ in range(_MAX_ITERATIONS):
        image = scales * mass.apply(scales * direction)
        curvature = team.sum(np.vdot(direction, image).real)
        if not curvature > 1e-8 * size:
            return False
        residual = residual - size / curvature * image
        size, before = team.sum(np.vdot(residual, residual).real), size
        # A null vector would keep a share of about 1 / n.
        if size < 1e-8 * first / layout.n:
            return True
        direction = residual + size / before * direction
    return False


def _limit(transfer: SystemTransfer, rate: float) -> Array | None:
    """g(∞), or None if g grows."""
    values = [transfer.phv(rate * _STEP, near_poles=False)]
    first = float(np.linalg.norm(values[0]))
    limits: list[Array] = []
    changes: list[float] = []
    best, least, growing = values[0], np.inf, False
    for power in range(2, 7):
        try:
            values.append(transfer.phv(rate * _STEP**power, near_poles=False))
        except ConvergenceError:
            if len(limits) < 2:
                raise
            break
        step = added(values[-1], -values[-2])
        changes.append(float(np.linalg.norm(step)))
        limits.append(added(values[-1], step / (_STEP - 1)))
        if power == 2:
            continue
        error = float(np.linalg.norm(added(limits[-1], -limits[-2])))
        if error < least:
            best, least = limits[-1], error
        # Growth that stops again is only a very fast mode, so it must last to be believed.
        growing = changes[-1] > max(_STEP / 3 * changes[-2], 1e-3 * first)
        if (growing and power >= 4) or error <= 1e-9 * first:
            break
    size = max(first, float(np.linalg.norm(best)))
    if growing and least > 1e-5 * size:
        return None
    if least > 1e-5 * size:
        warn(f"the feedthrough of the algebraic part is known only to about {least / size:.0e}")
    return np.where(np.abs(best) > max(min(least, 1e-6 * size), 1e-10 * size), best, 0.0)
