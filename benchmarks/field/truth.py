"""Right answers, without ltpfloq: Radau collocation over one period, in periodic Schur form.

A large problem is first projected on a generous basis. The scripts step by exponentials on smaller
bases, so their errors check these answers too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la
from numpy.polynomial import legendre

from benchmarks.field.bases import ladder_basis, modal_basis
from benchmarks.field.problem import Array, Circuit, Dense, Problem, Structure
from benchmarks.field.product import merge, multiply, periodic_schur

PERIODS, SAMPLES = 10, 20  # of a simulation; samples in each period
STAGES, STEPS_IN_SEGMENT, SWEEPS = 4, 10, 24
SIGNAL_RATIO = 0.37  # the frequency of its input, over ω
PEAKS = 100


def signal(t: Array | float, omega: float) -> Array:
    """What drives the first input in a simulation from rest."""
    return np.sin(SIGNAL_RATIO * omega * t)


def simulation_times(omega: float) -> Array:
    return np.linspace(0, PERIODS * 2 * np.pi / omega, PERIODS * SAMPLES + 1)


def _radau() -> tuple[Array, Array]:
    """The nodes and the matrix of Radau IIA."""
    nodes = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2
    powers = np.arange(1, STAGES + 1)
    return nodes, nodes[:, None] ** powers / powers @ la.inv(nodes[:, None] ** (powers - 1))


@dataclass(frozen=True)
class Modes:
    """Centred exponents, rightmost first, and the harmonics of their ports in FFT order."""

    exponents: Array
    outputs: Array  # harmonics × modes × outputs
    inputs: Array  # harmonics × modes × inputs

    def dominance(self, omega: float) -> Array:
        """The H2 norm of each mode alone, times sqrt(2 / |Re λ|)."""
        steps, decay = len(self.inputs), abs(self.exponents.real)
        seen, driven = (
            np.fft.fft(np.sum(abs(np.fft.ifft(ports, axis=0) * steps) ** 2, axis=2), axis=0) / steps
            for ports in (self.outputs, self.inputs)
        )
        rates = 1j * omega * np.fft.fftfreq(steps, 1 / steps)[:, None]
        integrals = 1 / (2 * decay + np.sign(self.exponents.real) * rates)
        return np.sqrt(2 * abs(np.sum(seen * driven.conj() * integrals, axis=0)) / decay)

    def phv(self, which: Array, s: Array, harmonics: int, omega: float) -> Array:
        """The share of some modes in the principal harmonics vector."""
        steps = len(self.inputs)
        m = np.fft.fftfreq(steps, 1 / steps).round().astype(int)
        poles = 1 / (s[:, None, None] + 1j * omega * m[:, None] - self.exponents[which])
        outputs = self.outputs[:, which][
            (np.arange(-harmonics, harmonics + 1)[:, None] - m) % steps
        ]
        return np.einsum("kmjo,mji,smj->skoi", outputs, self.inputs[:, which], poles, optimize=True)


class Collocation:
    """x[j + 1] = F[j] x[j] + G[j] u(times[j]), over one period. Jumps must fall between steps."""

    def __init__(self, system: Dense, steps: int) -> None:
        self.system, self.steps, self.h = system, steps, system.period / steps
        self.omega, self.n = 2 * np.pi / system.period, system.C.shape[1]
        nodes, weights = _radau()
        self.times = self.h * (np.arange(steps)[:, None] + nodes)
        self.F, self.G = [], []
        n, start = self.n, np.tile(np.eye(self.n), (STAGES, 1))
        for times in self.times - 1e-11 * self.h * (nodes > 0.99):  # just before any jump
            A, B = (
                self.h * np.hstack([np.kron(weights[:, [i]], f(t)) for i, t in enumerate(times)])
                for f in (system.A, system.B)
            )
            last = np.linalg.solve(np.eye(STAGES * n) - A, np.hstack([start, B]))[-n:]
            self.F.append(last[:, :n].copy())
            self.G.append(last[:, n:].copy())
        self.schur = periodic_schur(merge(self.F, steps // STEPS_IN_SEGMENT), n, SWEEPS)

    def _run(self, x: Array, inputs: Array) -> tuple[Array, Array]:
        """The last state, and the outputs before each step; inputs are steps × stages × ..."""
        outputs = []
        for F, G, u in zip(self.F, self.G, inputs, strict=True):
            outputs.append(self.system.C @ x)
            x = F @ x + G @ u.reshape(G.shape[1], -1)
        return x, np.array(outputs)

    def simulation(self) -> Array:
        """The outputs at `simulation_times`."""
        x, outputs = np.zeros((self.n, 1)), []
        first = np.eye(self.system.B(0).shape[1])[0]
        for start in self.system.period * np.arange(PERIODS):
            x, y = self._run(x, signal(start + self.times, self.omega)[..., None] * first)
            outputs.extend(y[:: self.steps // SAMPLES])
        return np.array([*outputs, self.system.C @ x])[..., 0]

    def phv(self, s: Array, harmonics: int) -> Array:
        """Points × harmonics × outputs × inputs, by shooting in the Schur basis."""
        Q, monodromy = self.schur.Q[0], self.schur.turn @ multiply(self.schur.R)
        growth, columns = np.exp(s * self.system.period), []
        for channel in np.eye(self.system.B(0).shape[1]):
            inputs = np.exp(self.times[..., None, None] * s) * channel[:, None]
            forced = Q.conj().T @ self._run(np.zeros((self.n, len(s))), inputs)[0]
            starts = [
                np.linalg.solve(z * np.eye(self.n) - monodromy, x)
                for z, x in zip(growth, forced.T, strict=True)
            ]
            y = self._run(Q @ np.transpose(starts), inputs)[1]
            y = y * np.exp(-self.h * np.arange(self.steps)[:, None, None] * s)
            columns.append(np.fft.fft(y, axis=0)[np.arange(-harmonics, harmonics + 1)] / self.steps)
        return np.transpose(columns, (3, 1, 2, 0))

    def _schur_vectors(self) -> tuple[Array, list[Array], list[Array]]:
        """Exponents, and right and left eigenfunctions in the Schur basis of each segment."""
        schur, span = self.schur, STEPS_IN_SEGMENT * self.h
        pairs = [(group, *schur.eigenpairs(group)) for group in schur.groups]
        pairs = [pair for pair in pairs if pair[1].real.max() > -self.steps]
        k = pairs[-1][0].stop
        logarithms = np.concatenate([values for _, values, _ in pairs])
        # Members of a group that are far below its largest are lost to rounding.
        floor = np.concatenate([0 * values.real + values.real.max() - 18 for _, values, _ in pairs])
        kept = logarithms.real > np.maximum(floor, -self.steps)
        exponents = logarithms[kept] / self.system.period
        vectors = la.block_diag(*(vectors for _, _, vectors in pairs))
        inside = la.block_diag(*(np.ones_like(vectors, bool) for _, _, vectors in pairs))
        outside = np.pad(~inside, ((0, 0), (0, self.n - k)), constant_values=True)[kept]
        growth = np.exp(exponents * span)
        own_right = [vectors[:, kept]]
        for R in schur.R[:-1]:
            own_right.append(np.where(inside[:, kept], R[:k, :k] @ own_right[-1] / growth, 0))
        own_left = np.pad(la.inv(vectors)[kept], ((0, 0), (0, self.n - k)))
        # The parts outside a mode's group converge backward in time, as fast as the groups split.
        right, left = [own_right[0]], [own_left]
        for _ in range(SWEEPS):
            right = [schur.turn[:k, :k].conj().T @ right[0]]
            left = [np.where(outside, left[0], own_left) @ schur.turn]
            for R, own in zip(schur.R[::-1], own_right[::-1], strict=True):
                before = la.solve_triangular(R[:k, :k], right[0] * growth)
                right.insert(0, np.where(inside[:, kept], own, before))
                left.insert(0, left[0] @ R / growth[:, None])
        return exponents, right[:-1], left[1:]

    @cached_property
    def modes(self) -> Modes:
        """Those that decay by less than a factor e in a step."""
        exponents, right, left = self._schur_vectors()
        growth, Q = np.exp(exponents * self.h), self.schur.Q
        p, q = (np.empty((self.steps, len(exponents), self.n), complex) for _ in range(2))
        for segment, (first, last) in enumerate(zip(right, left, strict=True)):
            steps = segment * STEPS_IN_SEGMENT + np.arange(STEPS_IN_SEGMENT)
            column, row = Q[segment][:, : len(first)] @ first, last @ Q[segment + 1].conj().T
            for ahead, back in zip(steps, steps[::-1], strict=True):
                p[ahead], column = column.T, self.F[ahead] @ column / growth
                q[back] = row = row @ self.F[back] / growth[:, None]
        times = self.h * np.arange(self.steps)
        B = (
            np.array(
                [
                    self.system.B(t - e) + self.system.B(t + e)
                    for t in times
                    for e in [1e-9 * self.h]
                ]
            )
            / 2
        )
        weights = np.sum(np.fft.ifft(q, axis=0) * np.fft.fft(p, axis=0), axis=2).real
        centres = np.fft.fftfreq(self.steps, 1 / self.steps) @ weights / weights.sum(axis=0)
        shifts = 1j * self.omega * np.round(centres)
        phases = np.exp(np.outer(times, shifts))[..., None]
        order = np.argsort(-exponents.real, kind="stable")
        outputs, inputs = (
            np.fft.fft(ports[:, order], axis=0) / self.steps
            for ports in (p @ self.system.C.T / phases, q @ B * phases)
        )
        return Modes((exponents + shifts)[order], outputs, inputs)

    def frequencies(self) -> Array:
        """The highest peaks, highest first; then their flanks; then a grid. Steps resolve them."""
        modes, top = self.modes, 1 / self.h
        decay = abs(modes.exponents.real)
        peaks = (
            modes.exponents.imag - self.omega * np.fft.fftfreq(self.steps, 1 / self.steps)[:, None]
        )
        heights = la.norm(modes.outputs, axis=(0, 2)) * la.norm(modes.inputs, axis=2) / decay
        real = np.isrealobj(self.F[0])
        heights[(abs(peaks) + decay > top) | (real & (peaks < 0))] = 0
        best = np.argsort(-heights, axis=None)[:PEAKS]
        best = best[heights.flat[best] > 1e-7 * heights.max()]
        centres, widths = peaks.flat[best], decay[best % len(decay)]
        grid = np.geomspace(1e-2 * self.omega, top, 100)
        flanks = [centres + side * widths for side in (-1, -0.4, 0.4, 1)]
        return np.concatenate([centres, *flanks, grid, [] if real else -grid])


def small_form(problem: Problem, modes: int = 30, corrected: int = 8) -> Dense:
    """The problem itself if it is small, or else a projection that is right to about 1e-8."""
    if isinstance(problem, Structure):
        problem = problem.projected(modal_basis(problem, modes, corrected, rounds=2))
    elif isinstance(problem, Circuit) and problem.E.shape[0] > 100:
        problem = problem.projected(ladder_basis(problem))
    return problem.dense()


def answers(system: Dense, steps: int, harmonics: int) -> dict[str, Array]:
    """Everything that the jobs are judged by."""
    solved = Collocation(system, steps)
    modes, omega, frequencies = solved.modes, solved.omega, solved.frequencies()
    phv = solved.phv(1j * frequencies, harmonics)
    stable = phv - modes.phv(modes.exponents.real > 0, 1j * frequencies, harmonics, omega)
    return {
        "omega": np.array(omega),
        "exponents": modes.exponents,
        "dominance": modes.dominance(omega),
        "frequencies": frequencies,
        "phv": phv,
        "stable_peak": np.array(peak(stable)),
        "simulation": solved.simulation(),
    }


def peak(phv: Array) -> float:
    """The largest 2-norm among the points, with the harmonics stacked."""
    return float(np.linalg.norm(phv.reshape(len(phv), -1, phv.shape[-1]), 2, axis=(1, 2)).max())


def leading_exponents(structure: Structure, factors: Array) -> Array:
    """The rightmost exponent at each multiple of the varying load, modulo iω."""
    small = structure.projected(modal_basis(structure, 8, corrected=2, rounds=2))
    found = []
    for factor in factors:
        solved = Collocation(small.loaded(factor).dense(), 40)
        multipliers = la.eigvals(multiply(solved.F))
        found.append(np.log(multipliers[abs(multipliers).argmax()]) / solved.system.period)
    return np.array(found)
