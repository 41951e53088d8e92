"""The rightmost modes of a large time-invariant system, at any frequency.

With real poles σ > c, the product of the Cayley transforms (σ - 2c + λ) / (σ - λ) has modulus above
1 exactly where Re λ > c. The poles are spread over every scale of the spectrum, so what lies left of
the line dies out quickly and nothing right of it does, however far from the origin.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ltpfloq.engines.protocols import Engine, SpatialSolver
from ltpfloq.modes.pursuit import Guess, Pursuit
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

log = logging.getLogger("ltpfloq")

POLE_SPACING = 10.0
# The chance that a random vector has too little of a given mode for the test of decay to see.
RISK = 1e-4
MOST_ROUNDS = 24


def length(team: Team, x: Array) -> float:
    return float(np.sqrt(team.sum(np.vdot(x, x).real)))


def real_if_possible(system: PeriodicSystem, x: Array) -> Array:
    """A Krylov method keeps its vectors real until it restarts, and real solves cost half."""
    return x if not system.real or system.team.any(x.imag.any()) else x.real.copy()


def fastest_rate(system: PeriodicSystem) -> float:
    """About the largest finite |λ|, from the sizes of the rows. Collective."""
    stiffness, mass = system.A.row_sizes, system.E.row_sizes
    largest = float(system.team.max((stiffness[mass > 0] / mass[mass > 0]).max(initial=0.0)))
    if system.fields == 2:
        return max(largest, float(np.sqrt(largest))) or system.rate
    # A consistent mass matrix has eigenvalues well below its row sums.
    return largest * (1 if system.unit_mass else 10) or system.rate


class LineSearch:
    """Finds modes for a pursuit until none is left to the right of a vertical line."""

    def __init__(self, pursuit: Pursuit, engine: Engine, solver: object, stack: ExitStack) -> None:
        self.pursuit, self.system = pursuit, pursuit.system
        self._engine, self._choice, self._stack = engine, solver, stack
        self._solvers: dict[float, SpatialSolver] = {}
        self.highest = fastest_rate(self.system)
        self._lowest = 1e-7 * self.system.rate
        self._budget = int(np.clip(2e8 * self.system.team.size / self.system.n, 4000, 40_000))
        self._seed = 0
        self.solves = 0

    def _resolvent(self, pole: float, x: Array) -> Array:
        """(σE - A)⁻¹ E x."""
        if pole not in self._solvers:
            solver = self._engine.spatial_solver(self.system, pole, self._choice, exact=True)
            self._solvers[pole] = self._stack.enter_context(solver)
        self.solves += 1
        return self._solvers[pole].solve(
            x if self.system.unit_mass else self.system.E.terms[0].apply(x)
        )

    def _random(self) -> Array:
        self._seed += 1
        return self.system.layout.random(1, self._seed)[:, 0]

    def begin(self) -> None:
        """Find enough modes near the origin to draw a first line."""
        pursuit, pole = self.pursuit, self._lowest
        sizes: list[float] = []
        while not sizes or pursuit.cut == -np.inf:
            deflated = pursuit.deflation()

            def apply(x: Array, deflated: Callable[[Array], Array] = deflated) -> Array:
                return deflated(self._resolvent(pole, deflated(real_if_possible(self.system, x))))

            count = max(pursuit.count - pursuit.collection.count, 0) + 2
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
            if not pursuit.follow(guesses, lambda exponent: exponent.real > pursuit.cut):
                break
        self._lowest = max(pole, float(np.median(sizes)) / 2 if sizes else 0.0)
        if sizes and self._lowest != pole:
            self._solvers.pop(pole).close()

    def clear(self, limit: float = np.inf, floor: float = -np.inf) -> float | None:
        """Find every mode right of a line, and return the line; None if that cannot be shown.

        The line is the pursuit's cut, moved left to `limit` or right to `floor` if need be.
        """
        pursuit, stop = self.pursuit, self.solves + self._budget

        def line() -> float:
            rates = [block.exponent.real for block in pursuit.collection.blocks]
            cut = pursuit.cut if pursuit.cut > -np.inf else min(rates, default=0.0) - self._lowest
            return max(min(cut, limit), floor)

        def wanted(exponent: complex) -> bool:
            slack = 1e-7 * abs(exponent)
            return exponent.real > line() + (-slack if pursuit.repeats(exponent) else slack)

        for _ in range(MOST_ROUNDS + pursuit.count):
            guesses = self._beyond(line(), stop)
            if guesses is None:
                break
            if not any(wanted(guess.exponent) for guess in guesses):
                return line()
            if not pursuit.follow(guesses, wanted):
                break
        return None

    def _poles(self, line: float) -> list[float]:
        count = int(np.ceil(np.log(max(self.highest / self._lowest, 1)) / np.log(POLE_SPACING)))
        poles = [self._lowest * POLE_SPACING**k for k in range(count + 1)]
        return [p for p in poles if p > max(1.5 * line, -line / POLE_SPACING)] or [2 * abs(line)]

    def _filter(self, line: float, power: int = 1) -> Callable[[Array], Array]:
        poles, deflated = self._poles(line), self.pursuit.deflation()

        def apply(x: Array) -> Array:
            x = real_if_possible(self.system, x)
            for _ in range(power):
                for pole in poles:
                    x = deflated(2 * (pole - line) * self._resolvent(pole, x) - x)
                if not self.system.unit_mass:
                    # Infinite eigenvalues lie on the unit circle; this removes them alone.
                    x = deflated(1e3 * poles[-1] * self._resolvent(1e3 * poles[-1], x))
            return x

        return apply

    def _beyond(self, line: float, stop: int) -> list[Guess] | None:
        """The unknown modes that the filter damps least; none if it damps everything away."""
        team, sweep = self.system.team, self._filter(line)
        x = self._random()
        x = self.pursuit.deflation()(x / length(team, x))
        levels, target, check = [0.0], np.log(RISK / np.sqrt(self.system.n)), 12
        while self.solves < stop:
            x = sweep(x)
            size = length(team, x)
            if not size or levels[-1] + np.log(size) < target:
                log.info("no other mode right of %.6g, after %d sweeps", line, len(levels))
                return []
            x = x / size
            levels.append(levels[-1] + np.log(size))
            if len(levels) <= check:
                continue
            rate, power = (levels[-1] - levels[check // 2]) / (check / 2), check // 12
            if levels[-1] + 6 * check * rate > target:
                power = int(min(power, 1 + 3 / max(abs(rate), 1e-9)))
                values, vectors = self._engine.largest_eigenpairs(
                    *(
                        self.system.layout,
                        self._filter(line, power),
                        min(self.pursuit.count, 6) + 2,
                    ),
                    *(1e-7, x),
                    restarts=3,
                    partial=True,
                )
                # Only a mode that outlasts the vector can be what keeps it from dying out.
                if len(values) and abs(values[0]) >= np.exp(power * min(2 * rate, -1e-6)):
                    visible = vectors[abs(values) > 1e-6 * abs(values[0])]
                    return [self._guess(vector, line) for vector in visible]
            check *= 4
        return None

    def _guess(self, vector: Array, line: float) -> Guess:
        """The filter is not one to one, so take the exponent from the resolvent that suits best."""
        poles = np.array(self._poles(line))
        pole, exponent = poles[len(poles) // 2], 0j
        for _ in range(2):
            quotient = self.system.team.sum(np.vdot(vector, self._resolvent(float(pole), vector)))
            exponent = pole - 1 / (quotient or 1e-300)
            pole = poles[np.argmin(abs(np.log(poles / (abs(exponent) + poles[0]))))]
        return Guess(complex(exponent), vector[None, :, None])
