"""From E(t) x' = A(t) x + B(t) u to an ordinary differential equation of the same response."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ltpfloq.analysis.series import at_times, trimmed
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.errors import ConvergenceError
from ltpfloq.reduction.dense_system import (
    DenseSystem,
    adjoint,
    conjugate_transpose,
    grid_size,
    harmonics_of,
)
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.harmonics import depth
from ltpfloq.system.periodic import PeriodicSystem

MAX_HARMONICS = 48
_NULL = 1e-11


class StandardForm(NamedTuple):
    """z' = A z + B u, where x = right z plus a multiple of u, and z = tests* E x."""

    A: Array
    B: Array
    right: Array | None
    tests: Array | None


def harmonics_of_terms(coefficient: Coefficient | Port, terms: Array) -> Array:
    """The first harmonics of the sum of these terms, each times the coefficient's waveform."""
    waves = coefficient.waveforms.fourier(min(coefficient.bandwidth, MAX_HARMONICS))
    return np.tensordot(terms, waves, (0, 0))


def in_harmonics(system: PeriodicSystem) -> DenseSystem:
    """A small system with an invertible E, in the same states and up to `MAX_HARMONICS`."""
    A, E = (harmonics_of_terms(M, dense_terms(M)) for M in (system.A, system.E))
    B, C = (harmonics_of_terms(port, port.terms) for port in system.require_ports("a model"))
    form = standard_form(None if system.unit_mass else E, A, B, system.real)
    return DenseSystem(form.A, form.B, conjugate_transpose(C), system.D, system.omega, system.real)


def standard_form(
    E: Array | None, A: Array, B: Array, real: bool, singular: bool = False
) -> StandardForm:
    """All arguments and results are harmonics. None stands for the identity.

    A `singular` E must have constant null spaces, and index one.
    """
    if E is None:
        return StandardForm(A, B, None, None)
    (rows, constraints), (columns, unknowns) = _ranges(E, real) if singular else ((None,) * 2,) * 2
    varying = depth(E) or (singular and depth(A))
    points = grid_size(max(depth(E), depth(A), depth(B), 7 if varying else 0))
    while True:
        times = np.arange(points) * (2 * np.pi / points)
        mass, stiffness, inputs = (_values(series, times, real) for series in (E, A, B))
        right = tests = np.eye(len(A))[None]
        if constraints is not None and unknowns is not None:
            pivot = adjoint(constraints) @ stiffness @ unknowns
            _require_regular(pivot)
            inverse = unknowns @ np.linalg.inv(pivot) @ adjoint(constraints)
            right = columns - inverse @ (stiffness @ columns)
            tests = rows - adjoint(inverse) @ (adjoint(stiffness) @ rows)
        tests = adjoint(np.linalg.solve(adjoint(tests) @ mass @ right, adjoint(tests)))
        parts = [adjoint(tests) @ stiffness @ right, adjoint(tests) @ inputs, right, tests]
        form = StandardForm(*(harmonics_of(part, 1e-14) for part in parts))
        resolved = all(2 * depth(part) + 3 < points for part in form if part is not None)
        if not varying or resolved or points >= 4 * MAX_HARMONICS:
            return form if singular else form._replace(right=None)
        points *= 2


def _values(series: Array, phases: Array, real: bool) -> Array:
    values = at_times(series, 1.0, phases if depth(series) else phases[:1])
    return np.ascontiguousarray(values.real) if real else values


def _ranges(E: Array, real: bool) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Bases of the range of E and of its complement, and the same for E*."""
    E = trimmed(E, _NULL * np.abs(E).max(initial=0.0))
    terms = list(np.moveaxis(E, -1, 0))
    if real:
        terms = [term.real for term in terms[depth(E) :]] + [t.imag for t in terms[: depth(E)]]
    spaces = []
    for side in (terms, [adjoint(term) for term in terms]):
        vectors, values, _ = scipy.linalg.svd(np.hstack(side), full_matrices=False)
        rank = int(np.count_nonzero(values > _NULL * values[0]))
        spaces.append((vectors[:, :rank], vectors[:, rank:]))
    if spaces[0][0].shape != spaces[1][0].shape:
        raise ConvergenceError("the null space of E changes with time")
    return spaces[0], spaces[1]


def _require_regular(pivot: Array) -> None:
    if pivot.size:
        values = np.linalg.svd(pivot, compute_uv=False)
        if values.min() <= 1e-9 * values.max() or values.max() < 1e-9:
            raise ConvergenceError("the algebraic equations have an index that is too high")
