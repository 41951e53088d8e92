"""The rightmost modes of a large time-invariant system, at any frequency.

With real poles σ > c, the product of the Cayley transforms (σ - 2c + λ) / (σ - λ) has modulus above
1 exactly where Re λ > c. The poles are spread over every scale of the spectrum, so what lies left
of the line dies out quickly and nothing right of it does, however far from the origin.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ltpfloq.engines.protocols import Engine, SpatialSolver
from ltpfloq.modes.leaders import Guess, Leaders
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

log = logging.getLogger("ltpfloq")

POLE_SPACING = 10.0
# The chance that a random vector has too little of a given mode for the test of decay to see.
RISK = 1e-4
MOST_ROUNDS = 24
# The least and the most solves that one line may take; in between, fewer as the system grows.
BUDGET = (4000, 40_000)


def length(team: Team, x: Array) -> float:
    return float(np.sqrt(team.sum(np.vdot(x, x).real)))


def real_if_possible(system: PeriodicSystem, x: Array) -> Array:
    """A Krylov method keeps its vectors real until it restarts, and real solves cost half."""
    return x if not system.real or system.team.any(x.imag.any()) else x.real.copy()


def fastest_rate(system: PeriodicSystem) -> float:
    """About the largest finite |λ|, from the sizes of the rows. Collective."""
    stiffness, mass = system.A.row_sizes, system.E.row_sizes
    largest = float(system.team.max((stiffness[mass > 0] / mass[mass > 0]).max(initial=0.0)))
    if system.unit_mass or (system.fields == 2 and not system.singular_mass):
        # The rows of an oscillator give the square of its frequency; powers of A give the truth.
        x, sizes = system.layout.random(1)[:, 0], []
        for _ in range(16):
            x = system.A.terms[0].apply(x) / mass
            sizes.append(length(system.team, x) or 1.0)
            x = x / sizes[-1]
        largest = min(largest, 3 * float(np.exp(np.log(sizes[8:]).mean())))
    # A consistent mass matrix has eigenvalues well below its row sums.
    return largest * (1 if system.unit_mass else 10) or system.rate


class LineSearch:
    """Finds modes for the leaders until none is left to the right of a vertical line."""

    def __init__(
        self,
        leaders: Leaders,
        engine: Engine,
        solver: object,
        stack: ExitStack,
        lowest: float = 0.0,
    ) -> None:
        """`lowest` is the size of the slowest exponents; `begin` finds it if it is not known."""
        self.leaders, self.system = leaders, leaders.system
        self._engine, self._choice, self._stack = engine, solver, stack
        self._solvers: dict[float, SpatialSolver] = {}
        self.highest = fastest_rate(self.system)
        self.lowest = lowest or 1e-7 * self.system.rate
        self._budget = int(np.clip(2e8 * self.system.team.size / self.system.n, *BUDGET))
        self._seed = 0
        self.solves = 0

    def _resolvent(self, pole: float, x: Array) -> Array:
        """(σE - A)⁻¹ E x."""
        if pole not in self._solvers:
            solver = self._engine.spatial_solver(self.system, pole, self._choice, exact=True)
            self._solvers[pole] = self._stack.enter_context(solver)
        self.solves += 1
        weighted = x if self.system.unit_mass else self.system.E.terms[0].apply(x)
        return self._solvers[pole].solve(weighted)

    def _random(self) -> Array:
        self._seed += 1
        return self.system.layout.random(1, self._seed)[:, 0]

    def begin(self) -> None:
        """Find enough modes near the origin to draw a first line."""
        leaders, pole = self.leaders, self.lowest
        sizes: list[float] = []
        while not sizes or leaders.cut == -np.inf:
            deflated = leaders.deflation()

            def apply(x: Array, deflated: Callable[[Array], Array] = deflated) -> Array:
                return deflated(self._resolvent(pole, deflated(real_if_possible(self.system, x))))

            count = max(leaders.count - leaders.collection.count, 0) + 2
            start = apply(apply(self._random()))
            if not length(self.system.team, start):
                break
            values, vectors = self._engine.largest_eigenpairs(
                self.system.layout, apply, count, 1e-8, start, restarts=20, partial=True
            )
            # The rest is rounding, or the infinite eigenvalues of a singular E.
            finite = abs(values) > max(1e-8 * abs(values).max(initial=0.0), 1e-3 / self.highest)
            guesses = [
                Guess(pole - 1 / value, vector[None, :, None])
                for value, vector in zip(values[finite], vectors[finite], strict=True)
            ]
            sizes += [abs(guess.exponent) for guess in guesses]
            if not leaders.follow(guesses, lambda exponent: exponent.real > leaders.cut):
                break
        self.lowest = max(pole, float(np.median(sizes)) / 2 if sizes else 0.0)
        if sizes and self.lowest != pole:
            self._solvers.pop(pole).close()

    def clear(
        self, limit: float = np.inf, floor: float = -np.inf, effort: float = 1.0, rounds: int = 0
    ) -> float | None:
        """Find every mode right of a line, and return the line; None if that cannot be shown.

        The line is the cut of the leaders, moved left to `limit` or right to `floor` if need be.
        """
        leaders, stop = self.leaders, self.solves + int(effort * self._budget)

        def line() -> float:
            rates = [block.exponent.real for block in leaders.collection.blocks]
            cut = leaders.cut if leaders.cut > -np.inf else min(rates, default=0.0) - self.lowest
            return max(min(cut, limit), floor)

        def wanted(exponent: complex) -> bool:
            slack = 1e-7 * abs(exponent)
            return exponent.real > line() + (-slack if leaders.repeats(exponent) else slack)

        for _ in range(rounds or MOST_ROUNDS + leaders.count):
            guesses = self._beyond(line(), stop)
            if guesses is None:
                break
            if not any(wanted(guess.exponent) for guess in guesses):
                return line()
            if not leaders.follow(guesses, wanted):
                break
        return None

    def _poles(self, line: float) -> list[float]:
        count = int(np.ceil(np.log(max(self.highest / self.lowest, 1)) / np.log(POLE_SPACING)))
        poles = [self.lowest * POLE_SPACING**k for k in range(count + 1)]
        return [p for p in poles if p > max(1.5 * line, -line / POLE_SPACING)] or [2 * abs(line)]

    def _filter(self, line: float, poles: list[float]) -> Callable[[Array], Array]:
        deflated, beyond = self.leaders.deflation(), 1e3 * self._poles(line)[-1]

        def apply(x: Array) -> Array:
            x = real_if_possible(self.system, x)
            for pole in poles:
                x = deflated(2 * (pole - line) * self._resolvent(pole, x) - x)
            # Infinite eigenvalues lie on the unit circle; this removes them alone.
            return x if self.system.unit_mass else deflated(beyond * self._resolvent(beyond, x))

        return apply

    def _beyond(self, line: float, stop: int) -> list[Guess] | None:
        """The unknown modes that the filter damps least; none if it damps everything away."""
        team, poles, x = self.system.team, self._poles(line), self._random()
        x = self.leaders.deflation()(x / length(team, x))
        level, target, sweeps = 0.0, np.log(RISK / np.sqrt(self.system.n)), 12
        while self.solves + sweeps * len(poles) < stop:
            sweep, logs = self._filter(line, poles), []
            for _ in range(sweeps):
                x = sweep(x)
                size = length(team, x)
                if not size or level + np.log(size) < target:
                    log.info("no other mode right of %.6g", line)
                    return []
                logs.append(np.log(size))
                x, level = x / size, level + logs[-1]
            rate = float(np.mean(logs[sweeps // 2 :]))
            if level + 6 * sweeps * rate > target:
                power = int(min(sweeps // 12, 1 + 3 / max(abs(rate), 1e-9)))
                guesses = self._outlasting(line, poles * power, x, power * rate)
                if guesses:
                    return guesses if abs(guesses[0].exponent) < 1e3 * self.highest else None
            if len(set(poles)) == len(poles):
                # What is left lies at one scale, where the nearest pole does nearly all the work.
                shares = np.array([(p - line) * length(team, self._resolvent(p, x)) for p in poles])
                poles = poles + [poles[np.argmin(abs(shares - 0.7))]] * 2 * len(poles)
            else:
                sweeps *= 3
        return None

    def _outlasting(self, line: float, poles: list[float], x: Array, rate: float) -> list[Guess]:
        """The filter's leading eigenvectors, if they account for the rate at which x decays."""
        apply, count = self._filter(line, poles), min(self.leaders.count, 6) + 2
        values, vectors = self._engine.largest_eigenpairs(
            self.system.layout, apply, count, 1e-6, x, restarts=5, partial=True
        )
        if not len(values) or abs(values[0]) < np.exp(min(2 * rate, -1e-6)):
            return []
        return [self._guess(x, line) for x in vectors[abs(values) > 1e-6 * abs(values[0])]]

    def _guess(self, vector: Array, line: float) -> Guess:
        """The filter is not one to one, so take the exponent from the resolvent that suits best."""
        poles = np.array(self._poles(line))
        pole, exponent = poles[len(poles) // 2], 0j
        for _ in range(2):
            quotient = self.system.team.sum(np.vdot(vector, self._resolvent(float(pole), vector)))
            exponent = pole - 1 / (quotient or 1e-300)
            pole = poles[np.argmin(abs(np.log(poles / (abs(exponent) + poles[0]))))]
        return Guess(complex(exponent), vector[None, :, None])
