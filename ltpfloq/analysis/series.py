"""Small Fourier series, the same on every rank, with harmonics -K..K on the last axis."""

from __future__ import annotations

import numpy as np

from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, orders, resized


def phases(omega: float, count: int, times: Array) -> Array:
    """exp(ikωt) for k = -count..count, of shape (len(times), 2 count + 1)."""
    if len(times) < 32:
        return np.asarray(np.exp(1j * omega * np.outer(times, orders(count))))
    table = np.ones((2 * count + 1, len(times)), complex)
    if count:
        table[count + 1] = np.exp(1j * omega * times)
    for k in range(count + 2, 2 * count + 1):
        np.multiply(table[k - 1], table[count + 1], out=table[k])
    table[:count] = table[:count:-1].conj()
    return table.T


def at_times(series: Array, omega: float, times: Array) -> Array:
    """The values of a series, with time as the first axis."""
    return np.tensordot(phases(omega, depth(series), times), series, axes=(1, -1))


def doubled(series: Array) -> Array:
    """The same function in harmonics of half the frequency."""
    spread = np.zeros((*series.shape[:-1], 2 * series.shape[-1] - 1), complex)
    spread[..., ::2] = series
    return spread


def halved(series: Array) -> Array:
    """The even harmonics: the inverse of `doubled`."""
    return series[..., depth(series) % 2 :: 2]


def added(first: Array, second: Array) -> Array:
    """The sum of two series of any depths."""
    common = max(depth(first), depth(second))
    return np.asarray(resized(first, common) + resized(second, common))


def stacked(parts: list[Array], axis: int) -> Array:
    """Series of any depths, joined along an axis."""
    common = max(depth(part) for part in parts)
    return np.concatenate([resized(part, common) for part in parts], axis=axis)


def trimmed(series: Array, floor: float | Array = 0.0) -> Array:
    """The series without the outer harmonics in which no entry exceeds `floor`."""
    matters = (np.abs(series) > floor).any(axis=tuple(range(series.ndim - 1)))
    return resized(series, int(np.abs(orders(depth(series))[matters]).max(initial=0)))


def largest_value(series: Array) -> float:
    """The largest 2-norm that a matrix function takes over its period."""
    centres = np.linspace(0, 2 * np.pi, 16 * series.shape[-1], endpoint=False)
    reach = centres[1]
    for _ in range(12):
        norms = np.linalg.norm(at_times(series, 1.0, centres), 2, axis=(1, 2))
        best = centres[np.argsort(norms)[-8:]]
        centres = (best[:, None] + np.linspace(-reach, reach, 7)).ravel()
        reach /= 3
    return float(norms.max())
