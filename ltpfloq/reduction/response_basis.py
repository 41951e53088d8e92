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
from ltpfloq.reduction.standard_form import MOST_HARMONICS
from ltpfloq.system.arrays import Array, hermitian
from ltpfloq.system.harmonics import depth, orders, resized
from ltpfloq.system.periodic import PeriodicSystem

_SKETCH = 6
_WIDTH = 10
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

    def __init__(self, system: PeriodicSystem, engine: Engine, solver: object, most: int) -> None:
        self.system, self.growth = system, BasisGrowth(system, engine, solver)
        self.doubt, self.exhausted = np.inf, False
        self._ports, self._most = system.require_ports("a reduced model"), most
        self._N = min(max(port.bandwidth for port in self._ports), 8)
        self._N += 0 if system.time_invariant else 3
        self._probes = [self._probe(adjoint) for adjoint in (False, True)]
        self._pending: tuple[complex, list[Array]] | None = None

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
        idle = 0
        while not self.exhausted:
            if self._pending is None:
                self._pending = self._assess()
            if self.doubt <= goal:
                return
            idle = 0 if self._extend(*self._pending) else idle + 1
            self._pending = None
            self.exhausted = idle > 3 or self.growth.basis.size >= min(self._most, self.system.n)

    def _probe(self, adjoint: bool) -> Array:
        """Random columns Ω, and beside them M* Ω for each term M of A and then of E."""
        system = self.system
        masses = system.E.column_sizes if adjoint else system.E.row_sizes
        random = system.layout.random(_SKETCH, seed=1) * np.sqrt(3 / _SKETCH / masses)[:, None]
        terms = system.A.terms + system.E.terms
        return np.hstack([random, *(term.apply(random, not adjoint) for term in terms)])

    def _assess(self) -> tuple[complex, list[Array]]:
        """Set `doubt`; return the next shift, and the two residuals that it should be applied to."""
        growth, system = self.growth, self.system
        ladder = system.team.on_root(self._ladder)
        factors, sizes = [], []
        for adjoint, x in enumerate(ladder.states):
            points = ladder.points.conj() if adjoint else ladder.points
            factors.append(
                growth.basis.residual_factors(x, x * points[:, None, None], bool(adjoint))
            )
            sizes.append(self._sizes(factors[-1], ladder.directions[adjoint], bool(adjoint)))
        reached = ladder.points.imag[:, None] + system.omega * orders(depth(sizes[0]))
        slowest, damping = _decay(ladder.poles)
        clearance = np.maximum(slowest, damping * np.abs(reached))
        weights = [np.linalg.norm(other, axis=1)[:, None] / clearance for other in sizes[::-1]]
        errors = sizes[0] * weights[0]
        doubt = float(np.linalg.norm(errors, axis=1).max() / ladder.peak)
        shift = self._shift(reached.flat[np.argmax(errors)], ladder.poles)
        self.doubt, shift, weights = system.team.broadcast((doubt, shift, weights))
        self._widen(system.team.broadcast(max(_edge(x) for x in ladder.states)))
        logging.getLogger("ltpfloq").info(
            "response basis of %d vectors: residual product %.1e", growth.basis.size, self.doubt
        )
        reached = np.abs(reached) if growth.basis.real else reached
        nearness = np.minimum(1.0, 3 * shift.real / np.abs(shift - 1j * reached))
        parts = zip(factors, ladder.directions, weights, (False, True), strict=True)
        return shift, [self._residuals(f, u, w * nearness, side) for f, u, w, side in parts]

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
                gaps, into, back = gaps - modes.poles[:, None], modes.left, modes.right
                if adjoint:
                    gaps, into, back = gaps.conj(), hermitian(back), hermitian(into)
                modal = np.tensordot(into, forcing, (1, 1)) / gaps.swapaxes(0, 1)
                states.append(np.tensordot(back, modal, 1).swapaxes(0, 1))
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

    def _sizes(self, factors: Array, directions: Array, adjoint: bool) -> Array:
        """The norm of each harmonic of each residual, outside the basis, as (points, harmonics)."""
        basis, small, port = self.growth.basis, self.growth.small, self._ports[adjoint]
        seen = hermitian(basis.adjoint(self._probes[adjoint])).reshape(-1, _SKETCH, basis.size)
        sketch = np.zeros((_SKETCH, factors.shape[2]), complex)
        for term, image, factor in zip(
            small.A.terms + small.E.terms, seen[1:], factors, strict=True
        ):
            sketch += (image - hermitian(term.apply(hermitian(seen[0]), not adjoint))) @ factor
        sketch = sketch.reshape(_SKETCH, len(directions), -1)
        beyond = self.system.team.sum(self._probes[adjoint][:, :_SKETCH].T @ port.terms)
        beyond = beyond - seen[0] @ small.require_ports("a reduced model")[adjoint].terms
        waves = port.waveforms.fourier(depth(sketch))
        return np.asarray(
            np.linalg.norm(sketch + np.tensordot(beyond @ directions.T, waves, (0, 0)), axis=0)
        )

    def _residuals(self, factors: Array, directions: Array, weights: Array, adjoint: bool) -> Array:
        """The strongest directions in the weighted residuals, as local columns."""
        growth, port = self.growth, self._ports[adjoint]
        width = max(_WIDTH, port.count)
        mixer = (
            growth.mixer(weights.size, width + 2) * weights.reshape(-1, 1) / (weights.max() or 1)
        )
        waves = port.waveforms.fourier(depth(weights)) @ mixer.reshape(*weights.shape, -1)
        mixed = np.tensordot(directions, waves, (0, 0))
        mixed = mixed.real if growth.basis.real and port.real else mixed
        forcing = np.tensordot(port.terms, mixed, ((2, 0), (0, 1)))
        return growth.strongest(growth.outside(factors @ mixer, adjoint, forcing), 0.02, width)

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
            self._N = min(self._N + max(2, self._N // 3), 2 * MOST_HARMONICS)

    def _extend(self, shift: complex, residuals: list[Array]) -> int:
        """Add the preconditioned residuals; where they are few, their Krylov successors too."""
        blocks = []
        for adjoint, block in enumerate(residuals):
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
