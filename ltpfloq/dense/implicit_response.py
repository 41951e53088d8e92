"""The periodic response to exp(st) by implicit steps, whose maps serve every s that they resolve.

Each step is checked by taking it again in halves, for one mixture of the solutions. These defects
hold truncation and rounding alike, and the response to them estimates the error at every point.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ltpfloq.dense.cycle import Cycle
from ltpfloq.dense.gmres import lengths
from ltpfloq.dense.implicit import END, STEP_PHASE, ImplicitSteps, Maps
from ltpfloq.dense.step_maps import exponential_series, polynomials
from ltpfloq.modes.panels import NODES, gauss_rule, subdivided
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import orders

_ROUNDING = 1e-13  # a defect below this share of the state is not reduced by shorter steps
_MAX_REFINEMENTS = 8
_WORK = 2**21  # entries of a work array


class ImplicitResponse:
    """The harmonics of the output of a system without jumps.

    Attributes:
        cheap_reach: The |s| up to which the input no more than doubles the steps.
    """

    def __init__(self, steps: ImplicitSteps, tol: float) -> None:
        self.steps, self._tol, self.edges = steps, tol, steps.edges
        self._n, self._period = steps.flow.n, steps.system.period
        self._inputs = steps.system.ports[0].count
        self.cheap_reach = 2 * len(self.edges) * STEP_PHASE / self._period
        self._known: dict[tuple[float, float], Maps] = {}
        self._cycle: tuple[float, Cycle] | None = None

    def maps(self, parts: Array) -> list[Maps]:
        """Cut each step into so many parts, and return the maps of all."""
        self.edges = subdivided(self.edges, parts)
        known, keys = self._known, list(pairwise(self.edges))
        self._known = {(a, b): known.get((a, b)) or self.steps.maps(a, b - a) for a, b in keys}
        self._cycle = self._cycle if list(known) == keys else None
        return list(self._known.values())

    def values(self, points: Array, depth: int) -> tuple[Array, Array, Array]:
        """Return what `SteppedResponse.values` does, and the relative error at each point."""
        # A step's error in a harmonic is the product of those of two polynomials: for the input,
        # and for the harmonic's own exponential.
        reach = np.abs(points).max() + depth * self.steps.system.omega / 2
        if not self._known or np.diff(self.edges).max() * reach > STEP_PHASE:
            self.edges = self.steps.mesh(reach * (1.5 if self._known else 1.0))
        # Points of like Re s share a cycle, whose states then differ little from the periodic.
        decays = np.round(points.real * self._period / 4) * 4 / self._period
        width = (len(self.edges) * self._n + NODES * (2 * depth + 1)) * self._inputs
        found, order = [], []
        for decay in np.unique(decays):
            chosen = np.flatnonzero(decays == decay)
            order.append(chosen)
            for part in np.array_split(chosen, min(len(chosen), 1 + len(chosen) * width // _WORK)):
                with np.errstate(divide="ignore", invalid="ignore", under="ignore"):
                    found.append(self._refined(points[part], depth, float(decay)))
        back = np.argsort(np.concatenate(order))
        values, clearances, errors = (np.concatenate(x)[back] for x in zip(*found, strict=True))
        return values, clearances, errors

    def _refined(self, points: Array, depth: int, decay: float) -> tuple[Array, Array, Array]:
        """Halve the steps of the largest defects, until the error is small or is rounding."""
        s = np.repeat(points, self._inputs)
        parts: Array = np.ones(len(self.edges) - 1)
        for _ in range(_MAX_REFINEMENTS):
            maps, h = self.maps(parts), np.diff(self.edges)
            damping = np.exp(-decay * h)[:, None, None]
            if self._cycle is None or self._cycle[0] != decay:
                free = np.array([step.end[:, : self._n] for step in maps])
                self._cycle = decay, Cycle(list(free * damping))
            cycle, turns = self._cycle[1], np.exp((s - decay) * self._period)
            u = self._input(s, decay, h[:, None] * gauss_rule().nodes)
            driven = np.array([step.end[:, self._n :] for step in maps])
            x = cycle.solve(turns, damping * driven @ u.reshape(len(h), -1, len(s)))
            values = self._harmonics(points, depth, decay, x, u)
            if not np.isfinite(x).all():
                return values, np.zeros(len(points)), np.zeros(len(points))
            defects, sizes = self._defects(s, decay, x)
            shares = np.linalg.norm(defects, axis=1)
            errors, floors = (
                lengths(self._harmonics(points, depth, decay, cycle.solve(turns, d), 0 * u))
                / (lengths(values) + 1e-300)
                for scale in (1.0, np.minimum(1, _ROUNDING / (shares + 1e-300))[:, None])
                for d in [(scale * defects)[..., None] * sizes[:, None]]
            )
            if not (errors > np.maximum(self._tol, 10 * floors)).any():
                break
            parts = 1.0 + (shares > max(_ROUNDING, shares.max() / 100))
        return values, cycle.clearance(turns[:: self._inputs]), errors

    def _input(self, s: Array, decay: float, offsets: Array) -> Array:
        """Return u at these times into each step, over exp(decay t) at its start.

        Here and below, the columns are the inputs of one point after another.
        """
        exponents = offsets[..., None] * s + self.edges[:-1, None, None] * (s - decay)
        channels = np.tile(np.eye(self._inputs), len(s) // self._inputs)
        return np.asarray(np.exp(exponents)[:, :, None] * channels)

    def _harmonics(self, points: Array, depth: int, decay: float, x: Array, u: Array) -> Array:
        """Integrate the polynomials of the output against exp(-(s + ikω) t)."""
        rule, frequencies = gauss_rule(), self.steps.system.omega * orders(depth)
        exponents, total = -points[:, None] - 1j * frequencies, np.zeros(1)
        tests: dict[float, Array] = {}
        for k, ((start, stop), step) in enumerate(self._known.items()):
            h = float(f"{stop - start:.13e}")
            if h not in tests:
                moments = polynomials(rule.nodes, h, NODES) * h * rule.weights[:, None]
                tests = {h: exponential_series(exponents, h, NODES) @ moments.T}
            y = step.outputs @ np.vstack([x[k], u[k].reshape(-1, x.shape[2])])
            y = y.reshape(NODES, -1, len(points), self._inputs).transpose(2, 1, 3, 0)
            weights = tests[h] * np.exp((exponents + decay) * start)[..., None]
            total = total + y @ weights.swapaxes(1, 2)[:, None]
        return total / self._period

    def _defects(self, s: Array, decay: float, x: Array) -> tuple[Array, Array]:
        """Return each step's defect for a mixture of unit size, and the size of each column."""
        h, sizes = np.diff(self.edges), np.linalg.norm(x, axis=1)
        sizes = np.maximum(sizes[1:], sizes[:-1]) + 1e-290
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(s))) / np.sqrt(len(s))
        mixtures = (phases / sizes)[..., None]
        halves = [self._input(s, decay, np.outer(h / 2, i + gauss_rule().nodes)) for i in (0, 1)]
        defects = np.empty(x[1:].shape[:2], complex)
        for k, start in enumerate(self.edges[:-1]):
            state = x[k] @ mixtures[k]
            for i, u in enumerate(halves):
                nodal = self.steps.solved(start + i * h[k] / 2, h[k] / 2, state, u[k] @ mixtures[k])
                state = np.tensordot(END, nodal, 1)
            defects[k] = (state * np.exp(-decay * h[k]) - x[k + 1] @ mixtures[k])[:, 0]
        return defects, sizes
