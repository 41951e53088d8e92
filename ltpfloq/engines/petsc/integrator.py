"""Time stepping by PETSc's TS: variable-step BDF on F(t, x, x') = E(t) x' − A(t) x − f(t)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.petsc.matrices import Callback, communicator, new_vector
from ltpfloq.engines.petsc.options import options_in_force, read_options
from ltpfloq.engines.protocols import Array, SpatialSolver
from ltpfloq.engines.stepping import InitialValueProblem

_DEFAULTS = {
    "ts_type": "bdf",
    "ts_bdf_order": 5,
    "ts_adapt_type": "basic",
    "ts_adapt_wnormtype": "infinity",
    "ts_adapt_clip": "0.2,1.5",
    "ts_adapt_safety": 0.75,
    "ts_adapt_dt_min": 0.0,
}
_FRESH_AFTER = 8  # Krylov iterations in one step, beyond which new factors are cheaper


def integrate_by_ts(problem: InitialValueProblem, observe: Callable[[int, Array], None]) -> int:
    """Integrate and observe. Give the number of times reached, which is short if TS gave up."""
    times, jumps = problem.times, problem.jumps()
    observe(0, problem.start.copy())
    with closing(_Stepper(problem)) as stepper:
        for i in range(1, len(times)):
            gap = float(np.diff(times[i - 1 : i + 2]).min()) or problem.first_step
            while stepper.t < times[i] - 1e-13 * problem.span:
                ahead = jumps[jumps > stepper.t + 1e-13 * problem.span]
                if not stepper.step(gap, float(ahead[0] if ahead.size else times[-1])):
                    return i
            observe(i, stepper.state_at(float(times[i])))
    return len(times)


class _Stepper:
    """TS works in units where the horizon is about 1, since some of its thresholds are absolute."""

    def __init__(self, problem: InitialValueProblem) -> None:
        self._problem, layout = problem, problem.system.layout
        self._origin, self._unit = float(problem.times[0]), problem.span
        self.t = self._origin
        self._peak = np.abs(problem.start)
        self._inverse: SpatialSolver | None = None
        self._factored_rate = self._rate = self._frozen_at = 0.0
        self._stop = np.inf
        self._jacobian, self._preconditioner = Callback(), Callback()
        self._jacobian.function, self._preconditioner.function = self._product, self._precondition
        self._residual = Callback()
        self._owned = ExitStack()
        self._x, self._work, self._atol, function = (
            self._own(new_vector(layout)) for _ in range(4)
        )
        self._x.array[:] = problem.start
        self._ts = ts = self._own(PETSc.TS().create(communicator(layout)))
        mat = self._own(self._jacobian.matrix(layout))
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setIFunction(self._evaluate, function)
        ts.setIJacobian(self._linearise, mat, mat)
        ts.setMaxTime(4.0)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setMaxSNESFailures(-1)
        ts.setMaxStepRejections(40)
        ts.setSolution(self._x)
        ts.setTimeStep(1e-4 * problem.first_step / self._unit)
        with options_in_force({}, _DEFAULTS) as prefix:
            read_options(ts, prefix)
        snes = self._own(ts.getSNES())
        self._ksp = self._own(snes.getKSP())
        self._configure(snes)

    def _own(self, thing: Any) -> Any:
        self._owned.callback(thing.destroy)
        return thing

    def _configure(self, snes: Any) -> None:
        snes.setType("ksponly")
        # On the left, the preconditioned residual measures the error in the step's correction.
        self._ksp.setType("gmres")
        self._ksp.setPCSide(PETSc.PC.Side.LEFT)
        self._ksp.setTolerances(rtol=1e-4, atol=0.0, max_it=60)
        pc = self._own(self._ksp.getPC())
        pc.setType("python")
        pc.setPythonContext(self._preconditioner)

    def step(self, longest: float, stop: float) -> bool:
        """Take one step, not beyond `stop`; False if TS cannot."""
        ts, problem = self._ts, self._problem
        if self.t >= self._stop - 1e-13 * self._unit:  # a jump: the history is of no use beyond
            ts.restartStep()
            ts.setTimeStep(1e-3 * ts.getTimeStep())
        self._stop = stop
        h = min(ts.getTimeStep() * self._unit, longest, problem.longest_step)
        left = stop - self.t
        ts.setTimeStep((left if left <= h else min(h, left / 2)) / self._unit)
        self._peak = np.maximum(self._peak, np.abs(self._x.array_r))
        # BDF controls the local error alone, which adds up over the steps.
        rtol = 0.05 * problem.rtol
        self._atol.array[:] = problem.allowance(self._peak, rtol)
        ts.setTolerances(rtol=rtol, atol=self._atol)
        try:
            ts.step()
            advanced = ts.getConvergedReason() >= 0
        except PETSc.Error:
            advanced = False
        if isinstance(self._preconditioner.error, FactorError):
            return False  # the steps have shrunk until a constraint makes their matrix singular
        with problem.team.together():
            for callback in (self._residual, self._jacobian, self._preconditioner):
                if callback.error is not None:
                    callback.release()
        before, self.t = self.t, self._origin + self._unit * ts.getTime()
        return bool(advanced and self.t - before > 1e-14 * self._unit)

    def state_at(self, t: float) -> Array:
        """The state at a time within the last step."""
        source = self._x
        if t < self.t - 1e-13 * self._unit:
            source = self._work
            self._ts.interpolate((t - self._origin) / self._unit, source)
        return np.array(source.array_r.real if self._problem.real else source.array_r)

    def _time(self, scaled: float) -> float:
        """The true time, held just short of a jump so that it is seen from the near side."""
        inset = 1e-12 * self._unit
        return min(self._origin + self._unit * scaled, self._stop - inset)

    def _evaluate(self, _: Any, scaled: float, x: Any, slope: Any, result: Any) -> None:
        problem, t = self._problem, self._time(scaled)
        self._residual.function = lambda state: (
            problem.mass(t, slope.array_r / self._unit)
            - problem.system.A.apply_at(t, state)
            - problem.force(t)
        )
        self._residual.mult(None, x, result)

    def _linearise(
        self, _: Any, scaled: float, x: Any, slope: Any, rate: float, *mats: Any
    ) -> None:
        self._rate, self._frozen_at = rate / self._unit, self._time(scaled)
        slow = self._ksp.getIterationNumber() > _FRESH_AFTER
        if self._inverse is not None and (slow or not 0.4 < self._rate / self._factored_rate < 2.5):
            self._inverse.close()
            self._inverse = None

    def _product(self, x: Array) -> Array:
        problem, t = self._problem, self._frozen_at
        return self._rate * problem.mass(t, x) - problem.system.A.apply_at(t, x)

    def _precondition(self, x: Array) -> Array:
        if self._inverse is None:
            self._inverse = self._problem.frozen_inverse(self._rate, self._frozen_at)
            self._factored_rate = self._rate
        return self._inverse.solve(x.real if self._problem.real else x)

    def close(self) -> None:
        if self._inverse is not None:
            self._inverse.close()
        self._owned.close()
