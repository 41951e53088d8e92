"""The PHV of a small stable system on the imaginary axis, and the poles that shape it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg

from ltpfloq.analysis.peaks import shifted_poles
from ltpfloq.analysis.series import added, halved, stacked
from ltpfloq.analysis.transfer import phv_gain
from ltpfloq.dense.solver import DenseSolver
from ltpfloq.reduction.dense_system import DenseSystem, adjoint, matrix_product
from ltpfloq.reduction.transitions import monodromy, period_steps, step_count
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.harmonics import depth, orders

# A mode that loses more than exp(-2π) in a period has no sideband narrower than their spacing.
_NARROW = 2 * np.pi


class DenseResponse:
    """Evaluates g(iν) to an absolute `accuracy`, and remembers what it has evaluated."""

    def __init__(self, system: DenseSystem, accuracy: float) -> None:
        self.system, self.accuracy = system, accuracy
        self._known: dict[float, Array] = {}

    def tighten(self, accuracy: float) -> None:
        """Ask for more accuracy from now on."""
        if accuracy < self.accuracy:
            self.accuracy = accuracy
            if depth(self.system.A):
                self._known.clear()

    def values(self, frequencies: Array) -> Array:
        """g(iν) as (len(frequencies), outputs, inputs, 2H+1)."""
        new = np.array([nu for nu in dict.fromkeys(frequencies) if nu not in self._known])
        for chunk in np.array_split(new, 1 + len(new) // 64) if len(new) else ():
            self._known.update(zip(chunk, self.at_points(1j * chunk), strict=True))
        return stacked([self._known[nu][None] for nu in frequencies], axis=0)

    @property
    def _allowed(self) -> float:
        """The error in a state that the accuracy of the output allows."""
        return self.accuracy / (float(np.linalg.norm(self.system.C)) or 1.0)

    def at_points(self, points: Array, share: float = 1e-14) -> Array:
        """g(s) anywhere, to the accuracy or to this share of the state. Nothing is remembered."""
        system = self.system
        outputs, inputs = system.D.shape[:2]
        values = np.zeros((len(points), outputs, inputs, 1), complex)
        if system.order:
            rhs = np.tile(system.B.swapaxes(0, 1), (len(points), 1, 1))
            states = self._solver.resolved(np.repeat(points, inputs), rhs, self._allowed, share)
            values = matrix_product(system.C, states.swapaxes(0, 1))
            values = values.reshape(outputs, len(points), inputs, -1).swapaxes(0, 1)
        values = added(values, system.D)
        return halved(values) if system.doubled else values

    @property
    def poles(self) -> Array:
        """The poles whose peaks stand well above the accuracy."""
        poles, heights = self._resonances
        return np.asarray(poles[~(heights <= 5 * self.accuracy)])

    def rough_peak(self, band: float) -> float:
        """A lower bound on the peak in |ν| ≤ band, from a few points near the highest poles."""
        poles, heights = self._resonances
        leading = poles[np.argsort(-np.nan_to_num(heights))[:4]]
        frequencies = np.unique(np.clip(np.r_[0.0, leading.imag, np.abs(leading)], -band, band))
        return float(phv_gain(self.values(frequencies)).max())

    @property
    def stable(self) -> bool:
        """Whether every mode decays."""
        if not self.system.order or not depth(self.system.A):
            return bool((self.system.mean_eigenvalues.real < 0).all())
        return bool(np.abs(self._period_map[1]).max() < 1)

    @cached_property
    def _solver(self) -> DenseSolver:
        return DenseSolver(self.system.periodic())

    @cached_property
    def _period_map(self) -> tuple[Array, Array, Array, Array]:
        """The transitions, and the eigenvalues, left and right eigenvectors of their product."""
        steps = period_steps(self.system, step_count(self.system, 16))
        transitions = np.array([step.transition for step in steps])
        with np.errstate(over="ignore", invalid="ignore"):
            whole = monodromy(list(transitions))
        if not np.isfinite(whole).all():
            return transitions, np.full(1, np.inf), whole, whole
        # LAPACK's balancing ruins the vectors where uncoupled states leave entries far below
        # rounding, so those are raised to just below it.
        noise = np.random.default_rng(0).standard_normal(whole.shape)
        noise *= 0.01 * EPSILON * np.abs(whole).max()
        multipliers, left, right = scipy.linalg.eig(whole + noise, left=True)
        return transitions, multipliers, left, right

    @cached_property
    def _resonances(self) -> tuple[Array, Array]:
        system = self.system
        if not system.order:
            return np.zeros(0, complex), np.zeros(0)
        T, Q = system.schur
        exponents, left, right = scipy.linalg.eig(T, left=True)
        inputs = np.linalg.norm(np.tensordot(adjoint(Q @ left), system.B, 1), axis=1)
        outputs = np.linalg.norm(np.tensordot(system.C, Q @ right, (1, 0)), axis=(0, 1))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            gains = outputs / np.abs(np.sum(left.conj() * right, axis=0) * exponents.real)
            heights = inputs[:, ::-1] * gains[:, None]
        if not depth(system.A):
            return shifted_poles(exponents, system.omega, depth(system.B)), heights.ravel()
        # The mean stands in for the modes that are broad, or too fast for the time steps.
        broad = -exponents.real * system.period > _NARROW / 2
        fast = np.abs(exponents) * system.period > len(self._period_map[0])
        spread, used = 6, broad | fast
        rough = shifted_poles(exponents[used], system.omega, spread)
        rough_heights = np.outer(heights[used].max(axis=1), 0.5 ** np.abs(orders(spread)))
        narrow, narrow_heights = self._narrow_resonances()
        return np.r_[rough, narrow], np.r_[rough_heights.ravel(), narrow_heights]

    def _narrow_resonances(self) -> tuple[Array, Array]:
        """The sidebands λ - ikω of each slow mode, of height ‖ĉ‖ ‖b̂_k‖ / |Re λ|."""
        system = self.system
        transitions, multipliers, left, right = self._period_map
        slow = (np.abs(multipliers) > np.exp(-_NARROW)) & np.isfinite(multipliers)
        if not slow.any():
            return np.zeros(0, complex), np.zeros(0)
        exponents = np.log(multipliers[slow]) / system.period
        decay = np.exp(-exponents * system.period / len(transitions))
        P, Q = [right[:, slow]], [left[:, slow]]
        for forward, backward in zip(transitions, transitions[::-1], strict=True):
            P.append(forward @ P[-1] * decay)
            Q.append(adjoint(backward) @ Q[-1] * decay.conj())
        times = system.grid(len(transitions))
        inputs = np.fft.fft(adjoint(np.array(Q[:0:-1])) @ system.at(system.B, times), axis=0)
        outputs = np.linalg.norm(system.at(system.C, times) @ np.array(P[:-1]), axis=(0, 1))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            gains = outputs / np.abs(np.sum(Q[0].conj() * P[0], axis=0) * exponents.real)
            heights = np.linalg.norm(inputs, axis=2) * gains / len(times) ** 1.5
        k = np.fft.fftfreq(len(times), 1 / len(times))
        return (exponents - 1j * system.omega * k[:, None]).ravel(), heights.ravel()
