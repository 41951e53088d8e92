"""Euler-Bernoulli beams of many kinds, and their true behaviour from NumPy and SciPy alone."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

RIGIDITY, LINE_MASS = 2e3, 3.0  # 1 m long; clamped, it rings at 90.8, 569 and 1593 rad/s


@dataclass(frozen=True)
class Beam:
    """M q'' + D q' + K q = b u, y = c q. A coefficient is its mean, then its cosine part."""

    M: tuple
    D: tuple
    K: tuple
    b: np.ndarray
    c: np.ndarray
    omega: float

    def arguments(self, wrap=lambda matrix: matrix):
        """Those of `LTPSystem.second_order`, but for omega."""

        def terms(mean, *swing):
            return [wrap(mean), *((wrap(X), lambda t: np.cos(self.omega * t)) for X in swing)]

        return terms(*self.M), terms(*self.D), terms(*self.K), self.b, self.c


def matrices(elements):
    """M, K and the stiffness of a unit tension, for a free beam with unknowns w, w' by node."""
    h = 1 / elements
    tables = (
        [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]],
        [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]],
        [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]],
    )
    factors = LINE_MASS * h / 420, RIGIDITY / h**3, 1 / (30 * h)
    found = np.zeros((3, 2 * elements + 2, 2 * elements + 2))
    for j in range(0, 2 * elements, 2):
        for whole, table, factor in zip(found, tables, factors, strict=True):
            whole[j : j + 4, j : j + 4] += factor * np.outer([1, h, 1, h], [1, h, 1, h]) * table
    return [sp.csr_matrix(whole) for whole in found]


def entry(n, i, j):
    return sp.csr_matrix(([1.0], ([i % n], [j % n])), (n, n))


def free(elements=50):
    M, K, G = matrices(elements)
    unit = np.eye(M.shape[0])
    return Beam((M,), (2 * M + 1e-5 * K,), (K, 2e3 * G), unit[-2], unit[20], 1100.0)


def cantilever(elements=50, omega=181.0, swing=1e3):
    """With Rayleigh damping and a pulsating axial load; by default in the main tongue."""
    M, K, G = (X[2:, 2:] for X in matrices(elements))
    unit = np.eye(M.shape[0])
    return Beam((M,), (M + 1e-5 * K,), (K, swing * G), unit[-2], unit[2 * (elements // 3)], omega)


def on_springs(stiffness, damped):
    """The cantilever as a free beam with penalty springs, which its damping may share."""
    M, K, G = matrices(50)
    unit, springs = np.eye(102), stiffness * (entry(102, 0, 0) + entry(102, 1, 1))
    D = M + 1e-5 * (K + damped * springs)
    return Beam((M,), (D,), (K + springs, 1e3 * G), unit[-2], unit[34], 181.0)


def _copies(beam, count):
    M, D, K = (
        tuple(sp.block_diag([X] * count, "csr") for X in C) for C in (beam.M, beam.D, beam.K)
    )
    return Beam(M, D, K, np.tile(beam.b, count), np.kron(1 + np.arange(count), beam.c), beam.omega)


@cache
def kinds():
    """Beams by name."""
    base = cantilever()
    (M,), (D,), (K, swing), n = base.M, base.D, base.K, len(base.b)
    G, tip = swing / 1e3, entry(n, -2, -2)
    follower = G - entry(n, -2, -1)
    pair = _copies(cantilever(30, 235.0), 2)
    spin = 30 * sp.kron([[0, 1], [-1, 0]], cantilever(30).M[0], "csr")
    return {
        "rayleigh": base,
        "free": free(),
        "undamped": replace(base, D=(0 * M,)),
        "mass-proportional": replace(base, D=(M,), omega=235.0),
        "dashpot": replace(base, D=(50 * tip + 1e-5 * K,)),
        "stiff dashpot": replace(base, D=(1e5 * tip + 1e-5 * K,)),
        "buckled": replace(base, K=(K - 6e3 * G, swing)),
        "follower": replace(base, K=(K - 4.2e4 * follower, 2e3 * follower)),
        "varying mass": replace(base, M=(M + 0.2 * tip, 0.15 * tip), K=(K,), omega=160.0),
        "varying damping": replace(base, D=(D, 40 * M), K=(K,)),
        "triplets": _copies(cantilever(20, 235.0), 3),
        "gyroscopic": replace(pair, D=(pair.D[0] + spin,), omega=181.0),
        # A term with a single entry must not pass for a combination of the others.
        "one spring": replace(base, K=(K, 1.5e3 * tip)),
    }


class Modal:
    """The beam in its lowest undamped modes and its static shapes, with states (w η, η')."""

    def __init__(self, beam, count=24):
        M, K = beam.M[0].toarray(), beam.K[0].toarray()
        stiff = (K + K.T) / 2 + 1e6 * M
        shapes = la.eigh(M, stiff)[1][:, ::-1]
        if count < len(M):
            rest = shapes[:, count:]
            loads = np.column_stack([beam.b, beam.c, np.eye(len(M))[-1]])
            shapes = np.hstack([shapes[:, :count], rest @ la.orth(rest.T @ loads)])
        self.shapes = V = shapes / np.sqrt(np.diag(shapes.T @ M @ shapes))
        self.beam, self.speeds = beam, np.sqrt(np.diag(V.T @ stiff @ V))
        self.parts = [[V.T @ (X @ V) for X in C] for C in (beam.M, beam.D, beam.K)]

    def matrix(self, t, drive=None):
        """A(t); with `drive`, two more states make the input sin(drive t)."""
        wave, w = np.cos(self.beam.omega * t), self.speeds
        M, D, K = (mean + wave * sum(swing) for mean, *swing in self.parts)
        A = np.block([[0 * M, np.diag(w)], [-la.solve(M, K) / w, -la.solve(M, D)]])
        if drive is not None:
            A = la.block_diag(A, [[0, drive], [-drive, 0]])
            A[len(w) : -2, -2] = la.solve(M, self.shapes.T @ self.beam.b)
        return A

    def flow(self, start, stop, steps, drive=None):
        """By the commutator-free Magnus method of order four."""
        h, r = (stop - start) / steps, np.sqrt(3) / 6
        X = np.eye(len(self.matrix(0, drive)))
        for t in start + h * np.arange(steps):
            a, b = (h * self.matrix(t + (0.5 + side) * h, drive) for side in (-r, r))
            X = la.expm((a + b) / 4 + r * (b - a)) @ la.expm((a + b) / 4 - r * (b - a)) @ X
        return X

    def exponents(self):
        """Modulo iω, the rightmost first."""
        period = 2 * np.pi / self.beam.omega
        found = np.log(la.eigvals(self.flow(0, period, 96)) + 1e-300) / period
        return found[np.argsort(-found.real)]

    def outputs(self, drive, times, q, velocity):
        """The response to sin(drive t) from a state at t = 0, which the shapes must hold."""
        into = self.shapes.T @ self.beam.M[0]
        states = [np.r_[self.speeds * (into @ q), into @ velocity, 0, 1]]
        for start, stop in pairwise(times):
            states.append(self.flow(start, stop, 12, drive) @ states[-1])
        return np.array(states)[:, : len(into)] / self.speeds @ (self.beam.c @ self.shapes)


def distances(found, true, omega):
    """From each exponent to the nearest true one, modulo iω."""
    gaps = np.subtract.outer(found, true)
    return np.abs(gaps - 1j * omega * np.round(gaps.imag / omega)).min(axis=1)


def harmonic_response(beam, s, harmonics, window=12):
    """The output's harmonics for the input exp(s t), by harmonic balance in all unknowns."""
    orders = np.arange(-window, window + 1)
    rates = s + 1j * beam.omega * orders
    waves = np.eye(len(orders)), (np.abs(orders[:, None] - orders) == 1) / 2
    balance = sum(
        sp.kron(sp.csr_matrix(wave * rates**power), X, "csc")
        for power, C in enumerate((beam.K, beam.D, beam.M))
        for wave, X in zip(waves, C, strict=False)
    )
    states = spsolve(balance, np.kron(orders == 0, beam.b) + 0j).reshape(len(orders), -1)
    return (states @ beam.c)[np.abs(orders) <= harmonics]
