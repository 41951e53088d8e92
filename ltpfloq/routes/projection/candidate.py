"""A mode of the projected system that a search follows, and its residuals in the full one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ltpfloq.modes.block import ModeBlock
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.routes.projection.residual import Residual


@dataclass(eq=False)
class Candidate:
    """A mode, or a cluster, of the projected system.

    Attributes:
        block: its present approximation. Its R need not be triangular.
        count: the number of modes it stands for, conjugates included.
        score: its dominance or its growth rate.
        condition: its condition number, as the coarse spectrum saw it.
        estimate: its relative residual outside the basis.
        goal: what `estimate` has to reach.
        caution: a factor on the tolerance, below 1 once that has proved too loose.
        accuracy: the residual last asked of Newton's method; infinite if it is still coarse.
        roughness: the share of a coarse block in harmonics that its steps hardly resolve.
    """

    block: ModeBlock
    count: int
    score: float
    condition: float = 1.0
    estimate: float = 1.0
    goal: float = 0.0
    caution: float = 1.0
    accuracy: float = np.inf
    roughness: float = 0.0
    residuals: Sequence[Residual] = ()

    def __str__(self) -> str:
        return (
            f"{self.count} mode(s) at {self.block.exponent:.6g}, N = {self.block.harmonics}: score "
            f"{self.score:.3g}, residual {self.estimate:.1e} outside and {self.block.residual:.1e} "
            f"inside, of {self.goal:.1e}"
        )

    @property
    def doubt(self) -> float:
        """The factor by which the residue of an ill-conditioned mode can grow as it is resolved."""
        return float(np.clip(self.condition / 5, 1, 4)) if self.block.size == 1 else 1.0


def mode_residuals(projected: Projected, block: ModeBlock) -> list[Residual]:
    """Those of its right and its left functions, relative to its inertia."""
    inertia, found = projected.inertia(block), []
    for adjoint, functions in enumerate((block.right, block.left)):
        length = np.linalg.norm(projected.coordinates(functions, bool(adjoint))[0])
        if block.pieces is None:
            residual = projected.residual(block.R, functions, bool(adjoint))
        else:
            residual = projected.residual_of_pieces(block, bool(adjoint))
        found.append(residual.times(1 / (inertia * float(length))))
    return found
