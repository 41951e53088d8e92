"""One Floquet exponent, or one cluster of them, with its right and left eigenfunctions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ltpfloq.modes.panels import PANEL_PHASE, Pieces, quadrature
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array


class Basis(Protocol):
    """A constant spatial basis whose rows are distributed like the system's."""

    def lift(self, coordinates: Array, /) -> Array:
        """Map axis -2 from coordinates to this rank's rows. Local."""

    def adjoint(self, local: Array, /) -> Array:
        """Map axis -2 from this rank's rows to coordinates. Collective."""


def combined(functions: Array, coefficients: Array) -> Array:
    """The product F c of k functions, (k, rows, 2N+1), with a constant k x l matrix."""
    if coefficients.shape == (1, 1):
        return np.asarray(functions * coefficients[0, 0])
    return np.tensordot(coefficients.T, functions, 1)


class Samples(NamedTuple):
    """P and Q at `times`, stored like a block's `right` and `left`; `weights` give their means."""

    times: Array
    weights: Array
    right: Array
    left: Array


@dataclass(frozen=True, eq=False)
class ModeBlock:
    """An invariant subspace: L P = E P R, L* Q = E* Q R*, and Q* E P = I at every time.

    Attributes:
        R: upper triangular, r x r. Its diagonal holds the exponents.
        right, left: the harmonics of P and Q, (r, local rows, 2N+1). With a `basis` they are
            coordinates in it, the same on every rank.
        residual: the larger of the left and right relative residuals.
        error: an estimate of the absolute error of the exponents.
        basis: see `right`.
        left_basis: that of `left`, if it is another one.
        outside: the part of `residual` beyond harmonic N, which only a larger N can reduce.
        model_error: the part of `error` that is due to uncertain coefficients.
        scales: the row and column scales of the system in which the block was computed. They are
            already in `right` and `left`, unless there is a `basis`.
        pieces: P and Q as polynomials in time, stored like `right` and `left`, where harmonics
            cannot hold them. The block is then centred, its residual and error are those of the
            pieces, and `right` and `left` are only their first harmonics.
    """

    R: Array
    right: Array
    left: Array
    residual: float = np.inf
    error: float = np.inf
    basis: Basis | None = None
    outside: float = 0.0
    model_error: float = 0.0
    scales: tuple[Array, Array] | None = None
    left_basis: Basis | None = None
    pieces: Pieces | None = None

    @property
    def size(self) -> int:
        return len(self.R)

    @property
    def harmonics(self) -> int:
        return int(self.right.shape[-1]) // 2

    @property
    def exponents(self) -> Array:
        return np.diagonal(self.R)

    @property
    def exponent(self) -> complex:
        """The mean of the exponents, which is well conditioned even when they are not."""
        return complex(self.R[0, 0] if self.size == 1 else self.exponents.mean())

    def shifted(self, k: int, omega: float) -> "ModeBlock":
        """The member of the same family whose exponents are larger by i k omega."""
        if k == 0:
            return self
        return replace(
            self,
            R=self.R + 1j * k * omega * np.eye(self.size),
            right=harmonics.shifted(self.right, -k),
            left=harmonics.shifted(self.left, -k),
            pieces=self.pieces and self.pieces.turned(-k * omega),
        )

    def conjugated(self) -> "ModeBlock":
        """The complex conjugate, which is also a block if the system is real."""
        right, left = harmonics.conjugated(self.right), harmonics.conjugated(self.left)
        pieces = self.pieces and self.pieces.conjugated()
        return replace(self, R=self.R.conj(), right=right, left=left, pieces=pieces)

    def mapped(
        self, right: Callable[[Array], Array], left: Callable[[Array], Array]
    ) -> "ModeBlock":
        """The block after maps of P and of Q that leave their last axis, that of time, alone."""
        pieces = self.pieces and self.pieces.mapped(right, left)
        return replace(self, right=right(self.right), left=left(self.left), pieces=pieces)

    def resized(self, depth: int) -> "ModeBlock":
        """The block padded or cut to harmonics -depth..depth."""
        if depth == self.harmonics:
            return self
        right, left = harmonics.resized(self.right, depth), harmonics.resized(self.left, depth)
        return replace(self, right=right, left=left)

    def scaled(self, rows: Array, columns: Array) -> "ModeBlock":
        """Turn a block of diag(rows) L diag(columns) into a block of L."""
        scales = (rows, columns)
        if self.scales is not None:
            scales = (rows * self.scales[0], columns * self.scales[1])
        if self.basis is not None:
            return replace(self, scales=scales)
        block = self.mapped(lambda P: P * columns[:, None], lambda Q: Q * rows[:, None])
        return replace(block, scales=scales)

    def in_basis(self, basis: Basis, residual: float, error: float) -> "ModeBlock":
        """Turn a block of a system projected on `basis` into a block of the system itself."""
        return replace(self, basis=basis, residual=residual, error=error)

    def basis_of(self, left: bool) -> Basis | None:
        """The basis in which `right`, or `left`, holds coordinates."""
        return self.left_basis if left and self.left_basis is not None else self.basis

    def at(self, t: float, omega: float, left: bool = False) -> Array:
        """P(t) or Q(t): this rank's rows x r."""
        return self.rows_of(self.values(np.array([t], float), omega, left), left)[..., 0].T

    def values(self, times: Array, omega: float, left: bool = False) -> Array:
        """P or Q, stored like `right` and `left` but with the times on the last axis."""
        if self.pieces is not None:
            return self.pieces.at(times, left)
        return harmonics.evaluate(self.left if left else self.right, omega, times)

    def samples(self, omega: float) -> Samples:
        """P and Q at Gauss points, of panels that end at every jump if the block has pieces."""
        if self.pieces is None:
            count = 1 + int(2 * np.pi * self.harmonics / PANEL_PHASE)
            edges = np.linspace(0, 2 * np.pi / (omega or 1.0), count + 1)
        else:
            edges = self.pieces.edges
        times, weights = (x.ravel() for x in quadrature(edges))
        return Samples(times, weights, self.values(times, omega), self.values(times, omega, True))

    def rows_of(self, coordinates: Array, left: bool = False) -> Array:
        """This rank's rows of an array that is stored like `right` (or `left`) on axis -2."""
        if (basis := self.basis_of(left)) is None:
            return coordinates
        local = basis.lift(coordinates)
        return local if self.scales is None else local * self.scales[0 if left else 1][:, None]

    def lifted(self) -> "ModeBlock":
        """The block with `right` and `left` holding this rank's rows."""
        if self.basis is None:
            return self
        block = self.mapped(self.rows_of, lambda Q: self.rows_of(Q, left=True))
        return replace(block, basis=None, left_basis=None)
