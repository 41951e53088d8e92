"""Building a PeriodicSystem from a caller's coefficients, in first- or second-order form."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ltpfloq.errors import InputError
from ltpfloq.system.arguments import base_frequency
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.expansion import Expansion
from ltpfloq.system.forms import coefficient_of, expansion_of, first_matrices, outline
from ltpfloq.system.intake import (
    MAX_PORTS,
    Intake,
    Role,
    is_live,
    local_size,
    near_null_space,
    shape_of,
)
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import Rows, SparseMatrix
from ltpfloq.system.periodic import (
    PeriodicSystem,
    constant_coefficient,
    identity_mass,
    is_unit,
    no_feedthrough,
)
from ltpfloq.system.second_order import SecondOrder
from ltpfloq.system.team import Team

Timing = tuple[Any, Any]  # the caller's omega and period


def _surveyed(
    squares: dict[str, Any], B: Any, C: Any, D: Any, timing: Timing, comm: Any
) -> tuple[Layout, float]:
    """Find the ranks, omega and the layout, and make sure that all ranks were told the same."""
    given: list[tuple[str, Role, Any]] = [(name, "square", M) for name, M in squares.items()]
    given += [("B", "input", B), ("C", "output", C)]
    found: list[tuple[str, Role, Any]] = []
    failure = None
    # The ranks are known only once the matrices are, so an error waits until then.
    try:
        if given[0][2] is None:
            raise InputError(f"{given[0][0]} must be a matrix, found None")
        omega = base_frequency(*timing)
        for name, role, value in given:
            if value is not None:
                found += [(name, role, m) for m in first_matrices(name, value, omega)]
        told = {name: outline(name, value) for name, _, value in [*given, ("D", "", D)]}
        told["omega"] = f"{omega:.12g}"
    except InputError as error:
        failure = error
    if comm is None:
        comm = next((m.getComm() for _, _, m in found + given if is_live(m)), None)
    team = Team.of(comm)
    with team.together(InputError):
        if failure is not None:
            raise failure
    first = team.broadcast(told)
    with team.together(InputError):
        for name, form in told.items():
            if form != first[name]:
                raise InputError(
                    f"{name} must be the same on every rank, found {first[name]} on rank 0 and "
                    f"{form} on rank {team.rank}"
                )
    return _layout(team, found), team.broadcast(omega)


def _layout(team: Team, found: list[tuple[str, Role, Any]]) -> Layout:
    """Keep the ownership of the first distributed matrix, or else share the rows evenly."""
    name, _, leading = found[0]
    with team.together(InputError):
        shape = shape_of(name, leading)
        n = shape[0] if shape else 1
        if n < 1 or (shape != (n, n) and np.prod(shape) != 1):
            raise InputError(f"{name} must be a square matrix, found shape {shape}")
    if team.max(n) != team.min(n):
        raise InputError(f"{name} must be the same matrix on every rank, found different sizes")
    for _, role, matrix in found:
        size = local_size(matrix, role)
        if size is not None and team.sum(size) == n:
            return Layout.of_sizes(team, size)
    return Layout.even(team, n)


def _port(intake: Intake, value: Any, omega: float) -> Port | None:
    if value is None:
        return None
    expansion = expansion_of(intake, value, omega)
    if intake.role == "output":
        expansion = Expansion([t.conj() for t in expansion.terms], expansion.waveforms.conjugated())
    standard = expansion.standard(intake.team)
    return Port(np.array([term.toarray() for term in standard.terms]), standard.waveforms)


def _ports(
    layout: Layout, omega: float, B: Any, C: Any, D: Any
) -> tuple[Port | None, Port | None, Array]:
    inputs = _port(Intake("B", "input", layout, (layout.n, None)), B, omega)
    outputs = _port(Intake("C", "output", layout, (None, layout.n)), C, omega)
    if D is None or (isinstance(D, int | float | np.number) and D == 0):
        return inputs, outputs, no_feedthrough(inputs, outputs)
    if inputs is None or outputs is None:
        raise InputError("D needs both B and C, found " + ("no B" if inputs is None else "no C"))
    direct = _port(Intake("D", "feedthrough", layout, (outputs.count, inputs.count)), D, omega)
    assert direct is not None
    return inputs, outputs, direct.harmonics().swapaxes(0, 1)


def _square(name: str, layout: Layout) -> Intake:
    return Intake(name, "square", layout, (layout.n, layout.n))


def first_order(
    A: Any, B: Any, C: Any, E: Any, D: Any, timing: Timing, comm: Any
) -> PeriodicSystem:
    """Read E x' = A x + B u, y = C x + D u. Collective."""
    layout, omega = _surveyed({"A": A, "E": E}, B, C, D, timing, comm)
    dynamics = coefficient_of(_square("A", layout), A, omega)
    mass = identity_mass(layout, omega)
    if E is not None:
        mass = coefficient_of(_square("E", layout), E, omega)
    return PeriodicSystem(omega, dynamics, mass, *_ports(layout, omega, B, C, D), is_unit(mass))


def _rigid_motions(layout: Layout, given: Any, K: Any, omega: float) -> Array | None:
    """Return this rank's rows of the motions given, or else of the near null space of K."""
    team, name = layout.team, "rigid_motions"
    if team.any(given is None) and team.any(given is not None):
        raise InputError(f"{name} must be given on every rank or on none")
    if given is None:
        stiffness = K if callable(K) else first_matrices("K", K, omega)[0]
        given = near_null_space(stiffness)
        if given is None:
            return None
    with team.together(InputError):
        shape = (*shape_of(name, given), 1, 1)[:2]
    if isinstance(given, np.ndarray) and team.sum(shape[0]) == layout.n:
        given = Rows(given.reshape(shape), (layout.n, shape[1]))
    elif team.any(shape[0] != layout.n):
        raise InputError(
            f"{name} must have a column for each motion, and {layout.n} rows or this rank's "
            f"share of them; found shape {shape}"
        )
    if team.max(shape[1]) != team.min(shape[1]) or not 1 <= shape[1] <= MAX_PORTS:
        raise InputError(f"{name} must have the same few columns on every rank, found {shape[1]}")
    return np.asarray(Intake(name, "input", layout, (layout.n, None)).rows(given).toarray())


def second_order(
    M: Any,
    damping: Any,
    K: Any,
    B: Any,
    C: Any,
    D: Any,
    timing: Timing,
    comm: Any,
    rigid_motions: Any = None,
) -> PeriodicSystem:
    """Read M q'' + damping q' + K q = B u, y = C q + D u, with the state (q, q'). Collective."""
    layout, omega = _surveyed({"K": K, "M": M, "damping": damping}, B, C, D, timing, comm)

    def coefficient(name: str, value: Any) -> Coefficient:
        standard = expansion_of(_square(name, layout), value, omega).standard(layout.team)
        return Coefficient([SparseMatrix(layout, t) for t in standard.terms], standard.waveforms)

    stiffness = coefficient("K", K)
    if damping is None:
        friction = constant_coefficient(layout, sp.csr_matrix((layout.size, layout.n)), omega)
    else:
        friction = coefficient("damping", damping)
    mass = identity_mass(layout, omega) if M is None else coefficient("M", M)
    parts = SecondOrder(mass, friction, stiffness, _rigid_motions(layout, rigid_motions, K, omega))
    return PeriodicSystem.of_second_order(parts, *_ports(layout, omega, B, C, D))
