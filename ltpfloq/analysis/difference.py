"""`system - model`: two responses to one input, subtracted."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from ltpfloq.analysis import small_systems
from ltpfloq.analysis.feedthrough import Feedthrough, feedthrough
from ltpfloq.analysis.projected_systems import MAX_STATES, ProjectedTransfer, settled
from ltpfloq.analysis.series import added
from ltpfloq.analysis.small_systems import SmallTransfer
from ltpfloq.analysis.system_transfer import SystemTransfer
from ltpfloq.analysis.transfer import Transfer
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import InputError
from ltpfloq.routes.plan import is_large_structure, response_route
from ltpfloq.routes.projection.response_basis import ResponseBasis
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.periodic import PeriodicSystem


@runtime_checkable
class Model(Protocol):
    """What the analysis needs of a reduced model, which is defined a layer above."""

    @property
    def inputs(self) -> int: ...
    @property
    def outputs(self) -> int: ...
    @property
    def omega(self) -> float: ...
    @property
    def exponents(self) -> Array: ...
    def _transfer(self) -> Transfer: ...
    def _feedthrough(self) -> Array: ...


Operand: TypeAlias = LTPSystem | Model


@dataclass(frozen=True, eq=False)
class Difference:
    """The response of one system or model less that of another, for `h2_norm` and `hinf_norm`."""

    _first: Operand
    _second: Operand

    def __post_init__(self) -> None:
        pair = (self._first, self._second)
        for operand in pair:
            if not isinstance(operand, LTPSystem | Model):
                raise InputError(
                    "only a system or a reduced model can be subtracted, "
                    f"found {type(operand).__name__}"
                )
            if isinstance(operand, LTPSystem):
                operand._core.require_ports("a difference")
        shapes = [(operand.outputs, operand.inputs) for operand in pair]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"a difference needs equal (outputs, inputs), found {shapes[0]} and {shapes[1]}"
            )
        first, second = (operand.omega or 0.0 for operand in pair)
        if first and second and abs(first - second) > 1e-12 * first:
            raise InputError(f"a difference needs one omega, found {first!r} and {second!r}")

    def __repr__(self) -> str:
        return f"{self._first!r} - {self._second!r}"


class DifferenceTransfer(Transfer):
    """g₁(s) - g₂(s). It closes both."""

    def __init__(self, first: Transfer, second: Transfer) -> None:
        self.first, self.second = first, second
        self.omega, self.real = first.omega or second.omega, first.real and second.real
        self.inputs, self.outputs = first.inputs, first.outputs
        self.team = max(first.team, second.team, key=lambda team: team.size)
        self.rate, self.accuracy = max(first.rate, second.rate), first.accuracy + second.accuracy
        if first.poles is not None and second.poles is not None:
            self.poles = np.r_[first.poles, second.poles]

    def phv(self, s: complex, harmonics: int = 0) -> Array:
        """The difference at one point."""
        return added(self.first.phv(s, harmonics), -self.second.phv(s, harmonics))

    def values(self, frequencies: Array) -> Array:
        """The difference at many frequencies."""
        return added(self.first.values(frequencies), -self.second.values(frequencies))

    def sample(self, frequencies: Array) -> tuple[Array, Array]:
        """The difference, whose error is that of its terms however small it is itself."""
        (first, noise), (second, more) = (t.sample(frequencies) for t in (self.first, self.second))
        return added(first, -second), noise + more

    def close(self) -> None:
        """Release both."""
        self.first.close()
        self.second.close()


def operands_of(subject: object) -> list[Operand]:
    """The one system or model, or the two of a difference."""
    if isinstance(subject, Difference):
        return [subject._first, subject._second]
    if isinstance(subject, LTPSystem | Model):
        return [subject]
    raise InputError(
        "system must be an LTPSystem, a ReducedModel or a difference of two, "
        f"found {type(subject).__name__}"
    )


def transfer_of(operands: list[Operand], tol: float | None, solver: object = None) -> Transfer:
    """The PHV of the one operand, or of the difference of the two."""
    with ExitStack() as stack:
        parts = [
            stack.enter_context(
                _system_transfer(x._core, tol, solver)
                if isinstance(x, LTPSystem)
                else x._transfer()
            )
            for x in operands
        ]
        stack.pop_all()
    return parts[0] if len(parts) == 1 else DifferenceTransfer(*parts)


def _system_transfer(system: PeriodicSystem, tol: float | None, solver: object) -> Transfer:
    system.require_ports("a frequency response")
    route = response_route(system, "frequency", lambda: small_systems.suits(system, solver))
    if route == "dense":
        return small_systems.transfer(system, tol)
    return (ProjectedTransfer if route == "projection" else SystemTransfer)(system, tol, solver)


def measured(
    operands: list[Operand],
    solves: float,
    solver: object,
    norm: Callable[[Transfer], float],
    tol: float,
    search: Callable[[Operand], object],
) -> float:
    """A norm of the PHV, to `tol`. A structure is projected for all frequencies at once.

    The `search` for its modes that the norm needs comes first, since it uses the same basis.
    """
    with ExitStack() as stack:
        bases = {}
        for i, x in enumerate(operands):
            if isinstance(x, LTPSystem) and is_large_structure(x._core):
                search(x)
                engine = stack.enter_context(select_engine(x._core))
                bases[i] = ResponseBasis(x._core, engine, solver, MAX_STATES)
        others = {
            i: stack.enter_context(transfer_of([x], solves, solver))
            for i, x in enumerate(operands)
            if i not in bases
        }

        def evaluate(_: float) -> Array:
            small = {i: SmallTransfer(b.small, solves, b.system.team) for i, b in bases.items()}
            parts = [(others | small)[i] for i in range(len(operands))]
            return np.array([norm(parts[0] if len(parts) == 1 else DifferenceTransfer(*parts))])

        found = settled(list(bases.values()), evaluate, tol, "the norm") if bases else evaluate(tol)
        return float(found[0])


def feedthrough_of(operands: list[Operand]) -> Feedthrough:
    """The limit of that PHV. Feedthroughs that agree as far as they are known cancel exactly."""
    parts = [
        feedthrough(x._core) if isinstance(x, LTPSystem) else Feedthrough(x._feedthrough())
        for x in operands
    ]
    if len(parts) == 1:
        return parts[0]
    if all(part.unbounded for part in parts):
        raise InputError("both responses grow without bound, so their difference cannot be judged")
    D = added(parts[0].D, -parts[1].D)
    cancelled = np.linalg.norm(D) <= 1e-9 * np.linalg.norm(parts[0].D)
    return Feedthrough(0 * D if cancelled else D, parts[0].unbounded or parts[1].unbounded)
