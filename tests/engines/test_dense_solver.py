"""The solver of small projected systems, against LAPACK on their Hill matrices."""

import numpy as np
import pytest
from scipy import sparse

import reference_systems as ref
from ltpfloq.dense.solver import DenseSolver, Equation
from ltpfloq.system.harmonics import resized
from ltpfloq.system.periodic import PeriodicSystem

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


def in_modes(coupling):
    """A structure in its undamped modes: rigid, light, critical, overdamped, and very fast."""
    w, d = np.array([0, 1, 2, 30, 1e5]), np.array([0, 1e-3, 4, 1e4, 0])
    mean, swing = np.zeros((2, 10, 10))
    mean[::2, 1::2], mean[1::2, ::2] = np.diag(np.maximum(w, 1)), -np.diag(w)
    mean[1::2, 1::2] = -np.diag(d) + coupling * (np.eye(5, k=1) - np.eye(5, k=-1))
    swing[1::2, ::2] = 0.1
    mean, swing = sparse.csr_matrix(mean), sparse.csr_matrix(swing)
    return ref.Plain({-1: swing, 0: mean, 1: swing}, np.ones((10, 1)), np.ones((1, 10)), 1.5)


def many_harmonics():
    random = np.random.default_rng(1)
    A = {k: sparse.csr_matrix(random.normal(size=(4, 4)) / (1 + k * k)) for k in range(-14, 15)}
    A[0] = A[0] - 4 * sparse.identity(4)
    return ref.Plain(A, np.ones((4, 1)), np.ones((1, 4)), 1.5)


SYSTEMS = {
    "in modes": lambda: in_modes(0.0),
    "in modes, weakly coupled": lambda: in_modes(0.01),
    "many harmonics": many_harmonics,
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


def hill_solution(plain, shift, rhs, adjoint):
    L, E = ref.hill_matrices(plain, rhs.shape[1] // 2)
    matrix = (shift * E - L).toarray()
    found = np.linalg.solve(matrix.conj().T if adjoint else matrix, rhs.T.ravel())
    return found.reshape(-1, plain.n).T


@pytest.mark.parametrize("strong", [False, True])
@pytest.mark.parametrize("adjoint", [False, True])
def test_equations_of_different_widths_share_a_batch(adjoint, strong):
    plain, random = swaying_mass(), np.random.default_rng(0)
    equations = [
        Equation(0.2 + 1j * i, random.normal(size=(plain.n, 2 * N + 1)) * bool(i), tol)
        for i, (N, tol) in enumerate([(3, 0.1), (7, 1e-11), (2, 1e-9), (9, 1e-7), (8, 1e-11)])
    ]
    found = DenseSolver(plain.system()._core, strong).approximate_all(equations, adjoint)
    for (shift, rhs, tol, _), x in zip(equations, found, strict=True):
        expected = hill_solution(plain, shift, rhs, adjoint)
        assert np.linalg.norm(x - expected) <= 10 * tol * np.linalg.norm(expected)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("name", ["in modes", "strongly stirred", "periodic mass", "complex"])
def test_the_window_widens_until_the_solution_is_resolved(name, adjoint):
    plain = SYSTEMS[name]()
    shifts, rhs = np.array([0.1, 0.1 + 2j, 40j, 300.0]), np.ones((4, plain.n, 1))
    found = DenseSolver(plain.system()._core).resolved(shifts, rhs, 0.0, 1e-10, adjoint)
    for shift, b, x in zip(shifts, rhs, found, strict=True):
        expected = hill_solution(plain, shift, resized(b, 40), adjoint)
        assert np.linalg.norm(resized(x, 40) - expected) <= 1e-9 * np.linalg.norm(expected)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("name", ["complex", "gyroscopic", "overdamped"])
def test_the_modes_of_the_mean_diagonalise_it(name, adjoint):
    system = SYSTEMS[name]().system()._core
    A, E = (M.terms[0].rows().toarray() for M in (system.A, system.E))
    modes, b = DenseSolver(PeriodicSystem.dense(0.0, A, E=E)).mean_modes, np.ones((len(A), 1))
    poles, pencil = (modes.poles.conj(), (E - A).conj().T) if adjoint else (modes.poles, E - A)
    x = modes.back(modes.into(b, adjoint) / (1 - poles[:, None]), adjoint)
    assert np.allclose(pencil @ x, b, atol=1e-10)
