"""A system as Σ_d C_d(t) x⁽ᵈ⁾ = b(t) u, y = c(t)* x, on the space in which a basis lives.

A first-order system has C₀ = -A and C₁ = E. A structure stays in displacement space, with C₀ = K,
C₁ = damping and C₂ = M.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Port
from ltpfloq.system.matrices import Matrix
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate

# Matrices that were printed with six digits are symmetric to that.
_SYMMETRY = 1e-6
# No row of an element's stiffness has a diagonal entry this many times the rest.
_DOMINANT = 30.0


class Supports(NamedTuple):
    """How much the residual counts in each row, for motions slower than `frequency`.

    A force on a penalty spring goes into the ground. It moves the structure only as much as the
    share of it that the elements beside the spring take.
    """

    shares: Array
    frequency: float


def diagonal_of(matrix: Matrix) -> Array:
    """This rank's part of the real diagonal."""
    layout = matrix.layout
    return np.asarray(matrix.rows().diagonal(layout.start).real if layout.size else np.zeros(0))


def is_hermitian(matrix: Matrix) -> bool:
    """Whether x* M y = (y* M x)*, for random vectors scaled so that all rows count. Collective."""
    sizes = np.abs(diagonal_of(matrix))
    pair = matrix.layout.random(2, seed=3) / np.sqrt(np.where(sizes > 0, sizes, np.inf))[:, None]
    image = matrix.apply(pair)
    terms = pair[:, 0] * image[:, 1] - pair[:, 1] * image[:, 0].conj()
    gap, size = matrix.layout.team.sum(np.array([terms.sum(), np.vdot(terms, terms)]))
    return bool(abs(gap) <= _SYMMETRY * np.sqrt(abs(size)))


def is_structure(system: PeriodicSystem) -> bool:
    """Whether it is of second order, with a Hermitian mass in every unknown. Collective."""
    if system.second_order is None:
        return False
    mass = system.second_order.M.terms[0]
    return not system.team.any((diagonal_of(mass) <= 0).any()) and is_hermitian(mass)


class Equations:
    """The coefficients by the order of their derivative. Building it is collective."""

    def __init__(self, system: PeriodicSystem) -> None:
        self.system = system
        structure = system.second_order if is_structure(system) else None
        self.coefficients = [system.A, system.E]
        self.signs = [-1.0, 1.0]
        if structure is not None:
            self.coefficients = [structure.K, structure.damping, structure.M]
            self.signs = [1.0, 1.0, 1.0]
        self.order = len(self.coefficients) - 1
        self.layout = self.coefficients[0].layout
        self.real = system.A.real and system.E.real

    def scales(self) -> tuple[Array, Array]:
        """Factors on the equations and on the unknowns that give the mass a unit diagonal.

        Lengths then approximate energy norms, whatever the units and the grading of the mesh.
        """
        if self.order == 2:
            roots = diagonal_of(self.coefficients[2].terms[0]) ** -0.5
            return roots, roots
        scaled, rows, columns = equilibrate(self.system)
        roots = scaled.E.row_sizes**-0.5
        return rows * roots, columns * roots

    def supports(self) -> Supports:
        """Find the unknowns of a mesh that springs far stiffer than any element hold in place."""
        layout, none = self.layout, Supports(np.ones(self.layout.size), np.inf)
        if self.order == 1:
            return none
        K, roots = self.coefficients[0].terms[0], self.scales()[0][:, None]
        squares = diagonal_of(K)[:, None] * roots**2
        signs = np.sign(layout.random(2, seed=5))
        beside = np.abs(roots * K.apply(roots * signs) - squares * signs).max(axis=1)
        coupled = beside > np.abs(squares[:, 0]) / _DOMINANT
        limit = _DOMINANT * float(layout.team.max(np.abs(squares[coupled]).max(initial=0.0)))
        counts = layout.team.sum(np.array([coupled.sum(), (squares > limit).sum()]))
        if 2 * counts[0] < layout.n or not counts[1] or not limit:
            return none
        return Supports(limit / np.maximum(squares[:, 0], limit), np.sqrt(limit))

    def port(self, port: Port | None, adjoint: bool) -> Port | None:
        """b from the system's B, or c from its C*."""
        if port is None or self.order == 1:
            return port
        half = self.layout.size
        return Port(port.terms[:, :half] if adjoint else port.terms[:, half:], port.waveforms)
