"""An input u(t) as a piecewise polynomial.

Samples are joined by straight lines. A function is interpolated at Chebyshev points on panels,
which are bisected until the interpolant matches it: at its own nodes and at every output time.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from ltpfloq.analysis.arguments import numeric_array
from ltpfloq.errors import InputError
from ltpfloq.system.arrays import Array

_DEGREE = 12
_MOST_PANELS = 2**19
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_TO_POWERS = np.array(
    [
        np.pad(Chebyshev.basis(d, [0, 1]).convert(kind=Polynomial).coef, (0, _DEGREE - d))
        for d in range(_DEGREE + 1)
    ]
).T


@dataclass(frozen=True, eq=False)
class InputSignal:
    """On panel i, u = Σ_d powers[d, i] x^d, where x runs from 0 to 1 between the edges."""

    edges: Array
    powers: Array
    times: Array
    #: u at `times`, as (len(times), inputs).
    samples: Array

    @property
    def real(self) -> bool:
        """Whether u is real."""
        return not (np.iscomplexobj(self.powers) or np.iscomplexobj(self.samples))

    def at(self, time: float) -> Array:
        """u(time); at an edge, its limit from the left."""
        if len(self.edges) == 1:
            return np.asarray(self.samples[0])
        i = min(max(int(np.searchsorted(self.edges, time)), 1), len(self.edges) - 1) - 1
        x = (time - self.edges[i]) / (self.edges[i + 1] - self.edges[i])
        return np.asarray(x ** np.arange(len(self.powers)) @ self.powers[:, i])

    def split_at_times(self) -> InputSignal:
        """The same signal with every output time an edge, and no more powers than it then needs."""
        edges = np.union1d(self.edges, self.times)
        parent = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        widths = np.diff(self.edges)[parent]
        offsets = ((edges[:-1] - self.edges[parent]) / widths)[:, None]
        powers = self.powers[:, parent]
        for low in range(len(powers) - 1):
            for d in range(len(powers) - 2, low - 1, -1):
                powers[d] += offsets * powers[d + 1]
        shares = (np.diff(edges) / widths)[:, None]
        for d in range(1, len(powers)):
            powers[d:] *= shares
        largest = np.abs(powers).max(axis=1, initial=0.0)
        needed = np.flatnonzero((largest > 1e-14 * largest.max(axis=0)).any(axis=1))
        return InputSignal(edges, powers[: needed.max(initial=0) + 1], self.times, self.samples)


def input_signal(u: Any, times: Array, inputs: int, tol: float, rate: float = 0.0) -> InputSignal:
    """`u`, a function of time or samples at `times`, on [times[0], times[-1]].

    A jump is located to within tol / rate, for the fastest `rate` of the system it drives.
    """
    if not callable(u):
        samples = _checked_samples(u, len(times), inputs)
        return InputSignal(
            times, np.array([samples[:-1], np.diff(samples, axis=0)]), times, samples
        )
    evaluate = Sampler(u, inputs)
    samples = evaluate(times)
    if len(times) == 1:
        return InputSignal(times, np.zeros((1, 0, inputs)), times, samples)
    edges, powers = _resolve(evaluate, times, samples, tol, rate)
    return InputSignal(edges, powers, times, samples)


class Sampler:
    """Calls a user's function at many times: all at once if it gives the same values that way."""

    def __init__(self, function: Callable[[Any], Any], inputs: int) -> None:
        self._function, self._inputs, self._takes_arrays = function, inputs, True

    def __call__(self, times: Array) -> Array:
        """u as (len(times), inputs)."""
        if self._takes_arrays and len(times) > max(32, self._inputs):
            values = self._all_at_once(times)
            if values is not None:
                return values
            self._takes_arrays = False
        return self._one_by_one(times)

    def _one_by_one(self, times: Array) -> Array:
        values = numeric_array("u(t)", [self._function(time) for time in times.tolist()])
        if values[0].size != self._inputs:
            raise InputError(
                f"u(t) must give {self._inputs} value(s), one for each input, "
                f"found shape {values.shape[1:]}"
            )
        return values.reshape(len(times), self._inputs)

    def _all_at_once(self, times: Array) -> Array | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                values = numeric_array("u(t)", self._function(times.copy()))
        except Exception:  # the function is then called as promised, and may raise again
            return None
        if values.shape in ((len(times),), (self._inputs, len(times))):
            values = np.atleast_2d(values).T
        if values.shape != (len(times), self._inputs):
            return None
        probes = np.r_[np.linspace(0, len(times) - 1, 11, dtype=int), np.abs(values).argmax(axis=0)]
        mismatch = np.abs(values[probes] - self._one_by_one(times[probes]))
        return values if (mismatch <= 1e-13 * np.abs(values).max(axis=0)).all() else None


def _checked_samples(u: Any, count: int, inputs: int) -> Array:
    samples = numeric_array("u", u)
    if samples.ndim == 0:
        return np.full((count, inputs), samples)
    if samples.shape == (count, inputs) or (inputs == 1 and samples.shape == (count,)):
        return samples.reshape(count, inputs)
    raise InputError(
        f"u must be a function of time or samples of shape (len(t), inputs) = ({count}, {inputs}), "
        f"found shape {samples.shape}"
    )


def _resolve(
    evaluate: Sampler, times: Array, samples: Array, tol: float, rate: float
) -> tuple[Array, Array]:
    """The edges and powers of panels on which polynomials match the function."""
    first = (times[-1] - times[0]) / 256
    edges = np.unique(_snapped(np.linspace(times[0], times[-1], 257), times, first / 2))
    starts, stops = edges[:-1], edges[1:]
    narrowest = tol * min(first, 1 / rate if rate else np.inf)
    scale = np.abs(samples).max(axis=0)
    done: list[tuple[Array, Array]] = []
    while starts.size:
        _refuse_beyond(starts, sum(len(part) for part, _ in done), len(times), tol)
        widths = stops - starts
        nodes = np.minimum(starts + widths * _NODES[:, None], stops)
        values = evaluate(nodes.ravel()).reshape(*nodes.shape, -1)
        scale = np.maximum(scale, np.abs(values).max(axis=(0, 1)))
        expansion = np.tensordot(_TO_CHEBYSHEV, values - values[0], axes=1)
        expansion[0] += values[0]
        # Rounding in t itself limits how well a steep function can be known.
        grain = np.spacing(np.maximum(np.abs(starts), np.abs(stops)))
        allowed = tol * scale + np.abs(expansion[1]) * (4 * grain / widths)[:, None]
        powers = np.tensordot(_TO_POWERS, expansion, axes=1)
        good = (np.abs(expansion[-2:]).sum(axis=0) <= allowed).all(axis=1)
        good &= _matches_samples(starts, stops, powers, times, samples, 4 * allowed)
        tiny = widths <= np.maximum(narrowest, 256 * grain)
        powers[:, tiny] = 0
        powers[0, tiny], powers[1, tiny] = values[0, tiny], (values[-1] - values[0])[tiny]
        good |= tiny
        done.append((starts[good], powers[:, good]))
        starts, stops, widths = starts[~good], stops[~good], widths[~good]
        middles = _snapped(starts + widths / 2, times, widths / 4)
        starts, stops = np.c_[starts, middles].ravel(), np.c_[middles, stops].ravel()
    starts = np.concatenate([part for part, _ in done])
    order = np.argsort(starts)
    return np.r_[starts[order], times[-1]], np.concatenate([p for _, p in done], axis=1)[:, order]


def _refuse_beyond(pending: Array, done: int, times: int, tol: float) -> None:
    if len(pending) + done > _MOST_PANELS + 64 * times or len(pending) > _MOST_PANELS // 2 + times:
        raise InputError(
            f"u is not resolved to tol = {tol:g} by {len(pending) + done} polynomial pieces, "
            f"from t = {pending[0]:g} on. If it is noisy or random, pass samples at t; "
            "otherwise raise tol or simulate a shorter span"
        )


def _snapped(points: Array, times: Array, reach: float | Array) -> Array:
    """Points moved to an output time within reach, so that few steps are of odd lengths."""
    after = np.clip(np.searchsorted(times, points), 1, len(times) - 1)
    nearest = times[after - (points - times[after - 1] < times[after] - points)]
    return np.where(np.abs(nearest - points) <= reach, nearest, points)


def _matches_samples(
    starts: Array, stops: Array, powers: Array, times: Array, samples: Array, allowed: Array
) -> Array:
    """For each of the sorted panels, whether it reproduces the samples that lie inside it."""
    panel = np.searchsorted(starts, times) - 1
    inside = (panel >= 0) & (times < stops[panel])
    panel = panel[inside]
    x = ((times[inside] - starts[panel]) / (stops - starts)[panel])[:, None]
    predicted = powers[-1, panel]
    for coefficient in powers[-2::-1]:
        predicted = predicted * x + coefficient[panel]
    matches = np.ones(len(starts), bool)
    matches[panel[(np.abs(predicted - samples[inside]) > allowed[panel]).any(axis=1)]] = False
    return matches
