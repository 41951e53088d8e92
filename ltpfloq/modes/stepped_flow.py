"""The flow of a small system whose coefficients are held constant over each of a few dozen steps.

The steps' exponentials are exact at any stiffness and any frequency. The modes of that flow are
accurate enough to be ranked, and to start Newton's method.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ltpfloq.engines.scipy.dense_sweep import dense_terms, distinct_rows
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# Eigenvalues of a product that are smaller than the largest by more than e^23 are rounding noise.
_RANGE = 23.0


class FlowModes(NamedTuple):
    """Exponents modulo iω, and the vectors at the start of each part, (parts, n, modes).

    Modes that decay faster than ``horizon`` are missing.
    """

    exponents: Array
    right: Array
    left: Array
    horizon: float


def multipliers_of(period_map: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, and the left and the right eigenvectors.

    LAPACK's balancing ruins the vectors where uncoupled states leave entries far below rounding,
    so those entries are raised to just below it.
    """
    noise = np.random.default_rng(0).standard_normal(period_map.shape)
    noise *= 0.01 * EPSILON * np.abs(period_map).max()
    values, left, right = scipy.linalg.eig(period_map + noise, left=True)
    return values, left, right


def _step_values(coefficient: Coefficient, steps: int, sharpen: bool) -> Array:
    """Return the waveforms on each step, (steps, J), optionally matching their low harmonics."""
    k = harmonics.orders(steps // 2 - 1)
    series = coefficient.waveforms.fourier(steps // 2 - 1)
    values = harmonics.to_samples(series * np.sinc(k / steps) ** (-1 if sharpen else 1), steps).T
    return values.real if coefficient.real else values


class SteppedFlow:
    """Step j has its middle at jT / steps. Stiff states are in balance with A(t) only there."""

    def __init__(self, system: PeriodicSystem, steps: int, team: Team) -> None:
        """Share the exponentials out over ``team``, whose ranks all hold the system."""
        self.system, self.steps = system, steps
        A, E = dense_terms(system.A), dense_terms(system.E)
        a = _step_values(system.A, steps, system.E.constant)
        e = _step_values(system.E, steps, False)
        if system.E.constant and not system.unit_mass:
            A = np.linalg.solve(E[0], A)
        distinct, self._which = distinct_rows(np.hstack([a, e]))

        def exponential(j: int) -> tuple[Array, Array, float]:
            generator = np.tensordot(a[j], A, 1)
            if not system.E.constant:
                generator = np.linalg.solve(np.tensordot(e[j], E, 1), generator)
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                half = scipy.linalg.expm(generator * (system.period / steps / 2))
                size = float(np.abs(half).max())
                half /= size
                return half, half @ half, float(np.log(size))

        # Each has a factor taken out, whose logarithm is kept.
        self._halves, self._wholes, logs = zip(
            *team.shared_map(exponential, list(distinct)), strict=True
        )
        self._logs = np.array(logs)[self._which]

    def modes(self, parts: int) -> FlowModes:
        """Solve the eigenproblem of the period map.

        Cutting the period into parts and solving the block-cyclic eigenproblem gives the
        multipliers' roots, whose range is smaller.
        """
        n, length = self.system.n, self.steps // parts
        cyclic = np.zeros((parts, n, parts, n), dtype=self._wholes[0].dtype)
        taken_out = 2 * self._logs.sum()
        for part in range(parts):
            total = np.eye(n)
            for j in self._which[part * length : (part + 1) * length]:
                total = self._wholes[j] @ total
                size = np.abs(total).max()
                total /= size
                taken_out += np.log(size)
            cyclic[(part + 1) % parts, :, part] = total
        roots, left, right = multipliers_of(cyclic.reshape(parts * n, parts * n))
        floor = np.log(np.abs(roots).max()) - _RANGE
        # One root of each multiplier; the sector is turned a little, so no real one is on its rim.
        angles = np.angle(roots * np.exp(-1e-7j)) if parts > 1 else np.zeros(len(roots))
        kept = (np.abs(roots) > np.exp(floor)) & (np.abs(angles) <= np.pi / parts)
        right, left = (v[:, kept].reshape(parts, n, -1).astype(complex) for v in (right, left))
        exponents = (parts * np.log(roots[kept]) + taken_out) / self.system.period
        return FlowModes(exponents, right, left, -(parts * floor + taken_out) / self.system.period)

    def eigenfunctions(self, modes: FlowModes, chosen: Array) -> tuple[Array, Array]:
        """Return p and E* q in the middle of each step, (steps, n, chosen), with q* E p = 1.

        Right vectors are carried forward and left ones back. Each part begins afresh from its own
        eigenvector, so that slower modes have no time to grow out of rounding errors.
        """
        starts, duals = modes.right[..., chosen], modes.left[..., chosen]
        rates = modes.exponents[chosen] * self.system.period / self.steps / 2
        length = self.steps // len(starts)
        right = np.empty((self.steps, *starts.shape[1:]), dtype=complex)
        left = np.empty_like(right)
        x, y = starts[0], duals[0]
        for j, which in enumerate(self._which):
            if j % length == 0:
                fresh, dual = starts[j // length], duals[j // length].conj()
                x = fresh * (np.sum(dual * x, axis=0) / np.sum(dual * fresh, axis=0))
            growth = np.exp(self._logs[j] - rates)
            right[j] = product(self._halves[which], x) * growth
            x = product(self._halves[which], right[j]) * growth
        for j in reversed(range(self.steps)):
            back = hermitian(self._halves[self._which[j]])
            y = product(back, y)
            left[j] = y / np.sum(y * right[j].conj(), axis=0)
            y = duals[j // length] if j % length == 0 else product(back, left[j])
        return right, left
