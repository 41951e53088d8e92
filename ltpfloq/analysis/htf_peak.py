"""The peak over frequency of the infinite harmonic transfer function.

Column m of G(iν) is the PHV at ν + mω, so G is banded. A window of 2M + 1 columns centred on any
frequency gives a lower bound on its norm, which rises to the norm as the window widens. Sliding
the window along the whole axis finds resonances however many multiples of ω away they lie.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from ltpfloq.analysis.peaks import Peak, climb, local_peaks
from ltpfloq.analysis.transfer import phv_gain
from ltpfloq.errors import warn
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, orders, resized

Values = Callable[[Array], Array]

_MOST_COLUMNS = 2100
_MOST_HARMONICS = 64
_MOST_PEAKS = 8


def htf_peak(values: Values, grid: Array, omega: float, at_infinity: float, tol: float) -> float:
    """sup ‖G(iν)‖, given the PHV's `values`, a grid that resolves it, and max ‖D(t)‖."""
    sampled = values(grid)
    gains = phv_gain(sampled)
    if not gains.any():
        return at_infinity
    by_harmonic = np.linalg.norm(sampled, axis=(1, 2))
    count = _bandwidth(by_harmonic.max(axis=0), 0.1 * tol * gains.max())
    half = max(count, 4) if count else 0
    gain = partial(window_gain, values, omega, count)
    if count:
        # Schur's test: a window beats the best single column only through a column this large.
        least = gains.max() ** 2 / by_harmonic.max(axis=0).sum()
        for i in np.flatnonzero(by_harmonic.sum(axis=1) >= 0.7 * least):
            gains[i] = gain(half, grid[i])
    peaks = [
        climb(partial(gain, half), p, tol) for p in local_peaks(grid, gains)[: 2 * _MOST_PEAKS]
    ]
    if not count:
        return max(max(peaks).value, at_infinity)
    return _widened(gain, peaks, half, sampled.shape[2], at_infinity, tol)


def window_gain(values: Values, omega: float, count: int, half: int, frequency: float) -> float:
    """The norm of the columns -half..half of G(i frequency), from their banded Gram matrix."""
    columns = resized(values(frequency + omega * orders(half)), count)
    width, outputs, inputs, height = columns.shape
    scale = np.abs(columns).max() or 1.0
    columns = (columns / scale).transpose(0, 3, 1, 2).reshape(width, height * outputs, inputs)
    offsets = min(height, width)
    band = np.zeros((offsets * inputs, width, inputs), complex)
    row, column = np.indices((inputs, inputs))
    for d in range(offsets):
        below = columns[d:, : (height - d) * outputs].conj().swapaxes(1, 2)
        blocks = below @ columns[: width - d, d * outputs :]
        diagonal = d * inputs + row - column
        lower = diagonal >= 0
        band[diagonal[lower], : width - d, column[lower]] = blocks[:, lower].T
    size = width * inputs
    top = scipy.linalg.eigvals_banded(band.reshape(-1, size), lower=True)[-1]
    return float(scale * np.sqrt(max(top, 0.0)))


def _bandwidth(largest: Array, negligible: float) -> int:
    """The least H such that the harmonics beyond it add up to a negligible gain."""
    most = min(depth(largest), _MOST_HARMONICS)
    beyond = (largest.sum() - resized(largest, count).sum() for count in range(most))
    return next((count for count, rest in enumerate(beyond) if rest <= negligible), most)


def _widened(
    gain: Callable[[int, float], float],
    peaks: list[Peak],
    half: int,
    inputs: int,
    at_infinity: float,
    tol: float,
) -> float:
    """Double the window until no peak that could be the highest still rises."""
    best = max(peaks).value
    peaks = sorted(peaks, reverse=True)[:_MOST_PEAKS]
    estimate = np.inf
    while True:
        half *= 2
        wider = partial(gain, half)
        risen = [peak._replace(value=wider(peak.frequency)) for peak in peaks]
        best = max(best, max(risen).value)
        rises = [new.value - old.value for old, new in zip(peaks, risen, strict=True)]
        rising = [
            (climb(wider, peak, tol), rise)
            for peak, rise in zip(risen, rises, strict=True)
            if rise > tol * best / 2 and peak.value + 2 * rise >= max(best, at_infinity)
        ]
        if not rising:
            return max(best, at_infinity)
        peaks = [peak for peak, _ in rising]
        best = max(best, max(peaks).value)
        # On a flat stretch of the response the bound rises only like 1/M², so extrapolate.
        previous = estimate
        estimate = max(best, at_infinity, *(peak.value + rise / 3 for peak, rise in rising))
        error = abs(estimate - previous) / estimate
        if error <= tol and half >= 32:
            return float(estimate)
        if (4 * half + 1) * inputs > _MOST_COLUMNS:
            error = min(error, max(rise for _, rise in rising) / estimate)
            if error > tol:
                warn(
                    f"the H∞ norm is accurate only to about {error:.0e}: the HTF's peak spreads "
                    f"over more than {2 * half + 1} harmonics"
                )
            return float(estimate)
