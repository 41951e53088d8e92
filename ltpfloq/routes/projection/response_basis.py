"""A basis that holds the response to B and to C* at every frequency that matters.

The error of the projected PHV is the product of the forward and the adjoint residual, through the
resolvent. Each round takes both on a grid of frequencies, and expands by those whose product is
worst. For a time-invariant system that is two-sided rational Krylov with adaptive shifts.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from ltpfloq.dense.solver import Equation
from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError, MemoryLimitError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.routes.projection.acceptance import Lifting
from ltpfloq.routes.projection.expansion import Demand
from ltpfloq.routes.projection.loop import projection_for
from ltpfloq.routes.projection.preconditioners import Choice
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.routes.projection.residual import Residual
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, orders, resized
from ltpfloq.system.periodic import PeriodicSystem

_WIDTH = 10  # mixes of the ports that start a basis, at least
_ROUND = 8  # new vectors of a structure in a round, at least
_STAGE = 1.5  # the growth between two bases that are compared, if the doubt is no guide
_ROUNDING = 1e-5  # a doubt below this that stops falling is put down to rounding
_RINGING = 0.25  # the damping ratio below which a mode needs points and shifts beside it
_OFFSET = 0.05  # how far right of the axis the points lie, relative to their frequency
_MAX_HARMONICS = 96


class ResponseBasis:
    """Every method is collective, but for `demands`, by which it is a goal of the loop.

    Attributes:
        doubt: the product of the residuals relative to the peak: a multiple of the error.
        exhausted: whether the basis has stopped improving, or has reached `most` states.
        staged: whether each `grow` adds a share of the size, whatever the doubt. That is for a
            structure in time, whose residuals are mostly point loads that do next to nothing.
    """

    def __init__(
        self,
        system: PeriodicSystem,
        engine: Engine,
        solver: object,
        most: int,
        max_frequency: float = np.inf,
        envelope: Array | None = None,
    ) -> None:
        """Errors count up to `max_frequency`.

        They count as in time, given an `envelope` c with ν |û(ν)| ≤ Σ c_d / ν^d for an input
        of size 1.
        """
        self.system, self.projection = system, projection_for(system, engine, solver)
        self.doubt, self.exhausted = np.inf, False
        self._most = most // self.projection.equations.order
        self._band, self._envelope = max_frequency, envelope
        self.staged = envelope is not None and self.projection.equations.order == 2
        self._stage = np.inf  # the vectors at which it ends
        self._N = min(max(port.bandwidth for port in system.ports), 8)
        self._N += 0 if system.time_invariant else 3
        self._goal, self._least, self._flat, self._size = 0.0, np.inf, 0, 0
        self._assessed: tuple[Projected, list[Demand]] | None = None

    @property
    def small(self) -> PeriodicSystem:
        """The projected system."""
        return self.projection.projected.system

    @property
    def complete(self) -> bool:
        """Whether the basis spans all states."""
        return self.projection.projected.complete

    @property
    def hidden(self) -> float:
        """The factor by which a smooth input may build up a mode that the basis lacks."""
        if self._envelope is None or not self.staged:
            return 1.0
        reach = np.median(self.projection.projected.speeds)  # the lower half are near true modes
        return max(1.0, float(self._envelope[2:].sum() / reach**2))

    def falls_short(self, changes: Sequence[float], tol: float) -> bool:
        """Whether stages that gain as these did cannot reach `tol`, and the next one is dear."""
        size, system = self.projection.basis.size, self.system
        if system.n <= 2 * self._most or size * _STAGE**3 < self._most:
            return False
        rate = min(1.0, changes[-1] / (changes[0] or 1.0)) ** (1 / (len(changes) - 1))
        return bool(changes[-1] * rate ** (1 + np.log(self._most / size) / np.log(_STAGE)) > tol)

    def lift(self, states: Array, left: bool = False) -> Array:
        """This rank's rows of p, or of q if `left`, from the small system's states on axis -2."""
        return Lifting(self.projection).rows(states, left)

    def include(self, block: ModeBlock) -> None:
        """Hold a block of the full system."""
        self.projection.include(block, 1e-2 * min(block.residual, 1e-8))

    def start(self) -> None:
        """Begin with the responses to the ports at a moderate rate."""
        projection, system, blocks = self.projection, self.system, []
        first, span = projection.preconditioners.first, projection.span
        choice = Choice(min(system.omega or np.inf, system.rate))
        for adjoint, port in enumerate(projection.ports):
            assert port is not None
            block = np.hstack(list(port.terms)) * (span.columns if adjoint else span.rows)[:, None]
            block = projection.strongest(block, 1e-3, max(_WIDTH, port.count))
            if projection.equations.order == 2:
                blocks.append(projection.preconditioners.apply(first, block))
            else:
                blocks += [block, projection.preconditioners.apply(choice, block, bool(adjoint))]
        if not projection.append(blocks) and not projection.basis.size:
            projection.append([projection.preconditioners.apply(first, span.layout.random(1))])

    def grow(self, goal: float) -> None:
        """Extend the basis until `doubt` meets the goal, or the basis is `exhausted`."""
        self._goal, stalled = goal, False
        self.projection.on_round, self._size = self._widen, self.projection.basis.size
        self._stage = max(_STAGE * self._size, self._size + _ROUND) if self.staged else np.inf
        try:
            self.projection.run(self, self._most)
        except MemoryLimitError:
            raise
        except ConvergenceError as error:
            logging.getLogger("ltpfloq").info("the response basis is exhausted: %s", error)
            stalled = True
        self.doubt = self.system.team.broadcast(self.doubt)
        short = self.projection.basis.size < self._stage if self.staged else self.doubt > goal
        self.exhausted = stalled or self.complete or short

    def _widen(self) -> None:
        """Give a structure's new vectors Krylov successors, until the round repays its solves.

        Residuals at all points share a few directions, like those of Lanczos' method. The basis
        orthogonalises each successor, so none loses digits.
        """
        projection, first = self.projection, self._size
        basis, factors = projection.basis, projection.preconditioners
        wanted = min(first + max(_ROUND, first // 4), self._most, np.ceil(self._stage))
        while projection.equations.order == 2 and first < basis.size < wanted:
            newest, first = np.ascontiguousarray(basis.vectors[first:].T), basis.size
            inertia = projection.span.combination(projection.mass, newest)
            projection.append([factors.apply(factors.first, inertia)])
        self._size = basis.size

    def demands(self, projected: Projected) -> list[Demand]:
        if self._assessed is None or self._assessed[0] is not projected:
            self._assessed = projected, self._assess(projected)
            flat = self._least / 2 < self.doubt and self._least < _ROUNDING
            self._flat = self._flat + 1 if flat else 0
            self._least = self._least if flat else min(self._least, self.doubt)
            logging.getLogger("ltpfloq").info(
                "response basis of %d vectors: residual product %.1e", projected.size, self.doubt
            )
        if self.staged:
            return self._assessed[1] if projected.size < self._stage else []
        return self._assessed[1] if self.doubt > self._goal and self._flat <= 3 else []

    def _assess(self, projected: Projected) -> list[Demand]:
        """Set `doubt`, and demand the residuals that are within a factor of the worst."""
        poles = projected.solver.mean_modes.poles
        points = _points(poles, projected.system, self._band)
        if not projected.system.time_invariant:
            points = np.repeat(points, min(2, max(port.count for port in projected.system.ports)))
        (rights, gains), (lefts, _) = (
            self._residuals(projected, points, side) for side in (False, True)
        )
        sizes = [np.vstack([_column_sizes(r) for r in side]) for side in (rights, lefts)]
        reached = np.abs(points.imag[:, None] + projected.omega * orders(depth(sizes[0])))
        drive = np.polyval(
            [1.0] if self._envelope is None else self._envelope[::-1], 1 / np.abs(points)
        )
        resolvent = np.minimum(drive, 1.0)[:, None] * _resolvent_bound(projected, poles, reached)
        weights = [np.linalg.norm(other, axis=1)[:, None] * resolvent for other in sizes[::-1]]
        errors = np.linalg.norm(sizes[0] * weights[0], axis=1)
        peak = float(gains.max()) or np.finfo(float).tiny ** 0.5
        if projected.order == 2:
            bound = _compliance_above(projected, np.abs(points))
            resonance = 1 / np.minimum(2 * _damping_above(poles, np.abs(points)), 1.0)
            if self.staged:  # a mode rings by what the input holds at its frequency
                bound, peak = bound * np.minimum(drive, resonance), float(bound.max()) or peak
            else:
                bound, peak = bound * resonance, max(peak, _resonant_peak(projected, poles))
            share = np.minimum(bound / (errors + 1e-300), 1.0)
            errors, weights = errors * share, [w * share[:, None] for w in weights]
        self.doubt = float(errors.max() / peak)
        choice = None
        if projected.order == 1:
            worst = points.imag[:, None] + projected.omega * orders(depth(sizes[0]))
            choice = self._choice(projected, worst.flat[np.argmax(sizes[0] * weights[0])], poles)
            worst = np.abs(worst) if projected.real else worst
            nearness = np.minimum(1.0, 3 * choice.shift.real / np.abs(choice.shift - 1j * worst))
            weights = [weight * nearness for weight in weights]
        demands = []
        for side, size, weight in zip((rights, lefts), sizes, weights, strict=True):
            # The worst should shrink as far as a round can take it, and the others to its level.
            scales = 20 * weight / ((size * weight).max() or 1.0)
            parts = (r.times(scale) for r, scale in zip(side, scales, strict=True))
            demands += [Demand(part, part.size, choice, True) for part in parts if part.size > 1]
        return demands

    def _residuals(
        self, projected: Projected, points: Array, adjoint: bool
    ) -> tuple[list[Residual], Array]:
        """Those of the responses to a random mix of the ports at each point, and their gains."""
        small = projected.system
        port, other = small.ports[::-1] if adjoint else small.ports
        random = np.random.default_rng([projected.size, adjoint])
        mixes = random.choice([-1.0, 1.0], (len(points), port.count))
        forcings = np.tensordot(mixes, port.harmonics(self._N), 1)
        tol = 1e-12 if small.time_invariant else np.clip(0.003 * np.sqrt(self.doubt), 1e-9, 1e-3)
        equations = [Equation(s, b, float(tol)) for s, b in zip(points, forcings, strict=True)]
        states = np.array(projected.solver.approximate_all(equations, adjoint))
        seen = np.tensordot(other.terms.conj(), states, (1, 1))
        if adjoint and self._N:
            inner = resized(resized(states, max(self._N - 2, 0)), self._N)
            edge = np.linalg.norm(states - inner) / (np.linalg.norm(states) or 1.0)
            if edge > 0.03 * np.sqrt(min(self.doubt, 1.0)):
                self._N = min(self._N + max(2, self._N // 3), _MAX_HARMONICS)
        triples = zip(points, states, mixes, strict=True)
        residuals = [
            projected.residual(np.array([[s]]), x[None], adjoint, u[None]) for s, x, u in triples
        ]
        return residuals, np.sqrt(np.sum(np.abs(seen) ** 2, axis=(0, 1, 3)))

    def _choice(self, projected: Projected, frequency: float, poles: Array) -> Choice:
        """A shift for this frequency: one that is factored already, if it is near enough."""
        system = self.system
        frequency = abs(frequency) if projected.real else frequency
        nearest = poles[np.argmin(np.abs(poles - 1j * frequency))]
        wanted = complex(max(abs(frequency), np.abs(poles).min(), 1e-9 * projected.slowest))
        reach = 0.4 if system.time_invariant else 0.8
        if _decay(poles)[1] < _RINGING and abs(nearest.real) < _RINGING * wanted.real:
            wanted = 0.1 * wanted.real + 1j * frequency
        known = self.projection.preconditioners.shifts
        distances = {s: abs(s - wanted) / abs(s + wanted.conjugate()) for s in known}
        best = min(distances, key=distances.__getitem__, default=wanted)
        return Choice(best if distances.get(best, 1.0) < reach else wanted)


def _column_sizes(residual: Residual) -> Array:
    """The norm of each harmonic, less its share of the rounding."""
    return np.asarray(
        np.linalg.norm(residual.sketch, axis=0) * residual.size / (residual.norm or 1)
    )


def _decay(poles: Array) -> tuple[float, float]:
    """The slowest decay and the lightest damping ratio, leaving out neutral modes."""
    sizes = np.abs(poles)
    used = -poles.real > 1e-8 * sizes + 1e-13 * sizes.max()
    if not used.any():
        moving = sizes[sizes > 1e-7 * sizes.max()]
        return float(moving.min()) if moving.size else 1.0, 0.0
    return float(-poles.real[used].max()), float((-poles.real[used] / sizes[used]).min())


def _damping_above(poles: Array, frequencies: Array) -> Array:
    """The lightest damping ratio of the poles from about each frequency on, or else the last."""
    poles = poles[np.argsort(np.abs(poles))]
    ratios = np.abs(poles.real) / np.maximum(np.abs(poles), 1e-300)
    lightest = np.minimum.accumulate(np.where(ratios > 1e-8, ratios, _OFFSET)[::-1])[::-1]
    return np.asarray(
        lightest[np.minimum(np.searchsorted(np.abs(poles), frequencies / 2), len(poles) - 1)]
    )


def _resolvent_bound(projected: Projected, poles: Array, frequencies: Array) -> Array:
    """The gain from a residual to its error, if the modes outside are damped like those inside."""
    slowest, damping = _decay(poles)
    if projected.order == 1:
        return np.asarray(1 / np.maximum(slowest, (damping or 1.0) * frequencies))
    stiffness = 2 * _damping_above(poles, frequencies) * frequencies**2
    return np.asarray(1 / np.maximum(projected.slowest**2, stiffness))


def _compliance_above(projected: Projected, frequencies: Array) -> Array:
    """The most that a structure's modes from about each frequency on add to its static gain.

    The static shapes are in the basis, so those modes' compliance is known, if not their
    frequencies. Point loads leave large residuals there, which do next to nothing.
    """
    speeds = projected.speeds
    B, C = (np.linalg.norm(port.terms, axis=(0, 2)) for port in projected.system.ports)
    squares = [(B[1::2] / speeds) ** 2, C[::2] ** 2]
    first = np.minimum(
        np.searchsorted(np.maximum.accumulate(speeds), frequencies / 2), len(speeds) - 1
    )
    tails = [np.cumsum(square[::-1])[::-1][first] for square in squares]
    return np.asarray(np.sqrt(tails[0] * tails[1]))


def _resonant_peak(projected: Projected, poles: Array) -> float:
    """The highest resonance of the mean."""
    modes = projected.solver.mean_modes
    driven, seen = (
        np.linalg.norm(modes.into(np.hstack(list(port.terms)) + 0j, bool(side)), axis=1)
        for side, port in enumerate(projected.system.ports)
    )
    ringing = (-poles.real > 1e-8 * np.abs(poles)) & (-poles.real < _RINGING * np.abs(poles))
    return float(((driven * seen)[ringing] / -poles.real[ringing]).max(initial=0.0))


def _points(poles: Array, system: PeriodicSystem, band: float) -> Array:
    """A grid just right of the imaginary axis, denser where modes ring."""
    slowest, top = _decay(poles)[0], float(np.abs(poles).max())
    ratio = 1.5 if system.time_invariant else 4.0
    rungs = slowest / 2 * ratio ** np.arange(np.log(4 * max(top / slowest, 1.0)) / np.log(ratio))
    ringing = np.abs(poles[np.abs(poles.real) < _RINGING * np.abs(poles.imag)])
    if ringing.size:  # one point for each band of this relative width that holds a pole
        width = 0.03 if system.time_invariant else 0.25
        rungs = np.union1d(rungs, np.exp(width * np.unique(np.round(np.log(ringing) / width))))
    rungs = np.unique(np.minimum(rungs, band))
    rungs = rungs if system.real else np.r_[-rungs, rungs]
    return np.asarray(_OFFSET * np.abs(rungs) + 1j * rungs)
