"""What the algorithms may ask of an engine.

Everything takes and gives NumPy arrays of this rank's rows, and every call is collective.
Periodic functions have shape (columns, rows, 2N+1); spatial blocks have shape (rows, columns).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Protocol, Self

from numpy.typing import NDArray

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout
    from ltpfloq.system.periodic import PeriodicSystem

Array = NDArray[Any]
Map = Callable[[Array], Array]


class Resource(Protocol):
    """Something that must be released on all ranks together."""

    def close(self) -> None:
        """Release factors and library objects. Closing twice is harmless."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class ShiftedSolver(Resource, Protocol):
    """Solves with sE − L on a fixed window of harmonics.

    Every answer has had its true residual checked: it is below `tol` times the right-hand side,
    or at the level of rounding. Otherwise all ranks raise ConvergenceError.
    """

    solves: int
    iterations: int

    def set_shift(self, shift: complex) -> None:
        """Choose s. Factors are made when needed, and kept for nearby shifts while that pays."""

    def solve(self, rhs: Array, tol: float = 1e-10, adjoint: bool = False) -> Array:
        """Solve (sE − L) x = rhs, or its adjoint.

        If s is exactly an exponent, the answer is that for a shift a few roundings away.
        """

    def correct(
        self, rhs: Array, right: Array, left: Array, tol: float = 1e-10, adjoint: bool = False
    ) -> Array:
        """Solve the Jacobi–Davidson equation Π (sE − L) t = Π rhs with Q* E t = 0.

        P is `right`, Q is `left` and Π = I − E P (Q* E P)⁻¹ Q*. The adjoint equation takes the
        same two blocks in the same order, and gives t with P* E* t = 0.
        """


class SpatialSolver(Resource, Protocol):
    """The inverse of one spatial matrix if `exact`, else an approximation to it."""

    exact: bool
    solves: int

    @property
    def definite(self) -> bool | None:
        """Is a Hermitian matrix positive definite? None unless the signs of its pivots tell."""
        return None

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        """Apply it to (rows,) or (rows, k). A real matrix keeps a real block real."""


class SearchSpace(Resource, Protocol):
    """An orthonormal basis V of periodic functions. It grows past its first capacity if need be."""

    size: int

    def append(self, x: Array) -> bool:
        """Orthonormalise one function against V and add it; False if it lies in the span."""

    def extend(self, block: Array) -> None:
        """Add functions that are already orthonormal, to each other and to V."""

    def vectors(self) -> Array:
        """V, of shape (size, rows, 2N+1): a view, valid until the space next changes."""

    def inner(self, x: Array) -> Array:
        """V* x, of shape (size, l) for l functions and (size,) for one."""

    def combine(self, coefficients: Array) -> Array:
        """V c: l functions for c of shape (size, l), and one for (size,)."""

    def restart(self, coefficients: Array) -> None:
        """Replace V by V c, with the columns of c orthonormalised in order."""

    def widen(self, harmonics: int) -> None:
        """Pad every function with zeros to a larger N."""


class Engine(Resource, Protocol):
    """A source of solvers, search spaces, eigenpairs and time integration."""

    name: str

    def shifted_solver(
        self, system: PeriodicSystem, harmonics: int, solver: object = None
    ) -> ShiftedSolver:
        """A solver for sE − L with harmonics −N..N. `solver` is the user's `solver=`."""

    def spatial_solver(
        self, system: PeriodicSystem, shift: complex, solver: object = None, exact: bool = False
    ) -> SpatialSolver:
        """(shift E₀ − A₀)⁻¹. Unless `exact`, an iterative solver may stop well short of it."""

    def factor(
        self, layout: Layout, rows: Any, solver: object = None, exact: bool = True
    ) -> SpatialSolver:
        """The same for any assembled square matrix, given as this rank's CSR rows."""

    def stiffness_solver(
        self,
        system: PeriodicSystem,
        rows: Any,
        shift: complex,
        solver: object = None,
        *,
        hermitian: bool,
    ) -> SpatialSolver:
        """The inverse of a matrix on the displacements of a second-order system.

        Its CSR `rows` are those of shift² M₀ + shift damping₀ + K₀, or of something like it. Where
        its factors do not fit, or the user asks for it, an iterative solver stops well short.
        """

    def search_space(self, layout: Layout, harmonics: int, capacity: int) -> SearchSpace:
        """An empty search space."""

    def largest_eigenpairs(
        self,
        layout: Layout,
        apply: Map,
        count: int,
        tol: float,
        start: Array | None = None,
        width: int = 1,
        restarts: int = 300,
        partial: bool = False,
        spare: int = 20,
    ) -> tuple[Array, Array]:
        """The eigenvalues of largest magnitude, descending, and unit vectors (count, rows·width).

        If `restarts` run out, `partial` gives the pairs that converged instead of an error.
        The Krylov space has at least `spare` vectors beyond `count`.
        """

    def integrate(
        self,
        system: PeriodicSystem,
        forcing: Callable[[float], Array] | None,
        times: Array,
        observe: Callable[[int, Array], None],
        rtol: float,
        x0: Array | None = None,
    ) -> None:
        """Integrate E(t) x' = A(t) x + forcing(t), calling observe(i, x) at each of `times`.

        It starts from rest unless `x0` is given. Algebraic states start consistent with the
        forcing. No step is longer than the gap between two of the times.
        """

    def stage(self, name: str) -> AbstractContextManager[None]:
        """Name a stretch of work for PETSc's `-log_view`."""
