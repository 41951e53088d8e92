"""A coefficient given by snapshots over one period."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltpfloq.errors import InputError, warn
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.waveforms import MAX_HARMONIC, Waveforms, within_reach

MAX_SAMPLES = 100_000
_SAME_PHASE = 1e-7
_WORST_CONDITION = 1e3


@dataclass(frozen=True)
class Samples:
    """Snapshots of a coefficient, as ``samples`` returns them."""

    _matrices: tuple[Any, ...]
    _times: Array | None


def samples(matrices: Iterable[Any], times: Any = None) -> Samples:
    """Give a coefficient by snapshots over one period, to be joined by a Fourier series.

    Args:
        matrices: The snapshots: a sequence of matrices, or an array with time first.
        times: Their times, in any order and at any spacing. By default they are evenly spaced
            from t = 0. A last snapshot that repeats the first, one period on, is recognised.
    """
    if sp.issparse(matrices) or isinstance(matrices, Mapping | Set) or not np.iterable(matrices):
        raise InputError(f"samples needs a sequence of matrices, found {type(matrices).__name__}")
    snapshots = tuple(matrices)
    if not 1 <= len(snapshots) <= MAX_SAMPLES:
        raise InputError(f"samples needs 1 to {MAX_SAMPLES} matrices, found {len(snapshots)}")
    if times is None:
        return Samples(snapshots, None)
    try:
        given = np.asarray(times).ravel()
    except ValueError:  # ragged
        given = np.array([None])
    if given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise InputError(f"times must be finite real numbers, found {times!r:.60}")
    if len(given) != len(snapshots):
        raise InputError(f"times has {len(given)} entries for {len(snapshots)} matrices")
    return Samples(snapshots, given.astype(float))


def _top_harmonics(series: Array) -> Array:
    """Estimate what the samples cannot show by the highest harmonics that they do."""
    K = harmonics.depth(series)
    k = np.abs(harmonics.orders(K))
    # Two of them where there are enough, since a symmetric waveform lacks every second one.
    top = (k >= (K - 1 if K > 2 else K)) & (k > 0)
    return np.asarray(np.abs(series[:, top]).max(axis=1, initial=0.0))


def _even_fit(values: Array) -> tuple[Array, Array]:
    series = harmonics.from_samples(values, values.shape[1] // 2)
    return series, _top_harmonics(series)


def _uneven_fit(name: str, values: Array, phases: Array) -> tuple[Array, Array]:
    """Fit by least squares, with as many harmonics as the gaps between the samples allow."""
    gaps = np.diff(phases, append=phases[0] + 1)
    weights = np.sqrt((gaps + np.roll(gaps, 1)) / 2)

    def basis(K: int) -> Array:
        waves = np.exp(2j * np.pi * np.outer(phases, harmonics.orders(K)))
        return np.asarray(waves * weights[:, None])

    K = min((len(phases) - 1) // 2, MAX_HARMONIC // 4)
    while K and np.linalg.cond(basis(K)) > _WORST_CONDITION:
        K = min(K - 1, int(0.9 * K))
    if not K:
        raise InputError(
            f"the {len(phases)} samples of {name} leave a gap of {gaps.max():.1%} of the period, "
            "and fix no harmonic: check the times and the period, or give more samples"
        )
    series = np.linalg.lstsq(basis(K), (values * weights).T, rcond=None)[0].T
    misfit = np.linalg.norm(series @ basis(K).T - values * weights, axis=1)
    return series, np.maximum(_top_harmonics(series) * np.linalg.cond(basis(K)) ** 0.5, misfit)


def _without_closing_sample(name: str, values: Array) -> Array:
    """Drop a last sample that repeats the first, unless the samples are smoother with it."""
    spread = np.abs(values - values[:, :1]).max(initial=0.0)
    closed = np.abs(values[:, -1] - values[:, 0]).max(initial=0.0) <= _SAME_PHASE * spread
    if values.shape[1] < 3 or not spread or not closed:
        return values
    kept, dropped = (_even_fit(v)[1].max() for v in (values, values[:, :-1]))
    if kept < 1e-2 * dropped:
        return values
    if dropped > 1e-2 * kept:
        warn(
            f"the last sample of {name} equals the first, and is taken as the same instant one "
            "period on; give times= to say for certain"
        )
    return values[:, :-1]


def _distinct_phases(name: str, values: Array, phases: Array) -> tuple[Array, Array]:
    """Sort the samples by phase, and keep one of any that lie whole periods apart."""
    phases = (phases + _SAME_PHASE) % 1.0 - _SAME_PHASE
    order = np.argsort(phases, kind="stable")
    values, phases = values[:, order], phases[order]
    repeats = np.flatnonzero(np.diff(phases) <= _SAME_PHASE) + 1
    spread = np.abs(values - values[:, :1]).max(initial=0.0)
    for i in repeats:
        if np.abs(values[:, i] - values[:, i - 1]).max(initial=0.0) > 1e-2 * spread:
            first, second = sorted(order[i - 1 : i + 1])
            raise InputError(
                f"samples {first} and {second} of {name} are at the same point of the period but "
                "differ: check the times and the period"
            )
    return np.delete(values, repeats, axis=1), np.delete(phases, repeats)


def fitted(name: str, values: Array, times: Array | None, omega: float) -> Waveforms:
    """Return the waveforms through ``values``, of shape (J, samples)."""
    if times is None:
        series, error = _even_fit(_without_closing_sample(name, values))
    else:
        values, phases = _distinct_phases(name, values, times * omega / (2 * np.pi))
        grid = phases[0] + np.arange(len(phases)) / len(phases)
        if np.abs(phases - grid).max() <= 1e-12:
            series, error = _even_fit(values)
            series = series * np.exp(
                -2j * np.pi * grid[0] * harmonics.orders(harmonics.depth(series))
            )
        else:
            series, error = _uneven_fit(name, values, phases)
    noise = 1e-13 * np.abs(values).max(initial=0.0)
    series, lost = within_reach(name, series, noise)
    error = np.maximum(error, lost)
    used = harmonics.orders(harmonics.depth(series))[(np.abs(series) > noise).any(axis=0)]
    series = harmonics.resized(series, int(np.abs(used).max(initial=0)))
    return Waveforms(omega, series, error * (error > noise))
