"""The independent matrices among a system's terms and their adjoints.

Only these have to be multiplied with a basis. A symmetric term repeats its adjoint, Rayleigh
damping repeats M and K, and the next system of a sweep usually repeats the last one's terms. One
random vector finds such a relation, and a second confirms that it holds to rounding in each row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltpfloq.system.arrays import EPSILON, Array, hermitian
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import Matrix

# In roundings of a row's 1-norm: what assembling a matrix and multiplying by it can leave.
_ROUNDINGS = 8 * EPSILON
# A combination whose parts cancel by more than this would amplify their rounding.
_MAX_CANCELLATION = 30.0


@dataclass(frozen=True, eq=False)
class Generator:
    """A matrix or its adjoint, with the scaled 1-norms of its rows and its image of the probe."""

    matrix: Matrix
    adjoint: bool
    sizes: Array
    image: Array


class MatrixSpan:
    """Generators G_g = diag(rows) M diag(columns), closed under the adjoint. All is collective.

    Attributes:
        adjoints: G_g* = Σ_h adjoints[g][h] G_h; the arrays may be shorter than `generators`.
    """

    def __init__(self, layout: Layout, rows: Array, columns: Array) -> None:
        self.layout, self.rows, self.columns = layout, rows, columns
        self.scaled = layout.team.any((rows != 1).any() or (columns != 1).any())
        self.generators: list[Generator] = []
        self.adjoints: list[Array] = []
        self._probe = layout.random(2, seed=2)

    def __len__(self) -> int:
        return len(self.generators)

    def _product(self, matrix: Matrix, adjoint: bool, block: Array) -> Array:
        if not self.scaled:
            return matrix.apply(block, adjoint)
        after, before = (self.columns, self.rows) if adjoint else (self.rows, self.columns)
        image = matrix.apply(before[:, None] * block, adjoint)
        image *= after[:, None]
        return image

    def apply(self, index: int, block: Array) -> Array:
        """Multiply (local rows, k) by a generator."""
        generator = self.generators[index]
        if generator.image is self._probe:
            return block
        return self._product(generator.matrix, generator.adjoint, block)

    def combination(self, weights: Array, block: Array) -> Array:
        """Multiply (local rows, k) by Σ weights[g] G_g."""
        used = np.flatnonzero(weights).tolist()
        return np.asarray(sum((weights[g] * self.apply(g, block) for g in used), 0 * block))

    def is_identity(self, index: int) -> bool:
        return self.generators[index].image is self._probe

    def padded(self, weights: Array) -> Array:
        """Weights (last axis) of earlier generators, as weights of all."""
        return np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, len(self) - weights.shape[-1])])

    def adjoint_of(self, weights: Array) -> Array:
        """The weights (last axis) of the adjoint of a combination."""
        return np.asarray(self.padded(weights).conj() @ [self.padded(a) for a in self.adjoints])

    def express(self, matrix: Matrix, own: bool = False) -> Array:
        """The weights that give a matrix. It becomes a generator if it must, or if `own`."""
        image = self._product(matrix, False, self._probe)
        if not own and (weights := self._fit(image)) is not None:
            return weights
        index = self._add(matrix, False, image)
        image = self._product(matrix, True, self._probe)
        signs = (sign * np.eye(index + 1)[index] for sign in (1, -1))
        weights = next((w for w in signs if self._holds(w, image)), None)
        if weights is None and (weights := self._fit(image)) is None:
            weights = np.eye(index + 2)[self._add(matrix, True, image)]
            self.adjoints += [weights, np.eye(index + 1)[index]]
        else:
            self.adjoints.append(weights)
        return np.eye(1, index + 1, index).ravel()

    def _add(self, matrix: Matrix, adjoint: bool, image: Array) -> int:
        team = self.layout.team
        if not team.any((np.abs(image - self._probe) > 4 * EPSILON * np.abs(image)).any()):
            image = self._probe
        # A random vector gives the 2-norm of a row only on average, and the 1-norm needs a copy.
        squares = np.abs(self._product(matrix, adjoint, self.layout.random(2, seed=4))) ** 2
        sizes = np.sqrt(squares.sum(axis=1) + (np.abs(image) ** 2).sum(axis=1))
        self.generators.append(Generator(matrix, adjoint, 4 * sizes, image))
        return len(self) - 1

    def _fit(self, image: Array) -> Array | None:
        """The weights that give this image of the probe, if there are any."""
        team, count = self.layout.team, len(self)
        if not team.any(image.any()):
            return np.zeros(count)
        if not count:
            return None
        sizes = np.column_stack([generator.sizes for generator in self.generators])
        logs = team.sum(np.array([np.log(sizes + (sizes == 0)).sum(0), (sizes > 0).sum(0)]))
        typical = np.exp(logs[0] / np.maximum(logs[1], 1))
        scales = (sizes / typical).max(axis=1, keepdims=True)
        scales[scales == 0] = np.inf
        images = (
            np.hstack([generator.image[:, :1] for generator in self.generators]) / typical / scales
        )
        target = image[:, :1] / scales
        inverse = np.linalg.pinv(team.sum(hermitian(images) @ images), 1e-13, hermitian=True)
        weights = np.zeros((count, 1))
        for _ in range(3):  # the normal equations lose digits that refinement restores
            weights = weights + inverse @ team.sum(hermitian(images) @ (target - images @ weights))
        weights = team.broadcast(weights[:, 0] / typical)
        parts = np.abs(weights) * sizes
        bound = parts.sum(axis=1)
        weights[~team.max((parts > _ROUNDINGS * bound[:, None]).any(axis=0)).astype(bool)] = 0
        if np.abs(weights.imag).max() <= EPSILON * np.abs(weights).max():
            weights = weights.real
        return weights if self._holds(weights, image) else None

    def _holds(self, weights: Array, image: Array) -> bool:
        """Whether a combination has this image of the probe, to rounding in each row."""
        team, pairs = self.layout.team, list(zip(weights, self.generators, strict=True))
        rest = np.abs(image - sum(w * generator.image for w, generator in pairs)).max(axis=1)
        bound = np.abs(weights) @ [generator.sizes for generator in self.generators]
        # The sizes are estimates, which fall short by a factor of ten in a few rows.
        if team.any((rest > 10 * _ROUNDINGS * bound).any()):
            return False
        used = bound > 0
        shares = [(rest[used] / bound[used]).sum(), (abs(image[used, 0]) / bound[used]).sum()]
        error, size, count = team.sum(np.array([*shares, used.sum()]))
        # Without cancellation, an entry of the image is about a tenth of its bound.
        return bool(error <= EPSILON * count and count <= 10 * _MAX_CANCELLATION * size)
