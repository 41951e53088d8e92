"""The solver of small projected systems, against LAPACK on their Hill matrices."""

import numpy as np
import pytest
from scipy import sparse

import reference_systems as ref
from ltpfloq.dense.solver import DenseSolver

N = 9


def defective():
    jordan = sparse.csr_matrix(np.eye(4, k=1) - np.eye(4))
    swing = sparse.csr_matrix(0.2 * np.eye(4, k=-1))
    return ref.Plain({-1: swing, 0: jordan, 1: swing}, np.ones((4, 1)), np.ones((1, 4)), 1.5)


def swaying_mass():
    plain = ref.stirred_matrices(3)
    sway = sparse.csr_matrix(0.1 * np.eye(9, k=1))
    plain.E = {-1: sway, 0: sparse.diags(np.linspace(1, 2, 9)), 1: sway}
    return plain


def structure(damping, mass=1.0, stiffness=None):
    """A second-order system with q and q' in turn, as a projection leaves it."""
    K = (
        np.diag(np.full(5, 2.0)) - np.eye(5, k=1) - np.eye(5, k=-1)
        if stiffness is None
        else stiffness
    )
    M = np.eye(5) * mass + 0.1 * np.eye(5, k=1) + 0.1 * np.eye(5, k=-1)

    def placed(row, column, block):
        return sparse.csr_matrix(np.kron(block, np.outer(np.eye(2)[row], np.eye(2)[column])))

    mean = placed(0, 1, 4 * np.eye(5)) - placed(1, 0, K) - placed(1, 1, damping(M, K))
    swing = placed(1, 0, 0.05 * np.diag(np.arange(5.0)))
    E = {0: placed(0, 0, np.eye(5)) + placed(1, 1, M)}
    return ref.Plain({-1: swing, 0: mean, 1: swing}, np.ones((10, 1)), np.ones((1, 10)), 1.5, E)


SYSTEMS = {
    "proportional damping": lambda: structure(lambda M, K: 0.1 * M + 0.02 * K),
    "a weak local damper": lambda: structure(lambda M, K: 0.1 * M + np.diag([0.02, 0, 0, 0, 0])),
    "overdamped": lambda: structure(lambda M, K: 5 * M),
    "gyroscopic": lambda: structure(lambda M, K: np.eye(5, k=1) - np.eye(5, k=-1)),
    "free and undamped": lambda: structure(lambda M, K: 0 * M, stiffness=np.diag(np.arange(5.0))),
    "buckled": lambda: structure(lambda M, K: 0 * M, stiffness=np.diag(np.arange(5.0) - 1.5)),
    "indefinite mass": lambda: structure(lambda M, K: 0.1 * K, mass=np.array([1, 1, -1, 1, 1])),
    "strongly stirred": lambda: ref.stirred_matrices(4, 5.0),
    "complex": lambda: ref.manufactured(1, 6, real=False, mass=True).plain,
    "defective mean": defective,
    "periodic mass": swaying_mass,
}


@pytest.mark.parametrize("strong", [False, True])
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_solutions_are_those_of_the_hill_matrix(name, adjoint, strong):
    plain, shift = SYSTEMS[name](), 0.3 + 0.4j
    L, E = ref.hill_matrices(plain, N)
    matrix = (shift * E - L).toarray()
    rhs = np.random.default_rng(0).normal(size=(2 * N + 1, plain.n)) + 0j
    expected = np.linalg.solve(matrix.conj().T if adjoint else matrix, rhs.ravel())
    solver = DenseSolver(plain.system()._core, strong)
    found = solver.solve(shift, rhs.T[None], 1e-11, adjoint)[0].T.ravel()
    assert np.linalg.norm(found - expected) <= 1e-9 * np.linalg.norm(expected)
