"""Responses of a large system, projected on a basis that grows until they are accurate."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np

from ltpfloq.analysis.arguments import checked_times, checked_tolerance, local_state
from ltpfloq.analysis.input_signal import InputSignal, input_signal
from ltpfloq.analysis.series import stacked
from ltpfloq.analysis.small_systems import SmallTransfer, small_outputs
from ltpfloq.analysis.system_transfer import SystemTransfer, fastest_rate, is_rough
from ltpfloq.analysis.transfer import Transfer
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError, InputError, MemoryLimitError, warn
from ltpfloq.routes.projection.loop import projection_for
from ltpfloq.routes.projection.point_responses import PointResponses
from ltpfloq.routes.projection.response_basis import ResponseBasis
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Port
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.waveforms import Waveforms

#: States, beyond which the small system takes longer than the sparse methods.
MAX_STATES = 1200
_FIRST_DOUBT = 1e-3
_ROUGHEST = 1e-5  # of a simulation. A looser one would cost no less
# An integrator keeps the error of each step below tol, which leaves about this much more in all.
_ACCUMULATED = 30.0


def settled(
    bases: Sequence[ResponseBasis],
    evaluate: Callable[[float], Array],
    tol: float,
    what: str,
    roughest: float = 0.0,
) -> Array:
    """What `evaluate` gives once the bases are good enough for it. Collective.

    Its argument is the accuracy that is worth its cost, up to `roughest`. The product of the
    residuals is a multiple of the error. The change between two projections tells which multiple.
    """
    before, goal, doubt, error = None, _FIRST_DOUBT, np.inf, np.inf
    changes, finest, accuracy = [], tol / 10, np.inf
    for basis in bases:
        basis.start()
    while True:
        sizes = [basis.small.n for basis in bases]
        for basis in bases:
            basis.grow(goal)
        if all(basis.complete for basis in bases):
            return evaluate(finest)
        exhausted, hopeless = all(basis.exhausted for basis in bases), False
        if before is not None and exhausted and sizes == [basis.small.n for basis in bases]:
            found = before
        else:
            accuracy = max(finest, min(0.003 * error, roughest))
            found, now = evaluate(accuracy), max(basis.doubt for basis in bases)
            if not np.isfinite(found).all():
                return found
            if before is not None:
                change = np.abs(stacked([found[None], before[None]], 0).T @ [1, -1]).max()
                changes.append(change / (np.abs(found).max() or 1.0))
                progress = 3 * now / (doubt or 1.0)
                if all(basis.staged for basis in bases) and len(changes) > 2:
                    # Sizes grow by a factor, so an error like a power of the size falls by one.
                    rate = max(new / (old or 1.0) for old, new in pairwise(changes[-3:]))
                    progress = min(progress, 2 * rate)
                    hopeless = all(basis.falls_short(changes[-3:], tol) for basis in bases)
                hidden = max(basis.hidden for basis in bases)
                error = float(np.clip(progress, 0.03, 1.0) * changes[-1] * hidden)
            doubt = now
            logging.getLogger("ltpfloq").info("%s has an error of about %.1e", what, error)
        if error <= tol or not doubt:
            return found if accuracy <= finest else evaluate(finest)
        if hopeless or (exhausted and before is not None):
            warn(f"{what} is accurate to about {error:.0e}: faster modes ring than a basis holds")
            return found
        before, goal = (
            found,
            doubt * float(np.clip(0.3 * tol / error, 1e-4, 0.03) if error < np.inf else 0.01),
        )


class ProjectedTransfer(Transfer):
    """A PHV whose states leave a residual below `tol` in the full system.

    Where the basis stalls, shifted solves in harmonics take over.
    """

    def __init__(self, system: PeriodicSystem, tol: float | None, solver: object) -> None:
        B, C = system.require_ports("a frequency response")
        self._system, self._solver, self._given = system, solver, tol
        self.omega, self.real, self.team = system.omega, system.real, system.team
        self.inputs, self.outputs = B.count, C.count
        self.accuracy = tol or (1e-6 if is_rough(system) else 1e-10)
        self._resources = ExitStack()
        self._engine = self._resources.enter_context(select_engine(system))
        self._sparse: Transfer | None = None

    @property
    def rate(self) -> float:  # type: ignore[override]
        return fastest_rate(self._system)

    def close(self) -> None:
        self._resources.close()

    def phv(self, s: complex, harmonics: int = 0) -> Array:
        """g(s) as (outputs, inputs, 2H+1)."""
        return np.asarray(self.at_points(np.array([s]), harmonics)[0])

    def at_points(self, points: Array, harmonics: int = 0) -> Array:
        """g(s) at many points, which share the basis."""
        points = np.asarray(points, complex)
        if self._sparse is None:
            try:
                return self._projected(points, harmonics)
            except MemoryLimitError:
                raise
            except ConvergenceError as error:
                logging.getLogger("ltpfloq").info("the route projection gave up: %s", error)
            general = SystemTransfer(self._system, self._given, self._solver)
            self._sparse = self._resources.enter_context(general)
        values = self._sparse.at_points(points, harmonics)
        self.accuracy = self._sparse.accuracy
        return values

    def _projected(self, points: Array, harmonics: int) -> Array:
        system = self._system

        def values(small: PeriodicSystem) -> Array:
            return SmallTransfer(small, self.accuracy, self.team).at_points(points, harmonics)

        if is_rough(system):  # a jump leaves a residual on every scale, which hardly shows
            basis = ResponseBasis(system, self._engine, self._solver, MAX_STATES)
            return settled([basis], lambda _: values(basis.small), self.accuracy, "the response")
        projection = projection_for(system, self._engine, self._solver, reused=MAX_STATES // 2)
        port, factors = projection.ports[0], projection.preconditioners
        assert port is not None
        columns = port.terms * projection.span.rows[:, None]
        amplitudes = np.linalg.norm(port.waveforms.fourier(port.bandwidth), axis=1)
        loads = np.sqrt(self.team.sum(amplitudes**2 @ (np.abs(columns) ** 2).sum(axis=1)))
        if not projection.basis.size:
            start = projection.strongest(
                np.hstack([*columns, 1e-30 * projection.span.layout.random(1)]), 1e-3, 8
            )
            projection.append([factors.apply(factors.first, start)])
        goal = PointResponses(points, loads, self.accuracy)
        projection.run(goal, MAX_STATES // projection.equations.order)
        return values(projection.projected.system)


def simulate(system: PeriodicSystem, u: Any, t: Any, x0: Any, tol: float) -> Array:
    """y at the times `t`, as (len(t), outputs), the same on every rank."""
    B, _ = system.require_ports("a simulation")
    team, times, tol = system.team, checked_times(t), checked_tolerance(tol)
    start = None if x0 is None else local_state(system.layout, system.fields, x0)
    # One rank evaluates u, so that a function which fails or differs by rank cannot split them.
    signals, rate = [], system.rate
    with team.together(InputError):
        if team.rank == 0:
            signals.append(input_signal(u, times, B.count, tol, rate))
    steps = team.on_root(lambda: _discontinuities(signals[0])) if start is None else np.ones(1)

    with select_engine(system) as engine:
        basis = ResponseBasis(system, engine, None, MAX_STATES, envelope=steps)
        momenta, size = None if start is None else _hold_start(basis, start), 0.0

        def outputs(accuracy: float) -> Array:
            nonlocal size
            projection = basis.projection
            projected, state = projection.projected_with(system), None
            if momenta is not None:
                state = projected.states(projection.basis.observe(momenta)[0])
            y = team.on_root(
                lambda: small_outputs(projected.system, signals[0], state, accuracy, size)
            )
            size = _early_size(y, times, system.period if system.omega else np.inf)
            return y

        return settled([basis], outputs, _ACCUMULATED * tol, "the simulation", _ROUGHEST)


def _early_size(y: Array, times: Array, period: float) -> float:
    """The output's size at the start. If it grows, so do errors, and its peak is no measure."""
    first, second = (np.abs(y[times <= times[0] + k * period]).max() for k in (1, 2))
    return float(first * (first / second)) if first else 0.0


def _discontinuities(signal: InputSignal) -> Array:
    """c with ν |û(ν)| ≤ Σ c_d / ν^d times the input's size: the jumps of u, u' and u''."""
    powers, lengths = signal.powers, np.diff(signal.edges)[:, None]
    size, jumps = np.abs(powers.sum(axis=0)).max(initial=np.abs(signal.samples).max()), []
    for _ in range(3 if len(lengths) else 0):
        starts, ends = powers[0], powers.sum(axis=0)
        jumps.append(np.abs(starts - np.vstack([0 * ends[:1], ends[:-1]])).sum())
        orders = np.arange(1, len(powers))[:, None, None]
        powers = np.concatenate([powers[1:] * orders / lengths, 0 * powers[:1]])
    # The last stands for all the smooth change that is left.
    rest = np.sum(np.abs(powers).sum(axis=0) * lengths) if len(lengths) else 0.0
    return np.asarray(np.array([*jumps[:2], sum(jumps[2:]) + rest]) / (size or 1.0) + 1e-300)


def _hold_start(basis: ResponseBasis, start: Array) -> Array:
    """Make the basis hold a state, and the response to it. Returns its scaled momenta."""
    projection, system = basis.projection, basis.system
    equations, span = projection.equations, projection.span
    fields = np.array(np.split(start, equations.order)).T
    fields = fields / span.columns[:, None]
    momenta = span.combination(projection.weights[-1][0], fields)
    projection.append([fields])
    # The state acts like an impulse, so it joins the inputs at their size.
    port, outputs = projection.ports
    assert port is not None
    sizes = np.sqrt(system.team.sum((np.abs(momenta) ** 2).sum(axis=0)))
    load = np.sqrt(system.team.sum(np.sum(np.abs(port.terms * span.rows[:, None]) ** 2))) or 1.0
    impulses = momenta[:, sizes > 0] * (load / sizes[sizes > 0]) / span.rows[:, None]
    columns = np.hstack([*port.terms, impulses])
    projection.with_ports(Port(columns[None], Waveforms.one(system.omega)), outputs)
    return momenta
