"""Largest eigenvalues by ARPACK."""

from __future__ import annotations

import inspect

import numpy as np
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from ltpfloq.engines.protocols import Array, Map

# From SciPy 1.17, restarts after an invariant subspace draw from a generator of the caller's.
_SEEDED = {"rng": 0} if "rng" in inspect.signature(eigs).parameters else {}


def arpack_eigenpairs(
    apply: Map, start: Array, count: int, subspace: int, tol: float, restarts: int
) -> tuple[Array, Array]:
    """The pairs that converged, vectors as rows."""
    n = start.size
    if subspace >= n:
        values, vectors = np.linalg.eig(np.array([apply(e) for e in np.eye(n, dtype=complex)]).T)
        return values, vectors.T
    operator = LinearOperator((n, n), apply, dtype=complex)
    try:
        values, vectors = eigs(
            operator, count, v0=start, ncv=subspace, tol=tol, maxiter=restarts, **_SEEDED
        )
    except ArpackNoConvergence as stopped:
        values, vectors = stopped.eigenvalues, stopped.eigenvectors
    except ArpackError:
        values, vectors = np.zeros(0, complex), np.zeros((n, 0), complex)
    return values, vectors.T
