"""The three-stage Radau IIA method, of order five, for E(t) x' = A(t) x + f(t).

SciPy's own Radau takes no mass matrix. This one follows Hairer and Wanner, "Solving Ordinary
Differential Equations II", section IV.8, and keeps its sparse factors for as many steps as it can.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np

from ltpfloq.engines.protocols import Array, SpatialSolver
from ltpfloq.engines.stepping import InitialValueProblem
from ltpfloq.engines.structure import is_real
from ltpfloq.errors import ConvergenceError

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
# From a step's increments at the nodes to its cubic's coefficients, and to its slopes there.
_CUBIC = np.linalg.inv(_NODES[:, None] ** _POWERS)
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ _CUBIC
_RATES, _BASIS = np.linalg.eig(_SLOPES)
_ORDER = np.argsort(_RATES.imag)[[1, 2, 0]]  # the real eigenvalue, then the conjugate pair
_RATES, _BASIS = _RATES[_ORDER], _BASIS[:, _ORDER]
_INTO_BASIS = np.linalg.inv(_BASIS)

_SWEEPS = 12
_FORCED_STEPS = 50


def integrate_by_radau(
    problem: InitialValueProblem, observe: Callable[[int, Array], None], first: int = 0
) -> None:
    """Integrate, and observe the state at each time from number `first` on."""
    jumps = problem.jumps()
    with closing(_Stepper(problem)) as stepper:
        for i, time in enumerate(problem.times):
            for stop in (*jumps[(jumps > stepper.t) & (jumps < time)], time):
                stepper.advance_to(float(stop))
            if i >= first:
                observe(i, stepper.x.copy())


class _Stepper:
    def __init__(self, problem: InitialValueProblem) -> None:
        self._problem = problem
        self.t, self.x = float(problem.times[0]), problem.start
        self._wanted = problem.first_step / 16
        self._peak = np.abs(problem.differential(self.t, self.x))
        self._weights = np.zeros(self.x.size)
        self._previous: tuple[float, Array] | None = None
        self._inverses: list[SpatialSolver] = []
        self._owned = ExitStack()
        self._factored_step = 0.0
        self._forced = 0

    def advance_to(self, stop: float) -> None:
        shortest = 1e-13 * max(abs(self.t), abs(stop))
        while stop - self.t > shortest:
            # Equal steps up to the stop, so that the factors stay good.
            h = (stop - self.t) / np.ceil((stop - self.t) / self._wanted * (1 - 1e-9))
            increments, error = self._try(h)
            forced = error > 1 and h <= 16 * shortest and np.isfinite(error)
            self._forced = self._forced + 1 if error > 1 else 0
            if self._forced > _FORCED_STEPS:
                raise ConvergenceError(
                    f"time stepping stalled at t = {self.t:.6g}: E(t) may change rank there, or an "
                    "algebraic part of high index needs a smoother input"
                )
            change = min(max(0.85 * max(error, 1e-10) ** -0.25, 0.1), 8.0)
            if error > 1 or change < 0.9 or change * h > 1.6 * self._wanted:
                self._wanted = min(max(change * h, 8 * shortest), self._problem.longest_step)
            if error <= 1 or forced:
                self.t, self.x = self.t + h, self.x + increments[:, -1]
                self._previous = (h, increments)
                differential = self._problem.differential(self.t, self.x)
                self._peak = np.maximum(self._peak, np.abs(differential))
        self.t = stop

    def _try(self, h: float) -> tuple[Array, float]:
        """The increments at the nodes, and the error estimate as a multiple of the tolerance."""
        problem = self._problem
        # The ends are sampled just inside the step, which is the right side of any jump there.
        inset = max(1e-11 * h, 4 * float(np.spacing(abs(self.t) + h)))
        times = np.minimum(self.t + h * _NODES, self.t + h - inset)
        forces = [problem.force(float(t)) for t in times]
        increments = None
        if self._inverses and 0.8 < h / self._factored_step < 1.25:
            increments = self._collocate(h, times, forces)
        if increments is None:
            self._factor(h)
            increments = self._collocate(h, times, forces)
        if increments is None:
            return np.zeros(0), np.inf
        t = self.t + inset
        defect = problem.system.A.apply_at(t, self.x) + problem.force(t)
        defect = defect - problem.mass(t, increments @ _CUBIC[0] / h)
        return increments, self._measure(self._inverses[0].solve(defect))

    def _factor(self, h: float) -> None:
        self.close()
        rates = [_RATES[0].real, *_RATES[1 : 2 if is_real(self._problem.system) else 3]]
        self._inverses = [
            self._owned.enter_context(self._problem.frozen_inverse(rate / h, self.t + h / 2))
            for rate in rates
        ]
        self._factored_step = h

    def _collocate(self, h: float, times: Array, forces: list[Array]) -> Array | None:
        """Solve the stage equations by sweeps with frozen factors; None if those converge badly."""
        problem, system = self._problem, self._problem.system
        exact = system.time_invariant and abs(h / self._factored_step - 1) < 1e-9
        increments, before = self._extrapolated(h), np.inf
        for sweep in range(_SWEEPS):
            slopes = increments @ _SLOPES.T / h
            residuals = [
                system.A.apply_at(t, self.x + increments[:, j]) - problem.mass(t, slopes[:, j]) + f
                for j, (t, f) in enumerate(zip(times, forces, strict=True))
            ]
            update = self._precondition(np.stack(residuals, axis=1))
            increments = increments + update
            if sweep == 0:
                self._weigh(self.x + increments[:, -1])
            size = self._measure(update[:, -1]) + self._measure(update[:, 0])
            if (exact and self._inverses[0].exact and np.isfinite(size)) or size < 0.01:
                return increments
            if not size < 0.6 * before:
                return increments if size < 0.3 else None  # rounding, or a real failure
            before = size
        return None

    def _precondition(self, residuals: Array) -> Array:
        parts = residuals @ _INTO_BASIS.T
        first, second, *third = self._inverses
        parts[:, 1] = second.solve(parts[:, 1])
        if self._problem.real:
            parts[:, 0], parts[:, 2] = first.solve(parts[:, 0].real), parts[:, 1].conj()
            return np.asarray((parts @ _BASIS.T).real)
        parts[:, 0] = first.solve(parts[:, 0])
        last = parts[:, 2]
        parts[:, 2] = third[0].solve(last) if third else second.solve(last.conj()).conj()
        return np.asarray(parts @ _BASIS.T)

    def _extrapolated(self, h: float) -> Array:
        if self._previous is None or h > 4 * self._previous[0]:
            return np.zeros((self.x.size, 3), self.x.dtype)
        step, increments = self._previous
        ahead = (1 + _NODES[:, None] * h / step) ** _POWERS - 1
        return np.asarray(increments @ (ahead @ _CUBIC).T)

    def _weigh(self, x: Array) -> None:
        problem = self._problem
        peak = np.maximum(self._peak, np.abs(problem.differential(self.t, x)))
        self._weights = problem.allowance(peak, problem.rtol)

    def _measure(self, error: Array) -> float:
        with np.errstate(all="ignore"):
            ratios = np.abs(self._problem.differential(self.t, error)) / self._weights
        worst = float(ratios.max(initial=0.0))
        return float(self._problem.team.max(worst if np.isfinite(worst) else np.inf))

    def close(self) -> None:
        self._owned.close()
        self._inverses = []
