"""One orthonormal basis of the state space, shared by all harmonics of all wanted functions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import DenseMatrix, Matrix
from ltpfloq.system.periodic import PeriodicSystem, identity_mass
from ltpfloq.system.team import Team

_DEPENDENT = 1e-12
_WIDEST_BLOCK = 48  # columns of length n at a time, which bounds the work arrays


class SpatialBasis:
    """Orthonormal columns U with distributed rows, and the system's projection U* M U on them.

    U is real if A and E are. A second-order system uses the same vectors for q and for q', which
    keeps the projection second order, and so keeps its stability. Coordinates are the same on all
    ranks, and those in a smaller basis stay valid when padded with zeros.
    """

    def __init__(self, system: PeriodicSystem) -> None:
        self.system = system
        self.real = system.A.real and system.E.real
        self._team, self._fields = system.team, system.fields
        self._rows = system.layout.size // system.fields
        self._store = np.empty((0, self._rows), dtype=float if self.real else complex)
        self._count = 0
        self._terms = system.A.terms + ([] if system.unit_mass else system.E.terms)
        self._projections = [np.zeros((0, 0)) for _ in self._terms]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self._count * self._fields

    def _lift(self, coordinates: Array, first: int = 0) -> Array:
        """Return (local rows, k) for coordinates that refer to the vectors from ``first`` on."""
        count, k = len(coordinates) // self._fields, coordinates.shape[1]
        vectors = self._store[first : first + count].T
        parts = [product(vectors, coordinates[f :: self._fields]) for f in range(self._fields)]
        return parts[0] if self._fields == 1 else np.concatenate(parts).reshape(-1, k)

    def _restrict(self, block: Array) -> Array:
        vectors = hermitian(self._store[: self._count].T)
        parts = [product(vectors, part) for part in np.split(block, self._fields)]
        return np.asarray(self._team.sum(np.stack(parts, axis=1))).reshape(
            self.size, block.shape[1]
        )

    def lift(self, coordinates: Array) -> Array:
        """Return U x, for coordinates along axis -2."""
        moved = np.moveaxis(coordinates, -2, 0)
        lifted = self._lift(moved.reshape(len(moved), int(np.prod(moved.shape[1:]))))
        return np.moveaxis(lifted.reshape(len(lifted), *moved.shape[1:]), 0, -2)

    def adjoint(self, local: Array) -> Array:
        """Return U* x, for local rows along axis -2. Collective."""
        moved = np.moveaxis(local, -2, 0)
        restricted = self._restrict(moved.reshape(len(moved), int(np.prod(moved.shape[1:]))))
        return np.moveaxis(restricted.reshape(self.size, *moved.shape[1:]), 0, -2)

    def padded(self, coordinates: Array) -> Array:
        """Bring coordinates (along axis -2) in an earlier basis to the present one."""
        widths = [(0, 0)] * coordinates.ndim
        widths[-2] = (0, self.size - coordinates.shape[-2])
        return np.pad(coordinates, widths)

    def append(self, block: Array, keep: float = 1e-5) -> int:
        """Add what is new in the columns of (local rows, k), and return how many vectors that is.

        New directions weaker than ``keep`` times the strongest are left out, once the new part of
        each column has unit length. Collective.
        """
        if self.real and np.iscomplexobj(block):
            block = np.hstack([block.real, block.imag])
        block = np.hstack(np.split(block, self._fields))
        before = self._count
        for start in range(0, block.shape[1], _WIDEST_BLOCK):
            self._extend(self._orthonormal(block[:, start : start + _WIDEST_BLOCK].T, keep))
        return self._count - before

    def _orthonormal(self, vectors: Array, keep: float) -> Array:
        """Orthonormalise rows against the basis and each other, in two block passes."""
        U = self._store[: self._count]
        vectors = np.array(vectors, dtype=U.dtype, order="C")
        for cut in (max(keep, 1e-6), 0.1):
            along = self._team.sum(vectors @ hermitian(U))
            vectors -= along @ U
            gram = self._team.sum(vectors @ hermitian(vectors))
            lengths = np.sqrt(np.diag(gram).real)
            new = lengths > _DEPENDENT * np.linalg.norm(along, axis=1)
            if not new.any():
                return vectors[:0]
            scales = np.divide(1, lengths, np.zeros(len(lengths)), where=new)
            strengths, turns = scipy.linalg.eigh(gram * np.outer(scales, scales))
            strong = strengths > cut**2 * strengths[-1]
            mixer = hermitian(turns[:, strong] / np.sqrt(strengths[strong])) * scales
            vectors = self._team.broadcast(mixer) @ vectors
        return vectors

    def _extend(self, vectors: Array) -> None:
        vectors = vectors[: self.system.n // self._fields - self._count]
        first, old = self._count, self.size
        if not len(vectors):
            return
        if first + len(vectors) > len(self._store):
            # Untouched pages cost no memory, so generous room saves copies for free.
            room = min(max(768, 2 * (first + len(vectors))), self.system.n)
            store = np.empty((room, self._rows), dtype=self._store.dtype)
            store[:first] = self._store[:first]
            self._store = store
        self._store[first : first + len(vectors)] = vectors
        self._count += len(vectors)
        block = np.ascontiguousarray(vectors.T)
        if self._fields > 1:
            block = self._lift(np.eye(self.size - old), first)
        for j, term in enumerate(self._terms):
            grown = np.zeros((self.size, self.size), dtype=self._store.dtype)
            grown[:old, :old] = self._projections[j]
            grown[:, old:] = self._restrict(term.apply(block))
            grown[old:, :old] = hermitian(self._restrict(term.apply(block, adjoint=True))[:old])
            self._projections[j] = grown

    def projected(self) -> PeriodicSystem:
        """Return the small dense system U* (A, E, B) U, C U, on this rank alone. Collective."""
        system = self.system
        layout = Layout.even(Team.alone(), self.size)
        terms: list[Matrix] = [DenseMatrix(layout, matrix) for matrix in self._projections]
        A = Coefficient(terms[: len(system.A.terms)], system.A.waveforms)
        E = identity_mass(layout, system.omega)
        if not system.unit_mass:
            E = Coefficient(terms[len(system.A.terms) :], system.E.waveforms)
        B, C = (
            None if port is None else Port(self.adjoint(port.terms), port.waveforms)
            for port in (system.B, system.C)
        )
        return replace(system, A=A, E=E, B=B, C=C, fields=1, engine="scipy")

    def residual_factors(self, x: Array, x_times_shift: Array, adjoint: bool = False) -> Array:
        """Express the residual L x - E (s x), or the adjoint's, without a vector of length n.

        Both arguments are coordinates (k, size, 2N + 1). The result c has shape (terms, size,
        columns), one column for each harmonic of each function, and the residual's columns are
        ``combine(c)``. Mix the columns of c first, to get a few combinations of them cheaply.
        """
        system, own = self.system, harmonics.depth(x)
        N = own + min(system.bandwidth, max(own, 2))

        def products(coefficient: Coefficient, y: Array) -> list[Array]:
            series = coefficient.waveforms.fourier(N + own)
            series = harmonics.conjugated(series) if adjoint else series
            return [harmonics.convolved(y, f, N) for f in series]

        factors = products(system.A, x)
        if adjoint:
            rates = 1j * system.omega * harmonics.orders(N)
            pairs = zip(products(system.E, x), products(system.E, x_times_shift), strict=True)
            factors += [rates * y - sy for y, sy in pairs]
        else:
            rates = 1j * system.omega * harmonics.orders(own)
            factors += products(system.E, -x_times_shift - rates * x)
        return np.array(factors).swapaxes(1, 2).reshape(len(factors), x.shape[1], -1)

    def combine(self, factors: Array, adjoint: bool = False) -> Array:
        """Return sum_j M_j U c_j over the terms of A and then E, as (local rows, k). Collective."""
        total = np.zeros((self.system.layout.size, factors.shape[2]), dtype=factors.dtype)
        total = total.astype(np.result_type(total, self._store), copy=False)
        for j, factor in enumerate(factors):
            lifted = self._lift(factor)
            total += self._terms[j].apply(lifted, adjoint) if j < len(self._terms) else lifted
        return total
