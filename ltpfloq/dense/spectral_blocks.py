"""The invariant subspaces of a dense matrix, with eigenvalues that noise mixes kept together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ltpfloq.system.arrays import EPSILON, Array

# Below this condition number an eigenvalue is never taken for part of a Jordan block.
WELL_CONDITIONED = 1e3
MOST_ROUNDS = 16


@dataclass(frozen=True)
class Subspace:
    """M right = right T and left* M = T left*, with left* right = I."""

    T: Array
    right: Array
    left: Array

    @property
    def condition(self) -> float:
        return float(abs(self.left).max() * abs(self.right).max() * np.sqrt(len(self.left)))


class _Spectrum:
    """The eigenvectors of a matrix, and its Schur form for the clusters where they fail."""

    def __init__(self, M: Array) -> None:
        self.M = M
        if abs(M - M.conj().T).max() <= 4 * EPSILON * abs(M).max():
            values, self.right = linalg.eigh(M)
            self.values, self.left = values.astype(complex), self.right
        else:
            self.values, self.left, self.right = linalg.eig(M, left=True)

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array]:
        balanced, (scales, _) = linalg.matrix_balance(self.M, permute=False, separate=True)
        T, Z = linalg.schur(balanced)
        return (*(linalg.rsf2csf(T, Z) if np.isrealobj(T) else (T, Z)), scales[:, None])

    def subspace(self, members: Array) -> Subspace:
        right, left = self.right[:, members], self.left[:, members]
        pairing = left.conj().T @ right
        if len(members) == 1:
            pairing = pairing if abs(pairing[0, 0]) > 1e-100 else np.full((1, 1), 1e-100)
            return Subspace(self.values[members, None], right, left / pairing.conj())
        if linalg.svdvals(pairing)[-1] * WELL_CONDITIONED > 1:
            dual = left @ linalg.inv(pairing).conj().T
            return Subspace(np.diag(self.values[members]), right, dual)
        T, Z, scales = self._schur
        r, chosen = len(members), np.zeros(len(T), np.int32)
        distances = abs(np.diagonal(T)[:, None] - self.values[members]).min(axis=1)
        chosen[np.argsort(distances)[:r]] = 1
        T, Z = linalg.lapack.ztrsen(chosen, T, Z, job="N")[:2]
        left = Z[:, :r]
        if r < len(T):
            S, scale, _ = linalg.lapack.ztrsyl(T[:r, :r], T[r:, r:], T[:r, r:], isgn=-1)
            left = left + Z[:, r:] @ S.conj().T / max(scale, 1e-100)
        return Subspace(T[:r, :r], Z[:, :r] * scales, left / scales)


def _groups(count: int, links: Array) -> list[Array]:
    graph = sparse.coo_matrix((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def spectral_blocks(
    M: Array, noise: float = 0.0, matters: Callable[[Array], bool] | None = None
) -> list[Subspace]:
    """Split M into as many invariant subspaces as can be told apart.

    Args:
        noise: the absolute uncertainty of M, if it is more than rounding.
        matters: says from its right vectors whether an ill-conditioned subspace is worth joining
            to its neighbours. By default all are.
    """
    if len(M) == 1:
        return [Subspace(M + 0j, np.ones((1, 1)), np.ones((1, 1)))]
    spectrum = _Spectrum(M)
    values = spectrum.values
    size = linalg.norm(linalg.matrix_balance(M, permute=False)[0], 1)
    noise = max(noise, EPSILON * size)
    points = np.column_stack([values.real, values.imag])
    links = KDTree(points).query_pairs(10 * noise, output_type="ndarray").reshape(-1, 2)
    known: dict[bytes, Subspace] = {}
    for _ in range(MOST_ROUNDS):
        groups, joins = _groups(len(M), links), []
        for members in groups:
            if members.tobytes() in known:
                continue
            space = known[members.tobytes()] = spectrum.subspace(members)
            if space.condition < WELL_CONDITIONED or (matters and not matters(space.right)):
                continue
            distances = abs(values[:, None] - values[members]).min(axis=1)
            distances[members] = np.inf
            if distances.min() < 30 * noise * space.condition:
                nearest = np.flatnonzero(distances <= 1.2 * distances.min())
                joins += [(members[0], other) for other in nearest]
        if not joins:
            break
        links = np.vstack([links, joins])
    return [known[members.tobytes()] for members in groups]
