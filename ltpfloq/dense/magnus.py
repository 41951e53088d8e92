"""The transition matrices of a small system over the steps of one period."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.periodic import PeriodicSystem

# The Magnus series needs the step times the fastest rate to be of order one.
LONGEST_STEP = 2.0
PROBES = (np.arange(1, 13) * (np.sqrt(5) - 1) / 2) % 1.0


@dataclass(frozen=True)
class Steps:
    """Transition matrices over equal steps, and an estimate of the relative error of each."""

    matrices: Array
    errors: Array


def _dense_terms(coefficient: Coefficient) -> Array:
    return np.array([term.rows().toarray() for term in coefficient.terms])


def _commutator(X: Array, Y: Array) -> Array:
    return np.asarray(X @ Y - Y @ X)


def _norms(matrices: Array) -> Array:
    return np.asarray(abs(matrices).sum(axis=-2).max(axis=-1))


class Flow:
    """x' = E(t)⁻¹ A(t) x on one rank, in states divided by `scales` so that it is balanced."""

    def __init__(self, system: PeriodicSystem) -> None:
        self.system = system
        self.period = system.period
        self._A, self._E = _dense_terms(system.A), _dense_terms(system.E)
        self.scales = np.ones(system.n)
        self.rate = np.inf
        if system.singular_mass or not self._mass_is_invertible():
            return
        if system.E.constant and not system.unit_mass:
            self._A = np.linalg.solve(self._E, self._A)
        sizes = abs(self.generator(PROBES * self.period)).max(axis=0)
        self.scales = linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
        self.rate = float(_norms(self.generator(PROBES * self.period)).max())

    def _mass_is_invertible(self) -> bool:
        if self.system.unit_mass:
            return True
        masses = self.mass(PROBES[: 1 if self.system.E.constant else None] * self.period)
        sizes = np.linalg.svd(masses, compute_uv=False)
        return bool((sizes[:, -1] > 1e-10 * sizes[:, 0]).all())

    def mass(self, times: Array) -> Array:
        return np.tensordot(self.system.E.weights(times).T, self._E, 1)

    def generator(self, times: Array) -> Array:
        values = np.tensordot(self.system.A.weights(times).T, self._A, 1)
        if not self.system.E.constant:
            values = np.linalg.solve(self.mass(times), values)
        return np.asarray(values * (self.scales / self.scales[:, None]))

    def fewest_steps(self) -> float:
        """The steps that its fastest rate and its highest harmonic ask for."""
        waveforms = self.system.A.waveforms, self.system.E.waveforms
        highest = max(harmonics.depth(w.series) for w in waveforms)
        return max(32.0, self.period * self.rate / LONGEST_STEP, 3.0 * highest)

    def steps_for(self, accuracy: float) -> int:
        """The steps that bring the error over one period to `accuracy`, judged from a few."""
        count = self.fewest_steps()
        starts, length = PROBES * self.period, self.period / count
        clear = [
            not ((start < self._jumps) & (self._jumps < start + length)).any() for start in starts
        ]
        starts = starts[np.array(clear) & (starts + length <= self.period)]
        if len(starts):
            error = count * self._extrapolated(starts, np.full(len(starts), length))[1].mean()
            count *= max(1.0, (error / max(accuracy, 100 * count * EPSILON)) ** (1 / 6))
        return 8 * int(np.ceil(count / 8))

    @property
    def _jumps(self) -> Array:
        return np.union1d(self.system.A.waveforms.jumps, self.system.E.waveforms.jumps)

    def _magnus(self, starts: Array, lengths: Array) -> Array:
        """The sixth-order method of Blanes, Casas and Ros, on three Gauss points."""
        h, spread = lengths[:, None, None], np.sqrt(15) / 10
        early, middle, late = (
            h * self.generator(starts + node * lengths)
            for node in (0.5 - spread, 0.5, 0.5 + spread)
        )
        slope, bend = np.sqrt(15) / 3 * (late - early), 10 / 3 * (late - 2 * middle + early)
        first = _commutator(middle, slope)
        second = _commutator(middle, 2 * bend + first) / -60
        third = _commutator(first - 20 * middle - bend, slope + second) / 240
        return np.asarray(linalg.expm(middle + bend / 12 + third))

    def _extrapolated(self, starts: Array, lengths: Array) -> tuple[Array, Array]:
        """Richardson's extrapolation from a step and its halves, and the error of the halves."""
        whole, half = self._magnus(starts, lengths), lengths / 2
        halves = self._magnus(starts + half, half) @ self._magnus(starts, half)
        correction = (halves - whole) / 63
        return halves + correction, _norms(correction) / _norms(halves)

    def steps(self, count: int) -> Steps:
        """Cut the period into `count` equal steps. One that holds a jump is taken in pieces."""
        n, grid = self.system.n, np.arange(count + 1) * (self.period / count)
        edges = np.union1d(grid, self._jumps[self._jumps < grid[-1]])
        starts, lengths = edges[:-1], np.diff(edges)
        owners = np.searchsorted(grid, starts, side="right") - 1
        matrices = np.zeros((count, n, n), np.result_type(self.generator(grid[:1])))
        errors = np.zeros(count)
        for chunk in harmonics.row_chunks(len(starts), 8 * n * n):
            pieces, estimates = self._extrapolated(starts[chunk], lengths[chunk])
            np.add.at(errors, owners[chunk], estimates)
            for piece, j, start in zip(pieces, owners[chunk], starts[chunk], strict=True):
                matrices[j] = piece if start == grid[j] else piece @ matrices[j]
        return Steps(matrices, errors)
