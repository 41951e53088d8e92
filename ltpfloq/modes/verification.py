"""From approximate eigenfunctions to a block with true residuals and an error estimate."""

import numpy as np

from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import family_spacing
from ltpfloq.modes.residual import Residual, images, mode_rate, residual_of
from ltpfloq.modes.triangular import eigenvalue_movement, triangular_form
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import apply_to_functions
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# The share of a mode's rate within which entries of R are rounding noise.
BLUR = 1e-11


def orthonormalised(team: Team, functions: Array) -> Array | None:
    """An orthonormal basis of the same nested spans, or None if the functions are dependent."""
    basis = np.array(functions, dtype=complex)
    for j in range(len(basis)):
        column = basis[j : j + 1]
        for _ in range(2 if j else 0):
            column -= combined(basis[:j], harmonics.inner(team, basis[:j], column))
        length = harmonics.norms(team, column)[0]
        if not 0 < length < np.inf:
            return None
        column /= length
    return basis


def verified(
    system: PeriodicSystem, right: Array, left: Array, frequency: float | None = None
) -> ModeBlock:
    """The block that r right and r left functions on one branch approximate. Collective.

    R is the two-sided Rayleigh quotient, made triangular. Functions that cannot be paired give a
    block with an infinite residual, not an error.

    Args:
        right, left: (r, rows, 2N+1), in any scaling and order; their N may differ.
        frequency: given only for functions that are real once multiplied by exp(i frequency t).
            Real exponents then get exactly this imaginary part.
    """
    depth = max(harmonics.depth(right), harmonics.depth(left))
    right, left = harmonics.resized(right, depth), harmonics.resized(left, depth)
    team, identity = system.team, np.eye(len(right), dtype=complex)
    unpaired = ModeBlock(0 * identity, right, left)
    P, Q = orthonormalised(team, right), orthonormalised(team, left)
    if P is None or Q is None:
        return unpaired
    LP, EP = images(system, P)
    pairing = harmonics.inner(team, Q, harmonics.resized(EP, depth))
    if not np.isfinite(pairing).all() or np.linalg.svd(pairing, compute_uv=False)[-1] < 1e-100:
        return unpaired
    Q = combined(Q, np.linalg.pinv(pairing, 0.0).conj().T)
    R = harmonics.inner(team, Q, harmonics.resized(LP, depth))
    if not np.isfinite(R).all():
        return unpaired

    slack = BLUR * mode_rate(system, R)
    if len(R) > 1:
        R, Z = triangular_form(R if frequency is None else R.real, slack)
        P, Q, LP, EP = (combined(x, Z) for x in (P, Q, LP, EP))
    elif frequency is not None:
        R = R.real
    return measured(system, R + 1j * (frequency or 0.0) * identity, P, Q, applied=(LP, EP))


def measured(
    system: PeriodicSystem,
    R: Array,
    right: Array,
    left: Array,
    applied: tuple[Array, Array] | None = None,
) -> ModeBlock:
    """The block with this triangular R and these biorthonormal functions, as they stand."""
    forward = residual_of(system, R, right, dual=left, applied=applied)
    backward = residual_of(system, R, left, adjoint=True, dual=right)
    perturbation = max(forward.perturbation, backward.perturbation)
    residual = max(forward.total, backward.total)
    if not np.isfinite(perturbation) or _might_be_infinite(system, R, forward):
        return ModeBlock(R, right, left)
    if perturbation > 0.3 * family_spacing(system) > 0:
        # First order says nothing once it reaches the next member of the family.
        perturbation = max(perturbation, mode_rate(system, R))
    numerical = eigenvalue_movement(R, perturbation)
    truncation = coefficient_error(system, R, right, left)
    error = eigenvalue_movement(R, perturbation + truncation) if truncation else numerical
    outside = max(forward.outside, backward.outside)
    return ModeBlock(
        R, right, left, residual, error, outside=outside, model_error=max(error - numerical, 0.0)
    )


def _might_be_infinite(system: PeriodicSystem, R: Array, residual: Residual) -> bool:
    """Rounding turns the infinite eigenvalues of a singular E into large ones with no digits."""
    size = abs(np.diagonal(R)).max()
    return not system.unit_mass and bool(size > system.rate and residual.rounding > 1e-3 * size)


def coefficient_error(system: PeriodicSystem, R: Array, right: Array, left: Array) -> float:
    """The change in R, to first order, that uncertain harmonics of A and E can make."""
    total = 0.0
    for coefficient in (system.A, system.E):
        uncertain = np.flatnonzero(coefficient.waveforms.error)
        functions = right
        if len(uncertain) and coefficient is system.E:
            rates = 1j * system.omega * harmonics.orders(harmonics.depth(right))
            functions = combined(right, R) + right * rates
        for j in uncertain:
            image = apply_to_functions(coefficient.terms[j], functions)
            effect = harmonics.pointwise_inner(system.team, left, image)
            total += coefficient.waveforms.error[j] * np.linalg.norm(effect, axis=(0, 1)).sum()
    return float(total)
