"""The frequency response of a small system with a regular E, in harmonics or in time.

Harmonics are the cheaper, and serve unless a coefficient jumps, or the modulation lets solutions
grow by decades within the period, or a response needs more of them than the solver holds.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ltpfloq.dense.gmres import lengths
from ltpfloq.dense.implicit import SPREAD, ImplicitSteps, suits
from ltpfloq.dense.implicit_response import ImplicitResponse
from ltpfloq.dense.mean_modes import Terms
from ltpfloq.dense.segments import Segment, growth_of, jump_times, segments, step_tolerance
from ltpfloq.dense.solver import MAX_HARMONICS, DenseSolver
from ltpfloq.dense.step_maps import REACH
from ltpfloq.dense.stepped_response import SteppedResponse
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.errors import ConvergenceError, InputError
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.harmonics import depth, resized
from ltpfloq.system.matrices import DenseMatrix
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.waveforms import Waveforms

_MAX_STEPS = 256  # of a period, for the sake of a fast input alone
_LEAST_DEPTH = 16  # of a response in time, whose harmonics need not die out


class DenseTransfer:
    """g(s) = D + C (sE - L)⁻¹ B, with errors of about ``tol`` times the state's share in it.

    Attributes:
        reached: The largest relative error that implicit steps have found in their values.
    """

    def __init__(self, system: PeriodicSystem, tol: float) -> None:
        self._B, self._C = system.require_ports("a frequency response")
        self.system, self.tol, self.solver = system, tol, DenseSolver(system)
        self._responses: dict[str, SteppedResponse] = {}
        self.reached = 0.0

    @cached_property
    def growth(self) -> float:
        """The logarithm of the growth that comes and goes in a period; infinite with jumps."""
        if len(jump_times(self.system)):
            return np.inf
        # A modulation that the mean's resolvent contracts changes no solution by much.
        strong = self.solver.strength > 0.5 and not _dissipative(self.system)
        return growth_of(self.segments) if strong else 0.0

    @property
    def in_time(self) -> bool:
        """Whether harmonics would miss ``tol``: they hold a function to a share of its peak."""
        return bool(self.growth > np.log(max(self.tol / (10 * EPSILON), 100)))

    @property
    def reach(self) -> float:
        """The largest |s| that is affordable. Steps must resolve it, unless they are constant."""
        if not self.in_time or all(part.constant for part in self.segments):
            return np.inf
        return _MAX_STEPS * REACH / self.system.period

    @cached_property
    def segments(self) -> list[Segment]:
        """The segments of the period."""
        return segments(self.system)

    @cached_property
    def implicit(self) -> ImplicitResponse | None:
        """The response by implicit steps, where they suit and nothing jumps."""
        if not SPREAD < self.growth < np.inf or not suits(self.segments):
            return None
        return ImplicitResponse(ImplicitSteps(self.system, self.segments), self.tol)

    def values(self, points: Array, harmonics: int = 0) -> Array:
        """Return g(s) as (points, outputs, inputs, 2H + 1), with H at least twice ``harmonics``.

        In harmonics, H holds all that matter. A point that is a pole raises an InputError.
        """
        return self.with_sizes(points, harmonics)[0]

    def with_sizes(
        self, points: Array, harmonics: int = 0, cut: bool = False
    ) -> tuple[Array, Array]:
        """Return `values`, and the size of each if nothing cancelled in C x.

        If the harmonics beyond those asked for may be ``cut``, steps in time serve where cheaper.
        """
        # GMRES is slow on a modulation that lets solutions grow, unless the input outruns it.
        stepped = cut and self.implicit and np.abs(points).max() <= self.implicit.cheap_reach
        x = None if stepped else self._in_harmonics(points, False)
        if x is None:
            g = self._in_time("outputs", points, max(2 * harmonics, _LEAST_DEPTH))
            sizes = lengths(g)
        else:
            flat = x.reshape(-1, *x.shape[2:])
            H = max(2 * harmonics, depth(x) + min(self._C.bandwidth, MAX_HARMONICS))
            g = self._observer.apply(flat, H, True).reshape(*x.shape[:2], -1, 2 * H + 1)
            g, sizes = g.swapaxes(1, 2), np.linalg.norm(self._C.terms) * lengths(x)
        H = max(depth(g), depth(self.system.D))
        return resized(g, H) + resized(self.system.D, H), sizes

    def states(self, points: Array, harmonics: int = 0, adjoint: bool = False) -> Array:
        """Return (sE - L)⁻¹ B, or the adjoint's solution for C*, as (points, ports, n, 2N + 1)."""
        x = self._in_harmonics(points, adjoint)
        if x is not None:
            return resized(x, max(harmonics, depth(x)))
        N = max(harmonics, _LEAST_DEPTH)
        if adjoint:  # its time runs backward
            return self._in_time("adjoint", points.conj(), N).swapaxes(1, 2)[..., ::-1]
        return self._in_time("states", points, N).swapaxes(1, 2)

    @cached_property
    def _observer(self) -> Terms:
        return Terms(self._C.terms, self._C.waveforms)

    def _in_harmonics(self, points: Array, adjoint: bool) -> Array | None:
        """Return the states, or None if harmonics cannot hold them."""
        if self.in_time:
            return None
        port = self._C if adjoint else self._B
        b = port.harmonics()
        scales = 1e-12 * np.abs(points) + 1e-14 * self.system.omega * (
            not self.system.time_invariant
        )

        def solved(shifts: Array, tol: float) -> Array:
            rhs = np.tile(b, (len(shifts), 1, 1))
            x = self.solver.resolved(np.repeat(shifts, len(b)), rhs, 0.0, tol, adjoint)
            return x.reshape(len(shifts), len(b), *x.shape[1:])

        try:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                x = solved(points, self.tol)
        except (ConvergenceError, np.linalg.LinAlgError):
            if len(points) > 1:
                return self._one_by_one(points, adjoint)
            try:
                # Beside a pole, the response halves when the distance doubles.
                step = 1e-7 * (abs(points[0]) or self.system.omega or self.system.rate)
                near, far = lengths(solved(points + step * np.array([1, 2]), 1e-3))
            except (ConvergenceError, np.linalg.LinAlgError):
                if self.system.time_invariant:
                    raise
                return None
            if near > 1.3 * far:
                raise on_pole(points[0]) from None
            return None
        # |b| / |E x| is about the distance to a pole, when one is near.
        close = lengths(self.system.mass(x, None, adjoint)) * scales > np.linalg.norm(b)
        if close.any():
            raise on_pole(points[close][0])
        return x

    def _one_by_one(self, points: Array, adjoint: bool) -> Array | None:
        found = []
        for i in range(len(points)):
            if (x := self._in_harmonics(points[i : i + 1], adjoint)) is None:
                return None
            found.append(x)
        return np.concatenate([resized(x, max(map(depth, found))) for x in found])

    def _in_time(self, what: str, points: Array, N: int) -> Array:
        system = self.system
        if not system.omega:
            raise ConvergenceError(f"a small system could not be solved at s = {points[0]:.6g}")
        if what == "outputs" and self.implicit:
            values, clearances, errors = self.implicit.values(points, N)
            self.reached = max(self.reached, float(np.nan_to_num(errors).max()))
        else:
            values, clearances = self._stepped(what).values(points, N)
        # The rounding of s, of the exponentials and of the steps leaves a multiplier this unsure.
        close = clearances <= system.period * (1e-12 * np.abs(points) + 1e-14 * system.rate) + 1e-11
        if close.any():
            raise on_pole(points[close][0].conjugate() if what == "adjoint" else points[close][0])
        return values

    def _stepped(self, what: str) -> SteppedResponse:
        system = self.system
        if what not in self._responses:
            parts = self.segments
            if what != "outputs":
                whole = Port(np.eye(system.n)[None], Waveforms.one(system.omega))
                source = _dual(system) if what == "adjoint" else system
                parts = segments(source.with_ports(source.B, whole), what == "adjoint")
            self._responses[what] = SteppedResponse(
                parts, system.omega, step_tolerance(parts, self.tol)
            )
        return self._responses[what]


def _dissipative(system: PeriodicSystem) -> bool:
    """Whether x* E x falls at a dozen phases, which is far cheaper to see than any growth."""
    if not system.E.constant:
        return False
    E, terms = dense_terms(system.E)[0], dense_terms(system.A)
    times = system.period * np.modf(np.arange(12) * 0.618034)[0]
    try:
        np.linalg.cholesky(E)
        for weights in system.A.weights(times).T:
            A = np.tensordot(weights, terms, 1)
            np.linalg.cholesky(-A - A.conj().T)
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(E - E.conj().T).max() <= 1e-12 * np.abs(E).max())


def _dual(system: PeriodicSystem) -> PeriodicSystem:
    """Return the system of A(-t)* and E(-t)*, driven by C(-t)*."""

    def reversed_in_time(f: Waveforms) -> Waveforms:
        steps = None if f.steps is None else -f.steps
        return replace(f, series=f.series[:, ::-1], jump_phases=-f.jump_phases % 1.0, steps=steps)

    def adjoint(M: Coefficient) -> Coefficient:
        terms = [DenseMatrix(system.layout, term.conj().T) for term in dense_terms(M)]
        return Coefficient(terms, reversed_in_time(M.waveforms.conjugated()))

    C = system.require_ports("a frequency response")[1]
    inputs = Port(C.terms, reversed_in_time(C.waveforms))
    return replace(system, A=adjoint(system.A), E=adjoint(system.E), B=inputs)


def on_pole(s: complex) -> InputError:
    """Return the error for a point at which the response is infinite."""
    return InputError(
        f"s = {s:.6g} lies on a pole of the system (a Floquet exponent, or a shift of one by ikω), "
        "where the response is infinite; move s"
    )
