"""The lowest eigenvectors of the energy: of (K, M) in a structure, or of (-Herm A, E).

A mode that decays slowly must live mostly in these. They come from random vectors, so neither the
ports nor a symmetry can hide one.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ltpfloq.routes.projection.expansion import Demand
from ltpfloq.routes.projection.loop import Projection
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.system.arrays import Array

_RESIDUAL = 0.05  # an eigenvalue is then right to a fraction of a percent
_BLOCK = 4  # random vectors at a time; a block finds a repeated eigenvalue that many times
_DEPTH = 3  # Lanczos steps that each random vector gets, whatever the residuals say
_REPEATED = 1e-2  # eigenvalues this close converge as one repeated eigenvalue would


class LowestModes:
    """Block Lanczos for the pencil that was factored, as a goal of the projection loop."""

    def __init__(self, projection: Projection) -> None:
        self._projection, self._choice = projection, projection.preconditioners.energy
        self._shift = abs(self._choice.shift) ** projection.equations.order
        self._count = 0

    def pairs(self, projected: Projected) -> tuple[Array, Array]:
        """The Ritz values, ascending, and their vectors in the basis. Not collective."""
        values, vectors = scipy.linalg.eigh(*projected.matrix(self._pencil(projected)))
        return values, vectors

    def _pencil(self, projected: Projected) -> Array:
        span, projection = self._projection.span, self._projection
        means = span.padded(projection.stiffness), span.padded(projection.mass)
        return projected.hermitian_part(np.array(means))

    def _wanted(self, values: Array) -> int:
        """Lanczos finds those nearest to zero, so a negative one asks for as wide a range."""
        return max(self._count, int(np.searchsorted(values, -2 * values[0])) + 1)

    def demands(self, projected: Projected) -> list[Demand]:
        values, vectors = self.pairs(projected)
        count = self._wanted(values)
        stiffness, mass = self._pencil(projected)[..., None, None]
        values, vectors = values[:count], vectors[:, :count] + 0j
        factors = (stiffness - mass * values) * vectors / (np.abs(values) + self._shift)
        nothing = np.zeros((projected.columns.shape[1], len(values)))
        whole = projected.outside(factors, nothing, np.zeros(len(values)), False)
        roundings = projected.roundings(factors)
        residuals = [
            whole.part(np.arange(len(values)) == j)._replace(rounding=rounding)
            for j, rounding in enumerate(roundings)
        ]
        return [Demand(residual, residual.size / _RESIDUAL, self._choice) for residual in residuals]

    def converge(self, count: int, limit: float, most: int) -> Array:
        """Hold the lowest `count` and all up to `limit`, but at most `most`. Collective.

        Returns the eigenvalues that have converged. The last is above `limit`, unless it is the
        highest that there is or `most` stood in the way.
        """
        projection, team = self._projection, self._projection.team
        self._count, repeats = max(count, self._count), 0
        while True:
            # A block of a sixth of the wanted ones takes as few vectors, and far fewer rounds.
            if (missing := max(self._count // 6, repeats + 1) - projection.random_starts) > 0:
                self._add_random(max(missing, _BLOCK))
            projection.run(self)
            projected = projection.projected
            values = team.on_root(lambda: self.pairs(projected)[0])  # noqa: B023
            done = values[: self._wanted(values)]
            close = np.abs(done[:, None] - done) <= _REPEATED * (np.abs(done) + self._shift)
            repeats = int(close.sum(axis=1).max())
            if projected.complete:
                wanted = max(len(done), int(np.searchsorted(values, limit)) + 1)
                return values[:wanted]
            if len(done) < self._wanted(values):
                repeats = projection.random_starts
            elif repeats < projection.random_starts or repeats >= most:
                if done[-1] > limit or len(done) >= most:
                    return done
                # Ritz values are too high, so at least this many lie below the limit.
                below = int(np.searchsorted(values, limit)) + 1
                self._count = min(max(below, int(1.3 * len(done)) + 1), most)

    def shapes_needed(self, projected: Projected, decay: float) -> float:
        """The eigenvalue below which a first-order mode of this decay has half of its energy.

        At some time the mode dissipates no more than on average, and then -Herm A(t) may be weaker
        than its mean. Not collective.
        """
        system, weights = projected.equations.system, projected.weights[0]
        mean = projected.matrix(self._pencil(projected)[0])
        varying = projected.hermitian_part(weights)[1:].any() or not system.A.real
        times = np.arange(16 if varying and not system.A.constant else 0) * system.period / 16
        frozen = (
            projected.matrix(projected.hermitian_part(system.A.weights(t) @ weights)) for t in times
        )
        least = min((scipy.linalg.eigvalsh(H, mean)[0] for H in frozen), default=1.0)
        return float(2 * decay / least) if least > 0 else np.inf

    def _add_random(self, count: int) -> None:
        projection = self._projection
        block = projection.basis.layout.random(count, seed=100 + projection.random_starts)
        projection.random_starts += count
        for _ in range(_DEPTH):
            size = projection.basis.size
            if not projection.append([projection.preconditioners.apply(self._choice, block)]):
                return
            newest = np.ascontiguousarray(projection.basis.vectors[size:].T)
            block = projection.span.combination(projection.mass, newest)
