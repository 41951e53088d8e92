"""Following one mode of a projected system as the basis grows, by Newton's method."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from ltpfloq.dense.solver import DenseSolver, Equation
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import aligned, centred, family_distance, harmonic_energy
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.verification import orthonormalised
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian
from ltpfloq.system.periodic import PeriodicSystem

_MAX_STEPS = 8
_ASTRAY = 0.3  # a residual at which functions no longer resemble a mode
_CARE = 1e-3  # how much better the corrections are solved once a step has gained little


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


class _Newton:
    """One block on its way to a residual of ``goal`` in the small system, with N <= limit."""

    def __init__(self, small: PeriodicSystem, block: ModeBlock, goal: float, limit: int) -> None:
        self._small, self._goal, self._limit = small, goal, limit
        block = block.resized(min(block.harmonics, limit))
        self.block, self._residuals = _paired(small, block.right, block.left)
        self._at_rounding, self._astray, self._care = False, False, 1.0
        self._N = self._needed_harmonics()

    def _needed_harmonics(self) -> int:
        """Extrapolate the decay of the outer harmonics to where the goal is met."""
        block, N = self.block, self.block.harmonics
        if block.outside <= self._goal / 2:
            return N
        energy = harmonic_energy(self._small.team, np.concatenate([block.right, block.left]))
        tails, span = np.cumsum(energy + energy[::-1]) + 1e-300, min(N, 3)
        decay = max(np.log(tails[span] / tails[0]) / (2 * max(span, 1)), 0.1)
        extra = np.ceil(np.log(2 * block.outside / self._goal) / decay)
        return min(N + int(np.clip(extra, 1, 2 + N // 2)), self._limit)

    @property
    def busy(self) -> bool:
        block = self.block
        inside = np.sqrt(max(block.residual**2 - block.outside**2, 0.0))
        stuck = block.harmonics == self._N and (inside <= self._goal / 2 or self._at_rounding)
        return block.residual > self._goal and not (stuck or self._astray)

    def equations(self, adjoint: bool) -> list[Equation]:
        """Return the equations for the corrections of one side's functions."""
        small, block = self._small, self.block.resized(self._N)
        weighted = (small.mass(block.right), small.mass(block.left, adjoint=True))
        border = (weighted[adjoint], weighted[not adjoint])
        accuracy = self._care * float(np.clip(0.4 * self._goal / block.residual, 1e-4, 0.2))
        sides = harmonics.resized(self._residuals[adjoint], self._N)
        return [Equation(block.exponent, rhs, accuracy, border) for rhs in sides]

    def correct(self, right: Array, left: Array) -> None:
        """Add the solutions of those equations."""
        before, wide = self.block, self.block.resized(self._N)
        block, residuals = _paired(self._small, wide.right + right, wide.left + left)
        # Beside a nearly defective pair a step can leave the mode, and no later one returns.
        self._astray = block.residual > max(before.residual, _ASTRAY) > 2 * before.outside
        if self._astray:
            return
        self.block, self._residuals = block, residuals
        gain = block.residual / before.residual if before.harmonics == self._N else 0.0
        self._at_rounding = gain > 0.7 and self._care < 1 and block.residual < 1e-6
        # A poor correction also gains little, so rounding is blamed only after a careful one.
        self._care = _CARE if gain > 0.3 and block.residual < 1e-6 else self._care
        self._N = self._needed_harmonics()


def polished(
    solver: DenseSolver, blocks: Sequence[ModeBlock], goals: Sequence[float], limit: int
) -> list[ModeBlock]:
    """Correct both sides of each block until its residual in the small system meets its goal."""
    small = solver.system
    runs = [_Newton(small, *pair, limit) for pair in zip(blocks, goals, strict=True)]
    for _ in range(_MAX_STEPS):
        busy = [run for run in runs if run.busy]
        sides = [
            iter(solver.approximate_all([e for run in busy for e in run.equations(side)], side))
            for side in (False, True)
        ]
        for run in busy:
            run.correct(*(np.array(list(islice(side, run.block.size))) for side in sides))
    return [centred(small, run.block) for run in runs]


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
