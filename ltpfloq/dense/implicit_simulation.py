"""The time response by implicit steps, with an estimate of what rounding does to it.

Steps are those of the period, cut at the input's kinks, and halved until a polynomial holds the
state. A second solution is driven by nothing but errors of the size of the first one's rounding.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from ltpfloq.dense.implicit import END, ENTRY, ROUNDING, ImplicitSteps, warn_if_amplified
from ltpfloq.modes.panels import NODES, gauss_rule, mixed, owners
from ltpfloq.system.arrays import Array

_VISITS = 6  # the solves for one state that cost as much as one for all states
_MAX_CACHED = 2**23  # entries of the steps that are solved for all states
_TESTS = np.array([0.0, 0.21, 0.55, 0.83, 1.0])  # the places in a piece of the input
_CHECKS = np.array([ENTRY, gauss_rule().to_legendre[-1] / 10, END])


class ImplicitRun:
    """One simulation. ``u(times, beside)`` is a polynomial between the ``breaks``."""

    def __init__(
        self, steps: ImplicitSteps, u: Callable[[Array, Array], Array], breaks: Array, tol: float
    ) -> None:
        self._steps, self._u, self._breaks, self._tol = steps, u, breaks, tol
        self._accepted: set[tuple[float, float]] = set()
        self._rejected: Counter[tuple[float, float]] = Counter()
        self._maps: dict[tuple[float, float], Array] = {}

    def states(self, times: Array, start: Array, observed: bool) -> Array:
        """Return the states at the times, and warn if they, or the outputs, miss the tolerance."""
        scales, done = self._steps.flow.scales, 1
        found = np.full((len(times), len(start), 2), np.nan, start.dtype)
        found[0] = np.column_stack([start / scales, 0 * start])
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            for offset, low, high, values in self._solved(times[0], times[-1], found[0]):
                stop = int(np.searchsorted(times, offset + high + _grain(offset, high)))
                if stop > done:
                    places = np.clip((times[done:stop] - offset - low) / (high - low), 0, 1)
                    found[done:stop] = np.tensordot(gauss_rule().interpolation(places), values, 1)
                    done = stop
            seen = self._outputs(times, found) if observed else found * scales[:, None]
            size, noise = np.abs(seen).max(axis=(0, 1))
            warn_if_amplified("the simulation", noise / (size + 1e-300), self._tol)
            return np.asarray(found[..., 0] * scales)

    def _solved(
        self, begin: float, end: float, x: Array
    ) -> Iterator[tuple[float, float, float, Array]]:
        """Yield the steps as `_intervals` does, with their nodal states, until an overflow."""
        rng, tol = np.random.default_rng(0), max(self._tol, 1e3 * ROUNDING)
        for offset, *interval in self._intervals(begin, end):
            pending = [(interval[0], interval[1])]
            recurs = end - offset > _VISITS * self._steps.system.period
            while pending:
                low, high = key = pending.pop()
                halves = [((low + high) / 2, high), (low, (low + high) / 2)]
                if self._rejected[key] > 1 and key not in self._accepted:
                    pending += halves
                    continue
                values = self._nodal(offset, low, high, x, recurs and key in self._accepted)
                entry, tail, last = mixed(_CHECKS, values.reshape(NODES, -1)).reshape(3, -1, 2)
                if not np.isfinite(last[:, 0]).all():
                    return
                error = max(np.abs(entry - x)[:, 0].max(), np.abs(tail[:, 0]).max())
                allowed = tol * np.abs(values[..., 0]).max() + 1e-290
                if error > allowed and high - low > _grain(offset, high):
                    self._rejected[key] += 1
                    pending += halves
                    continue
                self._accepted.add(key)
                yield offset, low, high, values
                x = last
                x[:, 1] += ROUNDING * rng.standard_normal(len(x)) * x[:, 0]

    def _outputs(self, times: Array, x: Array) -> Array:
        runs = np.array_split(np.arange(len(times)), 1 + len(times) // 1024)
        return np.concatenate([self._steps.observers(times[run]) @ x[run] for run in runs])

    def _intervals(self, begin: float, end: float) -> Iterator[tuple[float, float, float]]:
        """Yield the time of each step's phase 0, and its first and last phase."""
        mesh, period = self._steps.edges, self._steps.system.period
        first, last = (int(np.floor((t - mesh[0]) / period)) for t in (begin, end))
        for offset in period * np.arange(first, last + 1):
            low, high = max(mesh[0], begin - offset), min(mesh[-1], end - offset)
            breaks = self._breaks[slice(*np.searchsorted(self._breaks, offset + mesh[[0, -1]]))]
            inner = np.union1d(mesh, self._kinks(offset, breaks - offset))
            edges = np.r_[low, inner[(inner > low) & (inner < high)], high]
            yield from ((offset, a, b) for a, b in pairwise(edges) if b > a)

    def _kinks(self, offset: float, breaks: Array) -> Array:
        """Return the breaks in those steps of a period on which no one polynomial holds u."""
        mesh, rule = self._steps.edges, gauss_rule()
        edges, h = np.union1d(mesh, breaks), np.diff(mesh)
        nodes = offset + mesh[:-1, None] + np.outer(h, rule.nodes)
        tests = edges[:-1, None] + np.outer(np.diff(edges), _TESTS)
        steps = owners(mesh, tests[:, len(_TESTS) // 2])
        cardinals = rule.interpolation((tests - mesh[steps, None]) / h[steps, None])
        if nodes[0, 0] < self._breaks[0] or nodes[-1, -1] > self._breaks[-1]:
            return breaks  # u is not known throughout this period
        u = self._u(offset + tests, offset + tests[:, len(_TESTS) // 2, None])
        misses = np.abs(cardinals @ self._u(nodes, nodes)[steps] - u)
        rough = (misses > 4 * self._tol * np.abs(u).max(axis=(0, 1))).any(axis=(1, 2))
        return np.asarray(breaks[np.isin(owners(mesh, breaks), steps[rough])])

    def _nodal(self, offset: float, low: float, high: float, x: Array, recurs: bool) -> Array:
        """Return the states at the nodes. A step that recurs is solved once, for all states."""
        times, key = offset + low + (high - low) * gauss_rule().nodes, (low, high)
        u = self._u(times, times)[..., None] * np.array([1.0, 0.0])
        if key not in self._maps:
            size = NODES * len(x) * (len(x) + u.size // 2)
            if not recurs or (len(self._maps) + 1) * size > _MAX_CACHED:
                return self._steps.solved(low, high - low, x, u)
            self._maps[key] = self._steps.nodal(low, high - low).reshape(NODES * len(x), -1)
        return mixed(self._maps[key], np.vstack([x, u.reshape(-1, 2)])).reshape(NODES, *x.shape)


def _grain(offset: float, phase: float) -> float:
    """Return the time within which rounding leaves an edge unsure."""
    return float(16 * np.spacing(abs(offset) + abs(phase)))
