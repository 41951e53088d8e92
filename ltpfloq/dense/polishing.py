"""Inverse iteration for a block of a small system that a dense eigensolver left inaccurate.

A dense eigensolver errs by a share of the fastest rate, which a slow mode of a stiff system cannot
afford. A sparse factorisation at the mode's own exponent does not.
"""

import numpy as np
from scipy.sparse.linalg import splu

from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.residual import mode_rate, residual_of
from ltpfloq.modes.verification import verified
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Sparse
from ltpfloq.system.periodic import PeriodicSystem

MOST_STEPS = 6


def polished(
    system: PeriodicSystem, pencil: tuple[Sparse, Sparse], block: ModeBlock, tol: float
) -> ModeBlock:
    """The block after inverse iteration with the Hill `pencil` of its own N; never a worse one."""
    L, E = pencil
    # Far enough from a Jordan block that its resolvent leaves some digits.
    offset = EPSILON ** (1 / (min(block.size, 3) + 1)) * (mode_rate(system, block.R) or system.rate)
    try:
        factors = splu(((block.exponent + offset) * E - L).astype(complex).tocsc())
    except RuntimeError:
        return block
    best = block
    for _ in range(MOST_STEPS):
        improved = []
        for functions, adjoint in ((block.right, False), (block.left, True)):
            defect = residual_of(system, block.R, functions, adjoint).vectors
            defect = harmonics.resized(defect, block.harmonics).reshape(block.size, -1)
            step = factors.solve(np.ascontiguousarray(defect.T), "H" if adjoint else "N")
            improved.append(functions + step.T.reshape(functions.shape))
        block = verified(system, improved[0], improved[1])
        if block.residual < best.residual:
            best = block
        if not max(tol, 2 * block.outside) < block.residual < np.inf:
            break
    return best
