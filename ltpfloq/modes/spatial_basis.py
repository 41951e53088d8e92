"""One orthonormal basis of the state space, shared by all harmonics of all wanted functions."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from ltpfloq.modes.row_sketch import RowSketch
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import DenseMatrix, Matrix
from ltpfloq.system.periodic import PeriodicSystem, identity_mass
from ltpfloq.system.team import Team

_DEPENDENT, _SAME = 1e-12, 1e-13
_WIDEST_BLOCK = 64  # columns of length n at a time, which bounds the work arrays


class SpatialBasis:
    """Orthonormal columns U with distributed rows, and the system's projection U* M U on them.

    U is real if A and E are. A second-order system uses the same vectors for q and for q', which
    keeps the projection second order, and so keeps its stability. Coordinates are the same on all
    ranks, and those in a smaller basis stay valid when padded with zeros.

    Attributes:
        sketches: The row sketches of right residuals and of left ones.
        images: For each side, the sketches of M U (or M* U) for the terms M of A and then of E.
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
        masses = (system.E.row_sizes, system.E.column_sizes)
        self.sketches = [RowSketch(system.layout, sizes) for sizes in masses]
        terms = len(system.A.terms) + len(system.E.terms)
        self.images = np.zeros((2, terms, self.sketches[0].size, 0))
        self._ports = [np.zeros((len(port.terms), 0, port.count)) for port in system.ports]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self._count * self._fields

    @property
    def vectors(self) -> Array:
        """The transpose of this rank's rows of U, for one field."""
        return self._store[: self._count]

    def _lifted_rows(self, coordinates: Array) -> Array:
        """Return the transpose of U c, which BLAS forms twice as fast as U c itself."""
        vectors = self._store[: len(coordinates) // self._fields]
        parts = [coordinates[f :: self._fields].T @ vectors for f in range(self._fields)]
        return parts[0] if self._fields == 1 else np.hstack(parts)

    def _lift(self, coordinates: Array) -> Array:
        if self.real and np.iscomplexobj(coordinates):
            return self._lift(np.ascontiguousarray(coordinates).view(float)).view(complex)
        return np.ascontiguousarray(self._lifted_rows(coordinates).T)

    def _restrict(self, block: Array, first: int = 0) -> Array:
        """Return this rank's share of U* x, for the vectors from ``first`` on."""
        vectors = self._store[first : self._count]
        parts = [product(vectors, x.conj() if not self.real else x) for x in self._by_field(block)]
        stacked = np.stack(parts, axis=1).reshape(len(vectors) * self._fields, block.shape[1])
        return stacked if self.real else stacked.conj()

    def _restricted_once(self, x: Array, done: list[tuple[Array, Array]]) -> Array | float:
        """Return this rank's share of U* x for one field, from those that are ``done`` if it can.

        Symmetric and skew terms give the same image on both sides, and most blocks of a
        second-order system are empty. One random sum of its columns identifies a block.
        """
        mark = x @ np.random.default_rng(0).uniform(1, 2, x.shape[1])
        slack = _SAME * np.abs(mark).max(initial=0.0)
        if not slack:
            return 0.0
        for (other, restricted), sign in itertools.product(done, (1, -1)):
            if np.abs(mark - sign * other).max() <= slack:
                return sign * restricted
        restricted = product(self.vectors, x) if self.real else (self.vectors @ x.conj()).conj()
        done.append((mark, restricted))
        return restricted

    def _by_field(self, block: Array) -> list[Array]:
        return np.split(block, self._fields)

    def lift(self, coordinates: Array) -> Array:
        """Return U x, for coordinates along axis -2."""
        moved = np.moveaxis(coordinates, -2, 0)
        lifted = self._lift(moved.reshape(len(moved), int(np.prod(moved.shape[1:]))))
        return np.moveaxis(lifted.reshape(len(lifted), *moved.shape[1:]), 0, -2)

    def adjoint(self, local: Array) -> Array:
        """Return U* x, for local rows along axis -2. Collective."""
        moved = np.moveaxis(local, -2, 0)
        flat = moved.reshape(len(moved), int(np.prod(moved.shape[1:])))
        restricted: Array = self._team.sum(self._restrict(flat))
        return np.moveaxis(restricted.reshape(self.size, *moved.shape[1:]), 0, -2)

    def padded(self, coordinates: Array) -> Array:
        """Bring coordinates (along axis -2) in an earlier basis to the present one."""
        widths = [(0, 0)] * coordinates.ndim
        widths[-2] = (0, self.size - coordinates.shape[-2])
        return np.pad(coordinates, widths)

    def append(self, blocks: Sequence[Array], keep: float = 1e-5) -> int:
        """Add what is new in blocks of local columns, and return how many vectors that is.

        New directions weaker than ``keep`` times the strongest are left out, once the new part of
        each column has unit length. Collective.
        """
        rows = []
        for block in blocks:
            parts = [block.real, block.imag] if self.real and np.iscomplexobj(block) else [block]
            rows += [field.T for part in parts for field in self._by_field(part)]
        vectors = np.empty((sum(map(len, rows)), self._rows), self._store.dtype)
        np.concatenate(rows, out=vectors)
        before = self._count
        for part in np.array_split(vectors, -(-len(vectors) // _WIDEST_BLOCK) or 1):
            self._extend(self._orthonormal(part, keep))
        return self._count - before

    def _orthonormal(self, vectors: Array, keep: float) -> Array:
        """Orthonormalise rows against the basis and each other, in two block passes."""
        U = self._store[: self._count]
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
        block = np.zeros((self._fields, self._rows, len(vectors), self._fields), vectors.dtype)
        for field in range(self._fields):
            block[field, ..., field] = vectors.T
        self._project(block.reshape(self._fields * self._rows, self.size - old))
        for i, port in enumerate(self.system.ports):
            new = self._team.sum(np.array([self._restrict(term, first) for term in port.terms]))
            self._ports[i] = np.concatenate([self._ports[i], new], axis=1)

    def _project(self, block: Array) -> None:
        """Extend the projections and the sketches by the newest columns of U."""
        new = block.shape[1]
        old, width = self.size - new, self.size + self.images.shape[2]
        shares = np.zeros((*self.images.shape[:2], width, new), self._store.dtype)
        fields = self._fields
        done: list[tuple[Array, Array]] = []
        for j, side in np.ndindex(shares.shape[1], 2):
            image = block
            if j < len(self._terms):
                done = done if side else []
                image = self._terms[j].apply(block, adjoint=bool(side))
                for row, column in np.ndindex(fields, fields):
                    part = self._by_field(image)[row][:, column::fields]
                    share = shares[side, j, row : self.size : fields, column::fields]
                    share[...] = self._restricted_once(part, done)
            shares[side, j, self.size :] = self.sketches[side].local(image)
        sums = self._team.sum(shares)
        self.images = np.concatenate([self.images, sums[:, :, self.size :]], axis=3)
        for j, known in enumerate(self._projections):
            beside, below = sums[0, j, : self.size], hermitian(sums[1, j, :old])
            self._projections[j] = np.hstack([np.vstack([known, below]), beside])

    def projected(self) -> PeriodicSystem:
        """Return the small dense system U* (A, E, B) U, C U, on this rank alone."""
        system = self.system
        layout = Layout.even(Team.alone(), self.size)
        terms: list[Matrix] = [DenseMatrix(layout, matrix) for matrix in self._projections]
        A = Coefficient(terms[: len(system.A.terms)], system.A.waveforms)
        E = identity_mass(layout, system.omega)
        if not system.unit_mass:
            E = Coefficient(terms[len(system.A.terms) :], system.E.waveforms)
        ports = iter(self._ports)
        B, C = (port and Port(next(ports), port.waveforms) for port in (system.B, system.C))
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
        if self.real and np.iscomplexobj(factors):
            return self.combine(np.ascontiguousarray(factors).view(float), adjoint).view(complex)
        total = np.zeros((self.system.layout.size, factors.shape[2]), self._store.dtype)
        # Several terms share one pass over the basis, as far as the work arrays allow.
        step = max(1, 2 * _WIDEST_BLOCK // max(factors.shape[2], 1))
        for first in range(0, len(factors), step):
            some = factors[first : first + step]
            lifted = np.split(self._lifted_rows(np.hstack(list(some))), len(some))
            for j, rows in enumerate(lifted, first):
                total += self._terms[j].apply(rows.T, adjoint) if j < len(self._terms) else rows.T
        return total
