"""The solves that enlarge the search spaces: samples of the response, and corrections."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.orthogonalisation import beyond, holds_real_functions
from ltpfloq.modes.projection import Projection
from ltpfloq.modes.refinement import Defect, beside, corrections
from ltpfloq.modes.resolution import Window
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

# The functions that one factorisation of a time-invariant system should yield, and the most
# applications of it in a row. With harmonics the solves are iterative, and none comes cheap.
YIELD, MOST_MOMENTS = 12, 4
# Splitting a blend of modes takes many poles at one place, so it gets this many times more.
SPLITTING = 3
# The first one yields this many times more, if that is at most so many entries on a rank: it lies
# among the slow modes, which are the wanted ones more often than not.
FIRST_FACTOR, FIRST_ENTRIES = 6, 10_000_000

Solve = Callable[[Array, bool], Array]


@dataclass(frozen=True)
class Sample:
    """The deflated response at one shift, compared with the projected system's.

    Attributes:
        missing: what the projected solution of (sE - L) x = B lacks.
        output: the harmonics of C(t) times that, (outputs, columns, harmonics).
        size: the size of the true response.
        scale: its size if nothing in it cancelled.
        outer: the size of the response in the outermost harmonics of the window.
    """

    shift: complex
    missing: Array
    output: Array
    size: float
    scale: float
    outer: float

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.output))


def plain_solve(window: Window, shift: complex, accuracy: float = 1e-4) -> Solve:
    """Solves at the shift. Few digits do for the residuals of a projected system."""
    accuracy = 1e-10 if window.system.singular_mass else accuracy
    window.solver.set_shift(shift)
    return lambda rhs, adjoint: window.solver.solve(rhs, accuracy, adjoint)


def sampled(window: Window, projection: Projection, shift: complex) -> Sample:
    """The forward half of an iteration of the dominant pole algorithm. Collective."""
    system, ports = window.system, projection.ports
    model, residual = projection.response(shift, ports.forcing())
    missing = plain_solve(window, shift)(residual, False)
    whole = model + missing
    scale = ports.sizes[1] * np.linalg.norm(harmonics.norms(system.team, whole))
    if projection.size:
        adjoint = projection.coordinates(shift, ports.forcing(True), adjoint=True)
        scale += ports.sizes[0] * np.linalg.norm(adjoint)
    size, outer = float(np.linalg.norm(ports.observed(whole))), 0.0
    if window.N:
        whole[..., 1:-1] = 0
        outer = float(np.linalg.norm(ports.observed(whole)))
    return Sample(shift, missing, ports.observed(missing), size, float(scale), outer)


def interpolate(window: Window, projection: Projection, sample: Sample, effort: int = 1) -> None:
    """The adjoint half: make the projected system match the response at the shift. Collective.

    The adjoint is forced by C(t)* α(t), with α the outputs in which the two differ most.
    """
    system, ports = window.system, projection.ports
    gram = np.einsum("oik,ojk->ij", sample.output.conj(), sample.output)
    gram = gram.real if system.real and not sample.shift.imag else gram
    squares, mixtures = system.team.broadcast(np.linalg.eigh(gram))
    mixtures = mixtures[:, squares > 1e-8 * squares[-1]]
    if mixtures.size:
        right = combined(sample.missing, mixtures)
        forcing = ports.weighted_outputs(np.einsum("oik,ij->ojk", sample.output, mixtures))
    else:
        right, forcing = sample.missing, ports.forcing(adjoint=True)
    solve = plain_solve(window, sample.shift)
    residual = projection.response(sample.shift, forcing, adjoint=True)[1]
    _expand(window, projection, solve, right, solve(residual, True), effort)


def correct(
    window: Window, projection: Projection, block: ModeBlock, defect: Defect, tol: float
) -> None:
    """An iteration at a Ritz value: add the corrections of its two Ritz functions. Collective.

    With exact solves and one input they span what (sE - L)⁻¹B and its adjoint counterpart would
    add, but they stay well conditioned as the shift converges, and tolerate loose solves.
    """
    system = window.system
    if not system.time_invariant:
        projection.expand(*corrections(window, block, defect, tol))
        return
    # Next to the Ritz value, exact solves turn the residuals into the same corrections, and the
    # factors serve the other poles too.
    value = block.exponent
    solve = plain_solve(window, beside(system, value + 1e-3 * abs(value.real), 1e-7))
    left = defect.left[:0] if projection.left is projection.right else defect.left
    _expand(window, projection, solve, solve(defect.right, False), solve(left, True))


def _expand(
    window: Window, projection: Projection, solve: Solve, right: Array, left: Array, effort: int = 1
) -> None:
    """Add the functions, and higher moments too where the factors at hand make them cheap."""
    system = window.system
    doubled = holds_real_functions(system) and system.team.any(right.imag.any())
    width = len(right) + len(left) * (projection.left is projection.right)
    moments = min(-(-YIELD // max(width * (1 + doubled), 1)), MOST_MOMENTS)
    rows = int(np.diff(system.layout.offsets).max())
    if not projection.size and FIRST_FACTOR * YIELD * rows <= FIRST_ENTRIES:
        effort = FIRST_FACTOR
    moments *= effort
    sides = []
    for adjoint, first in ((False, right), (True, left)):
        blocks = [beyond(system, [], first)]
        for _ in range(moments - 1 if system.time_invariant and len(first) else 0):
            x = solve(system.mass(blocks[-1], adjoint=adjoint), adjoint)
            blocks.append(beyond(system, blocks, x))
        sides.append(np.concatenate(blocks))
    projection.expand(*sides)
