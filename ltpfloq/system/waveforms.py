"""The scalar periodic functions that multiply a coefficient's constant matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

MAX_HARMONIC = 1024


def sawtooth(phase: float | Array, jump_phases: Array) -> Array:
    """Return the zero-mean functions that step up by 1 at each of ``jump_phases`` (in periods)."""
    return np.asarray(0.5 - np.add.outer(-jump_phases, phase) % 1.0)


def within_reach(name: str, series: Array, noise: float) -> tuple[Array, Array]:
    """Cut series to MAX_HARMONIC, and return the largest harmonic that each has lost."""
    K = harmonics.depth(series)
    k, sizes = np.abs(harmonics.orders(K)), np.abs(series) * (np.abs(series) > noise)
    lost = sizes[:, k > MAX_HARMONIC].max(axis=1, initial=0.0)
    if lost.max(initial=0.0) > sizes[:, (k > 0) & (k <= MAX_HARMONIC)].max(initial=0.0):
        raise InputError(
            f"{name} varies mostly at harmonics above {MAX_HARMONIC}, the highest that is kept: "
            "check the period"
        )
    return harmonics.resized(series, min(K, MAX_HARMONIC)), lost


@dataclass(frozen=True)
class Waveforms:
    """J functions of time, each a Fourier series plus sawteeth that carry its jumps.

    ``error[j]`` is the absolute uncertainty of function j's harmonics, which comes from too few
    samples or from noise. ``rough`` says that the harmonics do not die out.
    """

    omega: float
    series: Array  # (J, 2K + 1)
    error: Array  # (J,)
    rough: bool = False
    jump_phases: Array = field(default_factory=lambda: np.zeros(0))  # (S,), in periods
    steps: Array | None = None  # (J, S)

    @classmethod
    def exact(cls, omega: float, series: Array) -> Waveforms:
        """Return the trigonometric polynomials with these harmonics."""
        return cls(omega, np.asarray(series, dtype=complex), np.zeros(len(series)))

    @classmethod
    def one(cls, omega: float) -> Waveforms:
        """Return the constant 1."""
        return cls.exact(omega, np.ones((1, 1)))

    @classmethod
    def stacked(cls, parts: Sequence[Waveforms]) -> Waveforms:
        """Return the functions of all the parts, in order."""
        K = max(harmonics.depth(part.series) for part in parts)
        phases = np.unique(np.concatenate([part.jump_phases for part in parts]))
        steps = [
            np.zeros((len(part), len(phases)))
            if part.steps is None
            else part.steps @ np.equal.outer(part.jump_phases, phases)
            for part in parts
        ]
        return cls(
            parts[0].omega,
            np.concatenate([harmonics.resized(part.series, K) for part in parts]),
            np.concatenate([part.error for part in parts]),
            any(part.rough for part in parts),
            phases,
            np.concatenate(steps) if len(phases) else None,
        )

    def __len__(self) -> int:
        """Return J."""
        return len(self.series)

    @property
    def jumps(self) -> Array:
        """The times in [0, T) at which some function jumps."""
        return np.sort(self.jump_phases) * (2 * np.pi / self.omega if self.omega else 0.0)

    @property
    def piecewise_constant(self) -> bool:
        """Whether every function is constant between the jumps."""
        if self.without_mean().series.any():
            return False
        # The slopes of the sawteeth cancel if the steps add up to nothing.
        steps = np.zeros((0, 0)) if self.steps is None else self.steps
        return bool((np.abs(steps.sum(axis=1)) <= 1e-12 * np.abs(steps).sum(axis=1)).all())

    @property
    def bandwidth(self) -> int:
        """The highest harmonic; MAX_HARMONIC if there are jumps, whose harmonics never end."""
        return harmonics.depth(self.series) if self.steps is None else MAX_HARMONIC

    def fourier(self, K: int) -> Array:
        """Return the harmonics -K..K, with shape (J, 2K + 1)."""
        series = harmonics.resized(self.series, K)
        if self.steps is None:
            return series
        k = harmonics.orders(K)
        teeth = np.exp(-2j * np.pi * np.outer(self.jump_phases, k)) * (k != 0)
        return np.asarray(series + self.steps @ (teeth / (2j * np.pi * np.where(k, k, 1))))

    def at(self, t: float | Array) -> Array:
        """Return the values, with shape (J,) or (J, times). They are complex in type."""
        values = harmonics.evaluate(self.series, self.omega, t)
        if self.steps is not None:
            values += self.steps @ sawtooth(self.omega * t / (2 * np.pi), self.jump_phases)
        return values

    def mixed(self, weights: Array) -> Waveforms:
        """Return the functions ``weights @ f``."""
        steps = None if self.steps is None else weights @ self.steps
        error = np.abs(weights) @ self.error
        return replace(self, series=weights @ self.series, error=error, steps=steps)

    def real_part(self) -> Waveforms:
        """Return Re f."""
        steps = None if self.steps is None else self.steps.real
        return replace(
            self, series=(self.series + harmonics.conjugated(self.series)) / 2, steps=steps
        )

    def conjugated(self) -> Waveforms:
        """Return the complex conjugates."""
        steps = None if self.steps is None else self.steps.conj()
        return replace(self, series=harmonics.conjugated(self.series), steps=steps)

    def without_mean(self) -> Waveforms:
        """Return f less its mean."""
        series = self.series.copy()
        series[:, harmonics.depth(series)] = 0
        return replace(self, series=series)

    def features(self) -> Array:
        """Return one row of numbers for each function, linear in it and zero only if it is."""
        return self.series if self.steps is None else np.hstack([self.series, self.steps])
