"""Telling which mode of one system continues which mode of a nearby one."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ltpfloq.modes.result import Modes
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

# Fractions of the period, uneven so that no symmetry of a system makes them all alike.
PHASES = (0.0, 0.29, 0.62)
# Where two modes meet and part, each overlaps each by a half.
LEAST_OVERLAP = 0.25


def _projector_factors(system: PeriodicSystem, modes: Modes, phase: float) -> tuple[Array, Array]:
    t = phase * system.period if system.omega else 0.0
    return modes.P(t), system.E.apply_at(t, modes.Q(t), adjoint=True)


def overlaps(
    old_system: PeriodicSystem, old: Modes, new_system: PeriodicSystem, new: Modes
) -> Array:
    """The trace of the product of each old spectral projector p q* E with each new one. Collective.

    It is near 1 for a mode and its continuation and near 0 for two different modes, however close
    their exponents or their shapes are, and whatever their scaling and their branch λ + ikω.
    """
    result = np.zeros((len(old), len(new)))
    if not result.size:
        return result
    team = new_system.team
    for phase in PHASES:
        old_right, old_left = _projector_factors(old_system, old, phase)
        new_right, new_left = _projector_factors(new_system, new, phase)
        forth = team.sum(old_left.conj().T @ new_right)
        back = team.sum(new_left.conj().T @ old_right)
        result += (forth * back.T).real / len(PHASES)
    return result


def predecessors(overlap: Array) -> Array:
    """For each new mode the old one that it continues, or -1."""
    found = np.full(overlap.shape[1], -1)
    old, new = linear_sum_assignment(np.clip(overlap, 0, 1), maximize=True)
    close = overlap[old, new] >= LEAST_OVERLAP
    found[new[close]] = old[close]
    return found


def same_modes(first: Array, second: Array) -> Array:
    """For two lists of exponents of one system: where each of the second is in the first, or -1."""
    gaps = abs(first[:, None] - second)
    scale = max(abs(first).max(initial=0), abs(second).max(initial=0), np.finfo(float).tiny)
    return predecessors(1 - gaps / (1e-3 * scale))
