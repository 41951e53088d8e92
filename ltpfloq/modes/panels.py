"""Functions of time as polynomials on panels, held by their values at Gauss nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, sparse

from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, Sparse, product

NODES = 16
#: The radians, or e-foldings, over which a panel holds an exponential to eleven digits.
PANEL_PHASE = 5.5
#: In periods. What happens faster than this adds less than 1e-9 to any mean over time.
SHORTEST_PANEL = 2.0**-30
# An envelope is cut off this far below its peak, so that the squares of P and Q stay floats.
_DEEPEST = 250.0


class GaussRule(NamedTuple):
    """On [0, 1]. `to_legendre` and `derivative` act on the values at the nodes.

    With `galerkin` = (K, k), K x − f = k x₀ is the discontinuous Galerkin form of x′ = f from x₀.
    """

    nodes: Array
    weights: Array
    to_legendre: Array
    derivative: Array
    galerkin: tuple[Array, Array]

    def interpolation(self, points: Array) -> Array:
        """The Lagrange polynomials at the points, along a new last axis."""
        return np.asarray(
            legendre.legvander(2 * points - 1, len(self.nodes) - 1) @ self.to_legendre
        )


@cache
def gauss_rule(count: int = NODES) -> GaussRule:
    x, weights = legendre.leggauss(count)
    to_legendre = np.linalg.inv(legendre.legvander(x, count - 1))
    derivative = 2 * legendre.legvander(x, count - 2) @ legendre.legder(to_legendre)
    start, weights = (-1.0) ** np.arange(count) @ to_legendre, weights / 2
    galerkin = derivative + np.outer(start / weights, start), start / weights
    return GaussRule((x + 1) / 2, weights, to_legendre, derivative, galerkin)


def quadrature(edges: Array, count: int = NODES) -> tuple[Array, Array]:
    """The times, and the weights of the mean over all panels: each (panels, count)."""
    rule, lengths = gauss_rule(count), np.diff(edges)[:, None]
    return edges[:-1, None] + lengths * rule.nodes, lengths / (edges[-1] - edges[0]) * rule.weights


def owners(edges: Array, times: Array) -> Array:
    """The panel that holds each time."""
    return np.asarray(np.clip(np.searchsorted(edges, times, side="right") - 1, 0, len(edges) - 2))


def subdivided(edges: Array, parts: Array) -> Array:
    """The edges with each panel cut into that many equal parts, rounded up."""
    counts = np.maximum(np.ceil(parts), 1).astype(int)
    owner = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return np.append(edges[owner] + np.diff(edges)[owner] * place / counts[owner], edges[-1])


def with_edges(edges: Array, more: Array) -> Array:
    """The edges with more of them, except such as would cut off a sliver."""
    sliver = 1e-3 * SHORTEST_PANEL * edges[-1]
    more = np.sort(more)
    more = more[np.diff(more, prepend=-np.inf) > sliver]
    owner = owners(edges, more)
    return np.union1d(
        edges, more[np.minimum(more - edges[owner], edges[owner + 1] - more) > sliver]
    )


def graded(edges: Array, jumps: Array, rate: float) -> Array:
    """The edges with panels that halve towards each jump, until they resolve that rate."""
    period, more = edges[-1], [np.zeros(0)]
    shortest = max(PANEL_PHASE / max(rate, 1e-300), 2 * SHORTEST_PANEL * period)
    for i in {int(abs(edges - jump).argmin()) % (len(edges) - 1) for jump in jumps}:
        before = i or len(edges) - 1
        for start, stop in ((edges[i], edges[i + 1]), (edges[before], edges[before - 1])):
            halvings = np.ceil(np.log2(abs(stop - start) / shortest))
            more.append(start + (stop - start) / 2 ** np.arange(1, halvings + 1))
    return with_edges(edges, np.concatenate(more))


def resampled(edges: Array, values: Array, starts: Array, stops: Array) -> Array:
    """Values (panels, NODES, ...) at the nodes of other panels, each of which lies in one."""
    rule, owner = gauss_rule(), owners(edges, (starts + stops) / 2)
    if np.array_equal(edges[owner], starts) and np.array_equal(edges[owner + 1], stops):
        return np.asarray(values[owner])
    offsets = (starts - edges[owner])[:, None] + np.outer(stops - starts, rule.nodes)
    matrices = rule.interpolation(offsets / np.diff(edges)[owner, None])
    result = mixed(matrices, values[owner].reshape(len(owner), NODES, -1))
    return result.reshape(len(owner), *values.shape[1:])


def mixed(matrices: Array, values: Array) -> Array:
    """`matrices @ values` for stacks, at real cost if only the values are complex."""
    if np.iscomplexobj(values) and np.isrealobj(matrices):
        return np.asarray(matrices @ np.ascontiguousarray(values).view(float)).view(complex)
    return np.asarray(matrices @ values)


def interpolation(edges: Array, times: Array) -> Sparse:
    """The matrix that takes the values at all nodes to those at the times."""
    owner = owners(edges, times)
    entries = gauss_rule().interpolation((times - edges[owner]) / np.diff(edges)[owner])
    columns = owner[:, None] * NODES + np.arange(NODES)
    starts = NODES * np.arange(len(times) + 1)
    shape = (len(times), NODES * (len(edges) - 1))
    return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), shape)


def along_time(matrix: Sparse, values: Array) -> Array:
    """A matrix applied to the last axis."""
    flat = product(matrix, values.reshape(-1, values.shape[-1]).T)
    return flat.T.reshape(*values.shape[:-1], matrix.shape[0])


def fourier_series(edges: Array, function: Callable[[Array], Array], depth: int) -> Array:
    """The harmonics of a function that polynomials hold on these panels, to rounding.

    The function takes times and has them on its last axis. Its moments are gathered on even cells
    so short that each harmonic is a polynomial there, and an FFT sums the cells.
    """
    times, to_moments = _moments(edges, depth)
    return _summed(along_time(to_moments, function(times)), depth)


def _moments(edges: Array, depth: int) -> tuple[Array, Sparse]:
    cells = np.linspace(0, edges[-1], fft.next_fast_len(max(3 * depth // 2, 1)) + 1)
    times, weights = (x.ravel() for x in quadrature(np.union1d(edges, cells)))
    return times, interpolation(cells, times).T @ sparse.diags(weights)


def _summed(moments: Array, depth: int) -> Array:
    count, k = moments.shape[-1] // NODES, harmonics.orders(depth)
    sums = fft.fft(moments.reshape(*moments.shape[:-1], count, NODES), axis=-2)
    phases = np.exp(-2j * np.pi * np.outer(k, gauss_rule().nodes) / count)
    return np.asarray(np.einsum("...ki,ki->...k", sums[..., k % count, :], phases))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Eigenfunctions P = exp(g) × `right` and Q = exp(−g*) × `left`, with g linear on each panel.

    Attributes:
        edges: of the panels, from 0 to the period.
        logs, slopes: g at the start of each panel, and its slope there.
        right, left: the polynomials at the nodes, (r, rows, panels × NODES).
    """

    edges: Array
    logs: Array
    slopes: Array
    right: Array
    left: Array

    def logarithm(self, times: Array) -> Array:
        """g, at times within the period."""
        owner = owners(self.edges, times)
        return np.asarray(self.logs[owner] + self.slopes[owner] * (times - self.edges[owner]))

    def envelope(self, times: Array, left: bool = False) -> Array:
        """The factor on the polynomials of P, or of Q."""
        g = self.logarithm(times)
        g = np.maximum(g.real, -_DEEPEST) + 1j * g.imag
        return np.asarray(np.exp(-g.conj() if left else g))

    def at(self, times: Array, left: bool = False) -> Array:
        """P or Q, (r, rows, times)."""
        times = times % self.edges[-1]
        values = along_time(interpolation(self.edges, times), self.left if left else self.right)
        return np.asarray(values * self.envelope(times, left))

    def fine_edges(self, left: bool = False) -> Array:
        """Edges on which polynomials hold P, or Q, wherever it is above rounding of its peak."""
        lengths, sign = np.diff(self.edges), -1 if left else 1
        ends = sign * (self.logs.real + np.outer([0, 1], self.slopes.real * lengths))
        level = min(ends.max(), _DEEPEST) - 40
        more = [self.edges]
        for height in (level, _DEEPEST):
            crossing = (ends.min(axis=0) < height) & (height < ends.max(axis=0))
            offsets = (height - ends[0, crossing]) / (sign * self.slopes.real[crossing])
            more.append(self.edges[:-1][crossing] + offsets)
        edges = np.unique(np.concatenate(more))
        middles = (edges[1:] + edges[:-1]) / 2
        heights, slopes = (
            sign * self.logarithm(middles).real,
            self.slopes[owners(self.edges, middles)],
        )
        rates = np.where(heights > _DEEPEST, abs(slopes.imag), abs(slopes)) * (heights > level)
        return subdivided(edges, rates * np.diff(edges) / (PANEL_PHASE / 2))

    def harmonics(self, depth: int, left: bool = False) -> Array:
        """The harmonics of P or Q, (r, rows, 2 depth + 1)."""
        times, to_moments = _moments(self.fine_edges(left), depth)
        values = self.left if left else self.right
        matrix = (
            to_moments @ sparse.diags(self.envelope(times, left)) @ interpolation(self.edges, times)
        )
        if values.shape[-1] < values[..., 0].size:  # more rows than nodes
            return np.asarray(values @ _summed(matrix.T.toarray(), depth))
        return _summed(along_time(matrix, values), depth)

    def mapped(self, right: Callable[[Array], Array], left: Callable[[Array], Array]) -> "Pieces":
        """The pieces after maps that are the same at all times."""
        return replace(self, right=right(self.right), left=left(self.left))

    def turned(self, frequency: float) -> "Pieces":
        """Both functions times exp(i frequency t)."""
        logs = self.logs + 1j * frequency * self.edges[:-1]
        return replace(self, logs=logs, slopes=self.slopes + 1j * frequency)

    def conjugated(self) -> "Pieces":
        parts = (self.logs, self.slopes, self.right, self.left)
        return Pieces(self.edges, *(part.conj() for part in parts))
