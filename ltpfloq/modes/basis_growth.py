"""Growing a spatial basis by preconditioned residuals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ltpfloq.dense.solver import DenseSolver
from ltpfloq.engines.protocols import Engine, SpatialSolver
from ltpfloq.modes.basis_residuals import BasisResiduals
from ltpfloq.modes.frozen_phases import FrozenPhases
from ltpfloq.modes.spatial_basis import SpatialBasis
from ltpfloq.system.arrays import Array, hermitian
from ltpfloq.system.periodic import PeriodicSystem

MOST_FACTORS = 3


class BasisGrowth:
    """A spatial basis, its projected system ``small``, and the preconditioners that extend it."""

    def __init__(self, system: PeriodicSystem, engine: Engine, solver: object) -> None:
        self.system, self.basis = system, SpatialBasis(system)
        self.solves = 0
        self.random = np.random.default_rng(0)
        self.engine, self._solver = engine, solver
        self._factors: dict[tuple[complex, int], SpatialSolver] = {}
        self.phases: FrozenPhases | None = None
        self.small: PeriodicSystem
        self.dense: DenseSolver
        self.residuals: BasisResiduals

    def close(self) -> None:
        """Release the preconditioners."""
        while self._factors:
            self._factors.popitem()[1].close()

    @property
    def shifts(self) -> list[complex]:
        """The shifts whose preconditioners for the mean are at hand."""
        return [shift for shift, phase in self._factors if not phase]

    def precondition(self, shift: complex, block: Array, adjoint: bool, phase: int = 0) -> Array:
        """Apply the preconditioner for shift E0 - A0, or for A frozen at one of the ``phases``.

        Those of the few most recently used shifts are kept.
        """
        factor = self._factors.pop((shift, phase), None)
        if factor is None:
            if not phase and len(self.shifts) == MOST_FACTORS:
                self._factors.pop((self.shifts[0], 0)).close()
            system = self.phases.system(phase) if self.phases and phase else self.system
            with self.engine.stage("spatial factor"):
                factor = self.engine.spatial_solver(system, shift, self._solver)
        self._factors[shift, phase] = factor
        self.solves += block.shape[1]
        with self.engine.stage("spatial solves"):
            return factor.solve(block, adjoint)

    def append(self, blocks: Sequence[Array]) -> int:
        """Extend the basis by these local columns, and project the system again."""
        with self.engine.stage("spatial basis"):
            added = self.basis.append(blocks) if blocks else 0
            if added:
                strong = added < self.basis.size // self.system.fields and self.dense.strong
                self.small = self.basis.projected()
                self.dense = DenseSolver(self.small, self.system.team.any(strong))
                self.residuals = BasisResiduals(self.basis, self.small)
        return added

    def strongest(self, block: Array, share: float, most: int) -> Array:
        """Return the leading left singular directions of local columns, down to ``share``."""
        gram = self.system.team.sum(hermitian(block) @ block)
        strengths, turns = scipy.linalg.eigh(gram)
        strong = np.flatnonzero(strengths > share**2 * strengths[-1])[-most:]
        return np.asarray(block @ self.system.team.broadcast(turns[:, strong]))
