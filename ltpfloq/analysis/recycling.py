"""Many shifted solves of one large system for the price of a few.

The harmonics of (sE - L)⁻¹ B lie close to one small subspace of the state space, whatever s. So
each solve first tries the Galerkin solution in the span of the earlier ones. Its true residual
decides: only if that is too large is the full system solved, for a correction that joins the span.
"""

from __future__ import annotations

import numpy as np

from ltpfloq.dense.solver import DenseSolver
from ltpfloq.engines.protocols import ShiftedSolver
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.spatial_basis import SpatialBasis
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.harmonics import norms
from ltpfloq.system.periodic import PeriodicSystem

LEAST_STATES = 4000
_MOST_VECTORS = 500
_MOST_ENTRIES_A_RANK = 2**27
# A correction is solved this much better than needed, so that it also serves nearby shifts.
_SURPLUS = 1e-3


def worth_recycling(system: PeriodicSystem) -> bool:
    """Whether projected solves are both safe and much cheaper than full ones. Collective."""
    large = system.n >= LEAST_STATES and not system.time_invariant
    return large and not system.singular_mass and not system.rough


class Recycler:
    """Solves (sE - L) x = rhs through a growing spatial basis. Collective."""

    def __init__(self, system: PeriodicSystem, fastest_rate: float) -> None:
        self._system, self._rate = system, fastest_rate
        self._basis = SpatialBasis(system)
        self._room = min(_MOST_VECTORS, _MOST_ENTRIES_A_RANK * system.team.size // system.n)
        self._small: DenseSolver | None = None
        self._latest: Array | None = None
        self.full_solves = 0

    def solve(self, solver: ShiftedSolver, s: complex, rhs: Array, tol: float) -> Array:
        """The solution, with a residual below `tol` or at rounding. `solver` is set to `s`."""
        system, team = self._system, self._system.team
        self._learn()
        x = self._galerkin(s, rhs, tol)
        momentum = system.mass(x)
        residual = rhs - s * momentum + system.operator(x)
        size, error = norms(team, rhs), norms(team, residual)
        goal = np.maximum(tol * size, 16 * EPSILON * (self._rate + abs(s)) * norms(team, momentum))
        if not (error <= size).all():
            x, residual, error, goal = np.zeros_like(rhs), rhs, size, tol * size
        open_columns = np.flatnonzero(error > goal)
        if open_columns.size:
            share = float((goal[open_columns] / error[open_columns]).min())
            wanted = max(share * _SURPLUS, min(share, 1e-10))
            self._latest = solver.solve(residual[open_columns], tol=wanted)
            x[open_columns] += self._latest
            self.full_solves += 1
            if self._basis.size > self._room:
                self._basis, self._latest = SpatialBasis(system), x.copy()
        return x

    def _learn(self) -> None:
        """Add the last correction; only now, so that a single solve pays nothing."""
        if self._latest is not None:
            self._basis.append(list(self._latest), keep=1e-4)
            self._small = DenseSolver(self._basis.projected()) if self._basis.size else None
            self._latest = None

    def _galerkin(self, s: complex, rhs: Array, tol: float) -> Array:
        if self._small is None:
            return np.zeros_like(rhs)
        small, projected = self._small, self._basis.adjoint(rhs)

        def solution() -> Array:
            try:
                with np.errstate(all="ignore"):
                    found = small.solve(s, projected, tol / 10)
            except (ConvergenceError, ValueError):  # a projection may be singular where L is not
                return np.zeros_like(projected)
            return found if np.isfinite(found).all() else np.zeros_like(projected)

        return np.ascontiguousarray(self._basis.lift(self._system.team.on_root(solution)))
