"""The rightmost modes of a large periodic system, from the largest multipliers of its period map.

The map is approximate, since it only has to point at modes.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.modes.centring import harmonic_energy
from ltpfloq.modes.head_start import modes_near
from ltpfloq.modes.leaders import Guess, Leaders
from ltpfloq.modes.line_search import length, real_if_possible
from ltpfloq.modes.request import SearchRequest
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

MOST_ROUNDS = 12
# The spare Krylov vectors, and the restarts. Lightly damped multipliers crowd the unit circle,
# where each restart loses most of what was learnt.
KRYLOV, KRYLOV_IF_RINGING = (20, 24), (90, 6)

Stops = dict[int, Callable[[Array], Array]]


class Steps(Protocol):
    """A period in `pieces` of `substeps` each, accurate for modes within `reach` of the centre.

    Beyond that, a mode is damped away, or its growth rate r is off by at most `slack` r².
    """

    pieces: int
    substeps: int
    reach: float
    slack: float
    ringing: bool

    def states(self, piece: int, x: Array, level: float) -> Iterator[Array]:
        """The state after each step of a piece, less the growth exp(level t)."""

    def exponent(self, seen: complex) -> complex:
        """The exponent of a mode that grows and turns at the rate `seen` in these steps."""


class PeriodMap:
    """Finds modes for the leaders, whose growth rates are expected near `centre`."""

    def __init__(self, leaders: Leaders, steps: Steps, centre: float) -> None:
        self.leaders, self.system, self.centre = leaders, leaders.system, centre
        self.steps, self.pieces, self.reach = steps, steps.pieces, steps.reach

    def _steps(self, x: Array, level: float, stops: Stops) -> Iterator[Array]:
        """The state after each step, less the growth exp(level t), deflated at the `stops`."""
        x = stops[0](x)
        for piece in range(self.pieces):
            stop = stops.get((piece + 1) % self.pieces)
            for substep, state in enumerate(self.steps.states(piece, x, level), start=1):
                x = stop(state) if stop and substep == self.steps.substeps else state
                yield x

    def search(self, engine: Engine, request: SearchRequest) -> bool:
        """Add modes to the leaders until the largest multiplier left is smaller than the wanted."""
        leaders = self.leaders

        def wanted(exponent: complex) -> bool:
            rate = abs(exponent.real)
            margin = 2 * leaders.discrepancy + rate * (1e-3 + self.steps.slack * rate)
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
            before = leaders.collection.count
            if leaders.cut == -np.inf:
                for block in modes_near(self.system, engine, request, guesses):
                    leaders.keep(block)
                self._calibrate()
            leaders.follow(guesses, wanted)
            if leaders.collection.count == before:
                return False
        return False

    def cross_check(self, engine: Engine) -> None:
        """Follow the largest multipliers for as long as they prove to be wanted.

        For first-order steps, which are too rough to show that none is left.
        """
        leaders = self.leaders
        failures, discrepancy = leaders.failures, leaders.discrepancy
        leaders.failures = []
        # Such steps damp a mode that turns with the coefficients by about this much.
        margin = self.system.omega * np.pi / self.pieces

        def wanted(exponent: complex) -> bool:
            return exponent.real >= min(leaders.cut, max(leaders.cut, 0.0) - margin)

        for number in range(MOST_ROUNDS):
            cut = leaders.cut
            leaders.follow(self._guesses(engine, number) or [], wanted)
            if leaders.cut <= cut:
                break
        serious = [z for z in leaders.failures if z.real > min(leaders.cut + margin, 0.0)]
        leaders.failures, leaders.discrepancy = failures + serious, discrepancy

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
        spare, restarts = KRYLOV_IF_RINGING if self.steps.ringing else KRYLOV
        values, vectors = engine.largest_eigenpairs(
            system.layout, apply, count, tol, start, restarts=restarts, partial=True, spare=spare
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
            if number % self.steps.substeps == 0:
                samples.append(x)
        logarithm = np.log(complex(multiplier))
        logarithm += 2j * np.pi * round((turned - logarithm.imag) / (2 * np.pi))
        periodic = np.array(samples[:-1]).T * np.exp(
            -logarithm * np.arange(self.pieces) / self.pieces
        )
        right = harmonics.from_samples(periodic[None], self.pieces // 2 - 1)
        energy = harmonic_energy(system.team, right)
        depth = abs(harmonics.orders(harmonics.depth(right))[energy >= 1e-7 * energy.sum()]).max()
        exponent = self.steps.exponent(level + logarithm / system.period)
        return Guess(exponent, harmonics.resized(right, int(depth)).copy())
