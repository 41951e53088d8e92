"""Where a search's spatial basis starts, and which residuals and shifts extend it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ltpfloq.engines.choice import read_choice
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.basis_growth import MOST_FACTORS, BasisGrowth
from ltpfloq.modes.basis_residuals import Leftover, strongest_factors
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.fingerprint import field_layout
from ltpfloq.modes.frozen_phases import FrozenPhases
from ltpfloq.modes.request import SearchRequest
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

_WIDTH = 24  # new directions on each side in a round, at least
_AMBITION = 0.1  # the share of a residual that is left for a later round
_MOMENTS, _NARROW = 6, 8  # the most solves in a row, and the most columns that they may yield
_WHOLE_SPACE = 300  # states, up to which the basis would soon hold them all anyway
_LARGEST_BASIS = 2000


_Preconditioner = tuple[complex, int]  # a shift and a phase


class Wish(NamedTuple):
    """A right or left residual, near ``point``, that should shrink by the factor ``excess``."""

    point: complex
    adjoint: bool
    leftover: Leftover
    excess: float


class BasisSteps:
    """Extends the basis with one real preconditioner near zero, and others where that is slow."""

    def __init__(self, growth: BasisGrowth, request: SearchRequest) -> None:
        self._growth, self._request, self._system = growth, request, growth.system
        # Measured: a shift well below omega serves all harmonics best.
        self.shift = 0.05 * min(self._system.omega, self._system.rate)
        self._others: list[complex] = []

    def start(self) -> None:
        """Fill the basis with the ports, their responses at the shifts, and any given modes."""
        growth = self._growth
        if self._system.n <= _WHOLE_SPACE:
            self.fill()
            return
        blocks = []
        for adjoint, port in zip((False, True), self._system.ports, strict=True):
            columns = np.hstack(list(port.terms))
            if columns.shape[1] > _WIDTH:
                columns = growth.strongest(columns, 1e-6, _WIDTH)
            blocks.append(columns)
            for shift in (*self._request.shifts, self.shift):
                blocks += self._moments(shift, columns, adjoint)
        self._others = list(self._request.shifts[1 - MOST_FACTORS :])
        if not growth.append(blocks):
            raise ConvergenceError("the ports are zero")
        for block in self._distinct([*self._request.known, *self._request.guesses]):
            known = block in self._request.known
            accuracy = 1e-2 * max(block.residual, self._request.tol) if known else 1e-3
            lifted = block.lifted()
            growth.append([self._columns(f, accuracy) for f in (lifted.right, lifted.left)])

    def fill(self) -> None:
        """Make the basis that of the whole space, which is for small systems alone."""
        field = field_layout(self._system.layout, self._system.fields)
        self._growth.append([np.vstack([field.identity().toarray()] * self._system.fields)])

    def fill_if_near(self) -> None:
        """Take the rest of a small space, where it would cost more rounds than it saves."""
        size, n = self._growth.basis.size, self._system.n
        if _WHOLE_SPACE / 2 < size < n <= min(2 * size, 2 * _WHOLE_SPACE):
            self.fill()

    def _moments(self, shift: complex, block: Array, adjoint: bool, phase: int = 0) -> list[Array]:
        """Precondition a block. A narrow one gets its Krylov successors too, to save rounds."""
        growth = self._growth
        blocks: list[Array] = []
        for _ in range(int(np.clip(_NARROW // block.shape[1], 1, _MOMENTS))):
            if blocks:
                block = self._system.E.terms[0].apply(blocks[-1], adjoint) * max(
                    abs(shift), self.shift
                )
            blocks.append(growth.precondition(shift, block, adjoint, phase))
        return blocks

    def _distinct(self, blocks: Sequence[ModeBlock]) -> list[ModeBlock]:
        """Leave out the conjugates, which a real basis holds anyway."""
        return [b for b in blocks if not self._growth.basis.real or b.exponent.imag >= 0]

    def _columns(self, functions: Array, accuracy: float) -> Array:
        columns = np.hstack(list(functions))
        sizes = self._system.team.sum((np.abs(columns) ** 2).sum(axis=0))
        return columns[:, sizes > accuracy**2 * sizes.sum()]

    def _upper(self, points: Array) -> Array:
        """Mirror points into the upper half plane, if the basis holds conjugates anyway."""
        return np.where(self._growth.basis.real & (points.imag < 0), points.conj(), points)

    def add_phases(self) -> None:
        """Precondition with A frozen at a few phases too, where that is possible. Collective."""
        growth, A = self._growth, self._system.A
        # A user's own solver may know no other matrix than the mean.
        own_solver = read_choice(self._request.solver).plugin is not None
        if growth.phases is None and A.assembled and not (A.constant or own_solver):
            growth.phases = FrozenPhases(self._system, 2 if len(A.terms) == 2 else 4)

    def add_shift(self, wish: Wish) -> None:
        """Factor near the strongest harmonic of a wish, unless a shift is there already."""
        strongest = np.argmax(np.linalg.norm(wish.leftover.sketch, axis=0))
        point = complex(
            self._system.team.broadcast(self._upper(wish.leftover.points).flat[strongest])
        )
        distance = min(abs(shift - point) for shift in (self.shift, *self._others))
        if distance > 0.3 * abs(point) + 2 * self._system.omega:
            self._others = [*self._others, point + 0.02 * abs(point)][1 - MOST_FACTORS :]

    def _dealt(self, leftover: Leftover) -> Iterator[tuple[_Preconditioner, Leftover]]:
        """Deal the harmonics to the nearest shifts, and those of the first to the phases."""
        shifts, phases = np.array([self.shift, *self._others], complex), self._growth.phases
        upper = self._upper(leftover.points)
        nearest = np.abs(upper[..., None] - shifts).argmin(axis=-1)
        for index in np.unique(nearest[nearest > 0]):
            factors, sketch, points = leftover.part(nearest == index)
            mirrored = points != self._upper(points)
            factors, sketch = (np.where(mirrored, x.conj(), x) for x in (factors, sketch))
            yield (complex(shifts[index]), 0), Leftover(factors, sketch, points)
        rest = leftover.times(nearest == 0)
        if phases is None:
            yield (self.shift, 0), rest
            return
        count = rest.points.shape[-1]
        factors, sketch = (harmonics.to_samples(x, count) / np.sqrt(count) for x in rest[:2])
        rest = Leftover(factors, sketch, rest.points)
        nearest = np.broadcast_to(phases.nearest(count), rest.points.shape)
        for phase in np.unique(nearest):
            yield (self.shift, int(phase)), rest.part(nearest == phase)

    def _directions(self, wishes: Sequence[Wish], adjoint: bool) -> dict[_Preconditioner, Array]:
        """Compress one side's residuals to a few for each preconditioner."""
        basis = self._growth.basis
        groups: dict[_Preconditioner, list[Leftover]] = {}
        for wish in (wish for wish in wishes if wish.adjoint == adjoint):
            # In units of what may be left of it after this round.
            scale = min(1.5 * wish.excess, 1 / _AMBITION) / wish.leftover.size
            for key, part in self._dealt(wish.leftover.times(scale)):
                groups.setdefault(key, []).append(part)
        groups = {key: parts for key, parts in groups.items() if max(p.size for p in parts) > 0.5}
        width = max(_WIDTH, 2 * self._request.count, basis.size // 8)
        width = int(width / np.sqrt(len(groups) or 1))
        return {
            key: strongest_factors(parts, basis.real and not key[0].imag, 0.6, width)
            for key, parts in groups.items()
        }

    def expand(self, wishes: Sequence[Wish]) -> int:
        """Add the strongest directions of the wishes, and return how many were new. Collective."""
        growth, team = self._growth, self._system.team
        if len(growth.basis.vectors) > _LARGEST_BASIS:
            raise ConvergenceError(f"the basis has passed {_LARGEST_BASIS} vectors")
        sides = team.shared_map(lambda adjoint: self._directions(wishes, adjoint), (False, True))
        blocks = []
        for adjoint, directions in zip((False, True), sides, strict=True):
            for (shift, phase), factors in directions.items():
                with growth.engine.stage("spatial residuals"):
                    residuals = growth.residuals.lifted(factors, adjoint)
                blocks += self._moments(shift, residuals, adjoint, phase)
        return growth.append(blocks)
