"""Time responses of a reduced model: exact steps with a constant R, collocation without."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg

from ltpfloq.analysis.arguments import checked_times, checked_tolerance, local_state, numeric_array
from ltpfloq.analysis.input_signal import InputSignal, Sampler, input_signal
from ltpfloq.analysis.series import phases
from ltpfloq.analysis.simulation import checked_history, finished
from ltpfloq.analysis.small_systems import small_states
from ltpfloq.dense.simulation import transition
from ltpfloq.errors import InputError
from ltpfloq.reduction.bases import Bases
from ltpfloq.reduction.exponential_steps import exact_states
from ltpfloq.reduction.realisation import Realisation
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, row_chunks


@dataclass(frozen=True, eq=False)
class Run:
    """A model's states at the output times of its input."""

    model: Realisation
    signal: InputSignal
    states: Array
    real: bool

    def outputs(self) -> Array:
        """y = C(t) z + D(t) u."""
        C, omega, times = self.model.C, self.model.frequency, self.signal.times
        outputs = np.empty((len(times), len(C)), complex)
        with np.errstate(over="ignore", invalid="ignore"):
            for part in row_chunks(len(times), 16 * C.shape[0] * C.shape[2]):
                turns = phases(omega, depth(C), times[part])[..., None]
                outputs[part] = (np.tensordot(self.states[part], C, (1, 1)) @ turns)[..., 0]
        return finished(outputs, self.model.D, omega, self.signal, self.real)

    def full_states(self, bases: Bases) -> Array:
        """x = V(t) z on this rank's rows."""
        states = checked_history(self.states, self.signal.times, real=False)
        x = bases.lift(states, self.model.frequency, self.signal.times)
        return np.ascontiguousarray(x.real if self.real else x)


def run(model: Realisation, u: Any, t: Any, tol: float, bases: Bases | None, x0: Any) -> Run:
    """Simulate from rest, or from the projection of the full state `x0`."""
    times, tol = checked_times(t), checked_tolerance(tol)
    start, real = np.zeros(len(model.B), complex), model.real
    if x0 is not None:
        bases = required(bases, "x0")
        x = local_state(bases.layout, bases.fields, x0)
        start, real = bases.project(x, model.frequency, times[0]), real and np.isrealobj(x)
    signal = _signal(model, u, times, tol)
    return Run(model, signal, _states(model, signal, start, tol), real and signal.real)


def required(bases: Bases | None, what: str) -> Bases:
    """The bases, which a model has only on request."""
    if bases is None:
        raise InputError(f"{what} needs the model's bases: reduce with keep_bases=True")
    return bases


def steady_state(
    model: Realisation, exponents: Array, u: Any, t: Any, period: float | None, tol: float
) -> Array:
    """The periodic solution, by shooting over the common period of the input and the model."""
    times, tol = checked_times(t), checked_tolerance(tol)
    if (exponents.real >= 0).any():
        worst = exponents[exponents.real.argmax()]
        raise InputError(f"the model has the exponent {worst:.6g}, so no steady state is reached")
    function, length = _periodic_input(model, u, period)
    grid, position = np.unique(np.r_[0.0, length, times % length], return_inverse=True)
    signal = _signal(model, function, grid, tol)
    forced = _states(model, signal, np.zeros(len(model.B), complex), tol)[-1]
    start = np.linalg.solve(np.eye(len(forced)) - _transition(model, length, tol), forced)
    states = _states(model, signal, start, tol)
    return Run(model, signal, states, model.real and signal.real).outputs()[position[2:]]


def _signal(model: Realisation, u: Any, times: Array, tol: float) -> InputSignal:
    rate = np.abs(model.constant_R() if model.A is None else model.A).max(initial=0.0)
    return input_signal(u, times, model.B.shape[1], tol, float(rate))


def _states(model: Realisation, signal: InputSignal, start: Array, tol: float) -> Array:
    if model.R is not None:
        form = model.form
        with np.errstate(over="ignore", invalid="ignore"):
            modal = exact_states(form, model.frequency, signal, form.inverse @ start)
            return np.asarray(modal @ form.S.T)
    return small_states(model.system(), signal, start, tol)


def _transition(model: Realisation, length: float, tol: float) -> Array:
    """The map from z(0) to z(length) without input, for a whole number of periods."""
    order = len(model.B)
    if model.R is not None:
        return np.asarray(scipy.linalg.expm(length * model.R) if order else model.R)
    period = 2 * np.pi / model.frequency if model.frequency else length
    return np.linalg.matrix_power(transition(model.system(), period, tol), round(length / period))


def _periodic_input(model: Realisation, u: Any, period: float | None) -> tuple[Any, float]:
    """The input as a function, and a period of both it and the model."""
    inputs = model.B.shape[1]
    if not callable(u):
        level = numeric_array("u", u)
        if level.shape not in ((), (inputs,)):
            raise InputError(
                f"u must be a periodic function or {inputs} constant(s), found shape {level.shape}"
            )
        level = np.broadcast_to(level, (inputs,))
        return lambda _: level, 2 * np.pi / model.frequency if model.frequency else 1.0
    if not isinstance(period, numbers.Real) or not 0 < period < np.inf:
        raise InputError(f"period must be the positive period of u, found {period!r}")
    probes = period * np.random.default_rng(0).random(31)
    now, later = (Sampler(u, inputs)(times) for times in (probes, probes + period))
    if np.abs(later - now).max() > 1e-6 * np.abs(now).max():
        raise InputError(f"u does not repeat after {period:g}; give its period with period=")
    if not any(depth(x) for x in (model.A, model.B, model.C, model.D) if x is not None):
        return u, float(period)
    turns = float(period) * model.frequency / (2 * np.pi)
    ratio = Fraction(turns).limit_denominator(1000)
    if abs(ratio - turns) > 1e-12 * turns:
        raise InputError(
            f"period = {period!r} has no common multiple with the model's, so the response is not "
            "periodic; phv gives the response to a sinusoid of any frequency"
        )
    return u, ratio.denominator * float(period)
