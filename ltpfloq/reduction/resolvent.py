"""Shifted solves (s - L) x = b with a small system, for many shifts at once.

Everything happens in the Schur basis of the mean of A, where the time-invariant part is solved by
back substitution. The modulation of a projected system has a few terms, which suits `DenseSolver`.
That of a balanced one has very many, so it is applied at sample times, to all shifts at once.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg

from ltpfloq.analysis.series import Array, orders, stacked
from ltpfloq.engines.scipy.dense_solver import DenseSolver
from ltpfloq.errors import ConvergenceError
from ltpfloq.reduction.dense_system import DenseSystem, adjoint
from ltpfloq.system.harmonics import convolved, depth, from_samples, resized, to_samples

_PANEL = 24
_BATCH = 30_000  # entries in one Krylov vector of a whole batch
_RESTART = 120
_MOST_ROUNDS = 30
_LOOSEST = 1e-3
# An error below this share that a whole cycle does not halve is put down to rounding.
_ROUNDING = 1e-7
_MOST_HARMONICS = 400
_FEW_TERMS = 6


class Resolvent:
    """Solves with as many harmonics as the tolerance needs."""

    def __init__(self, system: DenseSystem) -> None:
        self._omega, self._bandwidth = system.omega, depth(system.A)
        self._T, self._Q = system.schur
        modulation = system.A.copy()
        modulation[..., self._bandwidth] = 0
        self._waveforms, terms = _separated(modulation)
        self._terms = adjoint(self._Q) @ terms @ self._Q
        self._frozen, self._settled = np.zeros((0, 0, 0)), False
        few = 0 < 2 * self._bandwidth <= _FEW_TERMS and system.order > _PANEL
        self._by_terms = DenseSolver(system.periodic()) if few else None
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
            self._margin, self._settled = depth(x) - depth(rhs), True
            parts.append(np.tensordot(self._Q, x, 1).swapaxes(0, 1))
            first = batch.stop
        return stacked(parts, axis=0)

    def _resolved(self, shifts: Array, b: Array, N: int, allowed: float, share: float) -> Array:
        """Solve for (states, shifts, harmonics), widening the window while its edges matter."""
        if not self._bandwidth:
            return self._mean_solve(self._gaps(shifts, depth(b)), b)
        x, previous = np.zeros((*b.shape[:2], 2 * N + 1), complex), np.inf
        stalls = 0
        for _ in range(_MOST_ROUNDS):
            N = depth(x)
            wide = N + min(self._bandwidth, max(N // 2, 4))
            source = resized(b, wide) + (self._modulated(x, wide) if x.any() else 0)
            defect = self._mean_solve(self._gaps(shifts, wide), source) - resized(x, wide)
            scale = np.maximum(_norms(x), _norms(defect)) + np.finfo(float).tiny
            targets = np.clip(allowed, share * scale, _LOOSEST * scale)
            edges = np.concatenate([defect[..., : wide - N], defect[..., wide + N + 1 :]], axis=-1)
            inner = _norms(resized(defect, N))
            inside, outside = (float((size / targets).max()) for size in (inner, _norms(edges)))
            stalled = inside > previous / 2
            if outside > max(1.0, inside) and N < _MOST_HARMONICS:
                x, previous = resized(x, N + max(2, N // 3)), np.inf
            elif inside <= 1 or (stalled and (inner <= np.maximum(targets, _ROUNDING * scale)).all()):
                return x
            else:
                if stalled:
                    self._by_terms, stalls = None, stalls + 1
                if stalls > 2:
                    break
                targets *= 0.5 * max(1.0, 0.01 * outside)
                x, previous = x + self._correction(shifts, resized(defect, N), targets), inside
        raise ConvergenceError("a shifted solve with the projected system stalled")

    def _correction(self, shifts: Array, defect: Array, targets: Array) -> Array:
        """The step that removes a preconditioned residual, down to the targets."""
        N = depth(defect)
        gaps = self._gaps(shifts, N)
        if self._by_terms is None:
            return _gmres(
                lambda v: v - self._mean_solve(gaps, self._modulated(v, N)), defect, targets
            )
        residual = gaps * defect - np.tensordot(np.triu(self._T, 1), defect, 1)
        residual = np.tensordot(self._Q, residual, 1)
        steps, sizes = np.zeros_like(defect), _norms(defect)
        for i in np.flatnonzero(sizes > targets):
            share = max(0.2 * targets[i] / sizes[i], 1e-11)
            steps[:, i] = self._by_terms.approximate(shifts[i], residual[:, i], share)
        return np.tensordot(adjoint(self._Q), steps, 1)

    def _gaps(self, shifts: Array, N: int) -> Array:
        gaps = shifts[:, None] + 1j * self._omega * orders(N) - np.diag(self._T)[:, None, None]
        # The mean may resonate where the system does not.
        floor = 1e-9 * self._omega if self._bandwidth else np.finfo(float).tiny ** 0.25
        return np.where(np.abs(gaps) < floor, floor, gaps)

    def _mean_solve(self, gaps: Array, b: Array) -> Array:
        T, x, pivots = self._T, b.reshape(len(b), -1).astype(complex), gaps.reshape(len(b), -1)
        for stop in range(len(T), 0, -_PANEL):
            start = max(stop - _PANEL, 0)
            x[start:stop] += T[start:stop, stop:] @ x[stop:]
            for i in range(stop - 1, start - 1, -1):
                x[i] += T[i, i + 1 : stop] @ x[i + 1 : stop]
                x[i] /= pivots[i]
        return x.reshape(b.shape)

    def _modulated(self, x: Array, N: int) -> Array:
        """The harmonics -N..N of (A(t) - mean) x(t)."""
        if len(self._terms) <= _FEW_TERMS:
            pairs = zip(self._terms, self._waveforms, strict=True)
            return np.asarray(sum(convolved(np.tensordot(M, x, 1), f, N) for M, f in pairs))
        needed = N + depth(x) + min(self._bandwidth, N + depth(x)) + 1
        if len(self._frozen) < max(needed, 2 * N + 1):
            count = scipy.fft.next_fast_len(max(needed + needed // 4, 2 * N + 1))
            values = to_samples(resized(self._waveforms, min(self._bandwidth, (count - 1) // 2)), count)
            self._frozen = np.tensordot(values, self._terms, (0, 0))
        samples = np.ascontiguousarray(np.moveaxis(to_samples(x, len(self._frozen)), -1, 0))
        return from_samples(np.moveaxis(self._frozen @ samples, 0, -1), N)


def _separated(series: Array) -> tuple[Array, Array]:
    """The fewest waveforms (J, harmonics) and matrices (J, d, d) whose products sum to a series."""
    flat = series.reshape(-1, series.shape[-1])
    if not flat.any():
        return np.zeros((0, flat.shape[1])), np.zeros((0, *series.shape[:2]))
    _, values, waveforms = np.linalg.svd(np.linalg.qr(flat, mode="r"), full_matrices=False)
    waveforms = waveforms[values > 1e-15 * values[0]]
    return waveforms, (flat @ adjoint(waveforms)).T.reshape(-1, *series.shape[:2])


def _norms(x: Array) -> Array:
    return np.asarray(np.sqrt(np.sum(x.real**2 + x.imag**2, axis=(0, 2))))


def _gmres(apply: Callable[[Array], Array], b: Array, targets: Array) -> Array:
    """One cycle for each b[:, i], in lockstep, until every residual meets its target."""
    states, count, width = b.shape
    sizes = _norms(b)
    basis = np.empty((count, _RESTART + 1, states * width), complex)
    basis[:, 0] = b.swapaxes(0, 1).reshape(count, -1) / np.maximum(sizes, 1e-300)[:, None]
    H = np.zeros((count, _RESTART + 1, _RESTART), complex)
    # The left null vector of H gives the residual of the least-squares problem.
    null = np.zeros((count, _RESTART + 1), complex)
    null[:, 0] = 1
    lengths = np.where(sizes > targets, _RESTART, 0)
    for j in range(_RESTART):
        vector = np.ascontiguousarray(basis[:, j].reshape(count, states, width).swapaxes(0, 1))
        w = apply(vector).swapaxes(0, 1).reshape(count, 1, -1)
        weights = (basis[:, : j + 1] @ adjoint(w)).conj()
        w = (w - weights.swapaxes(1, 2) @ basis[:, : j + 1])[:, 0]
        size = np.linalg.norm(w, axis=1) + 1e-100
        H[:, : j + 1, j], H[:, j + 1, j] = weights[..., 0], size
        basis[:, j + 1] = w / size[:, None]
        running = lengths > j
        null[:, j + 1] = -np.sum(null[:, : j + 1] * H[:, : j + 1, j], axis=1) / size * running
        reached = sizes <= np.maximum(targets, 1e-11 * sizes) * np.linalg.norm(null, axis=1)
        lengths[running & reached] = j + 1
        if lengths.max() <= j + 1:
            break
    x = np.zeros((count, states * width), complex)
    for i in np.flatnonzero(lengths):
        k = lengths[i]
        unitary, triangle = np.linalg.qr(H[i, : k + 1, :k])
        x[i] = scipy.linalg.solve_triangular(triangle, sizes[i] * unitary[0].conj()) @ basis[i, :k]
    return x.reshape(count, states, width).swapaxes(0, 1)
