"""A clamped block of steel in trilinear elements, assembled from one-dimensional matrices."""

from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse as sp

import ltpfloq as lf


def _line(cells, h):
    """The integrals of u v, u v', u' v and u' v' along one axis, by the orders of derivative."""
    left, right = sp.eye(cells, cells + 1), sp.eye(cells, cells + 1, 1)
    mean, slope = (left + right) / 2, (right - left) / h
    mass = h * (mean.T @ mean + h**2 / 12 * slope.T @ slope)
    return [[mass, h * mean.T @ slope], [h * slope.T @ mean, h * slope.T @ slope]]


def elastic_block(cells=(9, 2, 2), h=0.02, lame=1.2e11, shear=8e10, density=7850.0):
    """M, K and the six rigid motions."""
    lines = [_line(count, h) for count in cells]

    def integral(a, b):
        return reduce(sp.kron, [line[axis == a][axis == b] for axis, line in enumerate(lines)])

    unit = np.eye(3)
    K = sum(
        sp.kron(
            integral(a, b),
            lame * np.outer(unit[a], unit[b])
            + shear * (np.outer(unit[b], unit[a]) + (a == b) * unit),
            "csr",
        )
        for a, b in product(range(3), repeat=2)
    )
    M = density * sp.kron(integral(None, None), unit, "csr")
    points = h * np.indices(np.add(cells, 1)).reshape(3, -1).T
    motions = [np.tile(e, len(points)) for e in unit] + [np.cross(e, points).ravel() for e in unit]
    free = slice(3 * (cells[1] + 1) * (cells[2] + 1), None)
    return M[free, free], K[free, free], np.transpose(motions)[free]


def structure(M, K, motions=None, engine=None, damping=None):
    """The system under a pulsating stiffness, with a force and a sensor on its last unknown."""
    port = np.arange(K.shape[0]) == K.shape[0] - 1
    stiffness = [K, (0.1 * K, lambda t: np.cos(1e3 * t))]
    return lf.LTPSystem.second_order(
        M, damping, stiffness, port, port, omega=1e3, engine=engine, rigid_motions=motions
    )
