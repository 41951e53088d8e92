"""The propagators of a flow over the steps of one period, and its solutions within the steps.

A constant piece takes one exponential. Any other step is discontinuous Galerkin on 16 Gauss nodes:
it is of order 31, stiff states follow their balance at every node, and a frequency that the step
does not resolve is damped, so that it cannot alias into an instability.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ltpfloq.dense.flow import Flow, SystemFlow
from ltpfloq.dense.pencil import eigenvalues
from ltpfloq.modes import panels
from ltpfloq.modes.panels import NODES, gauss_rule, mixed
from ltpfloq.system.arrays import EPSILON, Array, hermitian

# The norm up to which 12 terms of the exponential's series reach rounding.
_SERIES_NORM = 0.25
# A panel of a constant piece is fitted to 2 ** _HALVINGS + 1 even samples.
_HALVINGS = 5
# Up to this many states, factoring a step's whole matrix costs no more than iterating.
_DIRECT = 6
# About as many iterations as cost one factorisation.
_MAX_ITERATIONS = 30
# Rounding grows with the fastest rate, but what is stiffer than 1e6 a step damps its own.
_NOISE = 1e6 * EPSILON
# With a larger error within a step, its end is wrong too.
_UNRESOLVED = 1e-3
# Products of numbers below the root of the least float are slow, and these are far below rounding.
_NEGLIGIBLE = 1e-150


class Nodal(NamedTuple):
    """Solutions and duals at the nodes of panels, (panels, NODES, n, k), without exp(±shift t).

    `errors` is their relative error on each step, where only shorter steps can reduce it.
    """

    edges: Array
    right: Array
    left: Array
    errors: Array


def exponentials(G: Array, halvings: int = 0, kept: int = 0) -> list[Array]:
    """exp(G / 2^d) for d from 0 to at least `halvings`, or to `kept` if G needs that many.

    It is exp − I that is squared, so slow modes keep their digits beside any fast ones.
    """
    norm = float(linalg.norm(G, 1, check_finite=False)) or 1.0
    X, unit = G / norm, np.eye(len(G))
    powers = [X, X @ X]
    powers += [powers[1] @ X, powers[1] @ powers[1]]
    # The norms of powers bound the rest of the series, and hardly depend on the states' units.
    size = norm * max(linalg.norm(powers[k - 1], 1, check_finite=False) ** (1 / k) for k in (3, 4))
    depth = int(np.ceil(np.log2(max(size / _SERIES_NORM, 1.0)))) + (2 if kept else 0)
    depth = max(depth, halvings)
    powers = [power * (norm / 2.0**depth) ** k for k, power in enumerate(powers, start=1)]
    weights = (1 / np.cumprod(np.arange(1.0, 13))).reshape(3, 4)
    first, second, third = np.tensordot(weights, powers, 1)
    X, result = first + powers[3] @ (second + powers[3] @ third), []
    for d in range(depth, -1, -1):
        X[abs(X) < _NEGLIGIBLE] = 0
        if d <= max(kept, halvings):
            result.append(X + unit)
        if d:
            X = X @ X + 2 * X
    return result[::-1]


def _in_real_columns(
    real: bool, solve: Callable[[Array], tuple[Array, Array]], x: Array
) -> tuple[Array, Array]:
    """A linear map of the columns, which a real flow applies to real and imaginary parts."""
    if not (real and np.iscomplexobj(x)):
        return solve(x)
    imaginary = x.imag.any(axis=(0, 1))
    other, parts = solve(np.concatenate([x.real, x.imag[..., imaginary]], axis=-1))
    values = parts[..., : x.shape[-1]].astype(complex)
    values.imag[..., imaginary] = parts[..., x.shape[-1] :]
    return other, values


def _lengths(x: Array) -> Array:
    """The norm of each column."""
    return np.asarray(np.sqrt(np.einsum("...ik,...ik->...k", x.conj(), x).real))


class ExactSteps:
    """Equal steps on each constant piece, which are exp(shifts × length) × `factors`."""

    def __init__(self, flow: SystemFlow, edges: Array, shifts: Array, max_panels: int) -> None:
        self._flow, self._shifts, self._max_panels = flow, shifts, max_panels
        self.refine(edges)

    def refine(self, edges: Array) -> None:
        """Take these steps."""
        flow, shifts, self.edges = self._flow, self._shifts, edges
        self._pieces = panels.owners(flow.edges, (self.edges[1:] + self.edges[:-1]) / 2)
        self.shifts = shifts[self._pieces]
        self._ladders = []
        for piece, (start, length) in enumerate(zip(flow.edges, np.diff(flow.edges), strict=False)):
            G = flow.at(start + length / 2) - shifts[piece] * np.eye(flow.n)
            step = length / np.count_nonzero(self._pieces == piece)
            deepest = max(int(np.log2(step / (panels.SHORTEST_PANEL * flow.edges[-1]))), 0)
            self._ladders.append(exponentials(G * step, _HALVINGS, deepest + _HALVINGS))
        self.factors = [self._ladders[piece][0] for piece in self._pieces]

    def nodal(self, starts: Array, ends: Array, accuracy: float) -> Nodal:
        """The solutions from these starts and the duals from these ends, on panels that suit."""
        sides = [
            _in_real_columns(self._flow.real, lambda x, a=adjoint: self._side(x, a, accuracy), x)  # type: ignore[misc]
            for adjoint, x in ((False, starts), (True, ends))
        ]
        edges = panels.with_edges(sides[0][0], sides[1][0])
        right, left = (panels.resampled(*side, edges[:-1], edges[1:]) for side in sides)
        return Nodal(edges, right, left, np.zeros(len(self.factors)))

    def _side(self, vectors: Array, adjoint: bool, accuracy: float) -> tuple[Array, Array]:
        """Halve each panel until a polynomial fits its samples."""
        starts, values, count = [], [], len(vectors)
        for piece, ladder in enumerate(self._ladders):
            ladder = [hermitian(F) for F in ladder] if adjoint else ladder
            steps = np.flatnonzero(self._pieces == piece)
            x, times = vectors[steps].swapaxes(0, 1), self.edges[steps]
            length = self.edges[steps[0] + 1] - times[0]
            allowed = self._max_panels * len(steps) / count
            for depth in range(len(ladder) - _HALVINGS):
                fitted, misfits, middles = _fitted(ladder[depth : depth + _HALVINGS + 1], x)
                failing = misfits > accuracy
                allowed -= len(failing) - failing.sum()
                if depth == len(ladder) - _HALVINGS - 1 or 2 * failing.sum() > allowed:
                    failing[:] = False
                starts.append(times[~failing])
                values.append(fitted[~failing, :: -1 if adjoint else 1])
                if not failing.any():
                    break
                x, length = np.concatenate([x[:, failing], middles[:, failing]], axis=1), length / 2
                halves = [times[failing], times[failing] + length]
                times = np.concatenate(halves[::-1] if adjoint else halves)
        order = np.argsort(np.concatenate(starts))
        return np.append(np.concatenate(starts)[order], self.edges[-1]), np.concatenate(values)[
            order
        ]


@cache
def _fit() -> tuple[Array, Array]:
    """The maps from even samples to the nodal values of their fit, and to its misfit."""
    evaluation = gauss_rule().interpolation(np.linspace(0, 1, 2**_HALVINGS + 1))
    fit = np.linalg.pinv(evaluation)
    return fit, np.eye(len(evaluation)) - evaluation @ fit


def _fitted(ladder: list[Array], x: Array) -> tuple[Array, Array, Array]:
    """From x (n, panels, k): the nodal values, the relative misfit, and x in the middle."""
    n, count, k = x.shape
    flat = x.reshape(n, -1)
    samples: Array = flat
    for F in ladder[:0:-1]:
        samples = np.hstack([samples, F @ samples])
    samples = np.hstack([samples, ladder[0] @ flat]).reshape(n, -1, count * k)
    fit, misfit = _fit()
    sizes = _lengths(samples.reshape(-1, count * k)) + _NEGLIGIBLE
    # The misfit lies at the samples; between them the error is some ten times that.
    misfits = 10 * _lengths(mixed(misfit, samples).reshape(-1, count * k))
    misfits -= 1e3 * EPSILON * _lengths(abs(ladder[1]) @ abs(flat))
    nodal = mixed(fit, samples).reshape(n, NODES, count, k).transpose(2, 1, 0, 3)
    middles = samples[:, 2 ** (_HALVINGS - 1)].reshape(x.shape)
    return nodal, (misfits / sizes).reshape(count, k).max(axis=1), middles


@cache
def _stages(real: bool) -> tuple[Array, Array, Array]:
    """The Galerkin matrix as V diag(z) V⁻¹; for a real flow, one of each conjugate pair."""
    z, V = np.linalg.eig(gauss_rule().galerkin[0])
    kept = z.imag > 0 if real else np.full(NODES, True)
    return z[kept], V[:, kept] * (2 if real else 1), np.linalg.inv(V)[kept]


class _Step(NamedTuple):
    shift: complex
    factor: Array
    inverses: Array | None


class GalerkinSteps:
    """The steps between `edges`, which are exp(shifts × length) × `factors`.

    The shifts have the imaginary part `carrier`. A step damps a very stiff state by only about
    1e-2, so if `count` is given they also keep that many frozen eigenvalues from decaying, which
    then stay ahead of the stiff ones.
    """

    def __init__(self, flow: Flow, edges: Array, count: int | None, carrier: float = 0.0) -> None:
        self._flow, self._count, self._carrier = flow, count, 1j * carrier if carrier else 0.0
        self._known: dict[tuple[float, float], _Step] = {}
        self.refine(edges)

    def refine(self, edges: Array) -> None:
        """Take these steps; those that were there before are kept."""
        keys = list(pairwise(edges))
        self._known = known = {key: self._known[key] for key in keys if key in self._known}
        new = np.array([key for key in keys if key not in known]).reshape(-1, 2)
        for chunk in self._chunks(np.arange(len(new)), self._flow.n):
            known.update(zip(map(tuple, new[chunk]), self._taken(*new[chunk].T), strict=True))
        self.edges, self._steps = edges, [known[key] for key in keys]
        self.shifts = np.array([step.shift for step in self._steps])
        self.factors = [step.factor for step in self._steps]

    def _chunks(self, steps: Array, columns: int) -> list[Array]:
        """Runs of steps whose solutions fit in a cache."""
        size = max(1, 4000 // (self._flow.n * max(columns, self._flow.n // 3)))
        return [steps[start : start + size] for start in range(0, len(steps), size)]

    def _scaled(self, G: Array, shifts: Array, lengths: Array) -> Array:
        diagonal = np.arange(self._flow.n)
        G[..., diagonal, diagonal] -= shifts[:, None, None]
        G *= lengths[:, None, None, None]
        return G

    def _taken(self, starts: Array, stops: Array) -> list[_Step]:
        G, shifts = self._flow.generator(starts, stops), np.full(len(starts), self._carrier)
        if self._count is not None:
            shifts += [np.sort(eigenvalues(mean).real)[-self._count] for mean in _mean(G)]
        G, unit = self._scaled(G, shifts, stops - starts), np.eye(self._flow.n, dtype=G.dtype)
        x = np.array([unit if (T := self._flow.entry(t)) is None else T for t in starts])
        inverses = _inverses(G)
        values = None if inverses is None else _iterated(G, inverses, x)
        if values is None:
            inverses, values = None, _factored(G, x)
        return [
            _Step(shifts[j], factor, None if inverses is None else inverses[j])
            for j, factor in enumerate(_at_end(values))
        ]

    def nodal(self, starts: Array, ends: Array, accuracy: float) -> Nodal:
        """The solutions from these starts and the duals from these ends, on panels that suit.

        A step is far more accurate at its end than within. So it is divided for the solutions
        alone, and counts as too long only if its parts arrive somewhere else.
        """
        dtype = np.result_type(starts, ends, self.factors[0])
        pairs = zip(starts, map(self._flow.entry, self.edges), strict=False)
        x = np.array([x if T is None else T @ x for x, T in pairs], dtype)
        y, every = ends.astype(dtype), np.arange(len(x))
        values, errors = np.empty((2, len(x), NODES, *x.shape[1:]), dtype), np.zeros(len(x))
        for c in self._chunks(every, x.shape[2]):
            values[:, c], errors[c] = self._divided(c, 1, x[c], y[c])
        # The error falls like the 14th power of the panel, or faster.
        parts = np.ceil(np.clip(np.nan_to_num(errors / accuracy, nan=1.0), 1, 1e8) ** (1 / 14))
        if errors.max() > _UNRESOLVED:
            return Nodal(self.edges, values[0], values[1], errors * (errors > _UNRESOLVED / 100))
        counts = parts.astype(int)
        arrivals, firsts = _at_end(values[0]), np.cumsum(counts) - counts
        values = np.repeat(values, counts, axis=1)
        for count in np.unique(counts[counts > 1]):
            for c in self._chunks(every[counts == count], x.shape[2]):
                own = (firsts[c] + np.arange(count)[:, None]).ravel()
                values[:, own], errors[c] = self._divided(c, count, x[c], y[c])
                misses = _lengths(_at_end(values[0, firsts[c] + count - 1]) - arrivals[c])
                errors[c] = np.maximum(errors[c], (misses / _lengths(arrivals[c])).max(axis=1))
        return Nodal(panels.subdivided(self.edges, parts), values[0], values[1], errors)

    def _divided(self, steps: Array, parts: int, x: Array, y: Array) -> tuple[Array, Array]:
        """The two sides on the first parts of all these steps, then the second; and the errors."""
        starts, lengths = self.edges[steps], np.diff(self.edges)[steps] / parts
        own, operators = [self._steps[j].inverses for j in steps], []
        for i in range(parts):
            G = self._flow.generator(starts + i * lengths, starts + (i + 1) * lengths)
            G = self._scaled(G, self.shifts[steps], lengths)
            if parts > 1 or any(inverses is None for inverses in own):
                operators.append((G, _inverses(G) if parts > 1 else None))
            else:
                operators.append((G, np.array(own)))
        right: list[Array] = []
        left: list[Array] = []
        errors = []
        for forward, backward in zip(operators, operators[::-1], strict=True):
            sides = self._side(*forward, x, False), self._side(*backward, y, True)
            x, y = (_at_end(values) for _, values in sides)
            errors += [error for error, _ in sides]
            right, left = [*right, sides[0][1]], [sides[1][1][:, ::-1], *left]
        return np.array([np.concatenate(right), np.concatenate(left)]), np.max(errors, axis=0)

    def _side(
        self, G: Array, inverses: Array | None, x: Array, adjoint: bool
    ) -> tuple[Array, Array]:
        """The adjoint step is the same step, of the adjoint flow in reversed time."""
        # With the conjugates of the solutions, that takes only transposes, which cost nothing.
        if adjoint:
            G, x = G[:, ::-1].swapaxes(2, 3), x.conj()
            inverses = None if inverses is None else inverses.swapaxes(2, 3)

        def solve(x: Array) -> tuple[Array, Array]:
            values = None if inverses is None else _iterated(G, inverses, x)
            return x, _factored(G, x) if values is None else values

        values, rule = _in_real_columns(self._flow.real, solve, x)[1], gauss_rule()
        rows = np.vstack([rule.interpolation(np.zeros(1)), rule.to_legendre[-1] / 10])
        jump, tail = np.tensordot(rows, values, (1, 1))
        sizes = _lengths(values).mean(axis=1)
        rounding = 10 * EPSILON * _lengths(abs(G[:, NODES // 2]) @ abs(values[:, NODES // 2]))
        errors = np.maximum(_lengths(jump - x), _lengths(tail)) - np.minimum(
            rounding, _NOISE * sizes
        )
        errors = (errors / sizes).max(axis=1)
        return errors, values.conj() if adjoint else values


def _at_end(values: Array) -> Array:
    return np.tensordot(_end_weights(), values, (0, 1))


@cache
def _end_weights() -> Array:
    return np.asarray(gauss_rule().interpolation(np.ones(1))[0])


def _mean(G: Array) -> Array:
    return np.asarray(gauss_rule().weights @ G.reshape(*G.shape[:2], -1)).reshape(-1, *G.shape[2:])


def _inverses(G: Array) -> Array | None:
    if G.shape[-1] <= _DIRECT:
        return None
    z = _stages(np.isrealobj(G))[0]
    return np.linalg.inv(z[:, None, None] * np.eye(G.shape[-1]) - _mean(G)[:, None])


def driven_step(G: Array, x: Array, forcing: Array) -> Array:
    """The nodal values of one step of x′ = G x + forcing on [0, 1], from x (n, k)."""
    inverses = _inverses(G[None])
    values = None if inverses is None else _iterated(G[None], inverses, x[None], forcing)
    return np.asarray((_factored(G[None], x[None], forcing) if values is None else values)[0])


def _factored(G: Array, x: Array, forcing: Array | float = 0.0) -> Array:
    """The nodal values of the steps from x (steps, n, k), by LU of each step's whole matrix."""
    (K, entry), n = gauss_rule().galerkin, x.shape[1]
    plain, nodes = np.kron(K, np.eye(n)).astype(G.dtype), np.arange(NODES)
    values = np.empty((len(x), NODES, *x.shape[1:]), np.result_type(G, x))
    for j, generators in enumerate(G):
        matrix = plain.copy()
        matrix.reshape(NODES, n, NODES, n)[nodes, :, nodes] -= generators
        sides = (entry[:, None, None] * x[j] + forcing).reshape(NODES * n, -1)
        values[j] = np.linalg.solve(matrix, sides).reshape(values.shape[1:])
    return values


def _iterated(G: Array, inverses: Array, x: Array, forcing: Array | None = None) -> Array | None:
    """The same, preconditioned by the step of the mean generator; None if that is too slow."""
    real, (K, entry) = np.isrealobj(G), gauss_rule().galerkin
    _, V, inverse_V = _stages(real)
    shape = (len(x), NODES, *x.shape[1:])
    residual = sides = entry[:, None] * x.reshape(len(x), 1, -1)
    if forcing is not None:
        sides += forcing.reshape(NODES, -1)
    values, last = np.zeros(sides.shape, G.dtype), np.inf
    for _ in range(_MAX_ITERATIONS):
        stages = inverses @ (inverse_V @ residual).reshape(len(x), -1, *x.shape[1:])
        step = V @ stages.reshape(*stages.shape[:2], -1)
        step = step.real if real else step
        values += step
        # Two nodes are enough to judge by.
        moved, sizes = (abs(y.reshape(shape)[:, 5::10]).max(axis=(1, 2)) for y in (step, values))
        change = float((moved / (sizes + _NEGLIGIBLE)).max())
        if change * min(change / last, 1.0) < 3e-14 and last < np.inf:
            return values.reshape(shape)
        if change > 0.7 * last and last < 1:
            return values.reshape(shape) if change <= _NOISE else None
        residual = (G @ values.reshape(shape)).reshape(values.shape)
        residual += sides
        residual -= mixed(K, values)
        last = change
    return None
