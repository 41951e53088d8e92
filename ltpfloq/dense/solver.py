"""Shifted solves of a small dense periodic system, at any shift and any number of harmonics."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltpfloq.dense.gmres import gmres
from ltpfloq.dense.mean_modes import MeanModes
from ltpfloq.dense.sweep import DenseSweep
from ltpfloq.errors import ConvergenceError
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array, hermitian
from ltpfloq.system.periodic import PeriodicSystem

# For each digit: the most iterations, the most sweeps, and the iterations that a sweep would beat.
_MOST_ITERATIONS, _MOST_SWEEPS, _SLOW = 40, 10, 15
_SWEEP_RANGE = 26.0  # of |Re s| T, beyond which a sweep is lost in rounding
_MOST_REFINEMENTS = 8


class Equation(NamedTuple):
    """(sE - L) x = rhs for an (n, 2N + 1) array, to be solved to about ``tol``.

    ``border = (X, Y)`` adds a multiple of X Y* to the operator. With X = E P and Y = E* Q for the
    modes at the shift, that makes the equation for their correction regular.
    """

    shift: complex
    rhs: Array
    tol: float
    border: tuple[Array, Array] | None = None

    @property
    def digits(self) -> float:
        return float(1 - np.log10(self.tol))


class DenseSolver:
    """Solves (sE - L) x = b by GMRES in the eigenvectors of the mean, which must have E0 regular.

    One eigendecomposition serves every shift, every window of harmonics and the adjoint. Once
    that has proved slow, the modulation counts as ``strong``, and a sweep in time takes over.
    """

    def __init__(self, system: PeriodicSystem, strong: bool = False) -> None:
        self.system = system
        self.iterations = 0
        self.strong = strong
        self._sweep: DenseSweep | None = None
        self._toeplitz: tuple[int, list[Array]] | None = None  # for the last N

    @cached_property
    def mean_modes(self) -> MeanModes:
        """The poles and eigenvectors of the mean pencil."""
        try:
            return MeanModes(self.system)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(
                f"the mean of a projected system is singular: {error}"
            ) from error

    def approximate(self, shift: complex, rhs: Array, tol: float, adjoint: bool = False) -> Array:
        """Solve for one (n, 2N + 1) right-hand side, to about ``tol``, without checking."""
        return self.approximate_all([Equation(shift, rhs, tol)], adjoint)[0]

    def approximate_all(self, equations: Sequence[Equation], adjoint: bool) -> list[Array]:
        """Solve several equations without checking. Sweeps cost little more for many than one."""
        solutions: dict[int, Array] = {}
        for i, equation in enumerate(equations):
            can_sweep = self._can_sweep(equation)
            if not (can_sweep and self.strong):
                most = int((_SLOW if can_sweep else _MOST_ITERATIONS) * equation.digits)
                x, iterations = self._by_mean(equation, adjoint, most)
                self.iterations += iterations
                if can_sweep and iterations == most:
                    self.strong = True
                else:
                    solutions[i] = x
        if rest := [i for i in range(len(equations)) if i not in solutions]:
            swept = self._by_sweep([equations[i] for i in rest], adjoint)
            solutions.update(zip(rest, swept, strict=True))
        return [solutions[i] for i in range(len(equations))]

    def _can_sweep(self, equation: Equation) -> bool:
        system, N = self.system, harmonics.depth(equation.rhs)
        return (
            not system.time_invariant
            and N >= 6
            and abs(equation.shift.real) * system.period < _SWEEP_RANGE
            and abs(equation.shift.imag) < N * system.omega / 3
        )

    def _by_sweep(self, equations: list[Equation], adjoint: bool) -> list[Array]:
        system, N = self.system, max(harmonics.depth(equation.rhs) for equation in equations)
        if self._sweep is None or self._sweep.steps < 2.5 * N:
            self._sweep = DenseSweep(system, int(3 * N))
        sweep, near = self._sweep, 0.02 * system.omega
        # Beside the mode, and on a grid, so that the next step of Newton's method finds it again.
        shifts = [
            complex(np.round(shift / near + 1, 1) * near if border else shift)
            for shift, _, _, border in equations
        ]

        def image(equation: Equation, x: Array) -> Array:
            s, border = np.conj(equation.shift) if adjoint else equation.shift, equation.border
            y = s * system.mass(x, None, adjoint) - system.operator(x, None, adjoint)
            if border is not None:
                y += near * np.tensordot(np.tensordot(border[1].conj(), x, 2), border[0], 1)
            return np.asarray(y)

        def apply(numbers: list[int], vectors: list[Array]) -> list[Array]:
            images = [image(equations[i], x) for i, x in zip(numbers, vectors, strict=True)]
            return sweep.solve([shifts[i] for i in numbers], images, adjoint)

        rhs = sweep.solve(shifts, [equation.rhs for equation in equations], adjoint)
        most = int(_MOST_SWEEPS * max(equation.digits for equation in equations))
        solutions, counts = gmres(apply, rhs, [equation.tol for equation in equations], most)
        self.iterations += sum(counts)
        return solutions

    def _modal_form(self, shift: complex, N: int) -> tuple[Array, list[Array]]:
        """Return the diagonal of sE - L in the mean's modes, and each other term's mixer."""
        system, modes = self.system, self.mean_modes
        rates = shift + 1j * system.omega * harmonics.orders(N)
        if self._toeplitz is None or self._toeplitz[0] != N:
            unit = np.eye(2 * N + 1)
            of_A = -system.A.waveforms.fourier(2 * N)[len(system.A.terms) - len(modes.A) :]
            series = (*of_A, *system.E.waveforms.fourier(2 * N)[1:])
            self._toeplitz = N, [harmonics.convolved(unit, f, N) for f in series]
        mixers, count = self._toeplitz[1], len(modes.A)
        of_E = [rates[:, None] * mixer for mixer in mixers[count:]]
        return rates - modes.poles[:, None], mixers[:count] + of_E

    def _by_mean(self, equation: Equation, adjoint: bool, most: int) -> tuple[Array, int]:
        shift, rhs, tol, border = equation
        modes = self.mean_modes
        diagonal, mixers = self._modal_form(shift, harmonics.depth(rhs))
        if adjoint:
            diagonal, mixers = diagonal.conj(), [hermitian(mixer) for mixer in mixers]
        # Modulation moves the exponents off the mean's poles, so the poles' nearness misleads.
        sizes = np.abs(diagonal)
        near = 0.0 if self.system.time_invariant else 0.02 * min(self.system.omega, sizes.max())
        near = max(near, EPSILON * sizes.max())
        weights = 1 / np.where(sizes > near, diagonal, near)
        if border is not None:
            X = np.array([modes.into(x, adjoint).ravel() for x in border[0]]) * near
            Y = np.array([modes.into(y, not adjoint).ravel() for y in border[1]]).conj()

        def apply(_: list[int], vectors: list[Array]) -> list[Array]:
            (x,) = vectors
            image = diagonal * x + modes.coupled(x, mixers, adjoint)
            if border is not None:
                image += ((Y @ x.ravel()) @ X).reshape(x.shape)
            return [weights * image]

        (x,), (iterations,) = gmres(apply, [weights * modes.into(rhs, adjoint)], [tol], most)
        return modes.back(x, adjoint), iterations

    def solve(
        self,
        shifts: complex | Array,
        rhs: Array,
        tol: float = 1e-10,
        adjoint: bool = False,
        guess: Array | None = None,
    ) -> Array:
        """Solve for (k, n, 2N + 1) right-hand sides, with one shift for all or one for each.

        The solution is refined until its error is below ``tol`` times its size, or at rounding.
        """
        N = harmonics.depth(rhs)
        result = np.zeros(rhs.shape, dtype=complex)
        if guess is not None:
            result += harmonics.resized(guess, N)
        for shift, b, x in zip(np.broadcast_to(shifts, len(rhs)), rhs, result, strict=True):
            self._refine(complex(shift), b, x, tol, adjoint)
        return result

    def _refine(self, shift: complex, b: Array, x: Array, tol: float, adjoint: bool) -> None:
        system, s = self.system, shift.conjugate() if adjoint else shift
        inner_tol, last = max(tol, 1e-12) if not x.any() else max(tol, 1e-3), np.inf
        for _ in range(_MOST_REFINEMENTS):
            residual = b - s * system.mass(x, None, adjoint) + system.operator(x, None, adjoint)
            step = self.approximate(shift, residual, inner_tol, adjoint)
            x += step
            change, size = float(np.linalg.norm(step)), float(np.linalg.norm(x))
            stalled = change > last / 2
            if change <= 10 * tol * size or (stalled and change <= 1e-8 * size):
                return
            if stalled:
                break
            # After a full solve, a loose one is enough to see whether the first was right.
            expected = change * inner_tol
            inner_tol, last = float(np.clip(tol * size / expected, 1e-12, 0.1)), change
        raise ConvergenceError(
            f"a projected system could not be solved at the shift {shift:.6g}: it is too close to "
            "an exponent, or the modulation is too strong"
        )
