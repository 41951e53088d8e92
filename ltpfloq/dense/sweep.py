"""A preconditioner for small systems under strong modulation: stepping once round the period."""

from __future__ import annotations

from functools import cache, reduce
from itertools import groupby

import numpy as np

from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.matrices import DenseMatrix
from ltpfloq.system.periodic import PeriodicSystem

_MAX_CLOSURES = 32
# From this many states on, steps share an inverse while their coefficients are within that share of
# the modulation.
_LARGE, _COARSENESS = 200, 0.25


def dense_terms(coefficient: Coefficient) -> Array:
    """Return the terms of a small coefficient as one array (J, n, n)."""
    return np.array(
        [t.array if isinstance(t, DenseMatrix) else t.rows().toarray() for t in coefficient.terms]
    )


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """Return the rows that differ beyond rounding, and which of them each row equals.

    A waveform that is symmetric in time takes each value twice, which halves the work on it.
    """
    keys = np.round(values / np.abs(values).max(axis=0, initial=1e-300), 10) + 0.0
    _, distinct, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return distinct, which.ravel()


def _levels(values: Array, sizes: Array, n: int) -> tuple[Array, Array]:
    """Return a few rows that stand for all, and which for each. Columns count by ``sizes``."""
    distinct, which = distinct_rows(values)
    if n < _LARGE:
        return values[distinct], which
    points = values * sizes
    slack = _COARSENESS * np.linalg.norm(points - points.mean(axis=0), axis=1).max()
    which, free = np.zeros(len(values), int), np.ones(len(values), bool)
    while free.any():
        near = free & (np.linalg.norm(points - points[np.argmax(free)], axis=1) <= slack)
        which[near], free = which.max() + 1, free & ~near
    return np.array([values[which == i].mean(axis=0) for i in np.unique(which)]), which - 1


class DenseSweep:
    """Inverts sE - L as the implicit midpoint rule sees it, for any s and for the adjoint.

    With z = exp(rt) x and r = s - centre, the equation is E z' = (A - centre E) z + exp(rt) b,
    whose steps do not depend on s. They serve the shifts whose exp(rt) they resolve.
    The number of steps is odd, so that stiff components come back with a multiplier near -1.
    """

    def __init__(self, system: PeriodicSystem, steps: int, centre: complex = 0j) -> None:
        self.steps, self._centre = steps | 1, centre
        self._period = system.period
        h = system.period / self.steps
        a, e = (c.weights(h * np.arange(self.steps)).T for c in (system.A, system.E))
        A, E = dense_terms(system.A), dense_terms(system.E)
        sizes = [np.linalg.norm(terms, axis=(1, 2)) for terms in (h / 2 * A, E)]
        levels, which = _levels(np.hstack([a, e]), np.concatenate(sizes), system.n)
        # The midpoint value is solver @ (b h / 2) + carrier @ z, and the next z its mirror image.
        masses = [np.tensordot(level[len(A) :], E, 1) for level in levels]
        weight = 1 + h / 2 * (centre if centre.imag else centre.real)
        solvers = [
            np.linalg.inv(weight * mass - h / 2 * np.tensordot(level[: len(A)], A, 1))
            for level, mass in zip(levels, masses, strict=True)
        ]
        self._solvers = [solvers[i] for i in which]
        self._masses = None if system.unit_mass else [masses[i] for i in which]
        unit = np.eye(system.n)

        @cache
        def run(level: int, length: int) -> Array:
            if length > 1:
                return np.asarray(run(level, length // 2) @ run(level, length - length // 2))
            solver = solvers[level]
            return np.asarray(2 * (solver if system.unit_mass else solver @ masses[level]) - unit)

        runs = [run(level, len(list(steps))) for level, steps in groupby(which.tolist())]
        self._period_map = reduce(lambda total, later: later @ total, runs)
        run.cache_clear()
        self._closures: dict[complex, Array] = {}

    def _closure(self, shift: complex) -> Array:
        """Return the matrix that gives the periodic start from the end of a sweep from rest."""
        if shift not in self._closures:
            if len(self._closures) == _MAX_CLOSURES:
                self._closures.clear()
            multiplier = np.exp((shift if shift.imag else shift.real) * self._period)
            unit = np.eye(len(self._period_map))
            self._closures[shift] = np.linalg.inv(multiplier * unit - self._period_map)
        return self._closures[shift]

    def solve(self, shifts: Array, rhs: Array, adjoint: bool) -> Array:
        """Apply the inverse at each shift to its own (n, 2N + 1) array, all in the same sweeps."""
        h, shifts = self._period / self.steps, shifts - self._centre
        growth = np.exp(np.outer(h * np.arange(self.steps), shifts))[:, None]
        growth = 1 / growth.conj() if adjoint else growth
        sweep = self._backward if adjoint else self._forward
        forcing = np.ascontiguousarray(harmonics.to_samples(rhs, self.steps).T)
        forcing *= growth * h / 2
        ends = sweep(forcing, np.zeros(forcing.shape[1:], dtype=complex))[1]
        closures = [hermitian(c) if adjoint else c for c in map(self._closure, shifts)]
        starts = np.column_stack([product(c, z) for c, z in zip(closures, ends.T, strict=True)])
        values = sweep(forcing, starts)[0] * (1 / growth)
        return harmonics.from_samples(values.T, harmonics.depth(rhs))

    def _forward(self, forcing: Array, z: Array) -> tuple[Array, Array]:
        values = np.empty_like(forcing)
        for j, solver in enumerate(self._solvers):
            weighted = z if self._masses is None else product(self._masses[j], z)
            values[j] = product(solver, weighted + forcing[j])
            z = 2 * values[j] - z
        return values, z

    def _backward(self, forcing: Array, w: Array) -> tuple[Array, Array]:
        values = np.empty_like(forcing)
        for j in reversed(range(self.steps)):
            y = values[j] = product(hermitian(self._solvers[j]), w + forcing[j])
            w = 2 * (y if self._masses is None else product(hermitian(self._masses[j]), y)) - w
        return values, w
