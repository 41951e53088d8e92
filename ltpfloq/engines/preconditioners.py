"""Preconditioners for sE − L, each with its exact adjoint."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.engines.assembly import frequencies
from ltpfloq.engines.harmonic_operator import HarmonicOperator
from ltpfloq.engines.plugins import PluginFunction, ShiftedPlugin
from ltpfloq.engines.protocols import Array, Resource, SpatialSolver
from ltpfloq.system.harmonics import from_samples, to_samples

if TYPE_CHECKING:
    from ltpfloq.system.coefficient import Coefficient


class Preconditioner(Resource):
    """An approximate inverse for functions (k, rows, 2N+1); this base class is the identity."""

    exact = False

    def __init__(self) -> None:
        self._owned = ExitStack()

    def apply(self, x: Array, adjoint: bool, tol: float) -> Array:
        """Apply it. Only a solver that itself iterates has a use for `tol`."""
        return x.copy()

    def _own(self, solvers: Iterable[SpatialSolver]) -> list[SpatialSolver]:
        """Make the solvers one by one, and release them all if one cannot be made."""
        with ExitStack() as stack:
            made = [stack.enter_context(solver) for solver in solvers]
            self._owned.push(stack.pop_all())
        return made

    def close(self) -> None:
        self._owned.close()


class MatrixInverse(Preconditioner):
    """Factors of one matrix over all harmonics: sE − L itself, or its diagonal blocks."""

    def __init__(self, inverse: SpatialSolver, whole: bool) -> None:
        super().__init__()
        (self._inverse,) = self._own([inverse])
        self.exact = whole and inverse.exact

    def apply(self, x: Array, adjoint: bool, tol: float) -> Array:
        columns = x.reshape(len(x), x[0].size).T
        return np.ascontiguousarray(self._inverse.solve(columns, adjoint).T).reshape(x.shape)


class HarmonicSweep(Preconditioner):
    """One spatial solver for each harmonic: block Jacobi, or block Gauss–Seidel if `coupled`."""

    def __init__(
        self,
        operator: HarmonicOperator,
        shift: complex,
        spatial: Callable[[complex], SpatialSolver],
        coupled: bool,
    ) -> None:
        super().__init__()
        system, depth = operator.system, operator.harmonics
        shifts = shift + frequencies(system, depth)
        self._solvers = self._own(spatial(complex(sigma)) for sigma in shifts)
        self._couplings = []
        if coupled:
            self._couplings = [
                *self._toeplitz_factors(system.A, -np.ones(shifts.size)),
                *self._toeplitz_factors(system.E, shifts),
            ]

    @staticmethod
    def _toeplitz_factors(
        coefficient: Coefficient, scales: Array
    ) -> list[tuple[Callable[..., Array], Array]]:
        """Each varying term's product, with the weights by which it enters block (k, j)."""
        k = np.arange(scales.size)
        weights = coefficient.waveforms.fourier(k[-1])[:, k[:, None] - k + k[-1]] * scales
        return [(t.apply, w) for t, w in zip(coefficient.terms[1:], weights[1:], strict=True)]

    def apply(self, x: Array, adjoint: bool, tol: float) -> Array:
        given = x.transpose(2, 1, 0)
        solved = np.zeros(given.shape, complex)
        order = range(len(self._solvers))
        for k in reversed(order) if adjoint else order:
            rhs = np.array(given[k], order="C")
            for product, weights in self._couplings:
                row = weights[:, k].conj() if adjoint else weights[k]
                near = np.flatnonzero(row)
                rhs -= product(np.tensordot(row[near], solved[near], 1), adjoint)
            solved[k] = self._solvers[k].solve(rhs, adjoint)
        return np.ascontiguousarray(solved.transpose(2, 1, 0))


class TimeSweep(Preconditioner):
    """Backward Euler through one period, then a correction by the mean operator.

    The steps see the true A(t), however far it strays from its mean. They miss only what
    survives a whole period, and those few slow modes are left to the mean operator.
    """

    def __init__(
        self,
        operator: HarmonicOperator,
        shift: complex,
        frozen: Callable[[complex, float], SpatialSolver],
        mean: Callable[[], Preconditioner],
    ) -> None:
        super().__init__()
        self._operator, self._shift = operator, shift
        count = 2 * operator.harmonics + 1
        self._step = operator.system.period / count
        self._times = self._step * np.arange(count)
        # Left of the axis, modes slower than s would grow through the sweep.
        sigma = complex(max(shift.real, 0.0), shift.imag) + 1 / self._step
        with ExitStack() as stack:
            self._mean = stack.enter_context(mean())
            self._solvers = self._own(frozen(sigma, float(t)) for t in self._times)
            self._owned.push(stack.pop_all())

    def apply(self, x: Array, adjoint: bool, tol: float) -> Array:
        first, second = self._sweep, self._mean.apply
        if adjoint:
            first, second = second, first
        z = first(x, adjoint, tol)
        z += second(x - self._operator.shifted(self._shift, z, adjoint), adjoint, tol)
        return z

    def _sweep(self, x: Array, adjoint: bool, tol: float) -> Array:
        system, count = self._operator.system, len(self._times)
        values = np.ascontiguousarray(to_samples(x, count).transpose(2, 1, 0))
        previous = None
        for j in reversed(range(count)) if adjoint else range(count):
            if previous is not None:
                carried = values[previous]
                if not system.unit_mass:
                    carried = system.E.apply_at(self._times[max(j, previous)], carried, adjoint)
                values[j] += carried / self._step
            values[j] = self._solvers[j].solve(values[j], adjoint)
            previous = j
        return from_samples(values.transpose(2, 1, 0), self._operator.harmonics)


class UserSolver(Preconditioner):
    """A user's whole solver. Used as a preconditioner, it is checked, and mended if loose."""

    def __init__(self, operator: HarmonicOperator, shift: complex, plugin: ShiftedPlugin) -> None:
        super().__init__()
        self._function = self._owned.enter_context(shifted_function(operator, shift, plugin))

    def apply(self, x: Array, adjoint: bool, tol: float) -> Array:
        return self._function(x, tol, adjoint).astype(complex, copy=False)


def shifted_function(
    operator: HarmonicOperator, shift: complex, plugin: ShiftedPlugin
) -> PluginFunction:
    """Set up a user's whole solver."""
    team = operator.system.team
    return PluginFunction(
        team,
        lambda: plugin.shifted(
            shift, operator.harmonics, lambda: operator.rows.shifted(shift), team.comm
        ),
    )
