"""Shifted solves (s - L) x = b with a small system, for many shifts at once.

Everything happens in the Schur basis of the mean of A, where the time-invariant part is solved by
back substitution. That is the preconditioner until it proves slow; then a sweep in time takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.fft

from ltpfloq.analysis.series import stacked, trimmed
from ltpfloq.dense.solver import DenseSolver, Equation
from ltpfloq.errors import ConvergenceError
from ltpfloq.reduction.dense_system import DenseSystem, adjoint
from ltpfloq.reduction.lockstep import TrapezoidSweep, gmres, norms
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import convolved, depth, from_samples, orders, resized, to_samples

Map = Callable[[Array], Array]

_PANEL = 24
_BATCH = 20_000  # entries in one Krylov vector of a whole batch
_MOST_ROUNDS = 30
_LOOSEST = 1e-3
# An error below this share that a whole cycle does not halve is put down to rounding.
_ROUNDING = 1e-7
_MOST_HARMONICS = 400
_FEW_TERMS = 6
# Up to this order, each shift can afford a sweep of its own.
_SMALL = 48
_PATIENCE = (25, 70)  # iterations with the mean, for a small system and for a larger one


class Resolvent:
    """Solves with as many harmonics as the tolerance needs."""

    def __init__(self, system: DenseSystem) -> None:
        self._system, self._omega, self._bandwidth = system, system.omega, depth(system.A)
        self._T, self._Q = system.schur
        self._upper = np.triu(self._T, 1)
        modulation = system.A.copy()
        modulation[..., self._bandwidth] = 0
        self._waveforms, terms = _separated(modulation)
        self._terms = adjoint(self._Q) @ terms @ self._Q
        self._frozen: dict[int, Array] = {}
        self._settled = self._strong = self._was_strong = False
        self._small = system.order <= _SMALL
        self._margin = min(self._bandwidth, 8) + 3 if self._bandwidth else 0

    def solve(self, shifts: Array, rhs: Array, allowed: float, share: float = 1e-14) -> Array:
        """One solution for each shift; `rhs` and the result are (shifts, states, harmonics).

        Each error is below `allowed`, or below this `share` of the solution, or at rounding.
        """
        if not rhs.size:
            return rhs.astype(complex)
        parts, first = [], 0
        while first < len(shifts):
            N = min(depth(rhs) + self._margin, max(_MOST_HARMONICS, depth(rhs)))
            count = max(1, _BATCH // (len(self._T) * (2 * N + 1)))
            # The first batch finds the number of harmonics, at some waste, so it is kept small.
            batch = slice(first, first + (count if self._settled else 2))
            b = np.tensordot(adjoint(self._Q), rhs[batch], (1, 1))
            x = self._resolved(shifts[batch], b, N, allowed, share)
            self._margin, self._settled = max(_needed_depth(x, allowed) - depth(rhs), 0), True
            parts.append(np.tensordot(self._Q, x, 1).swapaxes(0, 1))
            first = batch.stop
        return stacked(parts, axis=0)

    def _resolved(self, shifts: Array, b: Array, N: int, allowed: float, share: float) -> Array:
        """Solve for (states, shifts, harmonics), widening the window while its edges matter."""
        if not self._bandwidth:
            return self._mean_solve(self._gaps(shifts, depth(b)), b)
        x, previous = np.zeros((*b.shape[:2], 2 * N + 1), complex), np.inf
        # At high frequencies the modulation has no time to act, and the mean does better.
        stalls, sweeps = 0, {}
        self._strong = self._was_strong and np.abs(shifts.imag).min() < N * self._omega / 3
        for _ in range(_MOST_ROUNDS):
            N = depth(x)
            wide = N + min(self._bandwidth, max(N // 2, 4))
            if self._strong and self._small and N not in sweeps:
                samples = self._samples(4 * N + 1) + self._T
                sweeps[N], previous = TrapezoidSweep(samples, self._system.period, shifts), np.inf
            residual = resized(b, wide) - (self._image(shifts, x, wide) if x.any() else 0)
            edges = residual - resized(resized(residual, N), wide)
            edges, residual = (
                self._mean_solve(self._gaps(shifts, wide), edges),
                resized(residual, N),
            )
            sweep = sweeps.get(N)
            defect = sweep(residual) if sweep else self._mean_solve(self._gaps(shifts, N), residual)
            inner = norms(defect)
            scale = np.maximum(norms(x), inner) + np.finfo(float).tiny
            targets = np.clip(allowed, share * scale, _LOOSEST * scale)
            inside, outside = (float((size / targets).max()) for size in (inner, norms(edges)))
            stalled = inside > previous / 2
            rounded = stalled and (inner <= np.maximum(targets, _ROUNDING * scale)).all()
            if outside > max(1.0, inside) and N < _MOST_HARMONICS:
                x, previous = resized(x, N + max(2, N // 3)), np.inf
            elif inside <= 1 or rounded:
                return x
            elif (stalls := stalls + stalled) > 3:
                break
            else:
                shares = 0.4 * max(1.0, 0.01 * outside) * targets / (inner + 1e-100 * scale)
                x = x + self._correction(shifts, residual, defect, shares, sweep, stalls > 0)
                previous = inside
        raise ConvergenceError("a shifted solve with the projected system stalled")

    def _correction(
        self,
        shifts: Array,
        residual: Array,
        defect: Array,
        shares: Array,
        sweep: Map | None,
        wary: bool,
    ) -> Array:
        """The step that shrinks a residual to its shares; `defect` is its preconditioned form."""
        N = depth(defect)
        gaps, most = self._gaps(shifts, N), _PATIENCE[not self._small]
        if sweep:
            return gmres(lambda v: sweep(self._image(shifts, v, N)), defect, shares, 80)[0]
        if self._strong and not wary:
            columns = np.tensordot(self._Q, residual, 1).swapaxes(0, 1)
            equations = map(Equation, shifts, columns, np.clip(0.5 * shares, 1e-11, 0.5))
            steps = np.stack(self._swept.approximate_all(list(equations), False), axis=1)
            return np.tensordot(adjoint(self._Q), steps, 1)
        if wary or self._diagonal is None:
            step, done = gmres(
                lambda v: v - self._mean_solve(gaps, self._modulated(v, N)),
                defect,
                shares,
                120 if self._strong else most,
            )
        else:
            (vectors, inverse, terms), weights = self._diagonal, 1 / gaps
            step, done = gmres(
                lambda v: v - weights * self._by_terms(terms, v, N),
                np.tensordot(inverse, defect, 1),
                0.7 * shares,
                most,
            )
            step = np.tensordot(vectors, step, 1)
        self._strong |= not done
        self._was_strong |= not done
        return step

    @cached_property
    def _swept(self) -> DenseSolver:
        """For a larger system, whose sweep is shared by all shifts."""
        return DenseSolver(self._system.periodic(), strong=True)

    @cached_property
    def _diagonal(self) -> tuple[Array, Array, Array] | None:
        """The mean's eigenvectors, their inverse and the terms in them, which spare the solves."""
        if len(self._terms) > _FEW_TERMS:
            return None
        values, vectors = np.linalg.eig(self._T)
        if not np.allclose(values, np.diag(self._T), 1e-10, 0) or np.linalg.cond(vectors) > 1e8:
            return None
        inverse = np.linalg.inv(vectors)
        return vectors, inverse, inverse @ self._terms @ vectors

    def _gaps(self, shifts: Array, N: int, floored: bool = True) -> Array:
        gaps = shifts[:, None] + 1j * self._omega * orders(N) - np.diag(self._T)[:, None, None]
        # The mean may resonate where the system does not.
        floor = 1e-9 * self._omega if self._bandwidth else np.finfo(float).tiny ** 0.25
        return np.where(np.abs(gaps) < floor * floored, floor, gaps)

    def _mean_solve(self, gaps: Array, b: Array) -> Array:
        T, x, pivots = self._T, b.reshape(len(b), -1).astype(complex), gaps.reshape(len(b), -1)
        for stop in range(len(T) if x.any() else 0, 0, -_PANEL):
            start = max(stop - _PANEL, 0)
            x[start:stop] += T[start:stop, stop:] @ x[stop:]
            for i in range(stop - 1, start - 1, -1):
                x[i] += T[i, i + 1 : stop] @ x[i + 1 : stop]
                x[i] /= pivots[i]
        return x.reshape(b.shape)

    def _image(self, shifts: Array, x: Array, N: int) -> Array:
        """The harmonics -N..N of (s - L) x."""
        steady = self._gaps(shifts, depth(x), False) * x - np.tensordot(self._upper, x, 1)
        return np.asarray(resized(steady, N) - self._modulated(x, N))

    def _by_terms(self, terms: Array, x: Array, N: int) -> Array:
        pairs = zip(terms, self._waveforms, strict=True)
        return np.asarray(sum(convolved(np.tensordot(M, x, 1), f, N) for M, f in pairs))

    def _modulated(self, x: Array, N: int) -> Array:
        """The harmonics -N..N of (A(t) - mean) x(t)."""
        if len(self._terms) <= _FEW_TERMS:
            return self._by_terms(self._terms, x, N)
        reach = N + depth(x)
        count = scipy.fft.next_fast_len(max(reach + min(self._bandwidth, reach), 2 * N) + 1)
        samples = np.ascontiguousarray(np.moveaxis(to_samples(x, count), -1, 0))
        return from_samples(np.moveaxis(self._samples(count) @ samples, 0, -1), N)

    def _samples(self, count: int) -> Array:
        """A(t) - mean at `count` even times, less the harmonics that those cannot hold."""
        if count not in self._frozen:
            waves = resized(self._waveforms, min(self._bandwidth, (count - 1) // 2))
            self._frozen = dict(list(self._frozen.items())[-2:])
            self._frozen[count] = np.tensordot(to_samples(waves, count), self._terms, (0, 0))
        return self._frozen[count]


def _needed_depth(x: Array, allowed: float) -> int:
    """The harmonics that the next batch starts with: fewer than these, if they were too many."""
    sizes = np.linalg.norm(x, axis=0)
    floors = np.minimum(allowed, _LOOSEST * np.linalg.norm(sizes, axis=1, keepdims=True))
    return min(depth(trimmed(sizes, 0.3 * floors)) + 1, depth(x))


def _separated(series: Array) -> tuple[Array, Array]:
    """The fewest waveforms (J, harmonics) and matrices (J, d, d) whose products sum to a series."""
    flat = series.reshape(-1, series.shape[-1])
    if not flat.any():
        return np.zeros((0, flat.shape[1])), np.zeros((0, *series.shape[:2]))
    _, values, waveforms = np.linalg.svd(np.linalg.qr(flat, mode="r"), full_matrices=False)
    waveforms = waveforms[values > 1e-15 * values[0]]
    return waveforms, (flat @ adjoint(waveforms)).T.reshape(-1, *series.shape[:2])
