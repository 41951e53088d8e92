"""Telling a singular E that has no empty row or column, as a change of variables leaves it."""

from dataclasses import fields

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.resolution import highest_frequency
from ltpfloq.system.periodic import PeriodicSystem

# The test is made this far beyond the exponents that the rows of A and E suggest.
BEYOND = 1e7


class _Constrained(PeriodicSystem):
    singular_mass = True


def with_constraints_known(
    system: PeriodicSystem, engine: Engine, solver: object
) -> PeriodicSystem:
    """The system, marked as having a singular E if its mean E is singular. Collective.

    (sE - A)⁻¹ A falls like 1/s, except on the null space of E.
    """
    if system.unit_mass or system.singular_mass or _has_dominant_diagonal(system):
        return system
    probe = system.A.terms[0].apply(system.layout.random(1))
    try:
        with engine.spatial_solver(system, BEYOND * highest_frequency(system), solver) as inverse:
            image = inverse.solve(probe)
    except ConvergenceError:
        # The search's own solves have more to fall back on, and will say if they fail.
        return system
    if not system.team.any((abs(image) > 1e-3).any()):
        return system
    return _Constrained(**{field.name: getattr(system, field.name) for field in fields(system)})


def _has_dominant_diagonal(system: PeriodicSystem) -> bool:
    """Whether E is plainly regular, as a lumped mass matrix is."""
    if not system.E.assembled:
        return False
    diagonal = np.abs(system.E.terms[0].rows().diagonal(system.layout.start))
    return not system.team.any((diagonal <= 0.51 * system.E.row_sizes).any())
