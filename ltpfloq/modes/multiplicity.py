"""Finding the rest of a repeated exponent's eigenspace, which too few ports cannot excite."""

import numpy as np

from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import aligned, family_spacing
from ltpfloq.modes.eigenspaces import stacked
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.refinement import polished
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import Window
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

# The shift is this share of the mode's rate away from it.
OFFSET = 1e-6
LARGEST_EIGENSPACE = 64


def twin(window: Window, findings: Findings, block: ModeBlock) -> ModeBlock | None:
    """The block's eigenspace with one more mode of the same exponent, if there is one. Collective.

    Inverse iteration next to the exponent, in the complement of what is known there, magnifies
    such a mode in a random function by the inverse of the offset, and all others far less.
    """
    system = window.system
    rate = mode_rate(system, block.R)
    spread = float(abs(block.exponents - block.exponent).max())
    offset = max(OFFSET * rate, min(block.error + spread, 1e-4 * rate))
    omega = family_spacing(system)
    known = [aligned(b, block.exponent, omega) for b in findings.near(block.exponent, 10 * offset)]
    P, Q = map(window.fitted, stacked(known))
    window.solver.set_shift(block.exponent + offset)
    findings.record(block.exponent + offset)

    def magnified(x: Array, adjoint: bool) -> tuple[Array, float]:
        rhs = system.mass(x, adjoint=adjoint)
        accuracy = 1e-9 if system.singular_mass else 1e-3 / np.sqrt(system.n)
        x = offset * window.solver.correct(rhs, P, Q, accuracy, adjoint)
        images = np.concatenate([rhs, system.mass(x, adjoint=adjoint)])
        before, after = harmonics.norms(system.team, images)
        return x, float(after / before) if before else 0.0

    noise = system.layout.random(1, len(findings.history))
    start = window.fitted(noise[None])
    # A twin is about one part in √n of the start, and soon after that all there is.
    right = start
    for least in (1e-3 / np.sqrt(system.n), 1e-3, 0.2):
        right, growth = magnified(right, False)
        if growth < least:
            return None
    left = magnified(magnified(start, True)[0], True)[0]
    pair = np.concatenate([P, right]), np.concatenate([Q, left])
    return polished(window, *pair, findings.request.tol, findings.record)
