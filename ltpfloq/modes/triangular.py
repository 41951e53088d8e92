"""The small matrix R of a cluster: its triangular form, and how far its eigenvalues can move."""

import numpy as np
from scipy import linalg

from ltpfloq.system.arrays import Array


def triangular_form(R: Array, slack: float) -> tuple[Array, Array]:
    """T upper triangular and Z unitary with R = Z T Z*, to within `slack`.

    The slack is spent on structure that rounding has blurred: a multiple of the identity becomes
    exactly that, and a repeated real eigenvalue of a real R does not split into a complex pair.
    """
    identity = np.eye(len(R), dtype=complex)
    mean = np.trace(R) / len(R)
    if linalg.norm(R - mean * identity) <= slack:
        return mean * identity, identity
    if np.iscomplexobj(R):
        T, Z = linalg.schur(R, output="complex")
        return T, Z
    T, Z = linalg.schur(R, output="real")
    pairs = []
    for i in np.flatnonzero(np.diagonal(T, -1)):
        if min(abs(T[i + 1, i]), abs(T[i, i + 1])) > slack:
            pairs.append(i)
            continue
        if abs(T[i + 1, i]) > abs(T[i, i + 1]):
            order = np.arange(len(T))
            order[[i, i + 1]] = i + 1, i
            T, Z = T[np.ix_(order, order)], Z[:, order]
        T[i + 1, i] = 0.0
    T, Z = linalg.rsf2csf(T, Z)
    for i in pairs:
        T[i + 1, i + 1] = T[i, i].conjugate()
    return np.triu(T), Z


def eigenvalue_movement(T: Array, perturbation: float) -> float:
    """How far a perturbation of that norm can move an eigenvalue of the triangular matrix T.

    The smaller of Henrici's bound, which has the r-th root of a Jordan block, and Bauer and Fike's.
    """
    coupling = abs(np.triu(T, 1))
    if not coupling.any() or not 0 < perturbation < np.inf:
        return perturbation
    scale = coupling.max()
    power, roots = np.eye(len(T)), []
    for k in range(min(len(T), 64)):
        size = linalg.norm(power, 2)
        if size == 0:
            break
        roots.append((size * perturbation / scale, 1 / (k + 1)))
        power = power @ coupling / scale
    henrici = scale * max((len(roots) * size) ** root for size, root in roots)
    spread = linalg.svdvals(linalg.eig(T)[1])
    if spread[-1] * henrici > spread[0] * perturbation:
        return float(perturbation * spread[0] / spread[-1])
    return float(henrici)
