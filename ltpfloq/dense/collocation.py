"""Exponential collocation on a segment: z' = rates z + f, with f = R(t) z + B(t) u.

On each step f is replaced by a polynomial and the rest is integrated exactly, so neither stiffness
nor a fast mode limits the step. The values of f come from a fixed-point iteration over a window of
many steps at once, which makes the work a few large products. The last Chebyshev coefficients of f
give each step's error, and steps that fail are halved.

Functions are held as (modes, nodes, steps, columns).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ltpfloq.dense.segments import Segment
from ltpfloq.dense.static_modes import StaticModes
from ltpfloq.errors import ConvergenceError
from ltpfloq.system.arrays import EPSILON, Array

DEGREE = 12
NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, DEGREE))
# Up to this |rate h|, 24 Gauss points integrate to rounding. Beyond, integration by parts does.
_BY_PARTS = 30.0
_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(24)
_GAUSS, _GAUSS_WEIGHTS = (1 + _GAUSS) / 2, _GAUSS_WEIGHTS / 2
_MAX_ITERATIONS = 24
_WINDOW = 40_000  # entries of a function on one window, which should stay in the cache
_MAX_CACHED = 2**22  # entries of the weights that a stepper keeps
_ROUNDING = 500 * EPSILON  # of a step, beside the largest mode
_CHECKED = slice(DEGREE // 2, None, DEGREE // 2)  # the nodes at which convergence is judged

Goal = Literal["state", "output", "samples"]
#: Gives u as (inputs, nodes, steps, columns), for the starts and the lengths of steps.
Source = Callable[[Array, Array], Array]


def interpolation(points: Array, derivative: int = 0) -> Array:
    """Return the matrix from the values at the nodes to those at points of [0, 1]."""
    series = chebyshev.chebder(_TO_CHEBYSHEV, derivative, 2.0)
    return np.asarray(chebyshev.chebvander(2 * points - 1, DEGREE - derivative) @ series)


_DERIVATIVES = np.array([interpolation(NODES, k) for k in range(DEGREE + 1)])
_QUADRATURE = interpolation(np.outer(NODES, _GAUSS)) * np.outer(NODES, _GAUSS_WEIGHTS)[..., None]


def tails(x: Array) -> Array:
    """Return the size of the last two Chebyshev coefficients, as (rows, steps, columns)."""
    last = _TO_CHEBYSHEV[-2:] @ x.reshape(len(x), DEGREE + 1, -1)
    return np.asarray(np.abs(last).sum(axis=1).reshape(len(x), *x.shape[2:]))


def _weights(exponents: Array) -> tuple[Array, Array]:
    """Return exp(e c) and ∫₀ᶜ exp(e (c - x)) l(x) dx, for each node c and cardinal function l."""
    growth = np.exp(np.outer(exponents, NODES))
    weights = np.empty((*growth.shape, DEGREE + 1), growth.dtype)
    far = np.abs(exponents) > _BY_PARTS
    kernel = np.exp(np.outer(NODES, 1 - _GAUSS)[:, None] * exponents[~far, None])
    weights[~far] = (kernel @ _QUADRATURE).swapaxes(0, 1)
    smooth = -np.tensordot(_inverse_powers(exponents[far]), _DERIVATIVES, 1)
    weights[far] = smooth - growth[far, :, None] * smooth[:, :1]
    return growth, weights


def _inverse_powers(exponents: Array) -> Array:
    return np.cumprod(np.repeat(1 / exponents[:, None], DEGREE + 1, axis=1), axis=1)


class Window(NamedTuple):
    """The solution on consecutive steps, with its forcing f and the error that it may have."""

    rates: Array
    starts: Array
    lengths: Array
    z: Array
    f: Array
    allowed: Array  # (modes, columns)

    @property
    def times(self) -> Array:
        """The times of the nodes, as (nodes, steps)."""
        return np.asarray(self.starts + NODES[:, None] * self.lengths)

    def at(self, times: Array, mixtures: Array) -> Array:
        """Return (modes, len(times)), with the columns mixed by each time's row of mixtures."""
        steps = np.clip(np.searchsorted(self.starts, times, "right") - 1, 0, None)
        lengths = self.lengths[steps]
        x = np.clip((times - self.starts[steps]) / lengths, 0, 1)
        z, f = (_mixed(part, steps, mixtures) for part in (self.z, self.f))
        cardinals = interpolation(x)
        values = np.einsum("itj,tj->it", z, cardinals)
        # Where a polynomial does not hold a mode, the step's own formula does.
        allowed = 0.1 * self.allowed @ np.abs(mixtures).T
        mode, i = np.nonzero(np.abs(z @ _TO_CHEBYSHEV[-2:].T).sum(axis=2) > allowed)
        exponents, forcing = self.rates[mode] * lengths[i], f[mode, i] * lengths[i, None]
        far = np.abs(exponents) > _BY_PARTS
        derivatives = np.tensordot(forcing[far], _DERIVATIVES, (1, 2))
        smooth = -np.einsum("ek,ekj->ej", _inverse_powers(exponents[far]), derivatives)
        exact = z[mode, i, 0]
        exact[far] -= smooth[:, 0]
        exact *= np.exp(exponents * x[i])
        exact[far] += np.sum(smooth * cardinals[i[far]], axis=1)
        if not far.all():
            near = i[~far]
            samples = np.einsum(
                "eqj,ej->eq", interpolation(np.outer(x, _GAUSS))[near], forcing[~far]
            )
            kernel = np.exp(np.outer(exponents[~far] * x[near], 1 - _GAUSS))
            exact[~far] += x[near] * ((kernel * samples) @ _GAUSS_WEIGHTS)
        values[mode, i] = exact
        return np.asarray(values)


def _mixed(x: Array, steps: Array, mixtures: Array) -> Array:
    """Return (modes, len(steps), nodes)."""
    if x.shape[3] == 1:
        return np.asarray(x[:, :, steps, 0].swapaxes(1, 2) * mixtures)
    mixed = np.empty((len(x), len(steps), DEGREE + 1), x.dtype)
    for step in np.unique(steps):
        mixed[:, steps == step] = mixtures[steps == step] @ x[:, :, step].swapaxes(1, 2)
    return mixed


class Stepper:
    """Integrates over parts of one segment, and remembers the weights and the steps that served.

    The error of a step is below ``tol`` times the size of the state, or of the output if the goal
    is "output". For both, the input must be a polynomial of the nodes' degree between the edges.
    For "samples", the steps also resolve any input, and the output, so that it can be integrated.

    An error of ``negligible`` in the output is always allowed.
    """

    def __init__(
        self, segment: Segment, tol: float, goal: Goal = "state", negligible: float = 0.0
    ) -> None:
        self.segment, self._tol, self._sampled = segment, tol, goal == "samples"
        weights = segment.visibility if goal == "output" else (np.ones(len(segment.rates)),) * 2
        self._shares: Array = weights[0]
        self._importance: Array = weights[1]
        self._negligible = negligible / segment.output_gain
        self._static = StaticModes(segment, _DERIVATIVES[1], wanted=goal == "output")
        self._cache: dict[float, tuple[Array, Array]] = {}
        self._step = self._span = np.inf if segment.exact else segment.stop - segment.start
        self._calm = 1  # the windows since a step failed
        self._groups, self._least = np.zeros(0, bool), np.zeros(0)

    def windows(
        self, edges: Array, z: Array, source: Source | None, split: int = 0
    ) -> Iterator[Window]:
        """Advance z (modes, columns) from edges[0] to edges[-1], with a step ending at each edge.

        The columns before ``split`` share one measure of size, and so do the others.
        """
        most = int(np.clip(_WINDOW // (z.size * (DEGREE + 1)), 1, 128))
        self._least, self._groups = np.zeros(z.shape[1]), np.arange(z.shape[1]) < split
        for first in range(0, len(edges) - 1, 1024):
            starts, lengths = edges[:-1][first : first + 1024], np.diff(edges[first : first + 1025])
            shortest = 1e-17 * lengths.min()
            while len(starts):
                count = int(np.searchsorted(starts[:most], starts[0] + 0.99 * self._span)) or 1
                halved = lengths[:count] > 1.01 * min(self._step, self._span)
                if not halved.any():
                    window, errors = self._solved(starts[:count], lengths[:count], z, source)
                    if window is not None and not self._static.suffice(window):
                        continue
                    if window is not None:
                        yield window
                        z, starts, lengths = window.z[:, -1, -1], starts[count:], lengths[count:]
                        self._adapt(window.lengths, errors)
                        continue
                    if (halved := errors > 1).any():
                        self._calm = 0
                    else:  # the iteration did not converge
                        self._span = lengths[:count].sum() / 2
                    if lengths[:count].min() < shortest:
                        raise ConvergenceError(f"the time steps vanish at t = {starts[0]:g}")
                starts, lengths = _halved(starts, lengths, halved)

    def _adapt(self, lengths: Array, errors: Array) -> None:
        """Start the next window with the steps that the end of this one would have allowed."""
        longest, error = (part[len(lengths) // 2 :].max() for part in (lengths, errors))
        self._step, self._calm = self._step if self._calm else longest, self._calm + 1
        # Rounding may hide how small the errors are, so longer steps are also tried now and then.
        if error < 0.5**DEGREE or self._calm % 4 == 0:
            self._step = max(self._step, min(2 * self._step, 16 * longest))

    def _solved(
        self, starts: Array, lengths: Array, z0: Array, source: Source | None
    ) -> tuple[Window | None, Array]:
        """Return the window unless it fails, and each step's error as a share of the allowed."""
        segment, shape = self.segment, (-1, DEGREE + 1, len(starts), z0.shape[1])
        times = (starts + NODES[:, None] * lengths).ravel()
        advance, flat = self._integrator(lengths, z0), (-1, len(times), z0.shape[1])
        driven = np.zeros((len(z0), *shape[1:]), z0.dtype)
        if source is not None:
            inputs = source(starts, lengths).reshape(flat)
            driven = segment.modal(segment.B.multiplier(times, z0.shape[1])(inputs)).reshape(shape)
        held = len(segment.B.terms) == 1 and not self._sampled  # then the steps hold B u exactly
        remainder = None if segment.exact else segment.R.multiplier(times, z0.shape[1])
        f, z, previous, change = driven, advance(driven), np.inf, np.zeros(1)
        for iteration in range(_MAX_ITERATIONS):
            if remainder:
                self._static.put(z, f)
                r = segment.coordinates(z).reshape(flat)
                f = segment.modal(remainder(r)).reshape(shape) + driven
                z, old = advance(f), z
                new = self._static.put(z[:, _CHECKED].copy(), f[:, _CHECKED])
                change = np.abs(new - old[:, _CHECKED]).max(axis=(1, 2))
            if iteration % 4 == 0:
                allowed = self._allowed(z)
            if not (np.isfinite(allowed).all() and np.isfinite(change).all()):
                if lengths.sum() * segment.rates.real.max() < 8 and not np.abs(z0).max() < 1e280:
                    raise OverflowError(starts[0])
                break
            moved = float((change / allowed).max())
            # What is left is smaller than this change by the rate of convergence, until rounding.
            left = moved * min(1.0, 2 * moved / previous) if iteration else moved
            converged, previous = left <= 0.01 or previous / 2 < moved <= 1, moved
            if converged or iteration == 1:
                allowed = self._allowed(z) if iteration > 1 else allowed
                window = Window(segment.rates, starts, lengths, z, f, allowed)
                errors = self._errors(window, f - driven if held else f)
                if (errors > 1).any():
                    return None, errors
            if converged:
                self._note(window, iteration)
                return window, errors
        return None, np.zeros(len(starts))

    def _note(self, window: Window, iterations: int) -> None:
        length = window.lengths.sum()
        if iterations < _MAX_ITERATIONS // 2:
            self._span = max(self._span, 2 * length)
        elif iterations > 3 * _MAX_ITERATIONS // 4 and len(window.lengths) > 1:
            self._span = length / 2
        if self._sampled:  # an integral of the output needs no digits of what has died out
            self._least = window.allowed[0]

    def _allowed(self, z: Array) -> Array:
        """Return the error allowed in each mode and column."""
        sizes, allowed = np.abs(z[:, :: DEGREE // 2]).max(axis=(1, 2)), np.zeros(z.shape[3])
        for group in (self._groups, ~self._groups):
            if group.any():
                # Modes that are nearly parallel are much larger than the state that they sum to.
                last = z[:, -1, -1, np.flatnonzero(group)[sizes[:, group].max(axis=0).argmax()]]
                last = last / (np.abs(last).max() or 1.0)
                state = np.linalg.norm(self.segment.V @ self.segment.coordinates(last))
                largest = sizes[:, group].max(axis=1)
                wanted = self._tol * (self._shares * largest).max() * min(1.0, state or 1.0)
                allowed[group] = np.maximum(wanted, _ROUNDING * (self._importance * largest).max())
        allowed = np.maximum(allowed, np.maximum(self._least, self._negligible)) + 1e-290
        return np.asarray(allowed / np.maximum(self._importance[:, None], 1e-12))

    def _errors(self, window: Window, inexact: Array) -> Array:
        segment = self.segment
        memory = window.lengths / np.maximum(1, -np.outer(segment.rates.real, window.lengths))
        static = self._static.modes
        memory[static] = np.minimum(memory[static], 1 / np.abs(segment.rates[static, None]))
        errors = tails(inexact) * memory[..., None]
        if not segment.exact:  # a mode that is not resolved is wrong by no more than its size
            errors = np.minimum(errors, 2 * np.abs(window.z[:, 1::3]).max(axis=1))
        errors = (errors / window.allowed[:, None]).max(axis=(0, 2))
        if self._sampled:
            scale = np.abs(segment.C.terms).max() * window.allowed.min(axis=0) + 1e-300
            errors = np.maximum(errors, (tails(self.outputs(window)) / scale).max(axis=(0, 2)))
        return np.asarray(errors)

    def outputs(self, window: Window) -> Array:
        """Return C z at the nodes."""
        r = self.segment.coordinates(window.z)
        y = self.segment.C.multiplier(window.times.ravel(), r.shape[3])(
            r.reshape(len(r), -1, r.shape[3])
        )
        return y.reshape(-1, *r.shape[1:])

    def _integrator(self, lengths: Array, z0: Array) -> Callable[[Array], Array]:
        """Return the map from f to z on these steps. Those of one length share their weights."""
        mantissas, powers = np.frexp(lengths)
        kinds, which = np.unique(
            np.ldexp(np.round(mantissas * 2.0**42), powers - 42), return_inverse=True
        )
        if (len(self._cache) + len(kinds)) * len(z0) * (DEGREE + 1) ** 2 > _MAX_CACHED:
            self._cache = {h: self._cache[h] for h in kinds if h in self._cache}
        for h in kinds:
            if h not in self._cache:
                growth, weights = _weights(self.segment.rates * h)
                self._cache[h] = growth, h * weights
        growth = np.stack([self._cache[h][0] for h in kinds], axis=2)[:, :, which, None]
        members: list[Array | slice] = [np.flatnonzero(which == i) for i in range(len(kinds))]
        members = members if len(kinds) > 1 else [slice(None)]

        def advance(f: Array) -> Array:
            z = np.empty(f.shape, np.result_type(f, growth))
            for h, steps in zip(kinds, members, strict=True):
                part = f[:, :, steps]
                part = self._cache[h][1] @ part.reshape(*f.shape[:2], -1)
                z[:, :, steps] = part.reshape(*f.shape[:2], -1, f.shape[3])
            starts = np.concatenate([z0[:, None], z[:, -1, :-1]], axis=1)
            factors, reach = growth[:, -1, :-1], 1
            while reach < len(lengths):  # the recurrence from step to step, by doubling
                starts[:, reach:] += factors * starts[:, :-reach]
                factors, reach = factors[:, reach:] * factors[:, :-reach], 2 * reach
            z += growth * starts[:, None]
            return z

        return advance


def _halved(starts: Array, lengths: Array, marked: Array) -> tuple[Array, Array]:
    """Halve the marked steps, which are among the first."""
    counts = np.ones(len(starts), int)
    counts[: len(marked)] += marked
    second = np.cumsum(counts)[counts == 2] - 1
    starts, lengths = np.repeat(starts, counts), np.repeat(lengths / counts, counts)
    starts[second] += lengths[second]
    return starts, lengths
