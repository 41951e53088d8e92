"""Stokes flow with periodic advection: a saddle point, whose mass matrix is singular."""

import numpy as np
from scipy import linalg, sparse

from .hill import hill_modes
from .plain import Plain, cosine


def _parts(m):
    """Staggered differences on m x m cells of a 1 x 1.3 box; one pressure is pinned to zero."""
    hx, hy = 1 / m, 1.3 / m
    difference = sparse.eye(m - 1, m, k=1, format="csr") - sparse.eye(m - 1, m, format="csr")
    gradient = sparse.vstack(
        [
            sparse.kron(difference / hx, sparse.identity(m), format="csr"),
            sparse.kron(sparse.identity(m), difference / hy, format="csr"),
        ],
        format="csr",
    )[:, 1:]
    viscous, carried = [], []
    for nx, ny in ((m - 1, m), (m, m - 1)):
        east = sparse.kron(sparse.eye(nx, k=1), sparse.identity(ny), format="csr")
        north = sparse.kron(sparse.identity(nx), sparse.eye(ny, k=1), format="csr")
        twice = 2 * sparse.identity(nx * ny)
        viscous.append((east + east.T - twice) / hx**2 + (north + north.T - twice) / hy**2)
        shear = sparse.diags(np.tile(np.linspace(0.2, 1, ny), nx))
        carried.append(-shear @ (east - east.T) / (2 * hx))
    advection = sparse.block_diag(carried, format="csr")
    A = cosine(0.05 * sparse.block_diag(viscous) + 0.2 * advection, 0.8 * advection)
    generator = np.random.default_rng(m)
    B, C = generator.normal(size=(2, gradient.shape[0], 1))
    return A, gradient, B, C.T


def stokes_matrices(m=5):
    """The saddle point in velocities and pressures; it has (m - 1)² finite exponents."""
    A, gradient, B, C = _parts(m)
    velocities, pressures = gradient.shape
    zero = sparse.csr_matrix((pressures, pressures))
    saddle = {k: sparse.block_diag([M, zero], format="csr") for k, M in A.items()}
    saddle[0] = sparse.bmat([[A[0], -gradient], [gradient.T, zero]], format="csr")
    E = sparse.block_diag([sparse.identity(velocities), zero], format="csr")
    B, C = np.pad(B, ((0, pressures), (0, 0))), np.pad(C, ((0, 0), (0, pressures)))
    return Plain(saddle, B, C, 2 * np.pi, {0: E})


def stokes_modes(m=5, N=8):
    """All its finite modes. Computed: the dense Hill matrix on the divergence-free velocities."""
    A, gradient, B, C = _parts(m)
    Z = linalg.null_space(gradient.T.toarray())
    reduced = {k: sparse.csr_matrix(Z.T @ (M @ Z)) for k, M in A.items()}
    return hill_modes(Plain(reduced, Z.T @ B, C @ Z, 2 * np.pi), N)
