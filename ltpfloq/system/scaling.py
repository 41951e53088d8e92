"""Scaling the equations and the states of a system whose units differ by many decades."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.matrices import SparseMatrix, combined_rows
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

_HARMLESS_SPREAD = 2.0**12
_SWEEPS = 40


def _magnitudes(coefficient: Coefficient) -> SparseMatrix:
    terms = [abs(term.rows()) for term in coefficient.terms]
    return SparseMatrix(coefficient.layout, combined_rows(coefficient.amplitudes, terms))


def _ratio(above: Array, below: Array) -> Array:
    return np.asarray(np.divide(above, below, np.ones(len(above)), where=(above > 0) & (below > 0)))


def _sums(matrix: SparseMatrix, rows: Array, columns: Array) -> tuple[Array, Array]:
    return rows * matrix.apply(columns), columns * matrix.apply(rows, adjoint=True)


def _spread(team: Team, scales: Array) -> float:
    return float(team.max(scales.max(initial=0.0)) / team.min(scales.min(initial=np.inf)))


def _balanced(system: PeriodicSystem) -> tuple[Array, Array]:
    """Bring E to unit size, then balance A by a similarity, as for an eigenvalue problem."""
    team, A = system.team, _magnitudes(system.A)
    mass, ones = system.E.row_sizes, np.ones(system.layout.size)
    # Uneven masses come from a graded mesh, from the equations' units or from the states'.
    starts = [(mass**-0.5, mass**-0.5), (1 / mass, ones), (ones, 1 / system.E.column_sizes)]
    imbalance = [team.sum(np.abs(np.log(_ratio(*_sums(A, *start)))).sum()) for start in starts]
    rows, columns = starts[int(np.argmin(imbalance))]
    for _ in range(_SWEEPS):
        # Damped, since all states move at once.
        step = _ratio(*_sums(A, rows, columns)) ** 0.25
        if team.max(np.abs(np.log2(step)).max(initial=0.0)) < 0.5:
            break
        rows, columns = rows / step, columns * step
    return rows, columns


def _ruiz(system: PeriodicSystem) -> tuple[Array, Array]:
    """Bring the rows and columns of |A| + rate |E| to unit size."""
    parts = [_magnitudes(system.A).rows(), _magnitudes(system.E).rows()]
    pencil = SparseMatrix(system.layout, combined_rows([1.0, system.rate], parts))
    ones = np.ones(system.layout.size)
    rows, columns = _ratio(ones, pencil.apply(ones)), ones
    for _ in range(_SWEEPS):
        steps = [np.sqrt(_ratio(ones, sums)) for sums in _sums(pencil, rows, columns)]
        if system.team.max(np.abs(np.log2(steps)).max(initial=0.0)) < 0.5:
            break
        rows, columns = rows * steps[0], columns * steps[1]
    return rows, columns


def _by_field(system: PeriodicSystem) -> tuple[Array, Array]:
    """Scale q' and the equations of motion as a whole, which keeps their symmetry."""
    half = system.layout.size // 2
    mass = system.team.sum(system.E.row_sizes[half:].sum()) / (system.n // 2) or 1.0
    rate = system.rate if not 2.0**-6 < system.rate < 2.0**12 else 1.0
    # A velocity that is scaled already has its factor in the rows q' = v.
    if system.team.any((system.A.row_sizes[:half] != system.E.row_sizes[:half]).any()):
        return np.ones(2 * half), np.ones(2 * half)
    return np.repeat([1.0, 1 / (mass * rate)], half), np.repeat([1.0, rate], half)


def equilibrate(
    system: PeriodicSystem, allowed: bool = True
) -> tuple[PeriodicSystem, Array, Array]:
    """Return the system with matrices diag(rows) M diag(columns), and the two scales.

    The scales are powers of two, so no entry is rounded. A right eigenfunction of the original
    is ``columns * p``, and a left one ``rows * q``. A system that is scaled well enough comes
    back as the same object, so that its symmetry is kept. Collective.
    """
    team, ones = system.team, np.ones(system.layout.size)
    if not (allowed and system.assembled):
        return system, ones, ones
    if system.fields == 2:
        rows, columns = _by_field(system)
    else:
        rows, columns = _ruiz(system) if system.singular_mass else _balanced(system)
    if max(_spread(team, rows), _spread(team, columns)) <= _HARMLESS_SPREAD:
        return system, ones, ones
    rows, columns = (2.0 ** np.round(np.log2(scales)) for scales in (rows, columns))
    unit_mass = system.unit_mass and not team.any((rows * columns != 1).any())

    def scaled(coefficient: Coefficient) -> Coefficient:
        terms = [SparseMatrix(system.layout, term.rows()) for term in coefficient.terms]
        return Coefficient([term.scaled(rows, columns) for term in terms], coefficient.waveforms)

    def port(given: Port | None, scales: Array) -> Port | None:
        return None if given is None else Port(given.terms * scales[:, None], given.waveforms)

    A, E, B, C = scaled(system.A), scaled(system.E), port(system.B, rows), port(system.C, columns)
    return replace(system, A=A, E=E, B=B, C=C, unit_mass=unit_mass), rows, columns
