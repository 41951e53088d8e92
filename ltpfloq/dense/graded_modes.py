"""The modes of a stepped flow, down to those that lose ten decades in a single step.

Orthogonal iteration round the period makes every step triangular, with the slowest modes first. The
closure of the cycle then couples only modes of similar decay, so each narrow window of decay rates
is an eigenproblem of its own, whose range rounding does not swamp.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ltpfloq.dense.periodic_product import scaled_product
from ltpfloq.dense.stepped_flow import RANGE, SteppedFlow, multipliers_of
from ltpfloq.system.arrays import Array, hermitian, product

_PASSES = 3
# In logarithms of multipliers: the span that a window answers for, and its margin on each side.
_CORE, _MARGIN = 10.0, 7.0


class _Window(NamedTuple):
    """Some modes, with their vectors at the end of the period in these rows."""

    rows: slice
    logarithms: Array
    right: Array
    left: Array


class GradedModes:
    """Has the attributes of `LeadingModes`, and reaches `flow.steps` times as far."""

    def __init__(self, flow: SteppedFlow) -> None:
        factors, self._logs = flow.between_middles()
        self._period, n = flow.system.period, flow.system.n
        Q = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
        for _ in range(_PASSES):
            self._bases, self._triangles = [], []
            for factor in factors:
                self._bases.append(Q)
                Q, R = scipy.linalg.qr(factor @ Q, overwrite_a=True, check_finite=False)
                self._triangles.append(R)
        self._closure = hermitian(self._bases[0]) @ Q
        pivots = np.log(np.abs([np.diag(R) for R in self._triangles]) + 1e-300)
        lost = np.flatnonzero(pivots.min(axis=0) < -RANGE)
        growth = np.sort(pivots.sum(axis=0))[::-1] + self._logs.sum()
        self._count = int(lost[0]) if lost.size else n

        windows: list[_Window] = []
        done, floor = 0, growth[self._count] + _CORE + _MARGIN if lost.size else -np.inf
        while done < self._count and (not done or growth[done] > floor):
            windows.append(self._window(growth[: self._count], done))
            done += len(windows[-1].logarithms)
        if not windows:
            raise np.linalg.LinAlgError("rounding swamps the steps of a projected system")
        self.horizon = -growth[done] / self._period if done < n else np.inf
        self.exponents = np.concatenate([w.logarithms for w in windows]) / self._period
        self._right, self._left = np.zeros((2, n, done), complex)
        self._above, self._below = np.zeros((2, n, done), bool)
        stops = np.cumsum([len(w.logarithms) for w in windows])
        for stop, (rows, logarithms, right, left) in zip(stops, windows, strict=True):
            columns = slice(stop - len(logarithms), stop)
            self._right[rows, columns], self._left[rows, columns] = right, left
            self._above[: rows.start, columns] = self._below[rows.stop :, columns] = True
        self.directions = self._right

    def _window(self, growth: Array, first: int) -> _Window:
        """Solve for the modes from `first` on, up to a gap in their growth near the core's end."""
        inside = np.flatnonzero(abs(growth - growth[first] + _CORE / 2) <= _CORE / 2 + _MARGIN)
        rows = slice(inside[0], inside[-1] + 1)
        whole, scale = scaled_product([R[rows, rows] for R in self._triangles])
        closure = self._closure[rows, rows]
        values, left, right = multipliers_of(whole @ closure)
        order = np.argsort(-np.abs(values), kind="stable")[first - rows.start :]
        logarithms = np.log(values[order] + 1e-300 + 0j) + scale + self._logs.sum()
        drops = np.append(logarithms.real[0] - logarithms.real, np.inf)
        cuts = np.flatnonzero((drops[:-1] <= _CORE) & (drops[1:] > _CORE / 2))
        count = 1 + cuts[np.argmax(np.diff(drops)[cuts])]
        return _Window(rows, logarithms[:count], right[:, order[:count]], left[:, order[:count]])

    def eigenfunctions(self, chosen: Array) -> tuple[Array, Array]:
        """Return p and E* q in the middle of each step, (steps, n, chosen), with q* E p = 1.

        Stepping backward damps what p lacks in the slower rows, and what q lacks in the faster.
        """
        steps, m = len(self._triangles), self._count
        rates = self.exponents[chosen] * self._period / steps
        ends = self._right[:, chosen], self._left[:, chosen]
        x, y = ends
        right, left = np.empty((2, steps, *x.shape), complex)
        for recording in (False, True):
            x = x[:m]
            for j in reversed(range(steps)):
                R, gain = self._triangles[j], np.exp(rates - self._logs[j])
                x = _solved(R[:m, :m], x) * gain
                y = product(hermitian(R), y) / gain.conj()
                if recording:
                    right[j] = product(self._bases[j][:, :m], x)
                    left[j] = product(self._bases[j], y)
            back = hermitian(self._closure)
            x = np.where(self._above[:, chosen], product(back[:, :m], x), ends[0])
            y = np.where(self._below[:, chosen], product(back, y), ends[1])
        return right, left / np.sum(left * right.conj(), axis=1, keepdims=True)


def _solved(triangle: Array, x: Array) -> Array:
    """Back substitution, at real cost if only the right-hand sides are complex."""
    real = np.isrealobj(triangle)
    sides = np.ascontiguousarray(x).view(float) if real else x
    solution = scipy.linalg.solve_triangular(triangle, sides, check_finite=False)
    return np.ascontiguousarray(solution).view(complex)
