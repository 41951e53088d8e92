"""GMRES for many small equations in step, so that they share their matrix products.

SciPy's takes one equation, and loops over its basis in Python, which dominates at this size.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltpfloq.system.arrays import EPSILON, Array

# Gives the map that applies the operators of the equations with these numbers, each to its vector.
Operators = Callable[[Array], Callable[[Array], Array]]


def lengths(x: Array) -> Array:
    """Return the 2-norm of each entry along the first axis."""
    flat = np.ascontiguousarray(x, dtype=complex).reshape(len(x), 1, -1).view(float)
    return np.asarray(np.sqrt(flat @ flat.swapaxes(1, 2)).ravel())


def gmres(operators: Operators, rhs: Array, tols: Array, limits: Array) -> tuple[Array, Array]:
    """Shrink each residual by its ``tol``, without restarts, in at most its limit of steps.

    The equations lie along the first axis. Return the solutions, and the steps that each took.
    """
    shape, sizes = rhs.shape[1:], lengths(rhs)
    if not np.isfinite(sizes).all():
        raise np.linalg.LinAlgError("a small solve has overflowed")
    flat = rhs.reshape(len(rhs), -1)
    solutions, counts = np.zeros(flat.shape, complex), np.zeros(len(rhs), int)
    busy, limits = np.flatnonzero(sizes), np.minimum(limits, flat.shape[1])
    basis = np.empty((len(busy), 16, flat.shape[1]), complex)
    basis[:, 0] = flat[busy] * (1 / sizes[busy, None])
    hessenberg = np.zeros((len(busy), 16, 16), complex)
    # This spans the Hessenberg matrix's left null space. The residual is size / |null|.
    null = np.ones((len(busy), 1), complex)
    apply, j = operators(busy), 0
    while len(busy):
        j += 1
        if j == basis.shape[1]:
            basis, old = np.empty((len(busy), 2 * j, flat.shape[1]), complex), basis
            basis[:, :j], hessenberg = old, np.pad(hessenberg, ((0, 0), (0, j), (0, j)))
        image = apply(basis[:, j - 1].reshape(-1, *shape)).reshape(len(busy), -1)
        along, length, exhausted = _orthonormalise(basis, j, image)
        hessenberg[:, :j, j - 1], hessenberg[:, j, j - 1] = along, length
        null = np.column_stack([null, -np.sum(null * along, axis=1) / length])
        done = exhausted | (j >= limits[busy]) | (lengths(null) * tols[busy] >= 1)
        if done.any():
            weights = _least_squares(hessenberg[done, : j + 1, :j], null[done])
            for i, y in zip(np.flatnonzero(done), weights, strict=True):
                solutions[busy[i]] = (sizes[busy[i]] * y) @ basis[i, :j]
            counts[busy[done]] = j
            # The last equations take the places of the finished, so that little is copied.
            order = np.arange(np.count_nonzero(~done))
            holes = np.flatnonzero(done[: len(order)])
            order[holes] = len(order) + np.flatnonzero(~done[len(order) :])
            basis[holes, : j + 1] = basis[order[holes], : j + 1]
            basis, hessenberg, null = basis[: len(order)], hessenberg[order], null[order]
            busy = busy[order]
            apply = operators(busy)
    return solutions.reshape(rhs.shape), counts


def _orthonormalise(basis: Array, j: int, w: Array) -> tuple[Array, Array, Array]:
    """Make vector j of each basis from w. Return its parts, its length, and whether that is nil."""
    known, along, before = basis[:, :j], np.zeros((len(w), j), complex), lengths(w)
    if not np.isfinite(before).all():
        raise np.linalg.LinAlgError("a small solve has overflowed")
    for _ in range(2):
        parts = (known @ w.conj()[:, :, None]).conj().swapaxes(1, 2)
        w = w - (parts @ known)[:, 0]
        along, length = along + parts[:, 0], lengths(w)
        if (length > 1e-2 * before).all():
            break
    exhausted = length <= EPSILON * before
    length = np.where(exhausted, EPSILON * np.where(before, before, 1.0), length)
    np.multiply(w, 1 / length[:, None], out=basis[:, j])
    return along, length, exhausted


def _least_squares(hessenberg: Array, null: Array) -> Array:
    """Minimise |H y - e1| for each H. The complement of its range makes that a square problem."""
    complement = null.conj() / lengths(null)[:, None]
    square = np.concatenate([hessenberg, complement[:, :, None]], axis=2)
    try:
        return np.asarray(np.linalg.solve(square, np.eye(null.shape[1], 1)[None])[:, :-1, 0])
    except np.linalg.LinAlgError:  # an operator is singular
        return np.asarray(np.linalg.pinv(hessenberg)[:, :, 0])
