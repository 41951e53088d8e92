"""Steps for an approximate period map of any assembled system, however stiff.

The coefficients are held over pieces of the period, and each piece takes a few steps with one
factorisation.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from math import comb, factorial

import numpy as np

from ltpfloq.engines.protocols import Engine, SpatialSolver
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.matrices import SparseMatrix, combined_rows
from ltpfloq.system.periodic import PeriodicSystem

MOST_STEPS = 256
# All the factorisations together have at most this many rows on a rank.
MOST_ROWS = 4_000_000


@dataclass(frozen=True)
class Scheme:
    """An L-stable approximation of exp(z): a sum of the powers 1..stages of 1 / (1 - gamma z).

    For |z| up to `radius`, it damps an oscillation by less than 4e-4 a step.
    """

    gamma: float
    stages: int
    radius: float

    @property
    def weights(self) -> Array:
        orders = range(self.stages)
        series = [[comb(power + k, k) * self.gamma**k for power in orders] for k in orders]
        return np.linalg.solve(series, [1 / factorial(k) for k in orders])


BACKWARD_EULER = Scheme(1.0, 1, 0.03)
SECOND_ORDER = Scheme(1 - np.sqrt(0.5), 2, 0.5)
# For lightly damped modes, whose resonances a small error in frequency would detune.
FOURTH_ORDER = Scheme(0.25, 5, 1.0)


def highest_strong_harmonic(system: PeriodicSystem) -> int:
    """The highest harmonic of A or E that has a tenth of the size of its waveform's largest."""
    highest = 1
    for coefficient in (system.A, system.E):
        if not coefficient.constant:
            sizes = abs(coefficient.waveforms.fourier(coefficient.bandwidth))[1:]
            strong = (sizes >= 0.1 * sizes.max(axis=1, keepdims=True)).any(axis=0)
            highest = max(highest, int(abs(harmonics.orders(coefficient.bandwidth)[strong]).max()))
    return highest


def pieces_for(system: PeriodicSystem) -> tuple[int, bool]:
    """How many pieces to cut the period into, and whether that follows the coefficients."""
    highest = highest_strong_harmonic(system)
    affordable = MOST_ROWS // int(np.diff(system.layout.offsets).max())
    pieces = int(max(8, min(max(24, 8 * highest), 128, affordable)))
    return pieces, bool(pieces >= 4 * highest)


class ImplicitSteps:
    """Steps E x' = (A - centre E) x, following every mode within `reach` of `centre`."""

    def __init__(self, system: PeriodicSystem, expected: Array, centre: float) -> None:
        """Choose steps that suit the `expected` exponents, leaving out those too far to afford."""
        self._system, self._centre = system, centre
        self.pieces, self.follows_coefficients = pieces_for(system)
        self.ringing = bool((abs(expected.imag) > 3 * abs(expected.real)).any())
        self._scheme = self._scheme_for(expected)
        steps = 1.5 * abs(expected - centre) * system.period / self._scheme.radius
        self.substeps = int(np.ceil(steps[steps <= MOST_STEPS].max(initial=1) / self.pieces))
        self._step = system.period / (self.pieces * self.substeps)
        self.reach, self.slack = self._scheme.radius / self._step, 0.0
        self.solves = 0
        self._factors: list[SpatialSolver] = []
        self._masses: list[SparseMatrix] = []

    def _scheme_for(self, expected: Array) -> Scheme:
        return FOURTH_ORDER if self.ringing or not len(expected) else SECOND_ORDER

    def _held(self, coefficient: Coefficient) -> Array:
        """The waveforms on each piece: in its middle, unless those values miss their means.

        An average smears a stiff direction that turns over the slow ones, and damps their modes.
        """
        times = (np.arange(17 * self.pieces) + 0.5) * self._system.period / (17 * self.pieces)
        weights = coefficient.weights(times).reshape(-1, self.pieces, 17)
        middles, means = weights[..., 8], weights.mean(axis=2)
        aliased = abs((middles - means).mean(axis=1)) > 1e-3 * abs(weights).max(axis=(1, 2))
        return np.asarray(np.where(aliased[:, None], means, middles))

    def factorise(self, engine: Engine, solver: object, stack: ExitStack) -> None:
        system = self._system
        pole = 1 / (self._scheme.gamma * self._step)
        held = [(self._held(M), [term.rows() for term in M.terms]) for M in (system.A, system.E)]
        # Whether the entries are complex must not depend on which rows a rank owns.
        kind = float if system.real else complex
        for j in range(self.pieces):
            A, E = (combined_rows(weights[:, j], terms) for weights, terms in held)
            rows = combined_rows([pole + self._centre, -1], [E, A]).astype(kind)
            self._factors.append(stack.enter_context(engine.factor(system.layout, rows, solver)))
            if j == 0 or not system.E.constant:
                mass = SparseMatrix(system.layout, (pole * E).astype(kind))
            self._masses.append(mass)

    def states(self, piece: int, x: Array, level: float) -> Iterator[Array]:
        """The state after each step of a piece, less the growth exp(level t)."""
        weights, factor, mass = self._scheme.weights, self._factors[piece], self._masses[piece]
        gain = np.exp(np.clip((self._centre - level) * self._step, -20, 20))
        for _ in range(self.substeps):
            total = np.zeros_like(x)
            for weight in weights:
                x = factor.solve(mass.apply(x))
                total = total + (gain * weight) * x
            self.solves += len(weights)
            x = total
            yield x

    def exponent(self, seen: complex) -> complex:
        """The same, since a mode that the steps do not follow is damped away."""
        return seen


class EulerSteps(ImplicitSteps):
    """One backward Euler step a piece, which is rough but follows any slowly varying solution.

    Longer holds let stiff states settle in each piece. They then lose a slow mode that lives on
    the lag of those states, as in Vinograd's example, where A(t) is far from normal and turns.
    """

    def __init__(self, system: PeriodicSystem, centre: float) -> None:
        super().__init__(system, np.zeros(0), centre)

    def _scheme_for(self, expected: Array) -> Scheme:
        return BACKWARD_EULER

    def _held(self, coefficient: Coefficient) -> Array:
        return coefficient.weights(np.arange(1, self.pieces + 1) * self._step)

    def exponent(self, seen: complex) -> complex:
        """The exponent of a mode that a step multiplies by exp(seen × step)."""
        return complex(self._centre - np.expm1((self._centre - seen) * self._step) / self._step)
