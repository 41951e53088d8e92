"""The highest peak of a gain over frequency.

A grid that resolves every known pole is laid down first, so a narrow resonance is never stepped
over. Each local maximum that could be the highest is then climbed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import orders

Gain = Callable[[float], float]

# Between grid points a gain is taken to rise by less than this factor.
_HIDDEN_RISE = 1.35


class Peak(NamedTuple):
    """A local maximum, and the neighbouring frequencies that bracket it."""

    value: float
    frequency: float
    bracket: tuple[float, float]


def shifted_poles(exponents: ArrayLike, omega: float, count: int) -> Array:
    """λ + ikω for every exponent and |k| ≤ count: the poles of a PHV."""
    shifts = 1j * omega * orders(count if omega else 0)
    return np.ravel(np.asarray(exponents, complex).reshape(-1, 1) + shifts)


def resolving_grid(poles: ArrayLike, low: float, high: float, step: float = 0.5) -> Array:
    """Frequencies from low to high, spaced by `step` times their distance to the nearest pole."""
    points = np.asarray(poles, complex).ravel()
    edges = np.array([low, high], float)
    starts, stops = edges[:1], edges[1:]
    found = [edges]
    while starts.size and points.size:
        middles = (starts + stops) / 2
        split = stops - starts > step * distance_to_poles(points, middles)
        split &= stops - starts > 1e-14 * np.maximum(np.abs(middles), 1e-16 * (high - low))
        found.append(middles[split])
        starts, stops = np.r_[starts[split], middles[split]], np.r_[middles[split], stops[split]]
    return np.unique(np.concatenate(found))


def distance_to_poles(poles: Array, frequencies: Array) -> Array:
    """How far each iν lies from the nearest pole."""
    chunks = np.array_split(frequencies, 1 + frequencies.size * poles.size // 2**20)
    return np.concatenate([np.abs(1j * c[:, None] - poles).min(axis=1) for c in chunks])


def local_peaks(frequencies: Array, gains: Array, share: float = 1 / _HIDDEN_RISE) -> list[Peak]:
    """The sampled local maxima above a share of the highest, highest first."""
    padded = np.r_[-np.inf, gains, -np.inf]
    tops = (gains > padded[:-2]) & (gains >= padded[2:]) & (gains >= share * gains.max())
    ends = np.r_[frequencies[0], frequencies, frequencies[-1]]
    peaks = [
        Peak(float(gains[i]), float(frequencies[i]), (float(ends[i]), float(ends[i + 2])))
        for i in np.flatnonzero(tops)
    ]
    return sorted(peaks, reverse=True)


def climb(gain: Gain, peak: Peak, tol: float) -> Peak:
    """The top of a peak, to relative accuracy `tol` in its value."""
    low, high = peak.bracket
    if high <= low:
        return peak
    # Searching in [0, 1] keeps the minimiser's relative tolerance off narrow, distant peaks.
    found = minimize_scalar(
        lambda x: -gain(low + x * (high - low)),
        bounds=(0.0, 1.0),
        method="bounded",
        options={"xatol": 0.1 * np.sqrt(tol)},
    )
    return max(peak, Peak(-float(found.fun), low + float(found.x) * (high - low), peak.bracket))


def highest_peak(
    gain: Gain,
    poles: ArrayLike,
    *,
    band: tuple[float, float] | None = None,
    symmetric: bool = False,
    tol: float = 1e-3,
    sample: Callable[[Array], Array] | None = None,
) -> Peak:
    """The largest value of `gain` on a band of frequencies.

    `poles` are the known poles of the response whose size `gain` measures. The band defaults to
    ten times the farthest of them; an even (`symmetric`) gain is searched for ν ≥ 0 alone.
    `sample` gives the gain at many frequencies at once, where that is faster.
    """
    points = np.asarray(poles, complex).ravel()
    if band is None:
        reach = 10 * float(np.abs(points).max(initial=0.0)) or 1.0
        band = (-reach, reach)
    low, high = (max(band[0], 0.0) if symmetric else band[0]), band[1]
    grid = np.union1d(resolving_grid(points, low, high), np.linspace(low, high, 9))
    gains = sample(grid) if sample else np.array([gain(float(nu)) for nu in grid])
    return max(climb(gain, peak, tol) for peak in local_peaks(grid, gains)[:12])
