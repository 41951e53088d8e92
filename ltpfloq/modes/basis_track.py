"""A mode that is followed as the shared basis grows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.spatial_basis import SpatialBasis


@dataclass(eq=False)
class Track:
    """A mode, or a cluster, in the coordinates of the basis.

    Attributes:
        block: Its present approximation. Its R need not be triangular.
        count: The number of modes it stands for, conjugates included.
        dominance: Its dominance.
        estimate: The part of its residual that lies outside the basis, as last sketched.
        goal: The estimate that it has to reach.
        accuracy: The residual in the small system that was last asked of Newton's method.
        caution: A factor on that goal, below 1 once a sketch has proved too hopeful.
        surveyed: Its dominance in the survey, until Newton's method has confirmed that.
        roughness: Its share in harmonics that the survey hardly resolved.
        doubt: The factor by which its dominance might still grow.
        attempts: How often its true residuals have failed.
        accepted: Its blocks in the full system, once their true residuals have passed.
        cluster: The track that it was split from when it was accepted.
    """

    block: ModeBlock
    count: int
    dominance: float
    estimate: float = 10.0
    goal: float = 0.0
    accuracy: float = np.inf
    caution: float = 1.0
    surveyed: float | None = None
    roughness: float = 0.0
    doubt: float = 1.0
    attempts: int = 0
    accepted: list[ModeBlock] = field(default_factory=list)
    cluster: Track | None = None

    @property
    def active(self) -> bool:
        """Whether the basis has to grow for this track's sake."""
        return not self.accepted and self.estimate > self.goal

    @property
    def rough(self) -> bool:
        """Whether the basis is good enough for it, but the small problem is not yet solved."""
        return not self.accepted and self.estimate <= self.goal < self.accuracy


def padded(basis: SpatialBasis, block: ModeBlock) -> ModeBlock:
    """Return a block of an earlier projection in the present coordinates."""
    return replace(block, right=basis.padded(block.right), left=basis.padded(block.left))
