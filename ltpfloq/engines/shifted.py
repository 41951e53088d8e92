"""Solves with sE − L: reuse of factors, the correction equation, and escalation on failure."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from ltpfloq.engines.assembly import frequencies
from ltpfloq.engines.backend import FactorError, Options
from ltpfloq.engines.choice import SolverChoice
from ltpfloq.engines.harmonic_operator import HarmonicOperator
from ltpfloq.engines.iteration import ROUNDING, Equation, Outcome, iterate
from ltpfloq.engines.ladder import Rung, build, ladder
from ltpfloq.engines.preconditioners import Preconditioner
from ltpfloq.engines.protocols import Array, Map, ShiftedSolver
from ltpfloq.engines.spatial import near_shift, shift_unit
from ltpfloq.errors import ConvergenceError
from ltpfloq.system.harmonics import inner

_log = logging.getLogger("ltpfloq")

# New factors cost about this many iterations, so old ones may waste as many and no more.
_SET_UP_COST = 15
# The mean operator can be singular where sE − L is not, so its shift is kept this far off.
_OFFSET = 1e-7

Projection = tuple[Array, Array]


class EscalatingSolver(ShiftedSolver):
    """Climbs a ladder of preconditioners, and stays on the rung that works."""

    def __init__(
        self,
        operator: HarmonicOperator,
        choice: SolverChoice,
        stage: Callable[[str], AbstractContextManager[None]],
        escalate: bool = True,
    ) -> None:
        self._operator, self._choice, self._stage = operator, choice, stage
        self._system, self._team = operator.system, operator.system.team
        self._rungs = ladder(operator, choice)[: None if escalate else 1]
        self._options: Options | None = choice.options
        self._krylov = operator.backend.krylov(operator.layout, self._options)
        self._preconditioner: Preconditioner | None = None
        self._shift = self._built_at = 0j
        self._moved = 0.0
        self._pace = 1.0  # iterations a digit with fresh factors
        self._wasted = 0.0
        self._borders: dict[bool, tuple[Array, Array]] = {}
        self.solves = self.iterations = self.set_ups = 0

    @property
    def rung(self) -> Rung:
        """The preconditioner now in use."""
        return self._rungs[0]

    def set_shift(self, shift: complex) -> None:
        if not np.isfinite(shift):
            raise ConvergenceError(f"the search produced the shift {shift}; try other shifts")
        self._shift = complex(shift)

    def solve(self, rhs: Array, tol: float = 1e-10, adjoint: bool = False) -> Array:
        return self._solve(rhs, None, tol, adjoint)

    def correct(
        self, rhs: Array, right: Array, left: Array, tol: float = 1e-10, adjoint: bool = False
    ) -> Array:
        projection = (left, right) if adjoint else (right, left)
        return self._solve(rhs, projection if len(right) else None, tol, adjoint)

    def _solve(self, rhs: Array, projection: Projection | None, tol: float, adjoint: bool) -> Array:
        if rhs.ndim == 2:
            return np.asarray(self._solve(rhs[None], projection, tol, adjoint)[0])
        rhs = np.ascontiguousarray(rhs, dtype=complex)
        if len(rhs) == 0:
            return rhs.copy()
        self.solves += len(rhs)
        digits = max(1.0, -np.log10(max(tol, ROUNDING)))
        start, failures = None, []
        if self._worth_reusing(len(rhs)):
            expected = self._pace * digits
            limit = int(expected + _SET_UP_COST / len(rhs)) + 1
            outcome = self._attempt(rhs, projection, tol, adjoint, limit, None)
            self._wasted += max(0.0, outcome.iterations - expected * len(rhs))
            if outcome.failure is None:
                return outcome.x
            start = outcome.x
        while True:
            try:
                self._set_up()
            except FactorError as error:
                outcome = Outcome(np.zeros_like(rhs), failure=str(error))
            else:
                outcome = self._attempt(rhs, projection, tol, adjoint, self.rung.limit, start)
            if outcome.failure is None:
                if start is None:
                    self._pace = outcome.longest / digits
                return outcome.x
            failures.append(f"{self.rung}: {outcome.failure}")
            self._escalate(failures)
            start = outcome.x

    def _worth_reusing(self, columns: int) -> bool:
        """Should factors made for another shift be tried first?"""
        distance = abs(self._shift - self._built_at)
        if self._preconditioner is None or distance == 0 or self._wasted > _SET_UP_COST:
            return False
        if self.rung.kind == "plug-in solver":
            return False
        if self.rung.kind == "direct":
            large = self._operator.layout.n > 5000
            return large and columns <= 2 and distance <= 1e-3 * abs(self._shift)
        return distance <= min(0.3 * abs(self._shift), self._system.omega / 4 or np.inf)

    def _set_up(self) -> None:
        if self._preconditioner is not None and self._built_at == self._shift:
            return
        self._discard()
        whole = self.rung.kind in ("direct", "plug-in solver")
        with self._stage("preconditioner set-up"):
            self._preconditioner, moved = near_shift(
                self._system,
                self._shift,
                lambda s: build(self.rung, self._operator, s, self._choice, self._options),
                0.0 if whole else _OFFSET * shift_unit(self._system, self._shift),
            )
        self._built_at, self._moved, self._wasted = self._shift, moved * whole, 0.0
        self.set_ups += 1

    def _escalate(self, failures: list[str]) -> None:
        if len(self._rungs) == 1:
            raise ConvergenceError(
                f"the linear solve at the shift {self._shift:.6g} failed ({'. '.join(failures)}). "
                "Check that sE − A is not singular for every s; then try another shift, "
                "solver='direct', or a preconditioner of your own"
            )
        self._discard()
        self._rungs.pop(0)
        _log.info("%s; moving to %s", failures[-1], self.rung)
        if self._options is not None and self._operator.backend.customised(self._options):
            self._options = None
            self._krylov.close()
            self._krylov = self._operator.backend.krylov(self._operator.layout, None)

    def _attempt(
        self,
        rhs: Array,
        projection: Projection | None,
        tol: float,
        adjoint: bool,
        limit: int,
        start: Array | None,
    ) -> Outcome:
        with self._stage("shifted solves"):
            equation = self._equation(adjoint, tol)
            if projection is not None:
                equation, project = self._projected(equation, *projection, adjoint)
                rhs = project(rhs)
            outcome = iterate(self._krylov, equation, rhs, tol, limit, start)
        self.iterations += outcome.iterations
        return outcome

    def _equation(self, adjoint: bool, tol: float) -> Equation:
        operator, preconditioner, shift = self._operator, self._preconditioner, self._shift
        assert preconditioner is not None
        system, fresh = self._system, self._built_at == shift

        def apply(x: Array) -> Array:
            return operator.shifted(shift, x, adjoint)

        def sizes() -> Array:
            # A shift that had to be moved off an exponent counts as a rounding of the shift.
            rates = np.abs(frequencies(system, operator.harmonics)) + abs(shift)
            rates += 2 * fresh * self._moved / ROUNDING
            A, E = (M.row_sizes if adjoint else M.column_sizes for M in (system.A, system.E))
            return np.asarray(A[:, None] + E[:, None] * rates)

        def precondition(x: Array) -> Array:
            return preconditioner.apply(x, adjoint, tol / 2)

        return Equation(self._team, apply, precondition, sizes, preconditioner.exact and fresh)

    def _projected(
        self, equation: Equation, right: Array, left: Array, adjoint: bool
    ) -> tuple[Equation, Map]:
        """The correction equation, with the preconditioner projected likewise, and Π."""
        team = self._team
        mass_right = self._operator.mass(right, adjoint)
        mass_left = self._operator.mass(left, not adjoint)
        known = self._borders.get(adjoint)
        if known is None or team.max(int(not np.array_equal(known[0], mass_right))):
            border = equation.precondition(mass_right.astype(complex))
            known = self._borders[adjoint] = (mass_right.copy(), border)

        def projector(along: Array, against: Array) -> Map:
            inverse = np.linalg.pinv(inner(team, against, along))
            return lambda x: x - np.tensordot((inverse @ inner(team, against, x)).T, along, 1)

        project, constrain = projector(mass_right, left), projector(known[1], mass_left)
        return Equation(
            team,
            lambda x: project(equation.apply(x)),
            # Twice, since at an exponent the first pass cancels almost everything.
            lambda x: constrain(constrain(equation.precondition(x))),
            equation.sizes,
            equation.exact,
        ), project

    def _discard(self) -> None:
        if self._preconditioner is not None:
            self._preconditioner.close()
        self._preconditioner = None
        self._borders.clear()

    def close(self) -> None:
        self._discard()
        self._krylov.close()
        self._operator.close()
