"""What both time integrators need to know about E(t) x' = A(t) x + f(t)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.engines.protocols import Array, Engine, SpatialSolver
from ltpfloq.engines.structure import is_real, suits_multigrid
from ltpfloq.errors import ConvergenceError

if TYPE_CHECKING:
    from ltpfloq.system.periodic import PeriodicSystem

# A state is held to rtol of its own peak so far, or of this share of the largest state's.
_FLOOR = 1e-2


class InitialValueProblem:
    """The equation, a consistent start, the times where steps must end, and a typical size."""

    def __init__(
        self,
        engine: Engine,
        system: PeriodicSystem,
        forcing: Callable[[float], Array] | None,
        times: Array,
        rtol: float,
        x0: Array | None,
    ) -> None:
        self.engine, self.system, self.times, self.rtol = engine, system, times, rtol
        self.team, self._forcing = system.team, forcing
        self.span = float(times[-1] - times[0]) or min(system.period, 1 / system.rate)
        gaps = np.diff(times)
        self.longest_step = system.period / 4 if not system.constant else np.inf
        self.first_step = min(float(gaps[gaps > 0].min(initial=self.span)), self.longest_step)
        x = np.zeros(system.layout.size) if x0 is None else np.asarray(x0)
        strongest, complex_forcing = self._survey_forcing()
        self.real = is_real(system) and not self.team.max(
            int(complex_forcing or np.iscomplexobj(x))
        )
        self.start = self._consistent(x.astype(float if self.real else complex))
        self.size = self._typical_size(strongest)

    def force(self, t: float) -> Array:
        """f(t). An error in the user's function on one rank is raised on all."""
        if self._forcing is None:
            return np.zeros(self.system.layout.size)
        with self.team.together():
            return np.asarray(self._forcing(t))

    def mass(self, t: float, x: Array) -> Array:
        """E(t) x."""
        return x if self.system.unit_mass else self.system.E.apply_at(t, x)

    def frozen_inverse(self, rate: complex, t: float) -> SpatialSolver:
        """(rate E(t) − A(t))⁻¹; for a matrix-free system, that of the mean instead."""
        system = self.system
        if not system.assembled:
            return self.engine.spatial_solver(system, rate)
        method = "gamg" if self.engine.name == "petsc" and suits_multigrid(system) else None
        return self.engine.factor(system.layout, rate * system.E.at(t) - system.A.at(t), method)

    def allowance(self, peak: Array, rtol: float) -> Array:
        """The error allowed in each state, given the largest size that each has had."""
        largest = max(float(self.team.max(float(peak.max(initial=0.0)))), self.size)
        if not largest < 1e280:
            raise ConvergenceError("the state overflows: the system is unstable; stop earlier")
        return np.asarray(rtol * (peak + _FLOOR * largest) + 1e-290)

    def jumps(self) -> Array:
        """The times, strictly inside the horizon, at which a coefficient jumps."""
        system = self.system
        coefficients = [system.A, system.E]
        phases = np.concatenate([np.asarray(c.waveforms.jumps, float) for c in coefficients])
        if phases.size == 0:
            return phases
        first, last = np.floor(self.times[[0, -1]] / system.period)
        jumps = np.unique(np.add.outer(system.period * np.arange(first, last + 1), phases))
        return np.asarray(jumps[(jumps > self.times[0]) & (jumps < self.times[-1])])

    def _survey_forcing(self) -> tuple[float, bool]:
        """When the forcing is strongest, and whether it is ever complex on this rank."""
        if self._forcing is None:
            return float(self.times[0]), False
        between = self.times[:-1] + 0.382 * np.diff(self.times)
        probes = np.concatenate([self.times, between])
        peaks, is_complex = np.zeros(probes.size), False
        with self.team.together():
            for i, t in enumerate(probes):
                value = self._forcing(float(t))
                peaks[i] = np.abs(value).max(initial=0.0)
                is_complex |= np.iscomplexobj(value)
        return float(probes[np.argmax(self.team.max(peaks))]), is_complex

    def _consistent(self, x: Array) -> Array:
        """Let the algebraic states settle, by two implicit steps too short to move the rest."""
        if not self.system.singular_mass:
            return x
        t, rate = float(self.times[0]), 1e9 / self.first_step
        with self.frozen_inverse(rate, t) as inverse:
            for _ in range(2):
                x = x + inverse.solve(self.system.A.apply_at(t, x) + self.force(t))
        return x

    def _typical_size(self, t: float) -> float:
        """The start, or one step's response to the strongest forcing, whichever is larger.

        A run from rest has no size of its own to measure the first errors against.
        """
        size = np.abs(self.differential(t, self.start)).max(initial=0.0)
        if self._forcing is not None:
            step = min(self.span / max(len(self.times) - 1, 10), self.longest_step)
            with self.frozen_inverse(0.987 / step, t) as inverse:
                response = self.differential(t, inverse.solve(self.force(t)))
            size = max(size, np.abs(response).max(initial=0.0))
        return float(self.team.max(float(size)))

    def differential(self, t: float, x: Array) -> Array:
        """The part of x whose error a shorter step reduces: x itself, unless E is singular."""
        if not self.system.singular_mass:
            return x
        if not hasattr(self, "_row_sizes"):
            sizes = np.abs(self.mass(t, self.system.layout.random(4, 0).real)).max(axis=1)
            self._row_sizes = np.where(sizes > 0, sizes, 1.0)
        return np.asarray(self.mass(t, x) / self._row_sizes)
