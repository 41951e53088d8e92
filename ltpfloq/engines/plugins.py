"""The protocols for a user's own solver, and guarded calls into it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from ltpfloq.engines.factors import by_real_parts
from ltpfloq.engines.protocols import Array, Resource, SpatialSolver
from ltpfloq.errors import ConvergenceError

if TYPE_CHECKING:
    from ltpfloq.system.team import Team

T = TypeVar("T")


class SpatialPlugin(Protocol):
    """A preconditioner for σE₀ − A₀, from which the harmonic one is built."""

    def spatial(self, shift: complex, rows: Any, comm: Any) -> Callable[[Array, bool], Array]:
        """Set up for one σ and return apply(block, adjoint), for blocks (local rows, k).

        `rows` is this rank's CSR rows of the matrix, or None if the system is matrix-free.
        """


class StiffnessPlugin(Protocol):
    """A preconditioner for the displacement matrix of a second-order system."""

    def stiffness(self, rows: Any, comm: Any) -> Callable[[Array, bool], Array]:
        """Set up for this rank's CSR rows of K₀ + σ damping₀ + σ² M₀, and return `apply`."""


class ShiftedPlugin(Protocol):
    """A solver for the whole of sE − L."""

    def shifted(
        self, shift: complex, harmonics: int, assemble: Callable[[], Any], comm: Any
    ) -> Callable[[Array, float, bool], Array]:
        """Set up for one s and return solve(rhs, tol, adjoint), for rhs (k, local rows, 2N+1).

        `assemble()` builds this rank's CSR rows of the matrix. N may be 0.
        """


def guarded(team: Team, doing: str, call: Callable[[], T]) -> T:
    """Run the user's code; if it fails on any rank, raise ConvergenceError on all."""
    with team.together():
        try:
            return call()
        except Exception as error:
            raise ConvergenceError(
                f"the plug-in solver failed on rank {team.rank} while {doing} "
                f"({type(error).__name__}: {error}); test it with check_solver"
            ) from error


class PluginFunction(Resource):
    """The function that a plug-in's set-up returned, with its answers checked on all ranks."""

    def __init__(self, team: Team, set_up: Callable[[], Callable[..., Array]]) -> None:
        self._team = team
        self._function: Any = guarded(team, "setting up", set_up)

    def __call__(self, x: Array, *arguments: object) -> Array:
        def call() -> Array:
            # Copies both ways: a plug-in may solve in place, or reuse its output buffer.
            answer = np.array(self._function(x.copy(), *arguments))
            if answer.shape != x.shape:
                raise ValueError(f"it returned shape {answer.shape} for shape {x.shape}")
            if not np.isfinite(answer).all():
                raise ValueError("it returned NaN or infinity")
            return answer

        return guarded(self._team, "solving", call)

    def close(self) -> None:
        function, self._function = self._function, None
        if hasattr(function, "close"):
            function.close()


class PluginInverse(SpatialSolver):
    """A plug-in as a spatial solver. For a real matrix it is only ever handed real blocks."""

    exact = False

    def __init__(
        self, function: PluginFunction, real: bool, apply: Callable[[Array, bool], Array]
    ) -> None:
        self._function, self._real, self._apply = function, real, apply
        self.solves = 0

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        columns = block[:, None] if block.ndim == 1 else block
        self.solves += columns.shape[1]
        if not self._real:
            answer = self._apply(columns.astype(complex, copy=False), adjoint)
        else:
            answer = by_real_parts(lambda part: self._apply(part, adjoint).real, columns)
        return answer.reshape(block.shape)

    def close(self) -> None:
        self._function.close()
