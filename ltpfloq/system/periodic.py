"""The checked, distributed form of a system, on which all algorithms work."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.coefficient import Coefficient, Port, affine_terms
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import DenseMatrix, SparseMatrix
from ltpfloq.system.second_order import SecondOrder
from ltpfloq.system.team import Team
from ltpfloq.system.waveforms import Waveforms
from ltpfloq.system.workspace import Workspace


def constant_coefficient(layout: Layout, rows: Sparse, omega: float) -> Coefficient:
    """Return the coefficient that has these local rows at all times."""
    return Coefficient([SparseMatrix(layout, rows)], Waveforms.one(omega))


def identity_mass(layout: Layout, omega: float) -> Coefficient:
    """Return E = I."""
    return constant_coefficient(layout, layout.identity(), omega)


def is_unit(mass: Coefficient) -> bool:
    """Say whether a coefficient is the identity. Collective."""
    if not (mass.constant and mass.assembled):
        return False
    layout, rows = mass.layout, mass.harmonic(0)
    return not layout.team.any(rows.nnz != layout.size or (rows != layout.identity()).nnz)


@dataclass(frozen=True, eq=False)
class PeriodicSystem:
    """E(t) x' = A(t) x + B(t) u, y = C(t) x + D(t) u.

    ``C`` holds the columns of C*, and ``D`` the harmonics (outputs, inputs, 2K + 1). ``omega``
    is 0 if no period was given. A second-order system has two ``fields``: each rank holds its
    rows of q, then its rows of q'. Its M, damping and K are in ``second_order``, which becomes
    None if A or E is replaced.
    """

    omega: float
    A: Coefficient
    E: Coefficient
    B: Port | None
    C: Port | None
    D: Array
    unit_mass: bool = False
    fields: int = 1
    engine: str | None = None
    workspace: Workspace = field(default_factory=Workspace, repr=False)
    second_order: SecondOrder | None = None

    def __post_init__(self) -> None:
        parts = self.second_order
        if parts is not None and not (self.A is parts.A and self.E is parts.E):
            object.__setattr__(self, "second_order", None)

    @classmethod
    def of_second_order(
        cls, parts: SecondOrder, B: Port | None, C: Port | None, D: Array
    ) -> PeriodicSystem:
        """Build the system in (q, q'), given B and C* on the displacements. Collective."""

        def doubled(port: Port | None, field: int) -> Port | None:
            if port is None:
                return None
            rows = (field * parts.layout.size, (1 - field) * parts.layout.size)
            return Port(np.pad(port.terms, ((0, 0), rows, (0, 0))), port.waveforms)

        omega, ports = parts.K.waveforms.omega, (doubled(B, 1), doubled(C, 0), D)
        return cls(omega, parts.A, parts.E, *ports, is_unit(parts.M), 2, second_order=parts)

    @classmethod
    def dense(
        cls,
        omega: float,
        A: Array,
        B: Array | None = None,
        C: Array | None = None,
        E: Array | None = None,
        D: Array | None = None,
    ) -> PeriodicSystem:
        """Build a small system on this rank alone, for the SciPy engine.

        Each argument is a constant matrix, or its harmonics -K..K along a third, last axis; C is
        outputs x states. Harmonics that are conjugate-symmetric to rounding give a real system.
        """
        layout = Layout.even(Team.alone(), len(A))

        def split(M: Array) -> tuple[Array, Waveforms]:
            M = np.atleast_3d(M)
            asymmetry = np.abs(M - harmonics.conjugated(M)).max(initial=0.0)
            real = bool(asymmetry <= 1e-13 * np.abs(M).max(initial=0.0))
            terms, series = affine_terms(np.moveaxis(M, -1, 0) * 1.0, harmonics.depth(M), real)
            used = terms.any(axis=(1, 2)) | (np.arange(len(terms)) == 0)
            return np.ascontiguousarray(terms[used]), Waveforms.exact(omega, series[used])

        def square(M: Array) -> Coefficient:
            terms, waveforms = split(M)
            return Coefficient([DenseMatrix(layout, term) for term in terms], waveforms)

        inputs = None if B is None else Port(*split(B))
        adjoint = None if C is None else harmonics.conjugated(np.atleast_3d(C).swapaxes(0, 1))
        outputs = None if adjoint is None else Port(*split(adjoint))
        mass = identity_mass(layout, omega) if E is None else square(E)
        direct = no_feedthrough(inputs, outputs) if D is None else np.atleast_3d(D).astype(complex)
        return cls(omega, square(A), mass, inputs, outputs, direct, E is None, engine="scipy")

    @property
    def layout(self) -> Layout:
        """The rows that each rank owns."""
        return self.A.layout

    @property
    def team(self) -> Team:
        """The ranks that share the system."""
        return self.layout.team

    @property
    def n(self) -> int:
        """The number of states."""
        return self.layout.n

    @property
    def period(self) -> float:
        """T; infinite if none was given."""
        return 2 * np.pi / self.omega if self.omega else np.inf

    @property
    def ports(self) -> list[Port]:
        """Those of B and C* that were given."""
        return [port for port in (self.B, self.C) if port is not None]

    @cached_property
    def real(self) -> bool:
        """Whether every coefficient is real at all times."""
        asymmetry = np.abs(self.D - harmonics.conjugated(self.D)).max(initial=0.0)
        real_feedthrough = asymmetry <= 1e-13 * np.abs(self.D).max(initial=0.0)
        real_ports = all(port.real for port in self.ports)
        return bool(self.A.real and self.E.real and real_ports and real_feedthrough)

    @property
    def time_invariant(self) -> bool:
        """Whether A and E are constant, so that the modes are."""
        return self.A.constant and self.E.constant

    @property
    def constant(self) -> bool:
        """Whether all five coefficients are constant."""
        constant_ports = all(port.constant for port in self.ports) and self.D.shape[-1] == 1
        return self.time_invariant and constant_ports

    @property
    def bandwidth(self) -> int:
        """The highest harmonic of A and E. It may be 1024 for a rough system."""
        return max(self.A.bandwidth, self.E.bandwidth)

    @property
    def rough(self) -> bool:
        """Whether A or E has jumps, kinks or noise, so that its harmonics do not die out."""
        return self.A.waveforms.rough or self.E.waveforms.rough

    @property
    def assembled(self) -> bool:
        """Whether the entries of A and E are known, as they are not for a shell matrix."""
        return self.A.assembled and self.E.assembled

    @cached_property
    def singular_mass(self) -> bool:
        """Whether E has an empty row or column. Collective on first use."""
        if self.unit_mass:
            return False
        rows, columns = self.E.row_sizes, self.E.column_sizes
        return self.team.any(not (rows.all() and columns.all()))

    @cached_property
    def rate(self) -> float:
        """A typical fast rate: the geometric mean of |A| / |E| by rows. Collective on first use."""
        stiffness, mass = self.A.row_sizes, self.E.row_sizes
        used = (stiffness > 0) & (mass > 0)
        logs = np.log(stiffness[used] / mass[used])
        total, count = self.team.sum(np.array([logs.sum(), len(logs)]))
        return float(np.exp(total / count)) if count else self.omega or 1.0

    def mass(self, x: Array, N: int | None = None, adjoint: bool = False) -> Array:
        """Return the harmonics -N..N of E x or E* x; by default as many as x has."""
        if self.unit_mass:
            return harmonics.resized(x, harmonics.depth(x) if N is None else N).astype(complex)
        return self.E.apply(x, N, adjoint)

    def operator(self, x: Array, N: int | None = None, adjoint: bool = False) -> Array:
        """Return the harmonics -N..N of L x = A x - E x', or of L* x = A* x + (E* x)'."""
        result = self.A.apply(x, N, adjoint)
        if adjoint:
            result += self._derivative(self.mass(x, N, adjoint=True))
        else:
            result -= self.mass(self._derivative(x), N)
        return result

    def _derivative(self, x: Array) -> Array:
        return np.asarray(x * (1j * self.omega * harmonics.orders(harmonics.depth(x))))

    def with_ports(self, B: Port | None, C: Port | None) -> PeriodicSystem:
        """Return the same dynamics with other ports and no feedthrough."""
        return replace(self, B=B, C=C, D=no_feedthrough(B, C))

    def require_ports(self, what: str) -> tuple[Port, Port]:
        """Return B and C*, or say that ``what`` needs them."""
        if self.B is None or self.C is None:
            missing = " and no ".join(
                name for name, port in (("B", self.B), ("C", self.C)) if port is None
            )
            raise InputError(
                f"{what} needs the ports B and C, and this system has no {missing}; "
                "a stability analysis needs neither"
            )
        return self.B, self.C


def no_feedthrough(B: Port | None, C: Port | None) -> Array:
    """Return the harmonics of D = 0."""
    return np.zeros((C.count if C else 0, B.count if B else 0, 1), dtype=complex)
