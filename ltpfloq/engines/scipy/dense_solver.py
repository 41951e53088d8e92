"""Shifted solves of a small dense periodic system, at any shift and any number of harmonics."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from ltpfloq.engines.scipy.dense_sweep import DenseSweep, dense_terms
from ltpfloq.errors import ConvergenceError
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array, hermitian, product
from ltpfloq.system.periodic import PeriodicSystem

_WORST_CONDITION = 1e9
_MOST_ITERATIONS = 400
_SLOW = 15  # iterations for a digit, from which on a sweep in time is the cheaper preconditioner
_SWEEP_RANGE = 20.0  # of |Re s| T, beyond which a sweep is lost in rounding
_MOST_REFINEMENTS = 8

Border = tuple[Array, Array] | None


def _gmres(apply: Callable[[Array], Array], b: Array, tol: float, most: int) -> tuple[Array, int]:
    """Run GMRES without restarts. SciPy's loops over the basis in Python, which dominates here."""
    size = np.linalg.norm(b)
    if size == 0:
        return b, 0
    most = min(most, b.size)
    basis = np.empty((most + 1, b.size), dtype=complex)
    hessenberg = np.zeros((most + 1, most), dtype=complex)
    # The residual is size / |null|, where null spans the left null space of the Hessenberg matrix.
    null = np.ones(most + 1, dtype=complex)
    basis[0] = b.ravel() / size
    for j in range(most):
        w = apply(basis[j].reshape(b.shape)).ravel()
        before = np.linalg.norm(w)
        for _ in range(2):
            along = (basis[: j + 1] @ w.conj()).conj()
            w = w - along @ basis[: j + 1]
            hessenberg[: j + 1, j] += along
            hessenberg[j + 1, j] = length = np.linalg.norm(w)
            if length > 1e-2 * before:
                break
        if length <= EPSILON * before:
            break
        basis[j + 1] = w / length
        null[j + 1] = -(null[: j + 1] @ hessenberg[: j + 1, j]) / length
        if np.linalg.norm(null[: j + 2]) * tol >= 1:
            break
    y = scipy.linalg.lstsq(
        hessenberg[: j + 2, : j + 1], size * np.eye(j + 2)[0], lapack_driver="gelsy"
    )[0]
    return (y @ basis[: j + 1]).reshape(b.shape), j + 1


class _ModalForm:
    """sE - L, or its adjoint, in coordinates where the mean pencil is (diag(poles), I)."""

    def __init__(self, system: PeriodicSystem, adjoint: bool, modal: _MeanModes) -> None:
        self._system, self._adjoint = system, adjoint
        self.poles = modal.poles.conj() if adjoint else modal.poles
        self.into, self.back = modal.left, modal.right
        self._A, self._E = modal.A, modal.E
        if adjoint:
            self.into, self.back = hermitian(modal.right), hermitian(modal.left)
            self._A, self._E = ([hermitian(t) for t in terms] for terms in (modal.A, modal.E))

    def operator(self, shift: complex, N: int) -> tuple[Array, Callable[[Array], Array]]:
        """Return the diagonal, and the action of the rest, on (n, 2N + 1) arrays."""
        rates = shift + 1j * self._system.omega * harmonics.orders(N)
        unit = np.eye(2 * N + 1)
        mixers = [
            -harmonics.convolved(unit, f, N) for f in self._system.A.waveforms.fourier(2 * N)
        ][len(self._system.A.terms) - len(self._A) :]
        mixers += [
            rates[:, None] * harmonics.convolved(unit, f, N)
            for f in self._system.E.waveforms.fourier(2 * N)[1:]
        ]
        if self._adjoint:
            rates, mixers = rates.conj(), [hermitian(mixer) for mixer in mixers]
        pairs = list(zip(self._A + self._E, mixers, strict=True))

        def coupling(x: Array) -> Array:
            return np.asarray(sum(product(term, x @ mixer) for term, mixer in pairs))

        return rates - self.poles[:, None], coupling


class _MeanModes:
    """The eigenvectors of the mean pencil, and the other terms in their coordinates."""

    def __init__(self, system: PeriodicSystem) -> None:
        A, E = dense_terms(system.A), dense_terms(system.E)
        mean = A[0] if system.unit_mass else np.linalg.solve(E[0], A[0])
        noise = np.random.default_rng(0).standard_normal(mean.shape)
        noise *= np.sqrt(np.outer(*(np.abs(mean).mean(axis=axis) for axis in (1, 0))))
        # A defective mean is nudged until it has eigenvectors; the nudge joins the other terms.
        for nudge in (0.0, 1e-8, 1e-5, 1e-3):
            self.poles, self.right = np.linalg.eig(mean + nudge * noise)
            factors, pivots = scipy.linalg.get_lapack_funcs("getrf", [self.right])(self.right)[:2]
            if np.abs(np.diag(factors)).min() > 1 / _WORST_CONDITION:
                break
        inverse_mass = np.eye(len(mean)) if system.unit_mass else np.linalg.inv(E[0])
        self.left = scipy.linalg.lu_solve((factors, pivots), inverse_mass)
        rest = [-nudge * E[0] @ noise] if nudge else []
        self.A = [self.left @ product(term, self.right) for term in [*rest, *A[1:]]]
        self.E = [self.left @ product(term, self.right) for term in E[1:]]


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

    @cached_property
    def mean_modes(self) -> _MeanModes:
        """The mean pencil's ``poles``, with ``left @ (A0, E0) @ right = (diag(poles), I)``."""
        try:
            return _MeanModes(self.system)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(f"the mean of a projected system is singular: {error}") from error

    @cached_property
    def _forms(self) -> list[_ModalForm]:
        return [_ModalForm(self.system, adjoint, self.mean_modes) for adjoint in (False, True)]

    def approximate(
        self,
        shift: complex,
        rhs: Array,
        tol: float,
        adjoint: bool = False,
        border: Border = None,
    ) -> Array:
        """Solve for one (n, 2N + 1) right-hand side, to about ``tol``, without checking.

        ``border = (X, Y)`` adds a multiple of X Y* to the operator. With X = E P and Y = E* Q for
        the modes at the shift, that makes the equation for their correction regular.
        """
        system, N = self.system, harmonics.depth(rhs)
        can_sweep = (
            not system.time_invariant
            and N >= 6
            and abs(shift.real) * system.period < _SWEEP_RANGE
            and abs(shift.imag) < N * system.omega / 3
        )
        if not (can_sweep and self.strong):
            most = int(_SLOW * (1 - np.log10(tol))) if can_sweep else _MOST_ITERATIONS
            x, iterations = self._by_mean(shift, rhs, tol, adjoint, border, most)
            self.iterations += iterations
            if not can_sweep or iterations < most:
                return x
            self.strong = True
        x, iterations = self._by_sweep(shift, rhs, tol, adjoint, border)
        self.iterations += iterations
        return x

    def _by_sweep(
        self, shift: complex, rhs: Array, tol: float, adjoint: bool, border: Border
    ) -> tuple[Array, int]:
        system, N = self.system, harmonics.depth(rhs)
        if self._sweep is None or self._sweep.steps < 3 * N:
            self._sweep = DenseSweep(system, int(3.5 * N))
        near = 0.0 if border is None else 0.02 * system.omega
        inverse = self._sweep.inverse(shift + near, adjoint)
        s = np.conj(shift) if adjoint else shift

        def apply(x: Array) -> Array:
            image = s * system.mass(x, None, adjoint) - system.operator(x, None, adjoint)
            if border is not None:
                image += near * np.tensordot(np.tensordot(border[1].conj(), x, 2), border[0], 1)
            return inverse(image)

        return _gmres(apply, inverse(rhs), tol, _MOST_ITERATIONS)

    def _by_mean(
        self, shift: complex, rhs: Array, tol: float, adjoint: bool, border: Border, most: int
    ) -> tuple[Array, int]:
        form = self._forms[adjoint]
        diagonal, coupling = form.operator(shift, harmonics.depth(rhs))
        # Modulation moves the exponents off the mean's poles, so the poles' nearness misleads.
        sizes = np.abs(diagonal)
        near = 0.0 if self.system.time_invariant else 0.02 * min(self.system.omega, sizes.max())
        near = max(near, EPSILON * sizes.max())
        weights = 1 / np.where(sizes > near, diagonal, near)
        if border is None:
            X = Y = np.zeros((0, rhs.size))
        else:
            X = (form.into @ border[0]).reshape(-1, rhs.size) * near
            Y = (hermitian(form.back) @ border[1]).reshape(-1, rhs.size).conj()

        def apply(x: Array) -> Array:
            image = diagonal * x + coupling(x) + ((Y @ x.ravel()) @ X).reshape(x.shape)
            return np.asarray(weights * image)

        x, iterations = _gmres(apply, weights * product(form.into, rhs), tol, most)
        return product(form.back, x), iterations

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
