"""A small system as x′ = G(t) x, its frozen eigenvalues, and what is left beside its slow modes."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ltpfloq.dense.pencil import eigenvalues, eigenvectors
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.modes import panels
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.periodic import PeriodicSystem

_PHASES = 8
# Each gains over four digits, so what is left after these is noise.
_MAX_HALVINGS = 2


class Flow(Protocol):
    """Polynomials hold G between the `edges`. `groups` labels the states that are coupled."""

    n: int
    real: bool
    edges: Array
    groups: Array

    def generator(self, starts: Array, stops: Array) -> Array:
        """G at the nodes of panels, (panels, NODES, n, n)."""

    def entry(self, start: float) -> Array | None:
        """The change of coordinates at the start of a panel, if there is one."""

    def lift(self, edges: Array, right: Array, left: Array) -> tuple[Array, Array]:
        """Solutions and their duals, (panels, NODES, n, k), as those of the whole flow."""


def _adjoints(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


class SystemFlow:
    """G = E⁻¹ A on one rank, in states divided by `scales` so that it is balanced.

    Attributes:
        jumps: The times at which G jumps. With 0 and T they are the `edges`.
        constant: Whether G is constant between them.
        cells: The edges of the intervals in whose middles G is frozen.
    """

    def __init__(self, system: PeriodicSystem) -> None:
        self.system, self.n, self.real = system, system.n, system.A.real and system.E.real
        waveforms = system.A.waveforms, system.E.waveforms
        self.jumps = np.concatenate([w.jumps for w in waveforms])
        self.edges = panels.with_edges(np.array([0, system.period]), self.jumps)
        self.constant = all(w.piecewise_constant for w in waveforms)
        phases = 0 if self.constant else _PHASES
        self.cells = panels.subdivided(self.edges, phases * np.diff(self.edges) / system.period)
        # Off the middles, where a symmetric waveform may vanish.
        self._probes = self.cells[:-1] + np.diff(self.cells) * (np.sqrt(2) - 1)
        self._A, self._E = dense_terms(system.A), dense_terms(system.E)
        self.invertible = system.unit_mass or all(
            _is_invertible(self.mass(t)) for t in self._probes[: 1 if system.E.constant else None]
        )
        self.scales = np.ones(system.n)
        if not self.invertible:
            return
        coupled = self._A.any(axis=0) | self._E.any(axis=0)
        self.groups = connected_components(coupled, directed=False)[1]
        if system.E.constant and not system.unit_mass:
            self._A = np.linalg.solve(self._E, self._A)
        sizes = np.max([abs(self.at(t)) for t in self._probes], axis=0)
        self.scales = linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
        self._A = self._A * (self.scales / self.scales[:, None])
        self._E = self._E * (self.scales / self.scales[:, None])

    def mass(self, times: Array) -> Array:
        return _summed(self.system.E.weights(np.ravel(times)), self._E, np.shape(times))

    def at(self, times: Array) -> Array:
        """G, with the axes of the times first."""
        values = _summed(self.system.A.weights(np.ravel(times)), self._A, np.shape(times))
        return values if self.system.E.constant else np.linalg.solve(self.mass(times), values)

    def generator(self, starts: Array, stops: Array) -> Array:
        return self.at(starts[:, None] + np.outer(stops - starts, panels.gauss_rule().nodes))

    def entry(self, start: float) -> None:
        return None

    def lift(self, edges: Array, right: Array, left: Array) -> tuple[Array, Array]:
        return right, left

    def in_states(self, times: Array, right: Array, left: Array) -> tuple[Array, Array]:
        """Solutions and their duals at the times, as p and q of the system."""
        if not self.system.unit_mass:
            if self.system.E.constant:
                left = panels.along_time(self._inverse_mass, left.swapaxes(-1, -2)).swapaxes(-1, -2)
            else:
                pairs = zip(times, left, strict=True)
                left = np.array([np.linalg.solve(_adjoints(self.mass(t)), y) for t, y in pairs])
        return right * self.scales[:, None], left / self.scales[:, None]

    @cached_property
    def _inverse_mass(self) -> Array | Sparse:
        inverse = np.linalg.inv(_adjoints(self._E[0]))
        return (
            sparse.csr_matrix(inverse) if 10 * np.count_nonzero(inverse) < inverse.size else inverse
        )

    @property
    def highest_harmonic(self) -> int:
        """Of A and E between the jumps. Those of kinks and noise never end, so the weak are cut."""
        highest = 0
        for waveforms in (self.system.A.waveforms, self.system.E.waveforms):
            sizes = abs(waveforms.without_mean().series)
            level = (1e-4 if waveforms.rough else 1e-10) * sizes.max(axis=1, keepdims=True)
            k = harmonics.orders(harmonics.depth(sizes))[(sizes > level).any(axis=0)]
            highest = max(highest, int(abs(k).max(initial=0)))
        return highest

    def frozen(self, residues: bool = False) -> tuple[Array, Array]:
        """The eigenvalues of G in each cell, rightmost first, and if asked their residues."""
        values, sizes = np.zeros((len(self._probes), self.n), complex), np.zeros((2, self.n))
        strengths = np.zeros(values.shape)
        groups = [np.flatnonzero(self.groups == label) for label in np.unique(self.groups)]
        for cell, t in enumerate(self._probes):
            G = self.at(t)
            ports = self._port_terms(t) if residues else []
            for states in groups:
                if not residues:
                    values[cell, states] = eigenvalues(G[np.ix_(states, states)])
                    continue
                values[cell, states], right, left = eigenvectors(G[np.ix_(states, states)])
                for size, port, vectors in zip(sizes, ports, (left, right), strict=True):
                    size[states] = np.linalg.norm(_adjoints(port[states]) @ vectors, axis=0)
            strengths[cell] = sizes[0] * sizes[1]
        order = np.argsort(-values.real, axis=1, kind="stable")
        return np.take_along_axis(values, order, 1), np.take_along_axis(strengths, order, 1)

    def _port_terms(self, t: Array) -> list[Array]:
        """The terms of E⁻¹ B and of C*, side by side, each times the size of its waveform."""
        B, C = (
            np.hstack(list(port.terms * np.linalg.norm(series, axis=1)[:, None, None]))
            for port in self.system.ports
            for series in [port.waveforms.fourier(port.bandwidth)]
        )
        return [np.linalg.solve(self.mass(t), B / self.scales[:, None]), C * self.scales[:, None]]


def _summed(weights: Array, terms: Array, shape: tuple[int, ...]) -> Array:
    return np.asarray(weights.T @ terms.reshape(len(terms), -1)).reshape(*shape, *terms.shape[1:])


def _is_invertible(mass: Array) -> bool:
    """Whether E, in the units that suit it, leaves five digits."""
    for axis in (1, 0):
        sizes = abs(mass).max(axis=axis, keepdims=True)
        if not sizes.all():
            return False
        mass = mass / sizes
    factorise, estimate = linalg.get_lapack_funcs(("getrf", "gecon"), (mass,))
    factors, _, zero_pivot = factorise(mass)
    return bool(not zero_pivot and estimate(factors, linalg.norm(mass, 1))[0] > 1e-11)


class FasterFlow:
    """A flow restricted to the solutions that decay faster than its leading ones.

    Those are the solutions that the leading duals annihilate. On each panel they are a graph over
    fixed coordinates, which is smooth if a wide gap separates the two kinds.
    """

    def __init__(
        self, whole: Flow, edges: Array, right: Array, left: Array, accuracy: float
    ) -> None:
        """`right` and `left` span the leading solutions and duals at the nodes of these panels."""
        self.real, self.n = whole.real, whole.n - right.shape[-1]
        self.groups = np.zeros(self.n, int)
        # The graph is a quotient of those polynomials, so it may need shorter panels than they.
        starts, stops, done = edges[:-1], edges[1:], []
        for halvings in range(_MAX_HALVINGS + 1):
            bases = (panels.resampled(edges, x, starts, stops) for x in (right, left))
            fast, *parts = _restricted(whole, starts, stops, *bases)
            tails = np.max([_tails(part) for part in parts], axis=0)
            failing = (tails > 10 * accuracy) & (halvings < _MAX_HALVINGS)
            done.append([x[~failing] for x in (starts, fast, *parts)])
            if not failing.any():
                break
            middles = (starts + stops)[failing] / 2
            starts, stops = np.append(starts[failing], middles), np.append(middles, stops[failing])
        order = np.argsort(np.concatenate([part[0] for part in done]))
        starts, fast, graph, duals, self._generator = (
            np.concatenate(x)[order] for x in zip(*done, strict=True)
        )
        self.edges = edges = np.append(starts, edges[-1])
        end = panels.gauss_rule().interpolation(np.ones(1))[0]
        arrivals = np.roll(np.tensordot(end, graph, (0, 1)), 1, axis=0)
        self._entries = {}
        for start, frame, arrival in zip(edges, fast[:, 0], arrivals, strict=False):
            entry = whole.entry(start)
            self._entries[start] = _adjoints(frame) @ (
                arrival if entry is None else entry @ arrival
            )
        self._graph, self._duals = whole.lift(edges, graph, duals)

    def generator(self, starts: Array, stops: Array) -> Array:
        return panels.resampled(self.edges, self._generator, starts, stops)

    def entry(self, start: float) -> Array | None:
        return self._entries.get(start)

    def lift(self, edges: Array, right: Array, left: Array) -> tuple[Array, Array]:
        graph, duals = (
            panels.resampled(self.edges, x, edges[:-1], edges[1:])
            for x in (self._graph, self._duals)
        )
        return panels.mixed(graph, right), panels.mixed(duals, left)


def _restricted(whole: Flow, starts: Array, stops: Array, right: Array, left: Array) -> list[Array]:
    """On each panel: the coordinates, the maps from them to solutions and duals, and G in them."""
    frames = np.linalg.qr(left[:, panels.NODES // 2, None], mode="complete")[0]
    slow, fast = frames[..., : left.shape[-1]], frames[..., left.shape[-1] :]
    graph = fast - slow @ np.linalg.solve(_adjoints(left) @ slow, _adjoints(left) @ fast)
    duals = fast - left @ np.linalg.solve(_adjoints(right) @ left, _adjoints(right) @ fast)
    generators = [
        _adjoints(fast[c]) @ (whole.generator(starts[c], stops[c]) @ graph[c])
        for c in harmonics.row_chunks(len(starts), panels.NODES * whole.n**2)
    ]
    return [fast, graph, duals, np.concatenate(generators)]


def _tails(values: Array) -> Array:
    """The last Legendre coefficient of a matrix on each panel, relative to its largest entry."""
    last = np.tensordot(panels.gauss_rule().to_legendre[-1], values, (0, 1))
    return np.asarray(abs(last).max(axis=(1, 2)) / abs(values).max(axis=(1, 2, 3)))
