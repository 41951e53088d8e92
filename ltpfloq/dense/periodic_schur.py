"""The leading eigenvalues and eigenvectors of a long product, however many decades they span.

Orthogonal iteration round the period makes every factor triangular: F_j Q_j = Q_(j+1) R_j. Each row
of the product of the triangles then has a scale of its own, which is kept as a logarithm. With its
rows scaled for one size of multiplier, the eigenproblem holds those near that size to full
accuracy. Eigenvectors are carried round the period in whichever direction damps their errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ltpfloq.dense.spectral_blocks import Spectrum, Subspace, real_basis
from ltpfloq.system.arrays import EPSILON, Array, hermitian, product

# In logarithms of multipliers. What lies this far below another is under its rounding.
_ROUNDED = 36.0
# The gap to the columns that are left out, at which five passes converge.
_LEAST_GAP = 8.0
_MAX_PASSES = 8
# A factor of unit size leaves this much smaller a pivot six digits.
_LOST = 23.0
# Multipliers that agree to this share are one repeated multiplier.
REPEATED = 1e-10
_TINY = 1e-280


class Multipliers(NamedTuple):
    """A cluster of eigenvalues of the product, with its vectors in the first Schur basis.

    Attributes:
        position: The number of larger eigenvalues.
        logarithm: Of the product on its invariant subspace.
        real: Whether the factors and the vectors are real. The logarithm is then real but for iπ.
    """

    position: int
    logarithm: Array
    right: Array
    left: Array
    real: bool

    @property
    def mean(self) -> complex:
        return complex(np.trace(self.logarithm) / len(self.logarithm))


class Solutions(NamedTuple):
    """Solutions x exp(logs) at the start of each factor, and their duals y exp(−logs).

    Each is (factors, n, columns), and `logs` is (factors, columns). `left_ends` are the duals
    after each factor, in the scale of its start: left = F* left_ends.
    """

    right: Array
    left: Array
    left_ends: Array
    logs: Array


class PeriodicSchur:
    """At least the `count` largest eigenvalues of factors[-1] ... factors[0], as `clusters`.

    Args:
        groups: A label for each state; states with different labels are not coupled.
        width: The span of logarithms taken from one eigenproblem, which loses exp(width / 2).
        floor: With it, `count` shrinks to the eigenvalues whose logarithms are above the floor and
            which no single factor loses in its rounding. `floor` then becomes the largest other.
    """

    def __init__(
        self,
        factors: Sequence[Array],
        count: int,
        groups: Array | None = None,
        width: float = 10.0,
        floor: float | None = None,
    ) -> None:
        self._factors, self._count, self._width = factors, count, width
        self._floor, self.floor = floor, -np.inf
        self._n = n = len(factors[0])
        self._groups = np.zeros(n, int) if groups is None else groups
        self._real = np.isrealobj(factors[0])
        columns = 2 * count + 8
        while not self._converged(n if 2 * columns > n else columns):
            columns *= 3
        #: The logarithm of the most that one factor shrinks a wanted mode.
        self.least_pivot = float(self._pivots[:, : self._count].min())
        self.clusters: list[Multipliers] = []
        while (done := sum(len(cluster.logarithm) for cluster in self.clusters)) < self._count:
            self.clusters += self._next_clusters(done)
        # Beyond `count`, only the conjugate of the last is known to have converged.
        last = min(c.mean.real for c in self.clusters if c.position < self._count)
        self.clusters = [c for c in self.clusters if c.mean.real >= last - 1e-12 * (1 + abs(last))]

    def _start(self, columns: int) -> Array:
        """Random orthonormal columns within each group, at most that many."""
        generator, parts, labels = np.random.default_rng(0), [], []
        for label in np.unique(self._groups):
            states = self._groups == label
            part = np.zeros((self._n, min(columns, states.sum())))
            part[states] = np.linalg.qr(generator.standard_normal(part[states].shape))[0]
            parts.append(part)
            labels.append(np.full(part.shape[1], label))
        self._labels = np.concatenate(labels)
        return np.hstack(parts)

    def _sweep(self, Q: Array) -> None:
        """One pass of orthogonal iteration."""
        self._bases, self._triangles = [Q], []
        within = self._groups[:, None] == self._labels, self._labels[:, None] == self._labels
        for factor in self._factors:
            Q, R = linalg.qr(factor @ Q, mode="economic", overwrite_a=True, check_finite=False)
            if self._groups.any():
                # Rounding must not couple them: they may differ by any factor within the period.
                Q, R = Q * within[0], R * within[1]
            self._bases.append(Q)
            self._triangles.append(R)
        self._pivots = np.log(np.abs([np.diagonal(R) for R in self._triangles]) + _TINY)
        self._growth = self._pivots.sum(axis=0)

    def _converged(self, columns: int) -> bool:
        """Iterate on that many columns; False if the next ones are too close for that."""
        Q, omitted = self._start(columns), -np.inf
        sizes = np.bincount(self._groups)
        for passes in range(1, _MAX_PASSES + 1):
            self._sweep(Q)
            # Within a group the iteration sorts the columns by itself.
            growth = self._growth.copy()
            for label in np.unique(self._labels):
                own = self._labels == label
                growth[own] = np.sort(growth[own])[::-1]
                if passes == 1 and own.sum() < sizes[label]:
                    omitted = max(omitted, growth[own][-1])
            order = np.argsort(-growth, kind="stable")
            if self._floor is not None and passes == 1:
                held = (growth >= self._floor) & (self._pivots.min(axis=0) > -_LOST)
                self._count = max(int(np.cumprod(held[order]).sum()), 1)
                self.floor = float(growth[order][self._count :].max(initial=-np.inf))
            last = growth[order[self._count - 1]]
            if last - omitted < _LEAST_GAP:
                return False
            # The first pass also measures how far the start was from the modes.
            kept = growth[order] >= last - _ROUNDED * (2 if passes == 1 else 1)
            omitted = max(omitted, growth[order][~kept].max(initial=-np.inf))
            self._sweeps = 1 + int(np.ceil(_ROUNDED / (last - omitted)))
            if passes >= max(self._sweeps, 2) and (order == np.arange(len(order))).all():
                self._multiply(kept)
                # Pivots far below their rows mean a nearly defective product, which sorts slowly.
                if passes >= 4 or (self._scales - self._growth)[: self._count].max() < 5:
                    return True
                kept = kept[kept]
                order = order[: len(kept)]
            if passes < _MAX_PASSES:
                Q, self._labels = self._bases[-1][:, order[kept]], self._labels[order[kept]]
        self._multiply(np.ones(len(self._growth), bool))
        return True

    def _multiply(self, kept: Array) -> None:
        """Keep the first columns, and form the product of the triangles with unit rows."""
        k = int(kept.sum())
        self._bases = [Q[:, :k] for Q in self._bases]
        self._triangles = [R[:k, :k] for R in self._triangles]
        self._pivots, self._growth = self._pivots[:, :k], self._growth[:k]
        self._rows, self._scales = np.eye(k), np.zeros(k)
        for R in reversed(self._triangles):
            np.fill_diagonal(R, np.where(abs(np.diagonal(R)) > _TINY, np.diagonal(R), _TINY))
            rows = self._rows @ R
            sizes = abs(rows).max(axis=1) + _TINY
            self._rows, self._scales = rows / sizes[:, None], self._scales + np.log(sizes)
        self._closure = hermitian(self._bases[-1]) @ self._bases[0]

    def _cayley(self, centre: float) -> tuple[Spectrum, float]:
        """The spectrum of (M − z)⁻¹ (M + z) for the product M over exp(centre), and z."""
        top = np.maximum(self._scales, centre)[:, None]
        A = self._rows * np.exp(self._scales[:, None] - top)
        B = self._closure * np.exp(centre - top)
        options = []
        for z in (-0.6180339887, 1.7320508076, -2.7182818285):
            options.append((np.linalg.solve(A - z * B, A + z * B), z))
            if abs(options[-1][0]).max() < 30:
                break
        N, z = min(options, key=lambda option: abs(option[0]).max())
        # Only the closure, which is unitary, has errors that are not small entry by entry.
        return Spectrum(N, EPSILON * np.sqrt(len(self._factors))), z

    def _next_clusters(self, done: int) -> list[Multipliers]:
        """The clusters after the first `done` eigenvalues, as far as one scaling holds them."""
        first = float(np.sort(self._growth)[::-1][done])
        for _ in range(_MAX_PASSES):
            centre = first - self._width / 2
            if len(self._growth) == 1 or self._growth.min() > first - self._width:
                centre = (first + self._growth.min()) / 2
            spectrum, z = self._cayley(centre)
            ratios = (abs(spectrum.values + 1) + 1e-18) / (abs(spectrum.values - 1) + 1e-18)
            order = np.argsort(-ratios, kind="stable")[done:]
            sizes = centre + np.log(abs(z) * ratios[order])
            guess, first = first, float(sizes[0])
            if abs(first - guess) < 3:
                break
        drops = np.append(first - sizes, np.inf)
        cuts = np.flatnonzero((drops[:-1] <= self._width) & (drops[1:] > self._width / 2))
        chosen = order[: 1 + cuts[np.argmax(np.diff(drops)[cuts])]]
        equal = REPEATED * abs(spectrum.values[chosen] ** 2 - 1) / 2
        clusters = [self._cluster(s, z, centre) for s in spectrum.subspaces(chosen, equal=equal)]
        clusters.sort(key=lambda cluster: -cluster.mean.real)
        positions = done + np.cumsum([0, *(len(c.logarithm) for c in clusters)])
        return [c._replace(position=int(p)) for c, p in zip(clusters, positions, strict=False)]

    def _cluster(self, space: Subspace, z: float, centre: float) -> Multipliers:
        T, right, left, unit = space.T, space.right, space.left, np.eye(len(space.T))
        heights = np.diagonal(T).imag
        real = self._real and abs(heights.sum()) <= 1e-3 * abs(heights).sum() + 1e-13
        if real and len(T) > 1:
            S, dual = real_basis(right, left)
            T, right, left = hermitian(dual) @ T @ S, right @ S, left @ dual
        if real:
            T, right, left = T.real, right.real, left.real
        total = logarithm(z * np.linalg.solve(T - unit, T + unit)) + centre * unit
        return Multipliers(0, total, right, left, real)

    def solutions(self, clusters: Sequence[Multipliers]) -> Solutions:
        """The solutions that start from these clusters, side by side."""
        K, sizes = len(self._factors), [len(c.logarithm) for c in clusters]
        rows = np.repeat([c.position for c in clusters], sizes)
        growth = np.repeat([c.mean.real for c in clusters], sizes)
        # A solution grows about like the pivots of its row, which keeps it within floats.
        gains = self._pivots[:, rows] + (growth - self._growth[rows]) / K
        turns = [_turn(cluster) for cluster in clusters]
        turn = linalg.block_diag(*turns)
        back = hermitian(linalg.block_diag(*map(np.linalg.inv, turns)))
        slower = np.arange(len(self._growth))[:, None] < rows
        right = self._right(np.hstack([c.right for c in clusters]), turn, np.exp(gains), slower)
        left, ends = self._left(np.hstack([c.left for c in clusters]), back, np.exp(gains), slower)
        edges = np.cumsum([0, *sizes])
        for own in map(slice, edges[:-1], edges[1:]):
            pairing = np.einsum("tik,til->kl", right[..., own].conj(), left[..., own]) / K
            for y in (left, ends):
                y[..., own] = y[..., own] @ np.linalg.inv(pairing)
        return Solutions(right, left, ends, np.cumsum(gains, axis=0) - gains)

    def _right(self, start: Array, turn: Array, gains: Array, slower: Array) -> Array:
        """The rows of faster modes go forward in time, and those of slower ones backward."""
        x, own, forcing = start * ~slower, [], []
        for R, gain in zip(self._triangles, gains, strict=True):
            own.append(x)
            image = product(R, x)
            forcing.append(image * slower)
            x = image * ~slower / gain
        right = np.empty((len(own), self._n, x.shape[1]), np.result_type(x, turn, self._bases[-1]))
        # The start is as ill-conditioned as the slower modes, and one period repairs it.
        for recording in (False, True):
            x = product(self._closure, start @ turn) * slower
            for j in reversed(range(len(own))):
                x = _solved(self._triangles[j], x * gains[j] - forcing[j])
                if recording:
                    right[j] = product(self._bases[j], x + own[j])
            start = x + own[0]
        return right

    def _left(self, start: Array, back: Array, gains: Array, slower: Array) -> tuple[Array, Array]:
        """The other way round. What lies beyond the columns converges as they did."""
        y, known = start * slower, []
        for R, gain in zip(self._triangles, gains, strict=True):
            y = _solved(R, y * gain, adjoint=True) * slower
            known.append(y)
        y = product(self._bases[0], start)
        shape, dtype = (len(known), *y.shape), np.result_type(known[0], back, y)
        left, ends = np.empty(shape, dtype), np.empty(shape, dtype)
        for _ in range(max(self._sweeps, 2)):
            y = y @ back
            for j in reversed(range(len(known))):
                Q = self._bases[j + 1]
                y = y + product(Q, known[j] - product(hermitian(Q), y) * slower)
                ends[j] = y / gains[j]
                left[j] = y = product(hermitian(self._factors[j]), ends[j])
        return left, ends

    def leading_bases(self, count: int) -> tuple[Array, Array]:
        """Orthonormal bases of a leading subspace that a wide gap sets apart.

        Returns:
            The right one at the start of each factor, and the left one at the end.
        """
        right = np.array([Q[:, :count] for Q in self._bases[:-1]])
        left, W = np.empty_like(right, self._factors[0].dtype), right[0]
        for _ in range(1 + self._sweeps):
            for j in reversed(range(len(left))):
                left[j] = W
                W = np.linalg.qr(hermitian(self._factors[j]) @ W)[0]
        return right, left


def _turn(cluster: Multipliers) -> Array:
    """The product on the cluster's subspace, over the size of its multipliers."""
    unit = np.eye(len(cluster.logarithm))
    turn = linalg.expm(cluster.logarithm - cluster.mean.real * unit)
    return np.asarray(turn.real if cluster.real else turn)


def _solved(triangle: Array, x: Array, adjoint: bool = False) -> Array:
    """Substitution, at real cost if only the right-hand sides are complex."""
    split = np.isrealobj(triangle) and np.iscomplexobj(x)
    sides = np.ascontiguousarray(x).view(float) if split else x
    solution = linalg.solve_triangular(triangle, sides, 2 * adjoint, check_finite=False)
    return np.asarray(np.ascontiguousarray(solution).view(complex) if split else solution)


def logarithm(T: Array) -> Array:
    """The logarithm of a matrix whose eigenvalues lie together."""
    if len(T) == 1:
        return np.asarray(np.log(T + 0j))
    mean, unit = np.trace(T) / len(T), np.eye(len(T))
    # The series of log(1 + x), which ends for a Jordan block and has no branch cut to cross.
    total, power, offset = np.log(mean + 0j) * unit, -unit, T / mean - unit
    for k in range(1, len(T) + 200):
        power = -power @ offset
        total = total + power / k
        if abs(power).max() < EPSILON:
            return np.asarray(total)
    raise linalg.LinAlgError("the multipliers of a cluster are too far apart to tell their branch")
