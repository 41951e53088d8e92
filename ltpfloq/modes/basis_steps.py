"""Where a search's spatial basis starts, and which residuals and shifts extend it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.basis_growth import MOST_FACTORS, BasisGrowth
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.request import SearchRequest
from ltpfloq.system.arrays import Array

_WIDTH = 24  # new directions on each side in a round
_SHARE = 0.05  # of the strongest direction, below which one is left for a later round
_MOMENTS = 3
_LARGEST_BASIS = 2000


class Wish(NamedTuple):
    """A pair of residuals that is too large by ``excess``, and has been for ``slow`` rounds.

    ``right`` and ``left`` are local columns of unit norm; ``point`` is their exponent or shift.
    """

    point: complex
    excess: float
    right: Array
    left: Array
    slow: int


class BasisSteps:
    """Extends the basis with one real preconditioner near zero, and others where that is slow."""

    def __init__(self, growth: BasisGrowth, request: SearchRequest) -> None:
        self._growth, self._request, self._system = growth, request, growth.system
        # Measured: a shift well below omega serves all harmonics best.
        self.shift = 0.05 * min(self._system.omega, self._system.rate)
        self._others: list[complex] = []

    def start(self) -> None:
        """Fill the basis with the ports, their first moments, and any modes that were given."""
        growth, mass = self._growth, self._system.E.terms[0]
        blocks = []
        for adjoint, port in zip((False, True), self._system.ports, strict=True):
            columns = np.hstack(list(port.terms))
            if columns.shape[1] > _WIDTH:
                columns = growth.strongest(columns, 1e-6, _WIDTH)
            blocks.append(columns)
            for shift in (*self._request.shifts, self.shift):
                moment = columns
                for _ in range(_MOMENTS):
                    blocks.append(growth.precondition(shift, moment, adjoint))
                    moment = mass.apply(blocks[-1], adjoint) * max(abs(shift), self.shift)
        self._others = list(self._request.shifts[1 - MOST_FACTORS :])
        if not growth.append(blocks):
            raise ConvergenceError("the ports are zero")
        for block in self._distinct([*self._request.known, *self._request.guesses]):
            known = block in self._request.known
            accuracy = 1e-2 * max(block.residual, self._request.tol) if known else 1e-3
            lifted = block.lifted()
            growth.append([self._columns(f, accuracy) for f in (lifted.right, lifted.left)])

    def _distinct(self, blocks: Sequence[ModeBlock]) -> list[ModeBlock]:
        """Leave out the conjugates, which a real basis holds anyway."""
        return [b for b in blocks if not self._growth.basis.real or b.exponent.imag >= 0]

    def _columns(self, functions: Array, accuracy: float) -> Array:
        columns = np.hstack(list(functions))
        sizes = self._system.team.sum((np.abs(columns) ** 2).sum(axis=0))
        return columns[:, sizes > accuracy**2 * sizes.sum()]

    def _shift_for(self, wish: Wish) -> complex:
        """Return the nearest shift, after making a new one for a slow wish that has none near."""
        point = complex(wish.point)
        if self._growth.basis.real:
            point = complex(point.real, abs(point.imag))
        nearest = min([self.shift, *self._others], key=lambda shift: abs(shift - point))
        far = abs(nearest - point) > 0.3 * abs(point) + 2 * self._system.omega
        if wish.slow < 2 or not far:
            return nearest
        nearest = point + 0.02 * abs(point)
        self._others = [*self._others, nearest][1 - MOST_FACTORS :]
        return nearest

    def expand(self, wishes: Sequence[Wish]) -> int:
        """Add the strongest directions of the wishes, and return how many were new. Collective."""
        growth = self._growth
        if growth.basis.size > _LARGEST_BASIS:
            raise ConvergenceError(f"the basis has passed {_LARGEST_BASIS} vectors")
        groups: dict[complex, list[Wish]] = {}
        for wish in sorted(wishes, key=lambda wish: -wish.slow):
            groups.setdefault(self._shift_for(wish), []).append(wish)
        blocks = []
        for shift, group in groups.items():
            width = _WIDTH // 2 if shift.imag else _WIDTH
            for adjoint in (False, True):
                sketch = np.hstack(
                    [(w.left if adjoint else w.right) * w.excess**0.5 for w in group]
                )
                directions = growth.strongest(sketch, _SHARE, width)
                blocks.append(growth.precondition(shift, directions, adjoint))
        return growth.append(blocks)
