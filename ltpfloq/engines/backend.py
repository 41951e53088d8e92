"""The three things in which the engines' linear solvers differ; the rest is written once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

from ltpfloq.engines.protocols import Array, Map, Resource, SpatialSolver
from ltpfloq.errors import ConvergenceError

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout

Options = Mapping[str, object]


class FactorError(ConvergenceError):
    """Raised on all ranks when a matrix has no usable factors, as a rule because it is singular."""


class AssembledMatrix(Resource, Protocol):
    """A distributed sparse matrix."""

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply each row of x, of shape (k, local rows)."""


class Krylov(Resource, Protocol):
    """A flexible, right-preconditioned Krylov method on flat complex vectors."""

    def solve(
        self, apply: Map, precondition: Map, rhs: Array, tol: float, limit: int
    ) -> tuple[Array, int, str | None]:
        """Give the last iterate, the iterations used, and why it failed (None if it did not)."""


class Backend(Protocol):
    """Sparse matrices, their approximate inverses and a Krylov method.

    `options` are the user's PETSc options. None keeps out even those of the command line,
    which is how a fallback escapes the options that made it necessary.
    """

    name: str
    methods: tuple[str, ...]
    index_limit: int

    def customised(self, options: Options) -> bool:
        """Has the user set any option of the Krylov method or the preconditioner?"""

    def preconditioner_asked(self, options: Options | None) -> str | None:
        """The type of preconditioner that the user's options name, if they do."""

    def matrix(self, layout: Layout, rows: Any) -> AssembledMatrix:
        """Assemble a square matrix from this rank's CSR rows."""

    def inverse(
        self,
        layout: Layout,
        rows: Any,
        method: str,
        options: Options | None,
        hermitian: bool = False,
    ) -> SpatialSolver:
        """Set up one of `methods`, or raise FactorError. Exact factors have been verified.

        There are four tunings of LU: "lu" for many solves of one column, "direct" for heavy fill
        or few solves, "levelled" for many blocks of columns on a planar mesh, and "pivoted" for
        stability at any cost. The factors of a `hermitian` matrix are symmetric if they can be.
        MemoryLimitError says that they do not fit.
        """

    def multigrid(
        self, layout: Layout, rows: Any, motions: Array | None, hermitian: bool, options: Options
    ) -> SpatialSolver:
        """A loose solver for a stiffness with these rigid motions, if `methods` has "gamg"."""

    def krylov(self, layout: Layout, options: Options | None) -> Krylov:
        """A Krylov method for vectors of this layout."""


def restart_length(layout: Layout) -> int:
    """The longest GMRES cycle, within reason, whose two bases fit in 2 GB a rank."""
    return int(min(100, max(20, 2e9 * layout.team.size / (32 * layout.n))))
