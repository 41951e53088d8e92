"""The rightmost modes of a large periodic system, from the largest multipliers of its period map.

The map is approximate, since it only has to point at modes: the coefficients are averaged over
pieces of the period, and each piece takes a few steps with one factorisation.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from math import comb, factorial

import numpy as np

from ltpfloq.engines.protocols import Engine, SpatialSolver
from ltpfloq.modes.centring import harmonic_energy
from ltpfloq.modes.leaders import Guess, Leaders
from ltpfloq.modes.line_search import length, real_if_possible
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.matrices import SparseMatrix, combined_rows
from ltpfloq.system.periodic import PeriodicSystem

MOST_STEPS = 256
# All the factorisations together have at most this many rows on a rank.
MOST_ROWS = 4_000_000
MOST_ROUNDS = 12

Stops = dict[int, Callable[[Array], Array]]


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


SECOND_ORDER = Scheme(1 - np.sqrt(0.5), 2, 0.5)
# For lightly damped modes, whose resonances a small error in frequency would detune.
FOURTH_ORDER = Scheme(0.25, 5, 1.0)


def pieces_for(system: PeriodicSystem) -> tuple[int, bool]:
    """How many pieces to cut the period into, and whether that follows the coefficients."""
    highest = 1
    for coefficient in (system.A, system.E):
        if not coefficient.constant:
            sizes = abs(coefficient.waveforms.fourier(coefficient.bandwidth))[1:]
            strong = (sizes >= 0.1 * sizes.max(axis=1, keepdims=True)).any(axis=0)
            highest = max(highest, int(abs(harmonics.orders(coefficient.bandwidth)[strong]).max()))
    affordable = MOST_ROWS // int(np.diff(system.layout.offsets).max())
    pieces = int(max(8, min(max(24, 8 * highest), 128, affordable)))
    return pieces, bool(pieces >= 4 * highest)


def _averaged(coefficient: Coefficient, start: float, span: float) -> Sparse:
    weights = coefficient.weights(start + span * (np.arange(16) + 0.5) / 16).mean(axis=1)
    return combined_rows(weights, [term.rows() for term in coefficient.terms])


class PeriodMap:
    """Steps E x' = (A - centre E) x, following every mode within `reach` of `centre`."""

    def __init__(self, leaders: Leaders, expected: Array, centre: float) -> None:
        """Choose steps that suit the `expected` exponents, leaving out those too far to afford."""
        self.leaders, self.system, self.centre = leaders, leaders.system, centre
        period = self.system.period
        self.pieces, self.follows_coefficients = pieces_for(self.system)
        ringing = (abs(expected.imag) > 3 * abs(expected.real)).any()
        self._scheme = FOURTH_ORDER if ringing or not len(expected) else SECOND_ORDER
        steps = 1.5 * abs(expected - centre) * period / self._scheme.radius
        self._substeps = int(np.ceil(steps[steps <= MOST_STEPS].max(initial=1) / self.pieces))
        self._step = period / (self.pieces * self._substeps)
        self.reach = self._scheme.radius / self._step
        self.solves = 0
        self._factors: list[SpatialSolver] = []
        self._masses: list[SparseMatrix] = []

    def factorise(self, engine: Engine, solver: object, stack: ExitStack) -> None:
        system = self.system
        span, pole = system.period / self.pieces, 1 / (self._scheme.gamma * self._step)
        # Whether the entries are complex must not depend on which rows a rank owns.
        kind = float if system.real else complex
        for j in range(self.pieces):
            A, E = (_averaged(M, j * span, span) for M in (system.A, system.E))
            rows = combined_rows([pole + self.centre, -1], [E, A]).astype(kind)
            self._factors.append(stack.enter_context(engine.factor(system.layout, rows, solver)))
            if j == 0 or not system.E.constant:
                mass = SparseMatrix(system.layout, (pole * E).astype(kind))
            self._masses.append(mass)

    def _steps(self, x: Array, level: float, stops: Stops) -> Iterator[Array]:
        """The state after each step, less the growth exp(level t), deflated at the `stops`."""
        weights = self._scheme.weights
        gain = np.exp(np.clip((self.centre - level) * self._step, -20, 20))
        x = stops[0](x)
        for j, (factor, mass) in enumerate(zip(self._factors, self._masses, strict=True), start=1):
            for substep in range(1, self._substeps + 1):
                total = np.zeros_like(x)
                for weight in weights:
                    x = factor.solve(mass.apply(x))
                    total = total + (gain * weight) * x
                self.solves += len(weights)
                stop = stops.get(j % self.pieces) if substep == self._substeps else None
                x = stop(total) if stop else total
                yield x

    def search(self, engine: Engine) -> bool:
        """Add modes to the leaders until the largest multiplier left is smaller than the wanted."""
        leaders = self.leaders

        def wanted(exponent: complex) -> bool:
            margin = 2 * leaders.discrepancy + 1e-3 * abs(exponent.real)
            return exponent.real + margin >= leaders.cut

        self._calibrate()
        for number in range(MOST_ROUNDS + leaders.count):
            guesses = self._guesses(engine, number)
            if guesses is None:
                return leaders.cut > -np.inf
            if not guesses:
                return False
            if not wanted(guesses[0].exponent):
                return True
            if not leaders.follow(guesses, wanted):
                return False
        return False

    def _calibrate(self) -> None:
        """Learn how far the map's growth rates are off, from the modes that are known already."""
        leaders, system = self.leaders, self.system
        blocks = leaders.collection.blocks
        for block in blocks:
            value = block.exponent
            # Faster growth than its own would drown a mode, and the steps do not follow every one.
            lead = max(other.exponent.real for other in blocks) - value.real
            followed = lead * system.period < 15 and abs(value - self.centre) <= self.reach
            if not followed or (system.real and value.imag < 0):
                continue
            x, dual = (harmonics.evaluate(f, system.omega, 0.0) for f in (block.right, block.left))
            last = deque(self._steps(x[0], value.real, {0: lambda state: state}), maxlen=1)[0]
            gain = abs(system.team.sum(np.vdot(dual[0], system.E.apply_at(0.0, last))))
            if gain:
                leaders.discrepancy = max(leaders.discrepancy, abs(np.log(gain)) / system.period)

    def _guesses(self, engine: Engine, seed: int) -> list[Guess] | None:
        """The largest multipliers with the known modes taken out; None if all underflow."""
        leaders, system = self.leaders, self.system
        rates = [block.exponent.real for block in leaders.collection.blocks] or [self.centre]
        # What the steps leak into a known mode must be taken out before it outgrows the rest.
        spread = (max(rates) - min(*rates, self.centre)) * system.period
        every = max(1, int(self.pieces / (1 + spread / 2)))
        times = range(0, self.pieces, every)
        stops = {j: leaders.deflation(j * system.period / self.pieces) for j in times}
        level = max(min(rates), leaders.cut, self.centre - self.reach)

        def apply(x: Array) -> Array:
            x = real_if_possible(system, x)
            for state in self._steps(x, level, stops):
                x = state
            return x

        start = apply(system.layout.random(1, seed)[:, 0])
        size = length(system.team, start)
        if not 1e-100 < size < np.inf:
            return None if size < 1 else []
        missing = leaders.count - leaders.collection.count
        count, tol = (missing + 2, 1e-5) if missing > 0 else (2, 1e-4)
        values, vectors = engine.largest_eigenpairs(
            system.layout, apply, count, tol, start, restarts=24, partial=True
        )
        kept = abs(values) > 1e-8 * abs(values).max(initial=0.0)
        if system.real:
            # Of a conjugate pair, one is enough.
            mirrored = (abs(values[:, None].conj() - values) < 1e-3 * abs(values)).any(axis=0)
            kept &= ~(mirrored & (values.imag < -1e-3 * abs(values)))
        return [
            self._guess(value, vector, level, stops)
            for value, vector in zip(values[kept], vectors[kept], strict=True)
        ]

    def _guess(self, multiplier: complex, x: Array, level: float, stops: Stops) -> Guess:
        """Follow an eigenvector through the period, for its frequency and its harmonics."""
        system, samples, turned = self.system, [x], 0.0
        for number, state in enumerate(self._steps(x, level, stops), start=1):
            turned += np.angle(system.team.sum(np.vdot(x, state)))
            x = state
            if number % self._substeps == 0:
                samples.append(x)
        logarithm = np.log(complex(multiplier))
        logarithm += 2j * np.pi * round((turned - logarithm.imag) / (2 * np.pi))
        periodic = np.array(samples[:-1]).T * np.exp(
            -logarithm * np.arange(self.pieces) / self.pieces
        )
        right = harmonics.from_samples(periodic[None], self.pieces // 2 - 1)
        energy = harmonic_energy(system.team, right)
        depth = abs(harmonics.orders(harmonics.depth(right))[energy >= 1e-7 * energy.sum()]).max()
        return Guess(level + logarithm / system.period, harmonics.resized(right, int(depth)).copy())
