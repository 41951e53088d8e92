"""Random systems with exact modes: A = P' P⁻¹ + P R P⁻¹ for a sparse periodic P."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .hill import energy_dominance
from .plain import Plain

SPECTRA = ("diffusive", "stiff", "oscillatory", "mixed", "unstable")


@dataclass(repr=False)  # Hypothesis refuses to print one this long
class Manufactured:
    """A system and all its modes, most dominant ("energy") first. Exact.

    Compare exponents modulo i omega. `right` and `left` are the harmonics {k: sparse n x n} of the
    eigenfunctions, one a column.
    """

    plain: Plain
    exponents: np.ndarray
    dominance: np.ndarray
    right: dict
    left: dict

    def system(self, **options):
        return self.plain.system(**options)


def manufactured(
    seed,
    n=12,
    spectrum="mixed",
    *,
    modulation=0.5,
    inputs=1,
    outputs=1,
    mass=False,
    real=True,
):
    """Draw a system. `spectrum` is one of SPECTRA; `modulation=0` makes it time-invariant."""
    generator = np.random.default_rng(seed)
    omega = 10 ** generator.uniform(-0.3, 0.8) if modulation else 0.0
    exponents, V = _eigenpairs(generator, n, spectrum, real)
    R = V @ sparse.diags(exponents) @ V.conj().T
    P, inverse = _transformation(generator, n, modulation, real)
    rate = {k: 1j * k * omega * M for k, M in P.items()}
    A = _product({k: rate[k] + M @ (R.real if real else R) for k, M in P.items()}, inverse)
    right = {k: M @ V for k, M in P.items()}
    left = {-k: M.conj().T @ V for k, M in inverse.items()}
    # Ports that vary over two decades, so that the dominant modes are not just the slow ones.
    B = generator.normal(size=(n, inputs)) * 10 ** generator.uniform(-1, 0, (n, 1))
    C = generator.normal(size=(outputs, n)) * 10 ** generator.uniform(-1, 0, (1, n))
    dominance = _dominance(exponents, right, left, B, C, omega)
    E = None
    if mass:
        weights = 10 ** generator.uniform(-0.5, 0.5, n)
        shear = _shear(generator, n, real=True)
        E = {0: sparse.diags(weights) @ (sparse.identity(n) + 0.3 * shear)}
        A, B = _product(E, A), E[0] @ B
        unshear = (sparse.identity(n) - 0.3 * shear) @ sparse.diags(1 / weights)
        left = {k: unshear.T @ M for k, M in left.items()}
    if real:
        A = {k: M.real if k == 0 else M if k > 0 else A[-k].conj() for k, M in A.items()}
    order = np.argsort(-dominance, kind="stable")
    right, left = ({k: sparse.csc_matrix(M)[:, order] for k, M in x.items()} for x in (right, left))
    return Manufactured(Plain(A, B, C, omega, E), exponents[order], dominance[order], right, left)


def _eigenpairs(generator, n, spectrum, real):
    """Exponents, and the unitary eigenvectors of R."""
    share = {"diffusive": 0, "stiff": 0.2, "oscillatory": 1, "mixed": 0.5, "unstable": 0.5}
    pairs = int(share[spectrum] * n) // 2
    count = n - pairs
    # Jittered, evenly spread positions keep the exponents distinct.
    position = (generator.permutation(count) + generator.uniform(0.1, 0.9, count)) / count
    if spectrum == "stiff":
        decay = 10 ** (-2 + 7 * position ** (0.5 if n > 50 else 1))
    elif spectrum == "oscillatory":
        decay = 0.02 + 0.01 * n * position**2 + 0.2 * position
    else:
        decay = 0.05 + 0.5 * n * position
    if spectrum == "unstable":
        decay[np.argsort(decay)[: min(5, count)][generator.integers(min(5, count))]] *= -1
    frequency = 10 ** generator.uniform(-0.5, 1.5, pairs)
    if spectrum == "oscillatory":
        frequency = 1 + 30 * np.sqrt(decay[:pairs]) * generator.uniform(0.5, 1.5, pairs)
    upper = -decay[:pairs] + 1j * frequency
    exponents = np.concatenate([np.column_stack([upper, upper.conj()]).ravel(), -decay[pairs:]])
    if not real:
        exponents = exponents * generator.uniform(0.9, 1.1, n) + 1j * generator.normal(size=n)
    rotation = sparse.csr_matrix(np.array([[1, 1], [1j, -1j]]) / np.sqrt(2))
    blocks = [rotation] * pairs + [sparse.identity(1)] * (n - 2 * pairs)
    return exponents, sparse.block_diag(blocks, format="csr").astype(complex)


def _shear(generator, n, real):
    """A sparse S with S² = 0: it maps a random half of the states to the other half."""
    states = generator.permutation(n)
    half = n // 2
    values = generator.uniform(0.3, 1, half) * generator.choice([-1, 1], half)
    if not real:
        values = values * np.exp(2j * np.pi * generator.random(half))
    return sparse.csr_matrix((values, (states[:half], states[half : 2 * half])), shape=(n, n))


def _transformation(generator, n, modulation, real):
    """P, a product of plane rotations and factors I + f(t) S, and its inverse, as sparse."""
    identity = sparse.identity(n, format="csr")
    turn = _shear(generator, n, real=True) * 0.8
    turn = turn - turn.T
    turn = turn + sparse.diags(np.sqrt(1 + (turn @ turn).diagonal()))
    P, inverse = {0: turn}, {0: turn.T}
    for _ in range(2):
        S = _shear(generator, n, real)
        waveform = {0: generator.uniform(0.3, 0.8)}
        if modulation:
            first = modulation / 2 * np.exp(2j * np.pi * generator.random())
            waveform |= {1: first, -1: np.conj(first)}
        forward, backward = (
            {k: sign * f * S + (k == 0) * identity for k, f in waveform.items()} for sign in (1, -1)
        )
        P, inverse = _product(P, forward), _product(backward, inverse)
    return P, inverse


def _product(first, second):
    result = {}
    for j, M in first.items():
        for k, N in second.items():
            result[j + k] = result.get(j + k, 0) + sparse.csr_matrix(M @ N)
    return result


def _dominance(exponents, right, left, B, C, omega):
    phases = np.exp(2j * np.pi * np.arange(16) / 16)[:, None, None]
    outputs = sum(phases**k * (M.T @ C.T) for k, M in right.items())
    inputs = sum(phases**k * (M.T @ B.conj()) for k, M in left.items())
    return np.array(
        [energy_dominance(z, outputs[:, j], inputs[:, j], omega) for j, z in enumerate(exponents)]
    )
