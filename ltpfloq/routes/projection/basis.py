"""One orthonormal basis U, shared by all harmonics of all wanted functions, left and right."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ltpfloq.engines.memory import require_memory
from ltpfloq.routes.projection.equations import Supports
from ltpfloq.routes.projection.matrix_span import MatrixSpan
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.layout import Layout

#: The rows of a sketch. The length of a vector then comes out within about 4%.
SKETCH_ROWS = 400
_DEPENDENT = 1e-12  # the share of a vector that rounding may leave outside a basis which holds it
_WEAKEST = 1e-6  # of a block's strongest direction; a Gram matrix resolves no less
_WIDEST_BLOCK = 64  # columns of length n at a time, which bounds the work arrays
_ADVICE = "ask for fewer modes, a looser tol or a lower max_frequency, or use more ranks"


def count_sketches(layout: Layout, shares: Array) -> sp.csc_matrix:
    """Two independent maps, stacked, that add each row with a random sign to one of a few."""
    size = min(SKETCH_ROWS, layout.n)
    targets = np.tile(np.arange(layout.start, layout.stop)[:, None], 2)
    signs = np.ones(targets.shape)
    if layout.n > size:
        places, signs = np.hsplit(layout.random(4, seed=1), 2)
        targets, signs = ((places + 1) / 2 * size).astype(int), np.copysign(1.0, signs)
    signs = signs * shares[:, None]
    entries = signs.ravel(), (targets + np.array([0, size])).ravel(), 2 * np.arange(layout.size + 1)
    return sp.csc_matrix(entries, (2 * size, layout.size))


class Rows:
    """Long vectors, as the rows of an array that grows. Views of earlier rows stay valid."""

    def __init__(self, length: int, kind: type) -> None:
        self._store: Array = np.empty((0, length), kind)
        self.array = self._store

    def extend(self, vectors: Array) -> None:
        count = len(self.array) + len(vectors)
        if count > len(self._store):
            # Untouched pages cost no memory, so generous room saves copies for free.
            self._store = np.empty((max(4 * count, 256), vectors.shape[1]), self._store.dtype)
            self._store[: len(self.array)] = self.array
        self._store[len(self.array) : count] = vectors
        self.array = self._store[:count]


def lifted(rows: Array, coordinates: Array) -> Array:
    """The combinations (local rows, k) of the first of these vectors."""
    if np.iscomplexobj(coordinates) and not np.iscomplexobj(rows):
        return lifted(rows, np.ascontiguousarray(coordinates).view(float)).view(complex)
    # BLAS forms the transpose faster, even with the copy.
    return np.ascontiguousarray((coordinates.T @ rows[: len(coordinates)]).T)


def restricted(rows: Array, block: Array) -> Array:
    """This rank's share of the inner products of the vectors with (local rows, k)."""
    return (rows @ block.conj()).conj() if np.iscomplexobj(rows) else product(rows, block)


class Basis:
    """U, in the scaled unknowns of a `MatrixSpan`, and what the generators make of it.

    It is real if the equations are. Coordinates in a smaller basis stay valid when padded with
    zeros. Every method is collective, and the small arrays are the same on all ranks.

    Attributes:
        projections: U* G U for each generator G.
        sketches: S G U, for the two sketches S. They give any residual's norm at no cost in n.
        roundings: the norm of |G| |u| for each vector u, to which the rounding in G u is relative.
        images: G U, kept where products with G cost more than products with U.
    """

    def __init__(self, span: MatrixSpan, real: bool, keep_images: bool, supports: Supports) -> None:
        self.span, self.real, self._keep_images = span, real, keep_images
        self.layout, self._team = span.layout, span.layout.team
        self._kind = float if real else complex
        self._vectors = Rows(self.layout.size, self._kind)
        self.supports = supports
        self._sketch = count_sketches(self.layout, supports.shares)
        self.projections = np.zeros((0, 0, 0), self._kind)
        self.sketches = np.zeros((0, self._sketch.shape[0], 0), self._kind)
        self.roundings = np.zeros((0, 0))
        self.images: list[Rows] = []

    @property
    def vectors(self) -> Array:
        """The transpose of this rank's rows of U."""
        return self._vectors.array

    @property
    def size(self) -> int:
        return len(self.vectors)

    def observe(self, block: Array) -> tuple[Array, Array]:
        """U* x and S x, for (local rows, k)."""
        sums = self._team.sum(self._observed(block))
        return sums[: self.size], sums[self.size :]

    def _observed(self, block: Array) -> Array:
        return np.vstack([restricted(self.vectors, block), product(self._sketch, block)])

    def combine(self, factors: Array) -> Array:
        """Σ_g G_g U factors[g], as (local rows, k)."""
        used = [g for g, factor in enumerate(factors) if factor.any()]
        total = np.zeros((self.layout.size, factors.shape[2]), np.result_type(factors, self._kind))
        if self._keep_images:
            for g in used:
                total += lifted(self.images[g].array, factors[g])
            return total
        for g in used:
            total += self.span.apply(g, lifted(self.vectors, factors[g]))
        return total

    def append(self, blocks: Sequence[Array]) -> int:
        """Add what is new in blocks of local columns, and return how many vectors that is."""
        parts = [
            part.T
            for block in blocks
            for part in (
                [block.real, block.imag] if self.real and block.dtype != float else [block]
            )
        ]
        vectors = np.concatenate(parts).astype(self._kind, copy=False)
        copies = 1 + self._keep_images * len(self.span)
        work = min(len(vectors), _WIDEST_BLOCK) * 4 + len(vectors) * copies
        what = f"a basis of {self.size + len(vectors)} vectors of length {self.layout.n}"
        require_memory(self._team, work * self.layout.size * vectors.itemsize, what, _ADVICE)
        before = self.size
        for part in np.array_split(vectors, -(-len(vectors) // _WIDEST_BLOCK) or 1):
            new = self._orthonormal(part)[: self.layout.n - self.size]
            if len(new):
                self._vectors.extend(new)
                self._project(new)
        return self.size - before

    def _orthonormal(self, vectors: Array) -> Array:
        """Orthonormalise rows against the basis and each other, in two block passes."""
        U = self.vectors
        for cut in (_WEAKEST, 0.1):
            along = self._team.sum(vectors @ hermitian(U))
            vectors -= along @ U
            gram = self._team.sum(vectors @ hermitian(vectors))
            lengths = np.sqrt(np.diag(gram).real)
            new = lengths > _DEPENDENT * np.linalg.norm(along, axis=1)
            if not self._team.broadcast(new.any()):
                return vectors[:0]
            scales = np.divide(1, lengths, np.zeros(len(lengths)), where=new)
            strengths, turns = scipy.linalg.eigh(gram * np.outer(scales, scales))
            strong = strengths > cut**2 * strengths[-1]
            mixer = hermitian(turns[:, strong] / np.sqrt(strengths[strong])) * scales
            vectors = self._team.broadcast(mixer) @ vectors
        return vectors

    def _columns(self, generator: int, first: int, block: Array) -> tuple[Array, Array, Array]:
        """The columns that a generator's three arrays have for the vectors from `first` on."""
        image = self.span.apply(generator, block)
        if self._keep_images:
            self.images += [
                Rows(len(block), self._kind) for _ in range(len(self.images), generator + 1)
            ]
            self.images[generator].extend(image.T)
        if self.span.is_identity(generator):
            inside = np.eye(self.size, block.shape[1], -first)
            return inside, self._team.sum(product(self._sketch, block)), np.ones(block.shape[1])
        squares = self.span.generators[generator].sizes ** 2 @ (block * block.conj()).real
        return *self.observe(image), np.sqrt(self._team.sum(squares))

    def _project(self, new: Array) -> None:
        """Extend the small arrays by the newest vectors."""
        old, block = self.size - len(new), np.ascontiguousarray(new.T)
        count = len(self.projections)
        columns = [self._columns(g, old, block) for g in range(count)]
        beside, sketches, roundings = (np.array(part) for part in zip(*columns, strict=True))
        adjoints = self.span.adjoint_of(np.eye(count))
        below = np.tensordot(adjoints, beside[:, :old], 1).conj().swapaxes(1, 2)
        self.projections = np.concatenate([np.hstack([self.projections, below]), beside], axis=2)
        self.sketches = np.concatenate([self.sketches, sketches], axis=2)
        self.roundings = np.hstack([self.roundings, roundings])

    def catch_up(self) -> None:
        """Project the generators that the span has gained."""
        count, size = len(self.span), self.size
        extra = [(0, count - len(self.projections)), (0, 0), (0, 0)]
        known = len(self.projections)
        self.projections, self.sketches = (
            np.pad(x, extra) for x in (self.projections, self.sketches)
        )
        self.roundings = np.pad(self.roundings, extra[:2])
        for first in range(0, size if known < count else 0, _WIDEST_BLOCK):
            part = slice(first, first + _WIDEST_BLOCK)
            block = np.ascontiguousarray(self.vectors[part].T)
            for g in range(known, count):
                found = self._columns(g, first, block)
                self.projections[g, :, part], self.sketches[g, :, part] = found[:2]
                self.roundings[g, part] = found[2]
