"""Time responses of a full system, by its engine's stiff integrator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ltpfloq.analysis.arguments import checked_times, checked_tolerance, local_state
from ltpfloq.analysis.input_signal import InputSignal, input_signal
from ltpfloq.analysis.series import at_times
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError, InputError
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate


def simulate_system(system: PeriodicSystem, u: Any, t: Any, x0: Any, tol: float) -> Array:
    """y at the times `t`, as (len(t), outputs), the same on every rank."""
    B, C = system.require_ports("a simulation")
    team, times, tol = system.team, checked_times(t), checked_tolerance(tol)
    start = None if x0 is None else local_state(system.layout, system.fields, x0)
    # One rank evaluates u, so that a function which fails or differs by rank cannot split them.
    found, rate = None, system.rate
    with team.together(InputError):
        if team.rank == 0:
            found = input_signal(u, times, B.count, tol, rate)
    signal: InputSignal = team.broadcast(found)  # type: ignore[assignment]
    outputs = np.zeros((len(times), C.count), complex)

    def observe(i: int, x: Array) -> None:
        outputs[i] = x @ C.at(times[i]).conj()

    integrate(system, signal, start, tol, observe)
    real = system.real and signal.real and (start is None or np.isrealobj(start))
    return finished(team.sum(outputs), system.D, system.omega, signal, real)


def integrate(
    system: PeriodicSystem,
    signal: InputSignal,
    start: Array | None,
    tol: float,
    observe: Callable[[int, Array], None],
) -> None:
    """Call observe(i, local state) at each of the signal's output times."""
    scaled, _, columns = equilibrate(system)
    B, _ = scaled.require_ports("a simulation")
    stops = _stops(signal)
    wanted = dict(
        zip(np.searchsorted(stops, signal.times).tolist(), range(len(stops)), strict=False)
    )

    def forcing(time: float) -> Array:
        return np.asarray(B.at(time) @ signal.at(time))

    def at_stop(stop: int, x: Array) -> None:
        if stop in wanted:
            observe(wanted[stop], columns * x)

    with select_engine(scaled) as engine:
        x0 = None if start is None else start / columns
        engine.integrate(scaled, forcing, stops, at_stop, tol, x0)


def finished(outputs: Array, D: Array, omega: float, signal: InputSignal, real: bool) -> Array:
    """C x with the feedthrough added, checked for overflow, and real if it must be."""
    if D.any():
        outputs = outputs + (at_times(D, omega, signal.times) @ signal.samples[..., None])[..., 0]
    return checked_history(outputs, signal.times, real)


def checked_history(values: Array, times: Array, real: bool) -> Array:
    """Values over time, checked for overflow, and real if they must be."""
    overflowed = ~np.isfinite(values).all(axis=1)
    if overflowed.any():
        raise ConvergenceError(
            f"the response overflows by t = {times[overflowed.argmax()]:g}: the system is unstable"
        )
    return np.ascontiguousarray(values.real if real else values)


def _stops(signal: InputSignal) -> Array:
    """The output times, and enough of the input's edges that no step passes over a pulse."""
    edges, times = signal.edges, signal.times
    if len(edges) < 4:
        return times
    widths = np.diff(edges)
    wide = np.minimum(widths[:-1], widths[1:]) >= 1e-2 * widths.max()
    narrowest = (widths[:-1] <= np.r_[np.inf, widths[:-2]]) & (widths[:-1] < widths[1:] / 1.5)
    extra = edges[1:-1][wide | narrowest]
    after = np.searchsorted(times, extra)
    clear = np.minimum(times[after] - extra, extra - times[after - 1]) > 1e-7 * widths.max()
    return np.union1d(times, extra[clear])
