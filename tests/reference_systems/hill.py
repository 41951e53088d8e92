"""Floquet modes of a small system from its dense Hill matrix, without ltpfloq."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse


@dataclass
class Truth:
    """Exponents and their "energy" dominance, most dominant first."""

    exponents: np.ndarray
    dominance: np.ndarray

    @classmethod
    def ranked(cls, exponents, dominance):
        order = np.argsort(-np.asarray(dominance), kind="stable")
        return cls(np.asarray(exponents)[order], np.asarray(dominance)[order])


def hill_matrices(plain, N):
    """Sparse L and E on the harmonics -N..N, harmonic-major: index (k + N) n + state."""

    def toeplitz(harmonics):
        return sum(
            sparse.kron(sparse.eye(2 * N + 1, k=-k), M, format="csr")
            for k, M in harmonics.items()
            if abs(k) <= 2 * N
        )

    mass = toeplitz(plain.mass)
    derivative = sparse.diags(np.repeat(1j * plain.omega * np.arange(-N, N + 1), plain.n))
    return toeplitz(plain.A) - mass @ derivative, mass


def energy_dominance(exponent, outputs, inputs, omega):
    """The "energy" of one mode, from C p and q* B at even times: arrays (times, ports)."""
    count = len(outputs)
    seen, driven = (np.fft.fft(np.sum(abs(x) ** 2, axis=1)) / count for x in (outputs, inputs))
    rate = abs(exponent.real)
    frequencies = np.sign(exponent.real) * omega * np.fft.fftfreq(count, 1 / count)
    squared_norm = np.sum(seen * driven.conj() / (2 * rate + 1j * frequencies)).real
    return np.sqrt(abs(squared_norm) * 2 / rate)


def centroid(harmonics):
    """The mean harmonic number of an array (2N + 1, states), weighted by energy."""
    weights = np.sum(abs(harmonics) ** 2, axis=1)
    return weights @ (np.arange(len(weights)) - len(weights) // 2) / weights.sum()


def hill_dominance(plain, exponent, right, left):
    """The "energy" of a mode from its Hill eigenvectors, arrays (2N + 1, n), in any scaling."""
    N = len(right) // 2
    pairing = sum(
        np.vdot(
            left[max(k, 0) : 2 * N + 1 + min(k, 0)].T,
            M @ right[max(-k, 0) : 2 * N + 1 + min(-k, 0)].T,
        )
        for k, M in plain.mass.items()
    )
    phases = np.exp(2j * np.pi * np.outer(np.arange(4 * N + 1), np.arange(-N, N + 1)) / (4 * N + 1))
    outputs = phases @ (right @ plain.C.T) / pairing
    return energy_dominance(exponent, outputs, phases @ (left @ plain.B.conj()), plain.omega)


def hill_modes(plain, N):
    """The modes that N harmonics resolve, centred and ranked. E must be invertible."""
    L, mass = (M.toarray() for M in hill_matrices(plain, N))
    values, lefts, rights = linalg.eig(linalg.solve(mass, L), left=True)
    lefts = linalg.solve(mass.conj().T, lefts)
    exponents, dominance = [], []
    for value, right, left in zip(values, rights.T, lefts.T, strict=True):
        right, left = right.reshape(2 * N + 1, -1), left.reshape(2 * N + 1, -1)
        resolved = N == 0 or linalg.norm(right[[0, -1]]) < 1e-3
        if resolved and -0.5 + 1e-6 < centroid(right) <= 0.5 + 1e-6:
            exponents.append(value)
            dominance.append(hill_dominance(plain, value, right, left))
    return Truth.ranked(exponents, dominance)
