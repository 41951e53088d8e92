"""A preconditioner for small systems under strong modulation: stepping once round the period."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.matrices import DenseMatrix
from ltpfloq.system.periodic import PeriodicSystem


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


class DenseSweep:
    """Inverts sE - L as the implicit midpoint rule sees it, for any s and for the adjoint.

    With z = exp(st) x, the equation is E z' = A z + exp(st) b, whose steps do not depend on s.
    The number of steps is odd, so that stiff components come back with a multiplier near -1.
    """

    def __init__(self, system: PeriodicSystem, steps: int) -> None:
        self.steps = steps | 1
        self._period = system.period
        h = system.period / self.steps
        a, e = (c.weights(h * np.arange(self.steps)).T for c in (system.A, system.E))
        A, E = dense_terms(system.A), dense_terms(system.E)
        distinct, which = distinct_rows(np.hstack([a, e]))
        # The midpoint value is solver @ (b h / 2) + carrier @ z, and the next z its mirror image.
        masses = [np.tensordot(e[j], E, 1) for j in distinct]
        solvers = [
            np.linalg.inv(mass - h / 2 * np.tensordot(a[j], A, 1))
            for j, mass in zip(distinct, masses, strict=True)
        ]
        self._solvers = [solvers[i] for i in which]
        self._masses = None if system.unit_mass else [masses[i] for i in which]
        z = np.eye(system.n)
        for j in range(self.steps):
            z = 2 * self._solvers[j] @ (z if self._masses is None else self._masses[j] @ z) - z
        self._period_map = z

    def inverse(self, shift: complex, adjoint: bool) -> Callable[[Array], Array]:
        """Return the preconditioner at a shift, as a function of (n, 2N + 1) arrays."""
        h = self._period / self.steps
        growth = np.exp(shift * h * np.arange(self.steps))
        closure = np.exp(shift * self._period) * np.eye(len(self._period_map)) - self._period_map
        factors = scipy.linalg.lu_factor(closure, check_finite=False)
        sweep = self._backward if adjoint else self._forward
        into = (1 / growth.conj() if adjoint else growth) * h / 2
        back = growth.conj() if adjoint else 1 / growth

        def apply(b: Array) -> Array:
            forcing = np.ascontiguousarray((harmonics.to_samples(b, self.steps) * into).T)
            _, end = sweep(forcing, np.zeros(len(b), dtype=complex))
            start = scipy.linalg.lu_solve(factors, end, trans=2 * adjoint, check_finite=False)
            return harmonics.from_samples(sweep(forcing, start)[0].T * back, harmonics.depth(b))

        return apply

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
