"""A shared spatial basis that holds the response to B and to C* at every frequency.

The error of the projected PHV is the product of the forward and the adjoint residual, through the
resolvent. Each round sketches both true residuals on a ladder of frequencies, preconditions them
with a shift near the frequency where their product is worst, and adds them to the basis. For a
time-invariant system that is two-sided rational Krylov with adaptive shifts.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from ltpfloq.analysis.peaks import resolving_grid
from ltpfloq.engines.protocols import Engine
from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.basis_residuals import strongest_factors
from ltpfloq.reduction.standard_form import MAX_HARMONICS
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, orders, resized
from ltpfloq.system.periodic import PeriodicSystem

_WEAKEST = 0.02  # of the largest residual, below which a direction waits for a later round
_WIDTH = 10
_ROUNDING = 1e-5  # a doubt below this that stops falling is put down to rounding
_RINGING = 0.25  # the damping ratio below which a mode needs a complex shift


class Ladder(NamedTuple):
    """Responses of the projected system at some points, to a random port combination at each."""

    points: Array
    directions: list[Array]
    states: list[Array]
    poles: Array
    peak: float


class ResponseBasis:
    """`doubt` is the product of the residuals relative to the peak: a multiple of the error."""

    def __init__(
        self,
        system: PeriodicSystem,
        engine: Engine,
        solver: object,
        most: int,
        max_frequency: float = np.inf,
    ) -> None:
        self.system, self.growth = system, BasisGrowth(system, engine, solver)
        self.doubt, self.exhausted, self.max_frequency = np.inf, False, max_frequency
        self._ports, self._most = system.require_ports("a reduced model"), most
        self._N = min(max(port.bandwidth for port in self._ports), 8)
        self._N += 0 if system.time_invariant else 3
        self._pending: tuple[complex, list[Array]] | None = None

    @property
    def small(self) -> PeriodicSystem:
        """The projected system."""
        return self.growth.small

    @property
    def complete(self) -> bool:
        """Whether the basis spans all states."""
        return self.growth.basis.size == self.system.n

    def lift(self, coordinates: Array, left: bool = False) -> Array:
        """This rank's rows of p, or of q if `left`, from the small system's states on axis -2."""
        return self.growth.basis.lift(coordinates)

    def close(self) -> None:
        """Release the solvers."""
        self.growth.close()

    def include(self, columns: Array) -> None:
        """Add these local columns, down to a negligible part of the largest. Collective."""
        basis, team = self.growth.basis, self.system.team
        columns = np.hstack([columns.real, columns.imag]) if basis.real else columns
        floor = 1e-22 * team.sum(np.sum(np.abs(columns) ** 2))
        while team.sum(np.sum(np.abs(columns) ** 2)) > floor:
            if not self.growth.append([self.growth.strongest(columns, 1e-4, columns.shape[1])]):
                break
            columns = columns - basis.lift(basis.adjoint(columns))
            self._pending = None

    def start(self) -> None:
        """Begin with the ports, and their responses at a moderate rate. Collective."""
        system, growth = self.system, self.growth
        shift = complex(min(system.omega or np.inf, system.rate))
        blocks = []
        for adjoint, port in enumerate(self._ports):
            block = growth.strongest(np.hstack(list(port.terms)), 1e-3, max(_WIDTH, port.count))
            blocks += [block, growth.precondition(shift, block, bool(adjoint))]
        growth.append(blocks)

    def grow(self, goal: float) -> None:
        """Extend the basis until `doubt` meets the goal, or the basis is `exhausted`."""
        idle, flat, least = 0, 0, np.inf
        while not self.exhausted:
            if self._pending is None:
                self._pending = self._assess()
            if self.doubt <= goal:
                return
            flat = flat + 1 if least / 2 < self.doubt and least < _ROUNDING else 0
            least = least if flat else min(least, self.doubt)
            idle = 0 if self._extend(*self._pending) else idle + 1
            self._pending = None
            full = self.growth.basis.size >= min(self._most, self.system.n)
            self.exhausted = max(idle, flat) > 3 or full

    def _assess(self) -> tuple[complex, list[Array]]:
        """Set `doubt`; return the next shift, and the factors of the two residuals for it."""
        self.doubt, edge, shift, factors = self.system.team.on_root(self._weakest_point)
        self._widen(edge)
        logging.getLogger("ltpfloq").info(
            "response basis of %d vectors: residual product %.1e",
            self.growth.basis.size,
            self.doubt,
        )
        return shift, factors

    def _weakest_point(self) -> tuple[float, float, complex, list[Array]]:
        """The doubt, the outer harmonics' share, the next shift and its residuals' factors."""
        growth, ladder = self.growth, self._ladder()
        leftovers = [
            [
                growth.residuals.of_response(*one, bool(adjoint))
                for one in zip(ladder.points, x, u, strict=True)
            ]
            for adjoint, (x, u) in enumerate(zip(ladder.states, ladder.directions, strict=True))
        ]
        sizes = [np.vstack([np.linalg.norm(r.sketch, axis=0) for r in side]) for side in leftovers]
        reached = ladder.points.imag[:, None] + self.system.omega * orders(depth(sizes[0]))
        slowest, damping = _decay(ladder.poles)
        clearance = np.maximum(slowest, damping * np.abs(reached))
        weights = [np.linalg.norm(other, axis=1)[:, None] / clearance for other in sizes[::-1]]
        errors = sizes[0] * weights[0]
        shift = self._shift(reached.flat[np.argmax(errors)], ladder.poles)
        reached = np.abs(reached) if growth.basis.real else reached
        nearness = np.minimum(1.0, 3 * shift.real / np.abs(shift - 1j * reached))
        factors = []
        for side, size, weight, port in zip(leftovers, sizes, weights, self._ports, strict=True):
            scales = weight * nearness / ((size * weight * nearness).max() or 1.0)
            parts = [part.times(scale) for part, scale in zip(side, scales, strict=True)]
            width = max(_WIDTH, port.count)
            factors.append(strongest_factors(parts, growth.basis.real, _WEAKEST, width))
        doubt = float(np.linalg.norm(errors, axis=1).max() / ladder.peak)
        return doubt, max(_edge(x) for x in ladder.states), shift, factors

    def _ladder(self) -> Ladder:
        growth, system = self.growth, self.system
        small, modes = growth.small, growth.dense.mean_modes
        points = _points(modes.poles, system)
        if not system.time_invariant:
            points = np.repeat(points, min(2, max(port.count for port in self._ports)))
        random = np.random.default_rng(growth.basis.size)
        directions, states = [], []
        for adjoint, port in enumerate(small.require_ports("a reduced model")):
            directions.append(random.choice([-1.0, 1.0], (len(points), port.count)))
            forcing = np.tensordot(directions[-1], port.harmonics(self._N), 1)
            if system.time_invariant:
                gaps = points[:, None, None] + 1j * system.omega * orders(self._N)
                gaps = np.hstack(list(gaps - modes.poles[:, None]))
                modal = modes.into(np.hstack(list(forcing)), bool(adjoint))
                x = modes.back(modal / (gaps.conj() if adjoint else gaps), bool(adjoint))
                states.append(np.array(np.hsplit(x, len(points))))
            else:
                tol = float(np.clip(0.003 * np.sqrt(self.doubt), 1e-9, 1e-3))
                pairs = zip(points, forcing, strict=True)
                solve = growth.dense.approximate
                states.append(np.array([solve(s, b, tol, bool(adjoint)) for s, b in pairs]))
        seen = np.tensordot(
            small.require_ports("a reduced model")[1].terms.conj(), states[0], (1, 1)
        )
        peak = float(np.sqrt(np.sum(np.abs(seen) ** 2, axis=(0, 1, 3))).max())
        return Ladder(points, directions, states, modes.poles, peak or np.finfo(float).tiny ** 0.5)

    def _shift(self, frequency: float, poles: Array) -> complex:
        """A shift for this frequency: one that is factored already, if it is near enough."""
        if self.growth.basis.real:
            frequency = abs(frequency)
        nearest = poles[np.argmin(np.abs(poles - 1j * frequency))]
        wanted = complex(max(abs(frequency), np.abs(poles).min(), 1e-9 * self.system.rate))
        reach = 0.4 if self.system.time_invariant else 0.8
        if _decay(poles)[1] < _RINGING and abs(nearest.real) < _RINGING * wanted.real:
            wanted = 0.1 * wanted.real + 1j * frequency
        distances = {s: abs(s - wanted) / abs(s + wanted.conjugate()) for s in self.growth.shifts}
        best = min(distances, key=distances.__getitem__, default=wanted)
        return best if distances.get(best, 1.0) < reach else wanted

    def _widen(self, edge: float) -> None:
        if self._N and edge > 0.03 * np.sqrt(min(self.doubt, 1.0)):
            self._N = min(self._N + max(2, self._N // 3), 2 * MAX_HARMONICS)

    def _extend(self, shift: complex, residuals: list[Array]) -> int:
        """Add the preconditioned residuals; where they are few, their Krylov successors too."""
        blocks = []
        for adjoint, factors in enumerate(residuals):
            block = self.growth.residuals.lifted(factors, bool(adjoint))
            count = block.shape[1] * (2 if shift.imag else 1)
            room = max(_WIDTH, self.growth.basis.size // 16)
            for step in range(min(max(1, room // count), 4) if count else 0):
                block = self.system.E.terms[0].apply(block, bool(adjoint)) if step else block
                block = self.growth.precondition(shift, block, bool(adjoint))
                blocks.append(block)
        return self.growth.append(blocks)


def _decay(poles: Array) -> tuple[float, float]:
    """The slowest decay and the lightest damping ratio, leaving out neutral modes."""
    sizes = np.abs(poles)
    used = -poles.real > 1e-8 * sizes + 1e-13 * sizes.max()
    if not used.any():
        return float(sizes.max()) or 1.0, 1.0
    return float(-poles.real[used].max()), float((-poles.real[used] / sizes[used]).min())


def _points(poles: Array, system: PeriodicSystem) -> Array:
    """A ladder just right of the imaginary axis, denser where modes ring."""
    slowest, top = _decay(poles)[0], float(np.abs(poles).max())
    ratio = 1.5 if system.time_invariant else 4.0
    rungs = slowest / 2 * ratio ** np.arange(np.log(4 * max(top / slowest, 1.0)) / np.log(ratio))
    ringing = poles[np.abs(poles.real) < _RINGING * np.abs(poles.imag)]
    if ringing.size:
        blur = 0.03 if system.time_invariant else 0.25
        blurred = -blur * np.abs(ringing) + 1j * np.abs(ringing.imag)
        rungs = np.union1d(rungs, resolving_grid(blurred, 0.0, 2 * top, 1.0)[1:])
    rungs = rungs if system.real else np.r_[-rungs, rungs]
    return np.asarray(0.05 * np.abs(rungs) + 1j * rungs)


def _edge(states: Array) -> float:
    """The share of the outermost harmonics."""
    inner = resized(resized(states, max(depth(states) - 2, 0)), depth(states))
    return float(np.linalg.norm(states - inner) / (np.linalg.norm(states) or 1.0))
