"""Small systems with their dense Hill matrices, as truth for the solvers."""

import numpy as np
from scipy import sparse

import reference_systems as reference
from ltpfloq.engines.selection import select_engine


class Case:
    """A `Plain` on an engine. Whole arrays are (k, n, 2N+1); `mine` cuts out this rank's rows."""

    def __init__(self, plain, engine, N):
        self.plain, self.N = plain, N
        self.system = plain.system(engine=engine)._core
        self.engine = select_engine(self.system)
        width = 2 * N + 1
        order = np.arange(plain.n * width).reshape(width, plain.n).T.ravel()
        self.L, self.E = (M.tocsr()[order][:, order] for M in reference.hill_matrices(plain, N))

    def random(self, columns=1, seed=0):
        parts = np.random.default_rng(seed).normal(size=(2, columns, self.plain.n, 2 * self.N + 1))
        return parts[0] + 1j * parts[1]

    def mine(self, x):
        return x[..., self.system.layout.start : self.system.layout.stop, :]

    def whole(self, x):
        return np.concatenate(self.system.team.allgather(x), axis=-2)

    def matrix(self, shift, adjoint=False):
        K = shift * self.E - self.L
        return K.conj().T if adjoint else K

    def residual(self, shift, x, rhs, adjoint=False):
        """The largest relative residual of local solutions, for whole right-hand sides."""
        x, rhs = self.whole(x).reshape(len(rhs), -1).T, rhs.reshape(len(rhs), -1).T
        errors = np.linalg.norm(self.matrix(shift, adjoint) @ x - rhs, axis=0)
        return (errors / np.linalg.norm(rhs, axis=0)).max()

    def assert_solves(self, solver, shift, tol=1e-9, columns=1):
        rhs = self.random(columns)
        solver.set_shift(shift)
        for adjoint in (False, True):
            x = solver.solve(self.mine(rhs), tol, adjoint)
            assert self.residual(shift, x, rhs, adjoint) <= 1.01 * tol


def general(n=23, seed=1):
    """Complex, unsymmetric, with two harmonics in A and a mass matrix that varies."""
    generator = np.random.default_rng(seed)

    def random(size):
        entries = generator.normal(size=(n, n)) + 1j * generator.normal(size=(n, n))
        return sparse.csr_matrix(size * entries * (generator.random((n, n)) < 3 / n))

    A = {k: random(0.2) for k in (-2, -1, 1)} | {0: random(0.3) - sparse.diags(1.0 + np.arange(n))}
    E = {0: sparse.identity(n) + random(0.05), 1: random(0.05)}
    return reference.Plain(A, np.ones((n, 1)), np.ones((1, n)), 1.3, E)


def rescaled(plain, equations=1.0, time=1.0):
    """The same system with its equations multiplied, and its rates multiplied by `time`."""
    A = {k: equations * time * M for k, M in plain.A.items()}
    E = {k: equations * M for k, M in plain.mass.items()}
    return reference.Plain(A, plain.B, plain.C, time * plain.omega, E)


def constant(A, E=None):
    ones = np.ones((A.shape[0], 1))
    mass = None if E is None else {0: sparse.csr_matrix(E)}
    return reference.Plain({0: sparse.csr_matrix(A)}, ones, ones.T, 0.0, mass)
