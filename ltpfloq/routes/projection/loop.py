"""The projection loop: project, solve the small system, take the true residuals, expand.

Stability, dominance, responses, simulation and reduction differ only in their goal, which says
whose residuals are to be small. The basis and the factors outlive a call, for the next call on the
same system and for the next system of a sweep.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.routes.projection.basis import Basis, lifted
from ltpfloq.routes.projection.equations import Equations
from ltpfloq.routes.projection.expansion import Demand, Directions, Expansion
from ltpfloq.routes.projection.matrix_span import MatrixSpan
from ltpfloq.routes.projection.preconditioners import Choice, Preconditioners
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.system.arrays import Array, hermitian
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.periodic import PeriodicSystem

#: The most vectors. The small problem, whose cost is cubic, then takes minutes.
MAX_VECTORS = 2000
# Up to this many states, the small problem costs less than growing the basis again.
_REUSED_STATES = 240
_SPARE_GENERATORS = 6  # that a sweep may add, each with its images, before it starts afresh
_MOMENTS, _NARROW = 6, 8  # the most solves in a row, and the most columns that they may yield


class Goal(Protocol):
    """What a basis is grown for. It is asked on rank 0 alone."""

    def demands(self, projected: Projected) -> list[Demand]:
        """Solve the small problem, and return the residuals that are too large."""


class Projection:
    """A basis and its preconditioners, for the system last adopted. Every method is collective.

    Generators 0 and 1 are the mean mass and the mean C₀ of the system that was factored.

    Attributes:
        random_starts: the number of random vectors from which the basis has grown.
        memo: what other modules have found out about the generators, and may use again.
        on_round: called after each expansion.
    """

    def __init__(self, system: PeriodicSystem, engine: Engine, solver: object) -> None:
        equations = Equations(system)
        self.span = MatrixSpan(equations.layout, *equations.scales())
        self.team, self.solver = system.team, solver
        self.preconditioners = Preconditioners(equations, self.span, engine, solver)
        mass, stiffness = (equations.coefficients[d].terms[0] for d in (-1, 0))
        self._means = {id(M): self.span.express(M, own=True) for M in (mass, stiffness)}
        #: The weights of the mass and of C₀ that were factored.
        self.mass = self._means[id(mass)]
        self.stiffness = equations.signs[0] * self._means[id(stiffness)]
        self.on_round: Callable[[], None] = lambda: None
        self._real, self._supports = equations.real, equations.supports()
        self.clear(equations.order)
        self._adopt(equations)
        self._most_generators = len(self.span) + _SPARE_GENERATORS

    def clear(self, order: int) -> None:
        """Start a new basis, with the same factors."""
        self.basis = Basis(self.span, self._real, order == 2, self._supports)
        self.random_starts, self._strong = 0, False
        self._projected: Projected | None = None
        self.memo: dict[object, Any] = {}

    def _adopt(self, equations: Equations) -> None:
        def terms(coefficient: Coefficient) -> Array:
            rows = [
                self._means[id(M)] if id(M) in self._means else self.span.express(M)
                for M in coefficient.terms
            ]
            return np.array([self.span.padded(row) for row in rows])

        self.equations = equations
        pairs = zip(equations.signs, equations.coefficients, strict=True)
        self.weights = [sign * terms(coefficient) for sign, coefficient in pairs]

    def begin(self, system: PeriodicSystem, shifts: Sequence[complex] = ()) -> None:
        """Prepare for a new call, on a system with the adopted A and E and with its own ports."""
        equations = self.equations
        equations.system = system
        self.ports = equations.port(system.B, False), equations.port(system.C, True)
        self.basis.catch_up()
        self._projected, self.on_round = None, lambda: None
        self._expansion = Expansion(self.preconditioners, shifts)
        self.preconditioners.solves = 0

    def serves(self, system: PeriodicSystem) -> bool:
        """Adopt a system of a sweep, if it has this mass; and, of first order, this mean too."""
        equations, layout = Equations(system), self.equations.layout
        alike = equations.order == self.equations.order and equations.real == self._real
        if not alike or not np.array_equal(equations.layout.offsets, layout.offsets):
            return False
        if equations.layout.team.comm != self.team.comm or not system.assembled:
            return False
        if self._supports.frequency < np.inf:
            shares = equations.supports().shares
            if self.team.any((shares > 2 * self._supports.shares).any()):
                return False  # a support has softened
        self._adopt(equations)
        means = [(self.mass, -1), (self.stiffness, 0)][: 3 - equations.order]
        return len(self.span) <= self._most_generators and all(
            np.allclose(self.span.padded(known), self.span.padded(self.weights[d][0]), 0, 1e-12)
            for known, d in means
        )

    def with_ports(self, B: Port | None, C: Port | None) -> None:
        """Project these ports, on the layout of the basis, in place of the system's."""
        self.ports, self._projected = (B, C), None

    @property
    def projected(self) -> Projected:
        """The projection on the present basis."""
        if self._projected is None or self._projected.size < self.basis.size:
            self._strong = self._projected.strong if self._projected else self._strong
            parts = self.equations, self.weights, self.ports, self._strong
            self._projected = Projected(self.basis, *parts)
        return self._projected

    def projected_with(self, system: PeriodicSystem) -> Projected:
        """The projection with this system's own ports, whichever the basis is grown for."""
        ports = self.equations.port(system.B, False), self.equations.port(system.C, True)
        return Projected(self.basis, self.equations, self.weights, ports, self._strong)

    def run(self, goal: Goal, most: int = MAX_VECTORS) -> None:
        """Grow the basis until the goal demands nothing.

        Raises:
            ConvergenceError: If the residuals stop falling, or the basis passes `most` vectors.
        """
        self._expansion.restart()
        while True:
            projected = self.projected
            directions = self.team.on_root(lambda: self._directions(goal, projected))  # noqa: B023
            if not directions:
                return
            if self.basis.size >= most:
                raise ConvergenceError(f"the basis has passed {most} vectors")
            blocks = []
            for (choice, adjoint), factors in directions.items():
                with self.preconditioners.engine.stage("spatial residuals"):
                    residuals = self._lifted(projected, factors)
                blocks += self.moments(choice, residuals, adjoint)
            if not self.append(blocks):
                raise ConvergenceError("rounding keeps the residuals from extending the basis")
            self.on_round()

    def _directions(self, goal: Goal, projected: Projected) -> Directions:
        demands = [demand for demand in goal.demands(projected) if demand.excess > 1]
        return self._expansion.directions(projected, demands) if demands else {}

    def _lifted(self, projected: Projected, factors: Array) -> Array:
        count = len(self.span) * projected.size
        total = self.basis.combine(factors[:count].reshape(len(self.span), projected.size, -1))
        return total + projected.columns @ factors[count:] if factors[count:].any() else total

    def moments(self, choice: Choice, block: Array, adjoint: bool = False) -> list[Array]:
        """Precondition a block. A narrow one gets its Krylov successors too, to save rounds.

        In a structure each successor would lose as many digits as its frequencies span.
        """
        width = block.shape[1] * (2 if choice.shift.imag else 1)
        count = int(np.clip(_NARROW // width, 1, _MOMENTS)) if self.equations.order == 1 else 1
        mass = self.span.adjoint_of(self.mass) if adjoint else self.mass
        blocks = [self.preconditioners.apply(choice, block, adjoint)]
        for _ in range(count - 1):
            block = abs(choice.shift) * self.span.combination(mass, blocks[-1])
            blocks.append(self.preconditioners.apply(choice, block, adjoint))
        return blocks

    def append(self, blocks: Sequence[Array]) -> int:
        """Extend the basis by scaled local columns, and return how many were new."""
        with self.preconditioners.engine.stage("spatial basis"):
            return self.basis.append(blocks) if blocks else 0

    def include(self, block: ModeBlock, accuracy: float) -> None:
        """Hold a block of a system with these states, to a relative accuracy."""
        if block.exponent.imag < 0 and self.basis.real:
            return  # its conjugate brings it
        block, size = block.lifted(), self.basis.layout.size
        # Of a structure's right functions q comes first, and of the left ones y comes last.
        sides = block.right[:, :size], block.left[:, block.left.shape[1] - size :]
        for functions, scales in zip(sides, (self.span.columns, self.span.rows), strict=True):
            columns = np.hstack(list(functions)) / scales[:, None]
            columns = np.hstack([columns.real, columns.imag]) if self.basis.real else columns
            floor = accuracy**2 * self.team.sum(np.vdot(columns, columns).real)
            while True:
                columns = columns - lifted(self.basis.vectors, self.basis.observe(columns)[0])
                rest = self.team.sum(np.vdot(columns, columns).real)
                if rest <= floor:
                    break
                share = max(1e-4, np.sqrt(floor / rest / columns.shape[1]))
                if not self.append([self.strongest(columns, share, columns.shape[1])]):
                    break

    def fill(self) -> None:
        """Make the basis that of the whole space, which is for small systems alone."""
        if self.basis.size < self.basis.layout.n:
            self.clear(self.equations.order)
            self.basis.catch_up()
            self.append([self.basis.layout.identity().toarray()])

    def strongest(self, block: Array, share: float, most: int) -> Array:
        """The leading left singular directions of local columns, down to `share`."""
        gram = self.team.sum(hermitian(block) @ block)
        strengths, turns = scipy.linalg.eigh(gram)
        strong = np.flatnonzero(strengths > share**2 * strengths[-1])[-most:]
        return np.asarray(block @ self.team.broadcast(turns[:, strong]))


def projection_for(
    system: PeriodicSystem,
    engine: Engine,
    solver: object,
    earlier: PeriodicSystem | None = None,
    shifts: Sequence[complex] = (),
    reused: int = _REUSED_STATES,
) -> Projection:
    """The projection that the last call left, if it suits this system, or a new one. Collective."""
    found: Projection | None = None
    for owner in (system, earlier or system):
        content = owner.workspace.content
        if system.team.any(
            not content or content[0] != (id(owner.A), id(owner.E), id(solver), engine.name)
        ):
            continue
        kept, owner.workspace.content = content[1], None
        if owner is system or kept.serves(system):
            found = kept
            break
    system.workspace.take(None)
    found = found or Projection(system, engine, solver)
    if found.basis.size * found.equations.order > reused:
        found.clear(found.equations.order)
    found.begin(system, shifts)
    # It holds these objects, so their ids stay theirs.
    system.workspace.take(((id(system.A), id(system.E), id(solver), engine.name), found))
    return found
