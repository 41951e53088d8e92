"""Choosing the member of a family λ + ikω whose harmonics are centred on zero."""

import numpy as np

from ltpfloq.modes.block import ModeBlock
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# A centroid this close to halfway between two harmonics is a tie, whatever rounding says.
TIE = 1e-4


def family_spacing(system: PeriodicSystem) -> float:
    """The ω by which exponents are ambiguous: zero for a time-invariant system."""
    return 0.0 if system.time_invariant else float(system.omega)


def harmonic_energy(team: Team, functions: Array) -> Array:
    """The squared norm of each harmonic, summed over the functions."""
    squares = functions.real**2 + functions.imag**2
    return np.asarray(team.sum(squares.sum(axis=tuple(range(squares.ndim - 1)))))


def centroid(system: PeriodicSystem, block: ModeBlock) -> float:
    """The mean harmonic number, weighted by Re q_k* (E p)_k, which no choice of units changes.

    At the edge of a tongue those weights grow without bound, with opposite signs. So the mean is
    kept within one standard deviation of the harmonics that carry them.
    """
    block = block.lifted()
    shares = np.einsum("rik,rik->k", block.left.conj(), system.mass(block.right)).real
    shares, numbers = system.team.sum(shares), harmonics.orders(block.harmonics)
    if not (shares.sum() > 0 and np.isfinite(shares).all()):
        shares = harmonic_energy(system.team, block.right)
    if not shares.any():
        return 0.0
    middle = np.average(numbers, weights=abs(shares))
    spread = np.sqrt(np.average((numbers - middle) ** 2, weights=abs(shares)))
    return float(np.clip(numbers @ shares / shares.sum(), middle - spread, middle + spread))


def nearest_branch(position: float, exponent: complex, omega: float) -> int:
    """The k for which exponent + ikω is centred, if the harmonics have centroid `position`.

    A tie goes to the lower frequency, and then to the positive one.
    """
    below = int(np.floor(position))
    if abs(position - below - 0.5) > TIE:
        return round(position)
    halfway = exponent.imag / omega + below + 0.5
    return below if halfway > TIE else below + 1


def trimmed(team: Team, block: ModeBlock, negligible: float = 1e-16) -> ModeBlock:
    """Drop outer harmonics that are negligible in both eigenfunctions."""
    needed = 0
    for functions in (block.right, block.left):
        energy = harmonic_energy(team, functions)
        kept = np.flatnonzero(energy > negligible**2 * energy.sum())
        needed = max(needed, int(abs(kept - block.harmonics).max(initial=0)))
    return block.resized(needed)


def centred(system: PeriodicSystem, block: ModeBlock) -> ModeBlock:
    """The centred member of the block's family. No harmonic that matters is cut off."""
    if block.harmonics == 0 or block.pieces is not None:
        return block
    team = system.team if block.basis is None else Team.alone()
    k = nearest_branch(centroid(system, block), block.exponent, system.omega)
    if k:
        block = trimmed(team, block.shifted(k, system.omega))
    return block.resized(0) if system.time_invariant else block


def branch_offset(exponent: Array | complex, target: complex, omega: float) -> Array:
    """The integer k that brings exponent + ikω closest to `target`; zero if ω is."""
    gap = np.imag(target - np.asarray(exponent))
    return np.asarray(np.round(gap / omega) if omega else np.zeros_like(gap))


def family_distance(exponent: Array | complex, target: complex, omega: float) -> Array:
    """The distance between exponents modulo iω."""
    return np.asarray(abs(exponent + 1j * omega * branch_offset(exponent, target, omega) - target))


def aligned(block: ModeBlock, target: complex, omega: float) -> ModeBlock:
    """The member of the block's family that is closest to the exponent `target`."""
    return block.shifted(int(branch_offset(block.exponent, target, omega)), omega)
