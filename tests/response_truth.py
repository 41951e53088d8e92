"""Responses computed without ltpfloq: solves with the Hill matrix, and SciPy's integrator."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

from reference_systems import hill_matrices


def hill_htf(plain, s, H, N=24):
    """Blocks -H..H of the HTF."""
    L, E = hill_matrices(plain, N)
    centre = sparse.eye(2 * N + 1, 2 * H + 1, k=H - N)
    x = splu(sparse.csc_matrix(s * E - L)).solve(sparse.kron(centre, plain.B).toarray() + 0j)
    return sparse.kron(centre.T, plain.C) @ x


def hill_phv(plain, s, H, N=24):
    inputs = plain.B.shape[1]
    return hill_htf(plain, s, H, N)[:, H * inputs : (H + 1) * inputs].reshape(2 * H + 1, -1, inputs)


def integrated_states(A, B, u, t, x0, breaks=()):
    """x' = A(t) x + B(t) u(t), restarted at each output time and each of `breaks`."""
    stops = np.union1d(t, breaks)
    x = [np.asarray(x0, complex)]
    for a, b in pairwise(stops):

        def rate(time, state, a=a, b=b):
            inside = np.clip(time, a + 1e-13, b - 1e-13)
            return A(inside) @ state + B(inside) @ np.atleast_1d(u(inside))

        x.append(solve_ivp(rate, (a, b), x[-1], "DOP853", rtol=1e-11, atol=1e-13).y[:, -1])
    return np.array(x)[np.searchsorted(stops, t)]


def plain_states(plain, u, t, x0=None, breaks=()):
    inverse = np.linalg.inv(plain.mass[0].toarray())
    terms = {k: inverse @ M.toarray() for k, M in plain.A.items()}

    def A(time):
        return sum(np.exp(1j * k * plain.omega * time) * M for k, M in terms.items())

    start = np.zeros(plain.n) if x0 is None else x0
    return integrated_states(A, lambda _: inverse @ plain.B, u, t, start, breaks)


def assert_close(found, expected, tol):
    """Agreement relative to the largest expected entry."""
    assert np.shape(found) == np.shape(expected)
    assert np.abs(found - expected).max() <= tol * np.abs(expected).max()
