"""Telling which mode of one system continues which mode of a nearby one."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ltpfloq.modes.result import Modes
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# Fractions of the period, uneven so that no symmetry of a system makes them all alike.
PHASES = (0.0, 0.29, 0.62)
# Where two modes meet and part, each overlaps each by a half.
LEAST_OVERLAP = 0.25


class Projectors(NamedTuple):
    """p and E* q of some modes, as (this rank's rows, modes, phases)."""

    right: Array
    left: Array


def projectors(system: PeriodicSystem, modes: Modes) -> Projectors:
    """The factors of the spectral projectors p q* E. Collective."""
    times = np.array(PHASES) * (system.period if system.omega else 0.0)
    right, left = (modes._values(times, side) for side in (False, True))
    if system.E.constant:
        flat = left.reshape(len(left), len(modes) * len(times))
        left = system.E.terms[0].apply(flat, adjoint=True).reshape(left.shape)
    else:
        weighted = [system.E.apply_at(t, left[..., j], adjoint=True) for j, t in enumerate(times)]
        left = np.stack(weighted, axis=-1)
    return Projectors(right, left)


def overlaps(team: Team, old: Projectors, new: Projectors) -> Array:
    """The trace of the product of each old spectral projector with each new one. Collective.

    It is near 1 for a mode and its continuation and near 0 for two different modes, however close
    their exponents or their shapes are, and whatever their scaling and their branch λ + ikω.
    """

    def pairing(left: Array, right: Array) -> Array:
        flat = [x.reshape(len(x), x.shape[1] * x.shape[2]) for x in (left, right)]
        products = team.sum(flat[0].conj().T @ flat[1]).reshape(*left.shape[1:], *right.shape[1:])
        return np.asarray(np.diagonal(products, axis1=1, axis2=3))

    forth, back = pairing(old.left, new.right), pairing(new.left, old.right)
    return np.asarray((forth * back.swapaxes(0, 1)).real.mean(axis=-1))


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
