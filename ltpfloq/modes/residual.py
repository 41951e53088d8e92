"""How far a function is from being an eigenfunction, whatever the units and the mesh.

Harmonic k of equation i is weighted by D = 1 / (a + (ν + |k|ω) e), where a and e are the sizes of
row i of A and E, and ν is the mode's own rate. The residual r = L p - λ E p is then compared with
ν E p, and not with A p, so that stiffness elsewhere in the system cannot hide it. What rounding
must leave in r is taken off first, so every tolerance can be met.
"""

from dataclasses import dataclass

import numpy as np

from ltpfloq.modes.block import combined
from ltpfloq.modes.centring import family_spacing
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.periodic import PeriodicSystem

# The weighted residual that rounding may leave in an eigenfunction of unit norm.
ROUNDING = 50 * EPSILON
# An exponent may move by this multiple of (residual x ν), to first order, before its
# sensitivity tightens the residual.
SENSITIVITY = 30.0
# Keeps the measure finite and smooth for an exponent that is zero.
SOFTENING = 1e5


@dataclass(frozen=True)
class Residual:
    """One side's residual.

    Attributes:
        total: the relative residual, to compare with a tolerance.
        inside, outside: the same over harmonics up to N, and beyond. Iterating reduces the first;
            only a larger N reduces the second.
        vectors: L P - E P R (or its adjoint counterpart) in the widened window.
        perturbation: the change in R that this residual and rounding can amount to.
        rounding: the part of that which is due to rounding.
    """

    total: float
    inside: float
    outside: float
    vectors: Array
    perturbation: float
    rounding: float


def mode_rate(system: PeriodicSystem, R: Array | complex) -> float:
    """The ν that residuals are relative to: |λ|, kept away from zero by a share of ω."""
    size = np.linalg.norm(R, 2) if np.size(R) > 1 else np.abs(R).sum()
    return float(size + 1e-3 * min(family_spacing(system), system.rate))


def separation(system: PeriodicSystem, R: Array | complex) -> float:
    """The scale on which the exponent has to be right: ν, but never much more than ω.

    The other members of its family are only ω away. A function that is merely concentrated at one
    time has a small residual next to a large |λ|, yet is no eigenfunction.
    """
    return min(mode_rate(system, R), 3 * family_spacing(system) or np.inf)


def images(system: PeriodicSystem, functions: Array, adjoint: bool = False) -> tuple[Array, Array]:
    """L x and E x, or their adjoints, in a window widened so that truncation shows."""
    depth = harmonics.depth(functions)
    # The harmonics of a rough coefficient never end, but most of the residual lies close by.
    depth += min(system.bandwidth, max(3 * depth, 32)) if system.rough else system.bandwidth
    return system.operator(functions, depth, adjoint), system.mass(functions, depth, adjoint)


def squares(functions: Array) -> Array:
    """Squared magnitudes summed over the functions: (rows, harmonics)."""
    total = np.square(functions[0].real)
    total += np.square(functions[0].imag)
    for function in functions[1:]:
        total += squares(function[None])
    return np.asarray(total)


def _row_sizes(system: PeriodicSystem, adjoint: bool, rates: Array) -> Array:
    """1 / D, for each equation and harmonic."""
    a = system.A.column_sizes if adjoint else system.A.row_sizes
    e = system.E.column_sizes if adjoint else system.E.row_sizes
    # An integrator's row of A is empty, and gives no scale of its own.
    sizes = np.where(a > 0, a, system.rate * e)[:, None] + e[:, None] * rates
    return np.where(sizes > 0, sizes, 1.0)


def _influence(system: PeriodicSystem, dual: Array | None) -> tuple[Array, Array]:
    """How much each equation's residual moves the exponent: inside the window, and outside."""
    if dual is None:
        return np.zeros(system.layout.size), np.zeros(system.layout.size)
    energy, depth = squares(dual), harmonics.depth(dual)
    whole = np.sqrt(energy.sum(axis=1))
    if not system.rough:
        return whole, whole
    # A rough residual hardly decays, but out there it meets only the tail of the dual.
    return whole, np.sqrt(energy @ (abs(harmonics.orders(depth)) >= depth // 2))


def _without_blur(
    system: PeriodicSystem, vectors: Array, weighted: Array, sizes: Array, most: float
) -> tuple[Array, float]:
    """The residual for the R that suits this side best, and how far that is from the given R.

    Rounding blurs an ill-conditioned R by up to `most`. That is an error of R, not of the
    functions, and must not be multiplied by the condition number a second time.
    """
    scaled = weighted / sizes
    gram = harmonics.inner(system.team, scaled, scaled)
    change = np.linalg.pinv(gram) @ harmonics.inner(system.team, scaled, vectors / sizes)
    blur = float(np.linalg.norm(change))
    return (vectors - combined(weighted, change), blur) if blur <= most else (vectors, 0.0)


def residual_of(
    system: PeriodicSystem,
    R: Array | complex,
    functions: Array,
    adjoint: bool = False,
    dual: Array | None = None,
    applied: tuple[Array, Array] | None = None,
) -> Residual:
    """The residual of right eigenfunctions, or of left ones if `adjoint`. Collective.

    Args:
        R: the exponent or the r x r block; the same for both sides, not conjugated.
        functions: (r, rows, 2N+1).
        dual: the other side's functions, scaled so that Q* E P = I. With them the equations that
            the exponent is sensitive to count in full, and `perturbation` includes the condition.
        applied: `images(system, functions, adjoint)`, if it is at hand.
    """
    R = np.atleast_2d(R)
    operated, weighted = applied or images(system, functions, adjoint)
    vectors = operated - combined(weighted, R.conj().T if adjoint else R)
    rate = mode_rate(system, R)
    numbers = abs(harmonics.orders(harmonics.depth(vectors)))
    sizes = _row_sizes(system, adjoint, rate + system.omega * numbers)
    central = sizes[:, harmonics.depth(vectors)]
    beyond = numbers > harmonics.depth(functions)
    windows = np.column_stack([np.ones(len(beyond)), ~beyond, beyond])
    influence, edge = _influence(system, dual)
    content = squares(weighted)
    local = [
        squares(functions).sum(),
        (content / sizes**2).sum(),
        ((influence * central) ** 2).sum(),
        influence @ np.sqrt(content.sum(axis=1)),
    ]
    sums = system.team.sum(np.array(local))
    length, mass, condition = np.sqrt(sums[:3])
    floor, rest, blur = ROUNDING * length, vectors, 0.0
    # The blur matters if the exponent is ill-conditioned, or is itself no larger than a blur.
    blurred = sums[3] > SENSITIVITY * len(R) or SOFTENING * floor * condition > rate
    if blurred and np.isfinite(sums).all():
        rest, blur = _without_blur(system, vectors, weighted, sizes, floor * condition)

    defect = squares(rest)
    by_row = np.sqrt(defect @ windows[:, 1:])
    moved = influence @ by_row[:, 0], edge @ by_row[:, 1]
    sums = system.team.sum(
        np.array([*(defect / sizes**2).sum(axis=0) @ windows, sum(moved), *moved])
    )
    norms, movement = np.sqrt(sums[:3]), sums[3:]
    if not (length > 0 and np.isfinite([*sums, mass, condition]).all()):
        return Residual(np.inf, np.inf, np.inf, vectors, np.inf, np.inf)
    plain = np.maximum(norms / length, (norms - floor) / (rate * mass + SOFTENING * floor))
    measure = plain
    if condition > 0:
        allowed = SENSITIVITY * len(R) * separation(system, R) + SOFTENING * floor * condition
        measure = np.maximum(plain, (movement - floor * condition) / allowed)
    rounding = float(4 * EPSILON * length * condition / len(R))
    perturbation = float(movement[0] + rate * plain[0] + rounding + blur)
    total, inside, outside = map(float, measure)
    return Residual(total, inside, outside, vectors, perturbation, rounding)
