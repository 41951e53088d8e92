"""Polishing a rough mode or cluster by two-sided Jacobi-Davidson corrections."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import centred
from ltpfloq.modes.residual import mode_rate, residual_of
from ltpfloq.modes.resolution import Window
from ltpfloq.modes.verification import verified
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth
from ltpfloq.system.periodic import PeriodicSystem

MOST_STEPS = 40
# Steps in a row that may fail to halve the residual.
PATIENCE = 4


@dataclass(frozen=True)
class Defect:
    """A block's right and left residual functions, and their size inside the window."""

    right: Array
    left: Array
    inside: float


def defect_of(window: Window, block: ModeBlock) -> Defect:
    """The residuals of a block whose harmonics are those of the window. Collective."""
    system = window.system
    forward = residual_of(system, block.R, block.right, dual=block.left)
    backward = residual_of(system, block.R, block.left, adjoint=True, dual=block.right)
    inside = max(forward.inside, backward.inside)
    return Defect(window.fitted(forward.vectors), window.fitted(backward.vectors), inside)


def beside(system: PeriodicSystem, exponent: complex, share: float) -> complex:
    """A shift just right of an exponent, where factors still have digits. Real if it can be."""
    rate = mode_rate(system, exponent)
    frequency = exponent.imag if abs(exponent.imag) > 1e-12 * rate else 0.0
    return complex(exponent.real + share * rate + 1e-13 * system.rate, frequency)


def inner_tolerance(system: PeriodicSystem, residual: float, tol: float) -> float:
    """How well to solve a correction: as the outer iteration can use, and no better than needed."""
    if system.singular_mass:
        # A loose solve would break the constraints, which nothing afterwards restores.
        return 1e-9
    return float(np.clip(max(residual**2, 0.03 * tol / max(residual, tol)), 1e-7, 1e-3))


def corrections(
    window: Window, block: ModeBlock, defect: Defect, tol: float
) -> tuple[Array, Array]:
    """Newton's corrections S and T to the right and left functions of a block. Collective.

    L S - E S R = -(L P - E P R) is solved column by column, since R is triangular, in the
    complement of the block, where it is well posed. The adjoint equation runs backwards.
    """
    system, solver = window.system, window.solver
    accuracy = inner_tolerance(system, defect.inside, tol)
    close = abs(block.exponents - block.exponent).max() < 1e-5 * mode_rate(system, block.R)
    sides = []
    for adjoint, residuals in ((False, defect.right), (True, defect.left)):
        coupling = np.triu(block.R, 1).conj().T if adjoint else np.triu(block.R, 1)
        steps = np.zeros_like(residuals)
        for j in range(block.size)[:: -1 if adjoint else 1]:
            rhs = residuals[j : j + 1]
            if coupling[:, j].any():
                rhs = rhs - system.mass(combined(steps, coupling[:, j : j + 1]), adjoint=adjoint)
            solver.set_shift(beside(system, block.exponent if close else block.R[j, j], 1e-6))
            steps[j] = solver.correct(rhs, block.right, block.left, accuracy, adjoint)[0]
        sides.append(steps)
    return sides[0], sides[1]


def polished(
    window: Window,
    right: Array,
    left: Array,
    tol: float,
    on_step: Callable[[complex, ModeBlock], None] | None = None,
) -> ModeBlock:
    """The best block that corrections reach from these functions, widening the window as needed.

    `on_step` gets the shift and the result of each correction.
    """
    system = window.system
    block = best = verified(system, right, left)
    previous, stalls = np.inf, 0
    for _ in range(MOST_STEPS):
        if not np.isfinite(block.residual):
            break
        block = centred(system, block)
        if block.residual <= tol and block.harmonics <= window.limit:
            return block
        if block.harmonics != window.N:
            block = verified(system, window.fitted(block.right), window.fitted(block.left))
        if best.harmonics > window.limit or block.residual < best.residual:
            best = block
        defect = defect_of(window, block)
        if window.widen_for(defect.inside, block.outside, tol):
            block = block.resized(window.N)
            defect, previous = defect_of(window, block), np.inf
        stalls = stalls + 1 if defect.inside > previous / 2 else 0
        previous = min(previous, defect.inside)
        if window.is_spent(defect.inside, block.outside, tol):
            return block
        if stalls >= PATIENCE or not np.isfinite(defect.inside):
            break
        try:
            steps = corrections(window, block, defect, tol)
        except ConvergenceError:
            # Near another exponent the equation is singular; the residual says how far we came.
            break
        shift, block = (
            block.exponent,
            verified(system, block.right + steps[0], block.left + steps[1]),
        )
        if on_step is not None:
            on_step(shift, block)
    return block if block.residual < best.residual else best


def refine(
    system: PeriodicSystem,
    engine: Engine,
    right: Array,
    left: Array,
    tol: float,
    harmonics: int | None = None,
    solver: object = None,
) -> ModeBlock:
    """Polish approximate eigenfunctions of one exponent, or of one cluster. Collective.

    The result is centred. It is the best block reached, so compare its `residual` with `tol`:
    `outside` is the part that a fixed N, or rough coefficients, leave.

    Args:
        right, left: (r, rows, 2N+1), on one branch, in any scaling.
        harmonics: a fixed N, or None to grow it from that of the functions.
        solver: the user's choice of linear solver.
    """
    start = max(depth(right), depth(left), 2)
    with Window(system, engine, start, harmonics, solver) as window:
        return polished(window, right, left, tol)
