"""A residual of the full system, held without anything of length n."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltpfloq.system.arrays import Array

#: A residual within this many roundings of its terms counts as zero.
ROUNDINGS = 16


class Residual(NamedTuple):
    """The part of a residual that lies outside the basis.

    Attributes:
        factors, sketch: (rows, functions, harmonics).
        points: the places s + ikω in the complex plane at which those harmonics act.
        rounding: one rounding of the terms that were summed.
        check: its norm in the second sketch, which has no say in how the basis grows.
    """

    factors: Array
    sketch: Array
    points: Array
    adjoint: bool
    rounding: float = 0.0
    check: float = 0.0

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.sketch))

    @property
    def size(self) -> float:
        """Its norm, less what rounding must leave."""
        return max(self.norm - ROUNDINGS * self.rounding, 0.0)

    def part(self, chosen: Array) -> Residual:
        """The columns that a mask of the shape of `points` picks."""
        factors, sketch = self.factors[:, chosen], self.sketch[:, chosen]
        return self._replace(factors=factors, sketch=sketch, points=self.points[chosen])

    def times(self, scale: float | Array) -> Residual:
        """The residual multiplied by a number, or by one for each harmonic."""
        most = float(np.max(scale))
        return self._replace(
            factors=self.factors * scale,
            sketch=self.sketch * scale,
            rounding=self.rounding * most,
            check=self.check * most,
        )
