"""A small periodic system in standard form, on which all the Gramian work is done."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.linalg

from ltpfloq.analysis.series import at_times, trimmed
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import conjugated, depth, from_samples, orders, to_samples
from ltpfloq.system.periodic import PeriodicSystem

_ROUNDING = 2e-15


@dataclass(frozen=True, eq=False)
class DenseSystem:
    """x' = A(t) x + B(t) u, y = C(t) x + D(t) u, with harmonics of `omega` on the last axis.

    In a `doubled` system `omega` is half the frequency of the response.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    omega: float
    real: bool
    doubled: bool = False

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def bandwidth(self) -> int:
        """The highest harmonic in A, B and C."""
        return max(depth(self.A), depth(self.B), depth(self.C))

    @property
    def period(self) -> float:
        """2π/ω; any positive number serves a constant system."""
        return 2 * np.pi / (self.omega or 1.0)

    @cached_property
    def mean(self) -> Array:
        """The time average of A."""
        mean = self.A[..., depth(self.A)]
        return np.ascontiguousarray(mean.real if self.real else mean)

    @cached_property
    def schur(self) -> tuple[Array, Array]:
        """T and Q of the complex Schur form Q T Q* of the mean."""
        if not self.order:
            return np.zeros((0, 0), complex), np.zeros((0, 0), complex)
        T, Q = scipy.linalg.schur(self.mean)
        T, Q = scipy.linalg.rsf2csf(T, Q) if self.real else (T, Q)
        return np.ascontiguousarray(T), Q

    @property
    def mean_eigenvalues(self) -> Array:
        """The eigenvalues of the time average of A."""
        return np.diag(self.schur[0])

    def at(self, series: Array, times: Array) -> Array:
        """One of this system's periodic matrices at the given times, time first."""
        values = at_times(series, self.omega, times)
        return np.ascontiguousarray(values.real) if self.real else values

    def grid(self, points: int) -> Array:
        """Evenly spaced times in one period."""
        return np.arange(points) * (self.period / points)

    def dual(self) -> DenseSystem:
        """The adjoint in reversed time: its reachability at -t is this one's observability at t."""
        A, B, C, D = (m.conj().swapaxes(0, 1) for m in (self.A, self.C, self.B, self.D))
        return replace(self, A=A, B=B, C=C, D=D)

    def periodic(self) -> PeriodicSystem:
        """The same system, in the form that the mode solvers take."""
        return PeriodicSystem.dense(self.omega, self.A, self.B, self.C, D=self.D)


def grid_size(bandwidth: int) -> int:
    """A number of times that resolves products of functions of this bandwidth."""
    return 1 if bandwidth == 0 else int(2 ** np.ceil(np.log2(4 * bandwidth + 2)))


def harmonics_of(values: Array, floor: float = _ROUNDING) -> Array:
    """The series through values on an even grid (time first), less its negligible tail."""
    points = len(values)
    spectrum = np.fft.fft(values, axis=0)[orders((points - 1) // 2)] / points
    series = np.moveaxis(spectrum, 0, -1)
    return np.ascontiguousarray(trimmed(series, floor * np.abs(series).max(initial=0.0)))


def derivative(series: Array, omega: float) -> Array:
    """The harmonics of the time derivative."""
    return np.asarray(series * (1j * omega * orders(depth(series))))


def adjoint(matrices: Array) -> Array:
    """The conjugate transposes of a stack of matrices."""
    return matrices.conj().swapaxes(-1, -2)


def conjugate_transpose(series: Array) -> Array:
    """The harmonics of M(t)*."""
    return conjugated(series).swapaxes(0, 1)


def matrix_product(left: Array, right: Array) -> Array:
    """All harmonics of left(t) right(t)."""
    if not depth(left):
        return np.tensordot(left[..., 0], right, 1)
    if not depth(right):
        return np.tensordot(left, right[..., 0], (1, 0)).swapaxes(1, 2)
    reach = depth(left) + depth(right)
    count = scipy.fft.next_fast_len(2 * reach + 1)
    first, second = (np.moveaxis(to_samples(m, count), -1, 0).copy() for m in (left, right))
    return from_samples(np.moveaxis(first @ second, 0, -1), reach)
