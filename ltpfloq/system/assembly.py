"""Building a PeriodicSystem from a caller's coefficients, in first- or second-order form."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltpfloq.errors import InputError
from ltpfloq.system.arguments import base_frequency
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.expansion import Expansion
from ltpfloq.system.forms import coefficient_of, expansion_of, first_matrices, outline
from ltpfloq.system.intake import Intake, Role, is_live, local_size, shape_of
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import SparseMatrix
from ltpfloq.system.periodic import PeriodicSystem, identity_mass, no_feedthrough
from ltpfloq.system.team import Team
from ltpfloq.system.waveforms import Waveforms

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
    return PeriodicSystem(omega, dynamics, mass, *_ports(layout, omega, B, C, D), _is_unit(mass))


def _is_unit(mass: Coefficient) -> bool:
    if not (mass.constant and mass.assembled):
        return False
    return not mass.layout.team.any((mass.harmonic(0) != mass.layout.identity()).nnz)


def _placed(rows: Sparse, half: Layout, row_field: int, column_field: int) -> Sparse:
    """Put a block among the doubled rows and columns, where each rank has q and then q'."""
    entries = rows.tocoo()
    owners = half.owners(entries.col)
    columns = entries.col + half.offsets[owners] + column_field * np.diff(half.offsets)[owners]
    positions = (entries.row + row_field * half.size, columns)
    return sp.csr_matrix((entries.data, positions), shape=(2 * half.size, 2 * half.n))


def second_order(
    M: Any, damping: Any, K: Any, B: Any, C: Any, D: Any, timing: Timing, comm: Any
) -> PeriodicSystem:
    """Read M q'' + damping q' + K q = B u, y = C q + D u, with the state (q, q'). Collective."""
    half, omega = _surveyed({"K": K, "M": M, "damping": damping}, B, C, D, timing, comm)
    layout = Layout(half.team, 2 * half.offsets)

    def block(name: str, value: Any, row: int, column: int, sign: int = 1) -> Expansion:
        part = Expansion([half.identity()], Waveforms.one(omega))
        if value is not None:
            part = expansion_of(_square(name, half), value, omega)
        return replace(part, terms=[sign * _placed(t, half, row, column) for t in part.terms])

    def coefficient(expansion: Expansion) -> Coefficient:
        standard = expansion.standard(half.team)
        return Coefficient([SparseMatrix(layout, t) for t in standard.terms], standard.waveforms)

    def doubled(port: Port | None, field: int) -> Port | None:
        if port is None:
            return None
        rows = (field * half.size, (1 - field) * half.size)
        return Port(np.pad(port.terms, ((0, 0), rows, (0, 0))), port.waveforms)

    dynamics = block("I", None, 0, 1) + block("K", K, 1, 0, -1)
    if damping is not None:
        dynamics += block("damping", damping, 1, 1, -1)
    mass = coefficient(block("I", None, 0, 0) + block("M", M, 1, 1))
    inputs, outputs, direct = _ports(half, omega, B, C, D)
    ports = (doubled(inputs, 1), doubled(outputs, 0), direct)
    return PeriodicSystem(omega, coefficient(dynamics), mass, *ports, _is_unit(mass), fields=2)
