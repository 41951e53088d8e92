"""Responses of a system that is small enough for dense methods, and has a regular E.

`SmallTransfer` and `small_states` work on one rank. `transfer` and `simulate` are collective: they
gather the system, and rank 0 computes for all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ltpfloq.analysis.arguments import checked_times, checked_tolerance, local_state
from ltpfloq.analysis.feedthrough import has_algebraic_part
from ltpfloq.analysis.input_signal import InputSignal, input_signal
from ltpfloq.analysis.series import stacked
from ltpfloq.analysis.simulation import finished
from ltpfloq.analysis.stepped_norms import h2_in_time, hinf_in_time
from ltpfloq.analysis.system_transfer import SystemTransfer, fastest_rate, is_rough
from ltpfloq.analysis.transfer import Transfer, sizes
from ltpfloq.dense import simulation
from ltpfloq.dense.implicit import SPREAD, warn_if_amplified
from ltpfloq.dense.segments import jump_times
from ltpfloq.dense.transfer import DenseTransfer
from ltpfloq.errors import warn
from ltpfloq.modes.gathering import gathered
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate
from ltpfloq.system.team import Team

_SAMPLED = 64  # half of the harmonics that a norm is given, of a response in time
_MAX_WORK = 1e11  # a few seconds, about what the sparse methods take at the least


class SmallTransfer(Transfer):
    """The PHV of a small system to ``tol``: by default 1e-10, or 1e-6 with kinks or noise.

    With a ``team``, only its rank 0 needs the system, and every method is collective.
    """

    def __init__(
        self, small: PeriodicSystem | None, tol: float | None = None, team: Team | None = None
    ) -> None:
        self.team = team or Team.alone()

        def describe() -> tuple[float, int, int, bool, float, float]:
            assert small is not None
            B, C = small.require_ports("a frequency response")
            # Jumps are held exactly, and leave a short series unless the slope jumps too.
            waveforms = (small.A.waveforms, small.E.waveforms, B.waveforms)
            rough = any(f.rough and (f.steps is None or depth(f.series) > 64) for f in waveforms)
            self._dense = DenseTransfer(small, tol or (1e-6 if rough else 1e-10))
            return small.omega, B.count, C.count, small.real, fastest_rate(small), self._dense.tol

        self.omega, self.inputs, self.outputs, self.real, self.rate, self.accuracy = (
            self.team.on_root(describe)
        )

    def _norm(
        self, norm: Callable[[DenseTransfer, float], tuple[float, str]], tol: float
    ) -> float | None:
        found = self.team.on_root(
            lambda: norm(self._dense, tol) if self._dense.growth > SPREAD else None
        )
        if found and found[1]:
            warn(found[1])
        return found and found[0]

    def phv(self, s: complex, harmonics: int = 0) -> Array:
        """g(s) as (outputs, inputs, 2H+1)."""
        return np.asarray(self.at_points(np.array([s]), harmonics)[0])

    def at_points(self, points: Array, harmonics: int = 0) -> Array:
        """g(s) at many points at once. After a jump, harmonics beyond those asked for are cut."""

        def solved() -> tuple[Array, float]:
            self._dense.reached = 0.0
            return self._solved(np.asarray(points, complex), harmonics, True)[
                0
            ], self._dense.reached

        values, reached = self.team.on_root(solved)
        warn_if_amplified("the frequency response", reached, self.accuracy)
        return values

    def _solved(self, points: Array, harmonics: int, cut: bool = False) -> tuple[Array, Array]:
        """g(s) and its size. An input that is too fast for steps in time is left to harmonics."""
        dense = self._dense
        fast = np.abs(points) > dense.reach
        if not fast.any():
            return dense.with_sizes(points, harmonics, cut)
        tol = max(dense.tol, 1e-6) if is_rough(dense.system) else dense.tol
        with SystemTransfer(replace(dense.system, engine="scipy"), tol) as general:
            parts = [general.at_points(points[fast], harmonics)]
        if not fast.all():
            parts.insert(0, dense.values(points[~fast], harmonics))
        values = stacked(parts, axis=0)[np.argsort(np.argsort(fast, kind="stable"))]
        return values, sizes(values) * np.where(fast, 50 * general.accuracy / dense.tol, 1)

    def sample(self, frequencies: Array) -> tuple[Array, Array]:
        """g(iν), and the size of its error."""
        points = 1j * np.asarray(frequencies)
        values, reach = self.team.on_root(
            lambda: self._solved(points, _SAMPLED * self._dense.in_time)
        )
        return values, self.accuracy * (5 * sizes(values) + 0.1 * reach)

    def states(self, points: Array, harmonics: int = 0, adjoint: bool = False) -> Array:
        """(sE - L)⁻¹ B, or the adjoint's solution for C*, as (points, ports, n, 2N+1)."""
        points = np.asarray(points, complex)
        return self.team.on_root(lambda: self._dense.states(points, harmonics, adjoint))

    def h2_norm(self, tol: float) -> float | None:
        """The H2 norm without D, if the response is solved in time."""
        return self._norm(h2_in_time, tol)

    def hinf_norm(self, tol: float) -> float | None:
        """The H∞ norm, if the response is solved in time."""
        return self._norm(hinf_in_time, tol)


def small_states(
    small: PeriodicSystem,
    signal: InputSignal,
    start: Array | None = None,
    tol: float = 1e-8,
    *,
    observed: bool = False,
    negligible: float = 0.0,
) -> Array:
    """The states at the signal's times, as (len(times), n), from ``start`` or from rest.

    If only the output is ``observed``, fast modes keep no more digits than show in it, which can
    save most of the steps. The states are not finite after an overflow.
    """
    u = simulation.Input(signal.edges, signal.powers)
    start = np.zeros(small.n) if start is None else start
    return simulation.states(small, u, signal.times, start, tol, observed, negligible)


def small_outputs(
    small: PeriodicSystem, signal: InputSignal, start: Array | None, tol: float, size: float = 0.0
) -> Array:
    """y at the signal's times, as (len(times), outputs). Errors of `tol` times `size` may pass."""
    x = small_states(small, signal, start, tol, observed=True, negligible=tol * size)
    C = small.ports[1]
    with np.errstate(over="ignore", invalid="ignore"):
        y = np.einsum("jtp,jt->tp", x @ C.terms.conj(), C.waveforms.at(signal.times).conj())
    real = small.real and signal.real and (start is None or np.isrealobj(start))
    return finished(y, small.D, small.omega, signal, real)


def response_work(system: PeriodicSystem) -> float:
    """About the real operations of one call here: a simulation, a norm, or a hundred points."""
    n, terms = system.n, len(system.A.terms) + len(system.E.terms) - 2
    pieces = max(1, len(jump_times(system)))
    flat = all(M.constant or M.waveforms.piecewise_constant for M in (system.A, system.E))
    # An eigendecomposition takes as long as 50 n³ operations in products. What varies between the
    # jumps takes some 1e5 products with a vector, or a few thousand with a matrix if it also jumps.
    varying = 0 if flat else 2e5 * terms * n**2 * (1 + n / 50 * (pieces > 1))
    return float((1 if system.A.real else 3) * (50 * (pieces + 1) * n**3 + varying))


def suits(system: PeriodicSystem, solver: object = None) -> bool:
    """Whether the responses of a periodic system are best found here. Collective."""
    if solver is not None or system.constant or response_work(system) > _MAX_WORK:
        return False
    return system.assembled and not has_algebraic_part(system)


def _on_root(system: PeriodicSystem) -> tuple[PeriodicSystem, Array] | None:
    """The equilibrated system and the scales of its states, on rank 0. Collective."""
    small = gathered(system)
    if small is None:
        return None
    scaled, _, columns = equilibrate(replace(small, fields=1))
    return scaled, columns


def transfer(system: PeriodicSystem, tol: float | None) -> Transfer:
    """The PHV of a system on any number of ranks."""
    system.require_ports("a frequency response")
    found = _on_root(system)
    return SmallTransfer(found and found[0], tol, system.team)


def simulate(system: PeriodicSystem, u: Any, t: Any, x0: Any, tol: float) -> Array:
    """y at the times `t`, as (len(t), outputs), the same on every rank."""
    system.require_ports("a simulation")
    team, times, tol = system.team, checked_times(t), checked_tolerance(tol)
    pieces = None if x0 is None else team.allgather(local_state(system.layout, system.fields, x0))
    found = _on_root(system)

    def outputs() -> Array:
        assert found is not None
        small, columns = found
        signal = input_signal(u, times, small.ports[0].count, tol, small.rate)
        start = None if pieces is None else np.concatenate(pieces) / columns
        return small_outputs(small, signal, start, tol)

    return team.on_root(outputs)
