"""Small systems of the kinds that break Hill's method and SADPA, each with all its true modes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

import ltpfloq as lf

from .stokes import stokes_matrices, stokes_modes

OMEGA = 2.0
BACKGROUND = -np.array([3.3, 5.9, 9.4])


@dataclass
class Awkward:
    """`build(engine=...)` gives a system whose finite exponents are all listed, by dominance.

    The first `count` are to be searched for, and only the first `seen` reach the ports.
    """

    build: Callable
    exponents: np.ndarray
    count: int
    dominance: tuple = ()
    seen: int | None = None
    tol: float = 1e-7
    warning: str | None = None
    real: bool = True

    @property
    def verdict(self):
        growth = self.exponents.real.max()
        return "unstable" if growth > 0 else "stable" if growth else "marginal within the error"


def turned(R, B, C, periodic, omega=OMEGA, mass=None, **options):
    """The system z' = R z + B u, y = C z in the variables x = P(t) z: its exponents are R's.

    The equations are multiplied by `mass(t)`, if that is given.
    """
    n = len(R)
    Q = linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    R, B, C = Q @ R @ Q.T, Q @ B, C @ Q.T
    if not periodic:
        return lf.LTPSystem(R, B, C, **options)
    S = np.zeros((n, n))
    S[np.arange(0, n - 1, 2), np.arange(1, n, 2)] = 0.3
    E = mass or (lambda t: np.eye(n))

    def P(t, sign=1):
        return np.eye(n) + sign * np.sin(omega * t) * S

    def A(t):
        return E(t) @ (omega * np.cos(omega * t) * S + P(t) @ R) @ P(t, -1)

    ports = (lambda t: E(t) @ P(t) @ B), (lambda t: C @ P(t, -1))
    return lf.LTPSystem(A, *ports, E=mass, omega=omega, **options)


def oscillator(decay, frequency):
    return np.array([[-decay, frequency], [-frequency, -decay]])


def _among_others(block, exponents, dominance, weights=1.0, periodic=True, mass=None, **fields):
    """`block` before a few weak, faster real modes. If periodic, B and C are too."""
    R = linalg.block_diag(block, np.diag(BACKGROUND))
    port = np.concatenate([np.broadcast_to(weights, len(block)), np.full(len(BACKGROUND), 0.1)])
    build = partial(turned, R, port, port, periodic, mass=mass)
    return Awkward(
        build, np.array([*exponents, *BACKGROUND], complex), len(block), dominance, **fields
    )


def _pulsing(waveform, omega=OMEGA, depth=0.5, **fields):
    """A(t) = (1 + depth f(t)) A, which has the exponents of A. `waveform` builds that sum."""
    rates, port = -np.array([1.0, 2.5, 4.5]), np.array([1, 0.2, 0.02])
    Q = linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    A = Q @ np.diag(rates) @ Q.T

    def build(**options):
        return lf.LTPSystem(waveform(A, depth * A), Q @ port, Q @ port, omega=omega, **options)

    return Awkward(build, rates + 0j, 2, **fields)


def _cosine(mean, swing):
    return {-1: swing / 2, 0: mean, 1: swing / 2}


def _square_wave(mean, swing):
    return [mean, (swing, lambda t: 1.0 if t % np.pi < np.pi / 2 else -1.0)]


def _sampled(times, shape=np.cos):
    def coefficient(mean, swing):
        return lf.samples([mean + shape(OMEGA * t) * swing for t in times], times)

    return coefficient


def _peaked(phase):
    """Of mean zero, with harmonics that fall by a factor 2.6 each."""
    return np.sqrt(1.25) / (1.5 + np.cos(phase)) - 1


def _negative_multipliers(**options):
    def A(t):
        c, s = np.cos(t), np.sin(t)
        pair = [[-1 + 0.8 * c * c, 1 - 0.8 * c * s], [-1 - 0.8 * c * s, -1 + 0.8 * s * s]]
        return linalg.block_diag(pair, np.diag(BACKGROUND))

    port = np.array([1, 1, 0.1, 0.1, 0.1])
    return lf.LTPSystem(A, port, port, period=np.pi, **options)


def _ports_apart(**options):
    """The input arrives in harmonics ±3 and the output is read in harmonic 0."""
    A = [-np.diag([1.0, 2, 3, 4]), (0.2 * np.eye(4), lambda t: np.cos(OMEGA * t))]
    B = {3: np.ones(4) / 2, -3: np.ones(4) / 2}
    return lf.LTPSystem(A, B, np.ones(4), D={-1: [[0.5]], 1: [[0.5]]}, omega=OMEGA, **options)


def _half_hidden(**options):
    B, C = np.array([1.0, 1, 1, 0, 0]), np.array([0.0, 1, 1, 1, 0])
    return turned(-np.diag([0.5, 1, 1.5, 2, 2.5]), B, C, True, **options)


def _hidden_constraints(periodic, **options):
    """Index two, in coordinates where no row or column of E is empty."""
    generator = np.random.default_rng(3)
    S, T = (linalg.qr(generator.normal(size=(6, 6)))[0] for _ in range(2))
    E = S @ linalg.block_diag(np.eye(3), np.eye(2, k=1), 0) @ T
    A, swing = (S @ np.diag(d) @ T for d in ([-1.0, -2, -4, 1, 1, 1], [0.5, 0.5, 0.5, 0, 0, 0]))
    A = _cosine(A, swing) if periodic else A
    return lf.LTPSystem(A, S @ np.ones(6), np.ones(6) @ T, E=E, omega=OMEGA, **options)


def _swaying_mass(t):
    return np.eye(5) + 0.3 * np.cos(OMEGA * t) * np.eye(5, k=1) + 0.2 * np.eye(5, k=-2)


def _second_order(**options):
    """Two damped oscillators z, seen in q = z exp(0.2 sin ωt)."""
    frequencies, decays = np.array([3.3, 7.6]), np.array([0.1, 0.4])
    stiffness, identity = np.diag(frequencies**2 + decays**2), np.eye(2)
    M, C = np.array([[2.0, 0.5], [0.5, 1]]), np.diag(2 * decays)

    def damping(t):
        return M @ (C - 0.4 * OMEGA * np.cos(OMEGA * t) * identity)

    def K(t):
        slope, bend = 0.2 * OMEGA * np.cos(OMEGA * t), -0.2 * OMEGA**2 * np.sin(OMEGA * t)
        return M @ (stiffness - slope * C + (slope**2 - bend) * identity)

    ports = M @ np.ones(2), np.ones(2)
    return lf.LTPSystem.second_order(M, damping, K, *ports, omega=OMEGA, **options)


def _one_state(rate):
    def build(**options):
        A = _cosine(np.array([[rate]]), np.array([[2.0]]))
        return lf.LTPSystem(A, [1.0], [1.0], omega=OMEGA, **options)

    return Awkward(build, np.array([rate + 0j]), 3)


def _saddle_point():
    truth = stokes_modes(3, 12)
    return Awkward(stokes_matrices(3).system, truth.exponents, 3, tuple(truth.dominance[:3]))


def _listed(build, exponents, count, **fields):
    return Awkward(build, np.array(exponents, complex), count, **fields)


_PAIR = [-0.1 + 200.3j, -0.1 - 200.3j]
_UNEVEN = np.pi * (np.arange(9) + 0.3 * np.sin(np.arange(9) ** 2)) / 9
_JORDAN = np.eye(2, k=1) - np.eye(2)
AWKWARD = {
    "strong modulation": lambda: _pulsing(_cosine, depth=2.0),
    "slow period": lambda: _pulsing(_cosine, omega=0.3),
    "fast mode": lambda: _among_others(oscillator(0.1, 200.3), _PAIR, (10, 10)),
    "square wave": lambda: _pulsing(_square_wave, depth=0.3, tol=1e-4, warning="accurate to about"),
    "few samples": lambda: _pulsing(
        _sampled(np.pi * np.arange(8) / 8, _peaked), tol=1e-3, warning="samples"
    ),
    "uneven samples": lambda: _pulsing(_sampled(_UNEVEN)),
    "last sample repeated": lambda: _pulsing(_sampled(np.linspace(0, np.pi, 9))),
    "negative multipliers": lambda: _listed(
        _negative_multipliers, [-0.2 + 1j, -1 + 1j, *BACKGROUND], 2
    ),
    "repeated": lambda: _among_others(-np.eye(3), [-1] * 3, (3, 3, 3)),
    "repeated pair": lambda: _among_others(
        np.kron(np.eye(2), oscillator(0.5, 2.7)), [-0.5 + 2.7j] * 2 + [-0.5 - 2.7j] * 2, (4,) * 4
    ),
    "equal modulo omega": lambda: _among_others(
        linalg.block_diag(-1, oscillator(1, 2 * OMEGA)), [-1, -1 + 4j, -1 - 4j], (), [2, 1, 1]
    ),
    "defective": lambda: _among_others(_JORDAN, [-1, -1], (), tol=1e-4),
    "defective and constant": lambda: _among_others(_JORDAN, [-1, -1], (), 1, False, tol=1e-4),
    "neutral": lambda: _among_others(np.diag([0.0, -1]), [0, -1], (np.inf, 1), [0.01, 1]),
    "neutral pair": lambda: _among_others(oscillator(0, 2.7), [2.7j, -2.7j], (np.inf,) * 2),
    "neutral and constant": lambda: _among_others(
        np.diag([0.0, -1]), [0, -1], (np.inf, 1), [0.01, 1], False
    ),
    "unstable": lambda: _among_others(np.diag([-0.25, 0.5]), [-0.25, 0.5], (4, 2)),
    "multiplier overflows": lambda: _among_others(np.diag([300.0]), [300], (3,), 30),
    "multiplier underflows": lambda: _one_state(-300.0),
    "ports apart": lambda: _listed(_ports_apart, [-1, -2, -3, -4], 2),
    "few visible": lambda: _listed(
        _half_hidden, [-1, -1.5, -0.5, -2, -2.5], 4, dominance=(1, 2 / 3), seen=2
    ),
    "saddle point": _saddle_point,
    "hidden constraints": lambda: _listed(partial(_hidden_constraints, True), [-1, -2, -4], 4),
    "hidden constraints, constant": lambda: _listed(
        partial(_hidden_constraints, False), [-1, -2, -4], 4, dominance=(1, 0.5, 0.25)
    ),
    "periodic mass": lambda: _among_others(
        np.diag([-0.5, -1]), [-0.5, -1], (2, 1), mass=_swaying_mass
    ),
    "second order": lambda: _listed(
        _second_order, [-0.1 + 3.3j, -0.1 - 3.3j, -0.4 + 7.6j, -0.4 - 7.6j], 2
    ),
    "complex": lambda: _among_others(
        np.diag([-0.5 - 7.3j, -1 + 0.4j]), [-0.5 - 7.3j, -1 + 0.4j], (2, 1), real=False
    ),
    "one state": lambda: _one_state(-1.0),
}
