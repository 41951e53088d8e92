"""The factors, cycles or plug-ins that turn residuals into new directions for the basis."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.protocols import Engine, SpatialSolver
from ltpfloq.routes.projection.equations import Equations, diagonal_of, is_hermitian
from ltpfloq.routes.projection.matrix_span import MatrixSpan
from ltpfloq.system.arrays import EPSILON, Array, Sparse
from ltpfloq.system.matrices import adjoint_rows, combined_rows
from ltpfloq.system.periodic import constant_coefficient

MAX_SHIFTS = 3  # whose factors are kept at one time, the first one included


class Choice(NamedTuple):
    """Σ_d shiftᵈ C_d with the means of the C_d; or with A frozen at these values of its waveforms.

    With `energy`, only the Hermitian part of C₀ is taken.
    """

    shift: complex
    frozen: tuple[complex, ...] = ()
    energy: bool = False


class Preconditioners:
    """They act on the matrices as they were given, so a plug-in does too. All is collective.

    Attributes:
        first: the choice that serves unless it proves slow. It is real.
        energy: the one for the Hermitian part of C₀.
        hermitian: whether that one is its own adjoint, so that left and right can share solves.
    """

    def __init__(
        self, equations: Equations, span: MatrixSpan, engine: Engine, solver: object
    ) -> None:
        self._equations, self._span, self.engine, self._solver = equations, span, engine, solver
        self._factors: dict[Choice, SpatialSolver] = {}
        self.solves = 0
        system, mean = equations.system, equations.coefficients[0].terms[0]
        choice = read_choice(solver)
        self.own = choice.plugin is not None
        self._symmetric = mean.assembled and is_hermitian(mean)
        if equations.order == 1:
            # Measured: a shift well below ω serves all harmonics best.
            self.first = Choice(0.05 * min(system.omega or np.inf, system.rate))
            mass = system.E.terms[0]
            self.hermitian = self._symmetric and mass.assembled and is_hermitian(mass)
        else:
            self.first, self.hermitian = Choice(self._regular_shift(), energy=True), True
        self.energy = self.first if self.own or self.hermitian else self.first._replace(energy=True)

    def _regular_shift(self) -> float:
        """A shift below ω, but large enough that rounding in K cannot leave a free body free."""
        equations, team = self._equations, self._span.layout.team
        ratios = np.abs(diagonal_of(equations.coefficients[0].terms[0])) * self._span.rows**2
        logs = np.log(ratios[ratios > 0])
        total, count = team.sum(np.array([logs.sum(), len(logs)]))
        least = np.sqrt(1e4 * EPSILON * np.exp(total / count)) if count else 1.0
        return float(max(0.05 * equations.system.omega, least))

    @property
    def shifts(self) -> list[complex]:
        """Those whose factors of the mean are at hand."""
        return [choice.shift for choice in self._factors if not choice.frozen]

    def solver(self, choice: Choice) -> SpatialSolver:
        """The solver of a choice. Only the most recently used shifts are kept."""
        factor = self._factors.pop(choice, None)
        if factor is None:
            kept = (self.first, self.energy) if self._equations.order == 2 else ()
            others = [old for old in self._factors if not old.frozen and old not in kept]
            if not choice.frozen and len(others) + bool(kept) >= MAX_SHIFTS:
                self._factors.pop(others[0]).close()
            with self.engine.stage("spatial factor"):
                factor = self._factored(choice)
        self._factors[choice] = factor
        return factor

    def _factored(self, choice: Choice) -> SpatialSolver:
        system, shift = self._equations.system, choice.shift
        shift = shift if shift.imag else shift.real
        if self._equations.order == 2:
            K, D, M = (C.terms[0].rows() for C in self._equations.coefficients)
            if choice.energy:
                rows = combined_rows([1.0, shift**2], [self._hermitian_part(K), M])
            else:
                rows = combined_rows([1.0, shift, shift**2], [K, D, M])
            return self.engine.stiffness_solver(
                system, rows, shift, self._solver, hermitian=choice.energy
            )
        if choice.energy or choice.frozen:
            terms = [term.rows() for term in system.A.terms[: len(choice.frozen) or 1]]
            rows = combined_rows(choice.frozen or [1.0], terms)
            rows = self._hermitian_part(rows) if choice.energy else rows
            system = replace(system, A=constant_coefficient(system.layout, rows, system.omega))
        return self.engine.spatial_solver(system, shift, self._solver)

    def _hermitian_part(self, rows: Sparse) -> Sparse:
        return rows if self._symmetric else (rows + adjoint_rows(self._span.layout, rows)) / 2

    def apply(self, choice: Choice, block: Array, adjoint: bool = False) -> Array:
        """Apply one to scaled residuals (local rows, k)."""
        factor, span = self.solver(choice), self._span
        self.solves += block.shape[1]
        before, after = (span.columns, span.rows) if adjoint else (span.rows, span.columns)
        with self.engine.stage("spatial solves"):
            if not span.scaled:
                return factor.solve(block, adjoint)
            return factor.solve(block / before[:, None], adjoint) / after[:, None]

    def close(self) -> None:
        """Release the factors."""
        while self._factors:
            self._factors.popitem()[1].close()
