"""Solvers for one spatial matrix: σE₀ − A₀, a frozen σE(t) − A(t), or any assembled one."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ltpfloq.engines.backend import Backend, FactorError
from ltpfloq.engines.choice import SolverChoice
from ltpfloq.engines.iteration import ROUNDING, Equation, iterate, lengths
from ltpfloq.engines.plugins import PluginFunction, PluginInverse
from ltpfloq.engines.protocols import Array, SpatialSolver
from ltpfloq.engines.real_pairs import in_pairs
from ltpfloq.engines.structure import Structure, has_mean_entries, is_real, suits_multigrid
from ltpfloq.errors import ConvergenceError

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout
    from ltpfloq.system.matrices import SparseMatrix
    from ltpfloq.system.periodic import PeriodicSystem

T = TypeVar("T")
ITERATION_LIMIT = 1000
_LEVELLED_FROM = 4000
_EXACT = 1e-12
# What a solve that need not be exact aims for, and the iterations it may spend. A shared basis
# grown by single multigrid cycles ends more than twice as large as one grown by solves this good.
_CLOSE, _CLOSE_LIMIT = 1e-7, 50


def default_method(backend: Backend, system: PeriodicSystem) -> str:
    """Multigrid where an LU would outgrow the machine, and LU everywhere else."""
    return "gamg" if "gamg" in backend.methods and suits_multigrid(system) else "lu"


def tuned_lu(backend: Backend, n: int, structure: Callable[[], Structure]) -> str:
    """The LU for a spatial matrix that will serve many solves."""
    dimension = structure().dimension if n >= _LEVELLED_FROM else 1
    # In three dimensions MUMPS factors so much faster than SuperLU that the solves hardly count.
    if dimension == 3 and backend.name == "petsc":
        return "direct"
    return "levelled" if dimension >= 2 else "lu"


def shift_unit(system: PeriodicSystem, shift: complex) -> float:
    """The rate against which a change of the shift counts as small."""
    return float(abs(shift) + 1e-3 * system.omega) or 1e-6 * system.rate or 1.0


def near_shift(
    system: PeriodicSystem, shift: complex, build: Callable[[complex], T], offset: float = 0.0
) -> tuple[T, float]:
    """Build at shift + offset, moving right for as long as the matrix is singular there."""
    unit = shift_unit(system, shift)
    for move in (offset, *(m * unit for m in (ROUNDING, 1e-11, 1e-8, 1e-5) if m * unit > offset)):
        try:
            return build(shift + move), move
        except FactorError as error:
            cause = error
    raise FactorError(f"{cause}, at the shift {shift:.6g} and at those near it")


def approximate_inverse(
    backend: Backend,
    layout: Layout,
    rows: Any,
    shift: complex,
    choice: SolverChoice,
    method: str,
    real: bool,
) -> SpatialSolver:
    """The user's spatial preconditioner for these rows if there is one, else `method`."""
    if not choice.offers("spatial"):
        return backend.inverse(layout, rows, method, choice.options)
    sigma = shift.real if real else complex(shift)
    function = PluginFunction(
        layout.team, lambda: choice.plugin.spatial(sigma, rows, layout.team.comm)
    )
    return PluginInverse(function, real, function)


def mean_rows(system: PeriodicSystem, shift: complex) -> Any:
    """The rows of σE₀ − A₀, real if they can be; None for a matrix-free system."""
    if not has_mean_entries(system):
        return None
    sigma = shift if shift.imag else shift.real
    return sigma * system.E.terms[0].rows() - system.A.terms[0].rows()


class MeanMatrix:
    """σE₀ − A₀ by its action alone."""

    def __init__(self, system: PeriodicSystem, shift: complex) -> None:
        self.layout, self.real = system.layout, is_real(system, shift)
        self._mass, self._stiffness, self._shift = system.E.terms[0], system.A.terms[0], shift

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (local rows, k)."""
        sigma = self._shift.conjugate() if adjoint else self._shift
        return sigma * self._mass.apply(x, adjoint) - self._stiffness.apply(x, adjoint)

    def sizes(self, adjoint: bool = False) -> Array:
        """A bound on the 1-norm of each local row, or of each local column."""
        return abs(self._shift) * self._mass.sizes(adjoint) + self._stiffness.sizes(adjoint)


def spatial_equation(
    matrix: MeanMatrix | SparseMatrix, inner: SpatialSolver | None, adjoint: bool
) -> Equation:
    """The matrix or its adjoint, preconditioned by `inner`."""
    return Equation(
        matrix.layout.team,
        lambda x: matrix.apply(x.T, adjoint).T,
        lambda x: x.copy() if inner is None else inner.solve(x.T, adjoint).T,
        lambda: matrix.sizes(not adjoint),
        inner is not None and inner.exact,
    )


class KrylovInverse(SpatialSolver):
    """A solve by a Krylov method, with a second solver to turn to if it stalls.

    Unless `exact`, it settles for what a few dozen iterations give, if they give anything. With
    a `tol`, it insists on that residual.
    """

    def __init__(
        self,
        backend: Backend,
        matrix: MeanMatrix | SparseMatrix,
        choice: SolverChoice,
        inner: SpatialSolver | None,
        fallback: Callable[[], SpatialSolver] | None,
        exact: bool,
        tol: float | None = None,
    ) -> None:
        self._matrix, self._inner, self._fallback = matrix, inner, fallback
        self._krylov = backend.krylov(matrix.layout, choice.options)
        self._plain_krylov = partial(backend.krylov, matrix.layout, None)
        self._team = matrix.layout.team
        self.exact, self._tol = exact, _EXACT if exact else tol
        self.solves = self.iterations = 0

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        columns = block[:, None] if block.ndim == 1 else block
        self.solves += columns.shape[1]

        def each(rhs: Array) -> Array:
            answer = np.empty(rhs.shape, complex)
            for j, column in enumerate(rhs.T):
                answer[:, j] = self._solved(np.array([column], complex), adjoint)[0]
            return answer

        if self._matrix.real and not np.iscomplexobj(block):
            return in_pairs(self._team, each, columns).reshape(block.shape)
        return each(columns).reshape(block.shape)

    def _solved(self, rhs: Array, adjoint: bool) -> Array:
        limit = ITERATION_LIMIT if self._tol or self._inner is None else _CLOSE_LIMIT
        equation = spatial_equation(self._matrix, self._inner, adjoint)
        outcome = iterate(self._krylov, equation, rhs, self._tol or _CLOSE, limit)
        self.iterations += outcome.iterations
        if outcome.failure is None:
            return outcome.x
        if self._tol is None:
            left, size = lengths(self._team, np.vstack([rhs - equation.apply(outcome.x), rhs]))
            if left <= 0.9 * size:
                return outcome.x
        if self._fallback is None or self._inner is None:
            raise ConvergenceError(
                f"a spatial solve stalled ({outcome.failure}); try solver='lu', or a better "
                "preconditioner of your own"
            )
        logging.getLogger("ltpfloq").info("a spatial solve: %s; moving to an LU", outcome.failure)
        self._inner.close()
        self._krylov.close()
        self._inner, self._krylov, self._fallback = self._fallback(), self._plain_krylov(), None
        return self._solved(rhs, adjoint)

    def close(self) -> None:
        self._krylov.close()
        if self._inner is not None:
            self._inner.close()
