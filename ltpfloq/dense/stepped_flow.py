"""The flow of a small system whose coefficients are held constant over each of a few dozen steps.

The steps' exponentials are exact at any stiffness and any frequency. The modes of that flow are
accurate enough to be ranked, and to start Newton's method.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ltpfloq.dense.periodic_product import scaled_product
from ltpfloq.dense.sweep import dense_terms, distinct_rows
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# Eigenvalues of a product that are smaller than the largest by more than e^23 are rounding noise.
RANGE = 23.0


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

    def half(self, j: int) -> tuple[Array, float]:
        """Return half of step j, and the logarithm of the factor that was taken out of it."""
        return self._halves[self._which[j]], self._logs[j]

    def period_map(self) -> tuple[Array, float]:
        """Return the product of all steps, and the logarithm of the factor taken out."""
        total, scale = scaled_product([self._wholes[j] for j in self._which])
        return total, scale + 2 * self._logs.sum()

    def between_middles(self) -> tuple[list[Array], Array]:
        """Return the maps from the middle of each step to the next, and the logarithms."""
        pairs = zip(self._which, np.roll(self._which, -1), strict=True)
        factors = [self._halves[later] @ self._halves[earlier] for earlier, later in pairs]
        return factors, self._logs + np.roll(self._logs, -1)


class LeadingModes:
    """The modes that the period map itself holds above its rounding.

    Attributes:
        exponents: Modulo iω.
        directions: Their right vectors at one time, in an orthonormal basis.
        horizon: The decay rate beyond which modes are missing.
    """

    def __init__(self, flow: SteppedFlow) -> None:
        self._flow, period = flow, flow.system.period
        total, scale = flow.period_map()
        values, left, right = multipliers_of(total)
        floor = np.log(np.abs(values).max()) - RANGE
        kept = np.abs(values) > np.exp(floor)
        self.directions, self._duals = (v[:, kept].astype(complex) for v in (right, left))
        self.exponents = (np.log(values[kept] + 0j) + scale) / period
        self.horizon = -(floor + scale) / period

    def eigenfunctions(self, chosen: Array) -> tuple[Array, Array]:
        """Return p and E* q in the middle of each step, (steps, n, chosen), with q* E p = 1."""
        flow, x, y = self._flow, self.directions[:, chosen], self._duals[:, chosen]
        rates = self.exponents[chosen] * flow.system.period / flow.steps / 2
        right, left = np.empty((2, flow.steps, *x.shape), dtype=complex)
        for j in range(flow.steps):
            half, log = flow.half(j)
            right[j] = product(half, x) * np.exp(log - rates)
            x = product(half, right[j]) * np.exp(log - rates)
        for j in reversed(range(flow.steps)):
            back = hermitian(flow.half(j)[0])
            y = product(back, y)
            left[j] = y / np.sum(y * right[j].conj(), axis=0)
            y = product(back, left[j])
        return right, left
