"""The built-in models as whole SciPy matrices, straight from their formulas."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy import cos, pi, sin
from scipy import sparse

import ltpfloq as lf

from .hill import Truth


@dataclass
class Plain:
    """E x' = A x + B u, y = C x. A and E are {k: Fourier coefficient}; B and C are dense."""

    A: dict
    B: np.ndarray
    C: np.ndarray
    omega: float = 0.0
    E: dict | None = None

    @property
    def n(self):
        return self.B.shape[0]

    @property
    def mass(self):
        return self.E or {0: sparse.identity(self.n, format="csr")}

    def at(self, t):
        """A(t) and E(t), sparse."""
        return tuple(
            sum(np.exp(1j * k * self.omega * t) * M for k, M in harmonics.items())
            for harmonics in (self.A, self.mass)
        )

    def renumbered(self, seed):
        """The same system with its states in a random order."""
        order = np.random.default_rng(seed).permutation(self.n)
        A, E = (
            harmonics and {k: sparse.csr_matrix(M)[order][:, order] for k, M in harmonics.items()}
            for harmonics in (self.A, self.E)
        )
        return Plain(A, self.B[order], self.C[:, order], self.omega, E)

    def system(self, **options):
        """The same as an LTPSystem."""
        if not self.omega:
            return lf.LTPSystem(self.A[0], self.B, self.C, E=self.E and self.E[0], **options)
        return lf.LTPSystem(self.A, self.B, self.C, E=self.E, omega=self.omega, **options)


def cosine(mean, amplitude):
    """The harmonics of mean + cos(omega t) amplitude."""
    half = sparse.csr_matrix(amplitude / 2)
    return {-1: half, 0: sparse.csr_matrix(mean), 1: half}


class Box:
    """Coordinates, difference matrices and ports on the unit square or cube."""

    def __init__(self, m, dimensions=2):
        h = 1 / (m + 1)
        line = h * np.arange(1, m + 1)
        self.points = [x.ravel() for x in np.meshgrid(*[line] * dimensions, indexing="ij")]

        def along(axis, matrix):
            factors = [matrix if a == axis else sparse.identity(m) for a in range(dimensions)]
            return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)

        def bump(centre):
            squared = sum((x - centre[a]) ** 2 for a, x in enumerate(self.points))
            return np.exp(-squared / (0.01 if dimensions == 2 else 0.04))

        up = sparse.eye(m, k=1, format="csr")
        self.first = [along(a, (up - up.T) / (2 * h)) for a in range(dimensions)]
        second = (up + up.T - 2 * sparse.identity(m)) / h**2
        self.second = [along(a, second) for a in range(dimensions)]
        self.B = bump((0.3, 0.35, 0.4))[:, None]
        self.C = h**dimensions * bump((0.72, 0.6, 0.55))[None, :]

    def adv(self, *velocity):
        pairs = zip(map(sparse.diags, velocity), self.first, strict=True)
        return -0.5 * sum(U @ D + D @ U for U, D in pairs)


def stirred_matrices(m, stir=1.0):
    box = Box(m)
    x, y = box.points
    steady = box.adv(sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y))
    reversing = box.adv(0.5 * sin(2 * pi * x) * cos(pi * y), -cos(2 * pi * x) * sin(pi * y))
    A = cosine(0.02 * sum(box.second) + 0.3 * steady, stir * reversing)
    return Plain(A, box.B, box.C, 2 * pi)


def steady_flow(m, seed):
    """A random steady flow. Its fast modes are very ill-conditioned, and may be dominant."""
    box, generator = Box(m), np.random.default_rng(seed)
    x, y = box.points
    width = 10 ** generator.uniform(-2.7, -1.7)
    centres = generator.uniform(0.1, 0.9, (3, 2))
    ports = np.array([np.exp(-((x - a) ** 2 + (y - b) ** 2) / width) for a, b in centres])
    aspect, drift, speed = generator.uniform([1.1, 0, 0.1], [1.9, 0.3, 0.6])
    u, v = sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)
    A = 0.02 * (box.second[0] + aspect * box.second[1]) + speed * box.adv(u + drift, v)
    return Plain({0: A}, ports[:2].T, ports[2:])


def stirred3d_matrices(m, stir=1.0):
    box = Box(m, 3)
    x, y, z = (pi * coordinate for coordinate in box.points)
    depth, breadth = 1 + cos(z) / 2, 1 + cos(y) / 2
    steady = box.adv(sin(x) * cos(y) * depth, -cos(x) * sin(y) * depth, 0 * z)
    reversing = box.adv(0.5 * sin(2 * x) * cos(z) * breadth, 0 * y, -cos(2 * x) * sin(z) * breadth)
    A = cosine(0.02 * sum(box.second) + 0.3 * steady, stir * reversing)
    return Plain(A, box.B, box.C, 2 * pi)


def pulsed_matrices(m):
    box = Box(m)
    mean = 0.05 * (box.second[0] + 1.37 * box.second[1])
    return Plain(cosine(mean, 0.5 * mean), box.B, box.C, 2 * pi)


def pulsed_exponents(m):
    """All exponents of pulsed(m), rightmost first. Exact."""
    h = 1 / (m + 1)
    line = sin(np.arange(1, m + 1) * pi * h / 2) ** 2
    return -np.sort((0.2 / h**2 * (line[:, None] + 1.37 * line)).ravel())


def point_heat(m, source, probe):
    """Heat in a plate between two grid points, and all its exponents by dominance. Exact.

    Every mode reaches such ports, so the fast ones together carry as much as the slow ones.
    """
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(m, m))
    B, C = np.zeros((m * m, 1)), np.zeros((1, m * m))
    B[source[0] * m + source[1]] = C[0, probe[0] * m + probe[1]] = 1
    angles = pi * np.arange(1, m + 1) / (m + 1)
    exponents = -4 * (sin(angles[:, None] / 2) ** 2 + 1.37 * sin(angles / 2) ** 2)
    x, y = (
        sin((i + 1) * angles) * sin((j + 1) * angles) for i, j in zip(source, probe, strict=True)
    )
    dominance = abs(np.outer(x, y) / exponents).ravel() * (2 / (m + 1)) ** 2
    plain = Plain({0: sparse.kronsum(1.37 * line, line).tocsr()}, B, C)
    return plain, Truth.ranked(exponents.ravel(), dominance)


def membrane_parts(m):
    """damping, K, K1, b, c of q'' + damping q' + (K + cos(3.1 t) K1) q = b u, y = c q."""
    box = Box(m)
    K = -(box.second[0] + 1.37 * box.second[1])
    tension = 0.2 * box.first[0].T @ sparse.diags(box.points[0]) @ box.first[0]
    return 0.02 * sparse.identity(m * m) + 5e-4 * K, K, tension, box.B, box.C


def membrane_matrices(m):
    """The first-order form, with the state (q, q')."""
    damping, K, tension, b, c = membrane_parts(m)
    zero = sparse.csr_matrix(K.shape)
    mean = sparse.bmat([[None, sparse.identity(m * m)], [-K, -damping]])
    A = cosine(mean, sparse.bmat([[None, zero], [-tension, None]]))
    return Plain(A, np.vstack([0 * b, b]), np.hstack([c, 0 * c]), 3.1)


def paper_exponents(n=1000):
    """All exponents of paper(n), most dominant first. Exact."""
    return -np.concatenate([np.logspace(-4, 0, 10), np.logspace(3, 6, n - 10)])


def paper_matrices(n=1000):
    R = sparse.diags(paper_exponents(n), format="csr")
    S = sparse.diags(1.0 * (np.arange(n - 1) % 2 == 0), 1, format="csr")
    S.eliminate_zeros()
    first = S / 2 + (S @ R - R @ S) / 2j
    return Plain({-1: first.conj(), 0: R, 1: first}, np.ones((n, 1)), np.ones((1, n)), 1.0)
