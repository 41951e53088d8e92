"""Following one mode of a projected system as the basis grows, by Newton's method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ltpfloq.engines.scipy.dense_solver import DenseSolver
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import aligned, centred, family_distance, harmonic_energy
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.spatial_basis import SpatialBasis
from ltpfloq.modes.verification import orthonormalised
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian
from ltpfloq.system.periodic import PeriodicSystem

_MOST_NEWTON_STEPS = 8
_SKETCH_COLUMNS = 42  # on each side, shared among the tracks


@dataclass(eq=False)
class Track:
    """A mode, or a cluster, in the coordinates of the basis.

    Attributes:
        block: Its present approximation. Its R need not be triangular.
        count: The number of modes it stands for, conjugates included.
        dominance: Its dominance.
        estimate: The part of its residual that lies outside the basis, as last sketched.
        goal: The estimate that it has to reach.
        caution: A factor on that goal, below 1 once a sketch has proved too hopeful.
        slow_rounds: For how many rounds in a row the estimate has hardly fallen.
        attempts: How often its true residuals have failed.
        accepted: Its blocks in the full system, once their true residuals have passed.
    """

    block: ModeBlock
    count: int
    dominance: float
    estimate: float = 10.0
    goal: float = 0.0
    caution: float = 1.0
    slow_rounds: int = 0
    attempts: int = 0
    accepted: list[ModeBlock] = field(default_factory=list)

    @property
    def active(self) -> bool:
        """Whether the basis has to grow for this track's sake."""
        return not self.accepted and self.estimate > self.goal


def padded(basis: SpatialBasis, block: ModeBlock) -> ModeBlock:
    """Return a block of an earlier projection in the present coordinates."""
    return replace(block, right=basis.padded(block.right), left=basis.padded(block.left))


def shortened(small: PeriodicSystem, block: ModeBlock, negligible: float) -> ModeBlock:
    """Drop the outer harmonics of a rough block that are below its accuracy anyway."""
    energies = [harmonic_energy(small.team, f) for f in (block.right, block.left)]
    shares = np.max([energy / energy.sum() for energy in energies], axis=0)
    kept = harmonics.orders(block.harmonics)[shares > negligible**2]
    return block.resized(min(int(np.abs(kept).max()) + 1, block.harmonics))


def _paired(small: PeriodicSystem, right: Array, left: Array) -> tuple[ModeBlock, list[Array]]:
    """Return the two-sided Rayleigh quotient, with the residuals of both sides in its window.

    The residual is a plain norm: the basis is orthonormal, so its rows have no scales of their own.
    """
    team, N = small.team, harmonics.depth(right)
    P, Q = orthonormalised(team, right), orthonormalised(team, left)
    if P is None or Q is None:
        raise ConvergenceError("the functions of a cluster of modes have become dependent")
    wide = N + min(small.bandwidth, max(N, 2))
    EP, LP = small.mass(P, wide), small.operator(P, wide)
    Q = combined(Q, hermitian(np.linalg.inv(harmonics.inner(team, Q, EP))))
    EQ, LQ = small.mass(Q, wide, adjoint=True), small.operator(Q, wide, adjoint=True)
    R = harmonics.inner(team, Q, LP)
    residuals = [LP - combined(EP, R), LQ - combined(EQ, hermitian(R))]
    scales = mode_rate(small, R) * np.array([np.linalg.norm(EP), np.linalg.norm(EQ)])
    energy = np.array([harmonic_energy(team, r) for r in residuals]) / scales[:, None] ** 2
    beyond = np.abs(harmonics.orders(wide)) > N
    total, outside = (float(np.sqrt(e.sum(axis=1).max())) for e in (energy, energy[:, beyond]))
    return ModeBlock(R, P, Q, total, outside=outside), residuals


def polished(solver: DenseSolver, block: ModeBlock, goal: float, limit: int) -> ModeBlock:
    """Correct both sides until the small system's residual is below ``goal``, with N <= limit."""
    small = solver.system
    block = block.resized(min(block.harmonics, limit))
    block, residuals = _paired(small, block.right, block.left)
    for _ in range(_MOST_NEWTON_STEPS):
        N, before = block.harmonics, block
        inside = np.sqrt(max(block.residual**2 - block.outside**2, 0.0))
        if block.outside > goal / 2:
            N = min(N + max(1, N // 8) * (2 if block.outside > 10 * goal else 1), limit)
        if block.residual <= goal or (block.harmonics == N and inside <= goal / 2):
            break
        accuracy = float(np.clip(0.4 * goal / block.residual, 1e-4, 0.2))
        block, residuals = _paired(
            small, *_corrected(solver, block.resized(N), residuals, accuracy)
        )
        if before.harmonics == N and 0.7 * before.residual < block.residual < 1e-6:
            break  # at rounding
    return centred(small, block)


def _corrected(
    solver: DenseSolver, block: ModeBlock, residuals: list[Array], accuracy: float
) -> list[Array]:
    """Take one Newton step on each side."""
    small = solver.system
    weighted = (small.mass(block.right), small.mass(block.left, adjoint=True))
    corrected = []
    for adjoint, functions in ((False, block.right), (True, block.left)):
        border = (weighted[adjoint], weighted[not adjoint])
        sides = harmonics.resized(residuals[adjoint], block.harmonics)
        steps = [solver.approximate(block.exponent, r, accuracy, adjoint, border) for r in sides]
        corrected.append(functions + np.array(steps))
    return corrected


def sketched(growth: BasisGrowth, tracks: Sequence[Track]) -> list[Array]:
    """Renew the tracks' estimates, and return sketches of their right and left residuals.

    A sketch is (local rows, tracks, columns), with unit norm for each track. Collective.
    """
    small, columns = growth.small, int(np.clip(_SKETCH_COLUMNS // len(tracks), 4, 16))
    sketches, estimates = [], []
    for adjoint in (False, True):
        factors = []
        for track in tracks:
            block = track.block
            x, R = (block.left, hermitian(block.R)) if adjoint else (block.right, block.R)
            unmixed = growth.basis.residual_factors(x, combined(x, R), adjoint)
            scale = mode_rate(small, R) * np.linalg.norm(small.mass(x, None, adjoint))
            factors.append(unmixed @ growth.mixer(unmixed.shape[2], columns) / scale)
        residuals = growth.outside(np.concatenate(factors, axis=2), adjoint)
        residuals = residuals.reshape(len(residuals), len(tracks), columns)
        squares = np.einsum("itc,itc->t", residuals, residuals.conj()).real
        sizes = np.sqrt(growth.system.team.sum(squares))
        residuals /= np.where(sizes > 0, sizes, 1)[:, None]
        sketches.append(residuals)
        estimates.append(sizes)
    for track, estimate in zip(tracks, np.max(estimates, axis=0), strict=True):
        slow = 0.7 * track.estimate < estimate < 0.5
        track.slow_rounds = track.slow_rounds + 1 if slow else 0
        track.estimate = float(estimate)
    return sketches


def shared_modes(small: PeriodicSystem, first: ModeBlock, second: ModeBlock) -> float:
    """Return about how many modes two blocks have in common, conjugates included.

    It is the trace of the product of their spectral projectors, which holds up for rough blocks.
    """
    total, omega = 0.0, small.omega
    reach = 0.1 * max(abs(first.exponent.real), min(abs(first.exponent), omega)) + 0.01 * omega
    for other in (second, second.conjugated()) if small.real else (second,):
        if family_distance(other.exponent, first.exponent, omega) <= reach:
            near = aligned(other, first.exponent, omega)
            there = harmonics.inner(small.team, first.left, small.mass(near.right))
            back = harmonics.inner(small.team, near.left, small.mass(first.right))
            total = max(total, abs(np.trace(there @ back)))
    return total
