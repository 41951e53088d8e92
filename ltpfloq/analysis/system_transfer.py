"""The PHV of a full system, by shifted solves: g(s) = D + C (sE - L)⁻¹ B."""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ltpfloq.analysis.arguments import MOST_HARMONICS
from ltpfloq.analysis.series import added, stacked
from ltpfloq.analysis.transfer import Transfer, sizes
from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.protocols import ShiftedSolver
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError, InputError, warn
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import conjugated, convolved, depth, norms, resized
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate

_MOST_ROUGH_HARMONICS = 256
# A residual above this, left by a solver that did its best, points to a nearly singular shift.
_SUSPECT_RESIDUAL = 1e-7


class Solution(NamedTuple):
    """A PHV on one window of harmonics, with relative residuals inside and outside the window."""

    values: Array
    inside: float
    outside: float
    #: ‖C‖ ‖x‖, which the output would reach if nothing cancelled.
    reach: float
    #: ‖B‖ / ‖E x‖, which is about the distance to a pole when one is near.
    clearance: float


class SystemTransfer(Transfer):
    """Widens its window of harmonics until each answer is resolved, and keeps it for the next.

    `tol` bounds the residual of the untruncated problem. Where a coefficient is rough that residual
    hardly falls, and `tol` bounds the change in the wanted harmonics as the window doubles.
    """

    def __init__(
        self, system: PeriodicSystem, tol: float | None = None, solver: object = None
    ) -> None:
        system.require_ports("a frequency response")
        # A user's own solver knows only the matrices as they were given.
        if read_choice(solver).plugin is None:
            system = equilibrate(system)[0]
        self._system = system
        self._B, self._C = system.require_ports("a frequency response")
        self.omega, self.real, self.team = system.omega, system.real, system.team
        self.inputs, self.outputs = self._B.count, self._C.count
        self.rate = fastest_rate(system)
        self._rough = is_rough(system)
        self.accuracy = self._tol = tol or (1e-6 if self._rough else 1e-10)
        self._N = min(self._B.bandwidth, 16) + (0 if system.time_invariant else 8)
        self._output_size = float(np.sqrt(self.team.sum(np.sum(np.abs(self._C.terms) ** 2))))
        self._resources, self._option = ExitStack(), solver
        self._engine = self._resources.enter_context(select_engine(system))
        self._solvers: dict[int, ShiftedSolver] = {}
        self._noise, self._warned = 0.0, False

    def close(self) -> None:
        """Release the solvers and the engine."""
        while self._solvers:
            self._solvers.popitem()[1].close()
        self._resources.close()

    def sample(self, frequencies: Array) -> tuple[Array, Array]:
        """g(iν), and the size of its error."""
        pairs = [(self.phv(1j * nu)[None], self._noise) for nu in frequencies]
        return stacked([g for g, _ in pairs], axis=0), np.array([noise for _, noise in pairs])

    def phv(self, s: complex, harmonics: int = 0, *, near_poles: bool = True) -> Array:
        """g(s). Without `near_poles`, a large residual is not taken for a sign of a pole."""
        most = max(_MOST_ROUGH_HARMONICS if self._rough else MOST_HARMONICS, 2 * harmonics)
        if not self._system.time_invariant or self._B.bandwidth > self._N:
            self._N = max(self._N, harmonics)
        coarse, N = None, self._N
        while True:
            found = self._checked(s, N, harmonics) if near_poles else self._solve(s, N, harmonics)
            error = found.inside + found.outside
            if found.outside <= max(self._tol, 3 * found.inside):
                self._N = N
                break
            if self._rough and coarse is not None:
                error = _relative_change(coarse.values, found.values, harmonics)
                if error <= self._tol or most <= N:
                    self._note_error(error, N, "the coefficients are rough")
                    break
            elif most <= N:
                raise ConvergenceError(
                    f"the response at s = {s:.6g} is not resolved by N = {N} harmonics (residual "
                    f"{found.outside:.0e}); the modulation is too strong or too slow for tol"
                )
            coarse, self._N = found, N
            N = min(most, 2 * N if self._rough else N + max(4, N // 2))
        self._noise = (error + 1e-15) * (5 * np.linalg.norm(found.values) + 0.1 * found.reach)
        return added(found.values, self._system.D)

    def _checked(self, s: complex, N: int, harmonics: int) -> Solution:
        """Solve, and refuse an s so near a pole that a few thousand roundings change the answer."""
        nudge = 1e-12 * max(abs(s), self._system.rate)
        try:
            found = self._solve(s, N, harmonics)
        except ConvergenceError:
            near, far = (self._solve(s + k * 1e4 * nudge, N, harmonics) for k in (1, 2))
            if _relative_change(near.values, far.values, N) > 0.3:
                raise _on_pole(s) from None
            raise
        if found.inside > _SUSPECT_RESIDUAL or found.clearance < 1e-12 * abs(s):
            change = _relative_change(self._solve(s + nudge, N, harmonics).values, found.values, N)
            if change > 0.3:
                raise _on_pole(s)
            if min(change, found.inside) > 1e-5:
                self._note_error(min(change, found.inside), N, f"s = {s:.6g} is close to a pole")
        return found

    def _solve(self, s: complex, N: int, harmonics: int) -> Solution:
        system, team, solver = self._system, self.team, self._solver(N)
        solver.set_shift(s)
        rhs, tol = self._B.harmonics(N), min(self._tol / 4, 1e-9)
        x = solver.solve(rhs, tol)
        wide = max(N + min(system.bandwidth, max(N, 64)), min(self._B.bandwidth, N + 256))
        forcing, momentum = self._B.harmonics(wide), system.mass(x, wide)
        residual = forcing - s * momentum + system.operator(x, wide)
        size = norms(team, forcing)
        size[size == 0] = np.inf
        inside = norms(team, resized(residual, N)) / size
        resized(residual, N)[...] = 0
        return Solution(
            self._observed(x, harmonics),
            float(inside.max()),
            float((norms(team, residual) / size).max()),
            self._output_size * float(np.linalg.norm(norms(team, x))),
            1 / (float((norms(team, momentum) / size).max()) + 1e-300),
        )

    def _observed(self, x: Array, harmonics: int) -> Array:
        """The harmonics of C(t) x(t), as (outputs, inputs, 2H+1)."""
        H = depth(x) + min(self._C.bandwidth, max(2 * harmonics, _MOST_ROUGH_HARMONICS))
        parts = self.team.sum(np.moveaxis(np.tensordot(x, self._C.terms.conj(), (1, 1)), 1, -1))
        waveforms = conjugated(self._C.waveforms.fourier(H + depth(x)))
        total = resized(parts[:, 0], H)
        for j in range(1, len(waveforms)):
            total = total + convolved(parts[:, j], waveforms[j], H)
        return total.swapaxes(0, 1)

    def _solver(self, N: int) -> ShiftedSolver:
        if N not in self._solvers:
            for old in sorted(self._solvers)[: -1 if self._rough else None]:
                self._solvers.pop(old).close()
            self._solvers[N] = self._engine.shifted_solver(self._system, N, self._option)
        return self._solvers[N]

    def _note_error(self, error: float, N: int, cause: str) -> None:
        self.accuracy = max(self.accuracy, error)
        if error > self._tol and not self._warned:
            self._warned = True
            warn(f"{cause}: with N = {N} harmonics the response is accurate to about {error:.0e}")


def is_rough(system: PeriodicSystem) -> bool:
    """Whether the harmonics of the state's response fall only slowly."""
    return system.rough or (system.B is not None and system.B.waveforms.rough)


def fastest_rate(system: PeriodicSystem) -> float:
    """The largest |A| / |E| of any row, which few exponents exceed by much. Collective."""
    stiffness, mass = system.A.row_sizes, system.E.row_sizes
    ratios = stiffness[mass > 0] / mass[mass > 0]
    return max(float(system.team.max(ratios.max(initial=0.0))), system.rate)


def _relative_change(old: Array, new: Array, harmonics: int) -> float:
    change = resized(new, harmonics) - resized(old, harmonics)
    return float(sizes(change[None])[0] / (np.linalg.norm(new) or 1.0))


def _on_pole(s: complex) -> InputError:
    return InputError(
        f"s = {s:.6g} lies on a pole of the system (a Floquet exponent, or a shift of one by ikω), "
        "where the response is infinite; move s"
    )
