"""Finding the harmonics of a function of time that can only be called."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.waveforms import MAX_HARMONIC, Waveforms, sawtooth, within_reach

MOST_SAMPLES = 8 * MAX_HARMONIC
_RESOLVED = 1e-13
_APERIODIC = 1e-6
_MOST_JUMPS = 256
_CLOSER_LOOK = 16
# Phases, in periods, that no grid and no round-numbered jump will hit.
_OFFSET = (np.sqrt(2) - 1) / MOST_SAMPLES
_CHECKS = (np.arange(1, 6) * (np.sqrt(5) - 1) / 2) % 1.0


class _Sampler:
    """Calls a vector function at phases. Its vectors may lengthen; the missing tail is zero."""

    def __init__(self, function: Callable[[float], Array], period: float) -> None:
        self._function, self._period = function, period
        self._known: dict[float, Array] = {}
        self.length = 0

    def __call__(self, phases: Array) -> Array:
        for phase in phases:
            if phase not in self._known:
                self._known[phase] = self._function(float(phase * self._period))
                self.length = max(self.length, len(self._known[phase]))
        values = np.zeros((self.length, len(phases)), dtype=complex)
        for column, phase in zip(values.T, phases, strict=True):
            column[: len(self._known[phase])] = self._known[phase]
        return values


def _series(values: Array) -> Array:
    """Return the harmonics of values on the offset grid, up to just below Nyquist's."""
    K = values.shape[1] // 2 - 1
    turn = np.exp(-2j * np.pi * _OFFSET * harmonics.orders(K))
    return np.asarray(harmonics.from_samples(values, K) * turn)


def _tail(series: Array) -> Array:
    K = harmonics.depth(series)
    outer = np.abs(harmonics.orders(K)) > K // 2
    return np.asarray(np.abs(series[:, outer]).max(axis=1, initial=0.0))


def _jumps(sample: _Sampler, phases: Array, scale: float) -> Array:
    """Return, as rows, phases just before and just after each jump, found by bisection."""
    values = sample(phases)
    change = np.linalg.norm(np.roll(values, -1, axis=1) - values, axis=0)
    around = np.minimum(
        np.maximum(np.roll(change, 1), np.roll(change, 2)),
        np.maximum(np.roll(change, -1), np.roll(change, -2)),
    )
    found = []
    for i in np.flatnonzero(change > 2 * around + _APERIODIC * scale)[:_MOST_JUMPS]:
        low, high = phases[i], phases[i] + 1 / len(phases)
        while high - low > 1e-13:
            middle = (low + high) / 2
            a, b, c = sample(np.array([low, middle, high]) % 1.0).T
            in_first_half = np.linalg.norm(b - a) > np.linalg.norm(c - b)
            low, high = (low, middle) if in_first_half else (middle, high)
        # A step outward, since a function may take a value of its own at the jump itself.
        sides = np.array([low - 1e-13, high + 1e-13]) % 1.0
        if np.linalg.norm(np.diff(sample(sides))) > change[i] / 4:
            found.append(sides)
    return np.reshape(found, (-1, 2))


def _chopped(name: str, series: Array, floor: Array) -> tuple[Array, Array]:
    """Drop the harmonics below the floor or beyond reach, and return the largest of the latter."""
    series, lost = within_reach(name, np.where(np.abs(series) > floor[:, None], series, 0), 0.0)
    used = harmonics.orders(harmonics.depth(series))[series.any(axis=0)]
    return harmonics.resized(series, int(np.abs(used).max(initial=0))), lost


def analysed(
    name: str,
    function: Callable[[float], Array],
    omega: float,
    counts: tuple[int, int],
    least_scale: float = 0.0,
) -> Waveforms:
    """Return the waveforms of a vector function, whose values are the same on all ranks.

    The number of samples doubles from the first of ``counts`` until the harmonics have died out
    and the series predicts values off the grid. At the second, the function counts as rough.
    """
    sample = _Sampler(function, 2 * np.pi / omega)
    count, most = counts
    sample(_CHECKS)
    while True:
        phases = _OFFSET + np.arange(count) / count
        scale = max(float(np.abs(sample(phases)).max(initial=0.0)), least_scale)
        mismatch = _period_mismatch(name, sample, phases, scale, omega)
        series = _series(sample(phases))
        misfit = np.abs(harmonics.evaluate(series, 2 * np.pi, _CHECKS) - sample(_CHECKS))
        resolved = _tail(series).max(initial=0.0) <= _RESOLVED * scale
        if resolved and misfit.max(initial=0.0) <= 100 * _RESOLVED * scale:
            series, lost = _chopped(name, series, np.maximum(4 * _tail(series), 2e-15 * scale))
            # A function that seems constant may be a short pulse, so it gets a closer look.
            if harmonics.depth(series) or count >= min(most, _CLOSER_LOOK * counts[0]):
                error = np.maximum(lost, mismatch * (mismatch > 1e-12 * scale))
                return Waveforms(omega, series, error)
        elif count >= most:
            return _rough_waveforms(name, sample, phases, omega, scale)
        count *= 2


def _period_mismatch(
    name: str, sample: _Sampler, phases: Array, scale: float, omega: float
) -> Array:
    # A lone pulse shows only where the function is farthest from its mean.
    values = sample(phases)
    departures = np.linalg.norm(values - values.mean(axis=1, keepdims=True), axis=0)
    checks = np.append(_CHECKS, phases[departures.argmax()])
    now, later = np.split(sample(np.concatenate([checks, checks + 1])), 2, axis=1)
    mismatch = np.abs(now - later).max(axis=1)
    if mismatch.max(initial=0.0) > _APERIODIC * scale:
        raise InputError(
            f"{name} is not periodic with period {2 * np.pi / omega:.9g}: its values one period "
            f"apart differ by {mismatch.max() / max(scale, mismatch.max()):.2g} of its size. "
            "Check the period; if it is defined on one period only, call it with t % period"
        )
    return np.asarray(mismatch)


def _rough_waveforms(
    name: str, sample: _Sampler, phases: Array, omega: float, scale: float
) -> Waveforms:
    """Carry the jumps by sawteeth, whose harmonics are exact, and expand the continuous rest."""
    sides = _jumps(sample, phases, scale)
    values = sample(np.concatenate([phases, _CHECKS, sides[:, 0], sides[:, 1]]))
    values, checks, before, after = np.split(
        values, np.cumsum([len(phases), len(_CHECKS), len(sides)]), axis=1
    )
    steps, jump_phases = after - before, (sides[:, 0] + 1.5e-13) % 1.0
    series = _series(values - steps @ sawtooth(phases, jump_phases))
    floor = np.maximum(4 * _tail(series), 1e-11 * scale)
    series, lost = _chopped(name, series, floor)
    rough = len(sides) > 0 or harmonics.depth(series) > len(phases) // 64
    waveforms = Waveforms(omega, series, floor, rough, jump_phases, steps if len(sides) else None)
    # Harmonics beyond the grid's reach alias into low ones, and show only off the grid.
    misfit = np.abs(waveforms.at(_CHECKS * 2 * np.pi / omega) - checks).max(axis=1)
    error = np.max([floor, lost, misfit * (misfit > 1e-2 * scale)], axis=0)
    if len(sides) and waveforms.piecewise_constant:
        pieces = _constant_pieces(waveforms, after)
        times = np.append(phases, _CHECKS) * 2 * np.pi / omega
        if np.abs(pieces.at(times) - np.hstack([values, checks])).max() <= _RESOLVED * scale:
            return pieces
    return Waveforms(omega, series, error, rough, jump_phases, waveforms.steps)


def _constant_pieces(waveforms: Waveforms, after: Array) -> Waveforms:
    """Take the mean from the values after the jumps, so that only their times are uncertain."""
    order = np.argsort(waveforms.jump_phases)
    phases, values = waveforms.jump_phases[order], after[:, order]
    steps = values - np.roll(values, 1, axis=1)
    means = values @ np.diff(phases, append=phases[0] + 1)
    error = _RESOLVED * np.abs(steps).sum(axis=1)
    return Waveforms(waveforms.omega, means[:, None], error, True, phases, steps)
