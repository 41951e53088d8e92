"""Square-root factors of the Gramians of a small stable system, at every time of a grid.

Gramians are never formed: that would lose the Hankel values below 1e-8 of the largest. A constant
system takes Hammarling's recursion. In a periodic one, ADI steps (shifted solves in harmonics) take
out what is too fast for the grid, and the Lyapunov equation that their residual leaves is solved
by stepping round the period.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ltpfloq.analysis.series import added, at_times, trimmed
from ltpfloq.dense.solver import DenseSolver
from ltpfloq.errors import ConvergenceError
from ltpfloq.reduction.dense_system import DenseSystem, adjoint
from ltpfloq.reduction.transitions import monodromy, period_steps
from ltpfloq.system.arrays import Array

_NEGLIGIBLE = 1e-13
_ADI_REDUCTION = 1e-3
_MOST_SHIFTS = 48
_MOST_DOUBLINGS = 64


class GramianFactors(NamedTuple):
    """Z(t_j) with Z Z* the reachability, and the observability, Gramian."""

    reachable: list[Array]
    observable: list[Array]


def gramian_factors(system: DenseSystem, points: int) -> GramianFactors:
    """Both factors at `system.grid(points)`."""
    if not (system.bandwidth and system.order):
        return GramianFactors([_constant_factor(system)], [_constant_factor(system.dual())])
    shifts, times = adi_shifts(system, points), system.grid(points)
    fast_in, B = _adi(system, shifts, times)
    fast_out, C = _adi(system.dual(), shifts.conj(), -times)
    steps = period_steps(replace(system, B=B, C=C.conj().swapaxes(0, 1)), points)
    forward = _stein_factors([s.transition for s in steps], [s.inputs for s in steps])
    backward = _stein_factors(
        [adjoint(s.transition) for s in steps[::-1]], [adjoint(s.outputs) for s in steps[::-1]]
    )
    return GramianFactors(
        [compressed(np.hstack([fast_in[j], forward[j]])) for j in range(points)],
        [compressed(np.hstack([fast_out[j], backward[-j]])) for j in range(points)],
    )


def adi_shifts(system: DenseSystem, points: int) -> Array:
    """Penzl's greedy choice among the mean's eigenvalues that the grid does not resolve."""
    values = system.mean_eigenvalues
    values = values[np.abs(values) * system.period > points]
    values = np.maximum(np.abs(values.real), 1e-8 * np.abs(values)) + 1j * values.imag
    left = np.ones(len(values))
    shifts: list[complex] = []
    while left.max(initial=0.0) > _ADI_REDUCTION and len(shifts) < _MOST_SHIFTS:
        shift = values[np.argmax(left)]
        if not system.real:
            chosen = [shift]
        elif abs(shift.imag) < 0.5 * shift.real:
            chosen = [complex(abs(shift))]
        else:
            chosen = [shift, shift.conjugate()]
        for shift in chosen:
            left *= np.abs((values - shift) / (values + shift.conjugate()))
        shifts += chosen
    return np.array(shifts, complex)


def compressed(factor: Array) -> Array:
    """A factor of the same Gramian with no more columns than its numerical rank."""
    if not factor.size:
        return factor[:, :0]
    # Rows are scaled so that what is dropped does not depend on the units of the states.
    scales = np.linalg.norm(factor, axis=1)
    scales = np.maximum(scales, 1e-6 * scales.max()) + np.finfo(float).tiny
    triangle, pivots = scipy.linalg.qr(adjoint(factor) / scales, mode="r", pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(triangle)) > _NEGLIGIBLE))
    return adjoint(triangle[:rank, np.argsort(pivots)] * scales)


def _real_columns(factor: Array, real: bool) -> Array:
    return np.concatenate([factor.real, factor.imag], axis=-1) if real else factor


def _constant_factor(system: DenseSystem) -> Array:
    """Hammarling's method: one column of the factor for each row of the Schur form."""
    T, Q = system.schur
    if np.diag(T).real.max(initial=-1.0) >= 0:
        raise ConvergenceError("the part of the system to be balanced is not stable")
    ports = adjoint(Q) @ system.B[..., 0]
    floor = 1e-30 * np.linalg.norm(ports)
    factor = np.zeros_like(T)
    for k in range(len(T) - 1, -1, -1):
        size, root = np.linalg.norm(ports[k]), np.sqrt(-2 * T[k, k].real)
        if size <= floor:
            continue
        factor[k, k] = size / root
        if k:
            direction = ports[k] / size
            shifted = T[:k, :k].copy()
            shifted.flat[:: k + 1] += T[k, k].conjugate()
            source = root * (ports[:k] @ direction.conj()) + factor[k, k] * T[:k, k]
            factor[:k, k] = -scipy.linalg.solve_triangular(shifted, source, check_finite=False)
            ports[:k] -= root * np.outer(factor[:k, k], direction)
    return compressed(_real_columns(Q @ factor, system.real))


def _adi(system: DenseSystem, shifts: Array, times: Array) -> tuple[Array, Array]:
    """The columns that ADI gives at each time, and the input matrix of the equation left over."""
    solver = DenseSolver(system.periodic())
    residual = system.B.swapaxes(0, 1)
    columns = [np.zeros((len(times), system.order, 0))]
    for shift in shifts:
        solution = solver.resolved(np.full(len(residual), shift), residual, 0.0, 1e-11)
        residual = added(residual, -2 * shift.real * solution)
        residual = trimmed(residual, 1e-12 * np.abs(residual).max())
        values = np.sqrt(2 * shift.real) * at_times(solution, system.omega, times).swapaxes(1, 2)
        columns.append(_real_columns(values, system.real))
    return np.concatenate(columns, axis=-1), residual.swapaxes(0, 1)


def _stein_factors(transitions: list[Array], inputs: list[Array]) -> list[Array]:
    """Factors of the periodic solution of P⁺ = Φ P Φ* + G G*, before each step."""
    factor = _swept(inputs[0][:, :0], transitions, inputs)[-1]
    with np.errstate(over="ignore", invalid="ignore"):
        power = monodromy(transitions)
        for _ in range(_MOST_DOUBLINGS):
            later = power @ factor
            if not np.abs(later).max(initial=0.0) < 1e100:
                break
            if np.linalg.norm(later) <= _NEGLIGIBLE * np.linalg.norm(factor):
                return _swept(factor, transitions, inputs)[:-1]
            factor, power = compressed(np.hstack([factor, later])), power @ power
    raise ConvergenceError("the part of the system to be balanced is not stable")


def _swept(factor: Array, transitions: list[Array], inputs: list[Array]) -> list[Array]:
    factors, rank = [factor], factor.shape[1]
    for transition, columns in zip(transitions, inputs, strict=True):
        factor = np.hstack([transition @ factor, columns])
        if factor.shape[1] > 1.5 * rank + 16:
            factor = compressed(factor)
            rank = factor.shape[1]
        factors.append(factor)
    return factors
