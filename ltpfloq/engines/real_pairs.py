"""Two real columns for the price of one, where a library works in complex arithmetic anyway."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.engines.protocols import Array, Map

if TYPE_CHECKING:
    from ltpfloq.system.team import Team


def in_pairs(team: Team, solve: Map, block: Array) -> Array:
    """Apply a real matrix's complex `solve` to a real block, as real and imaginary parts."""
    count = block.shape[1]
    # Errors leak from one part to the other, so the columns are first brought to the same size.
    sizes = team.max(np.abs(block).max(axis=0, initial=0.0))
    packed = np.zeros((len(block), count + count % 2))
    np.divide(block, np.where(sizes > 0, sizes, 1.0), out=packed[:, :count])
    answer = np.ascontiguousarray(solve(packed.view(complex)))
    return np.asarray(answer.view(float)[:, :count] * sizes)
