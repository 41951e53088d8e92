"""The invariant subspaces of a dense matrix, with eigenvalues that noise mixes kept together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ltpfloq.system.arrays import EPSILON, Array, product

# Below this condition number an eigenvalue is never taken for part of a Jordan block.
WELL_CONDITIONED = 1e3
MAX_ROUNDS = 16
# Eigenvalues are one cluster if they are within this many times their uncertainty.
_OVERLAP = 20
# A change of 1e-10 splits a double eigenvalue by this many times itself.
_JORDAN = 1e5


@dataclass(frozen=True)
class Subspace:
    """M right = right T and left* M = T left*, with left* right = I."""

    T: Array
    right: Array
    left: Array

    @property
    def condition(self) -> float:
        return float(abs(self.left).max() * abs(self.right).max() * np.sqrt(len(self.left)))


class Spectrum:
    """The eigenvectors of a matrix, and its Schur form for the clusters where they fail.

    An eigenvalue's uncertainty comes from its own residual and from the entries that its own
    vectors touch, so neither the units nor a huge entry elsewhere changes it. `noise` is the
    absolute uncertainty of the matrix, if that is more than the rounding of each entry.
    """

    def __init__(self, M: Array, noise: float = 0.0) -> None:
        self.M, self._noise = M, noise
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

    def _subspace(self, members: Array) -> Subspace:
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

    def _uncertainties(self, spaces: list[Subspace]) -> Array:
        """How far the mean eigenvalue of each may be off, to first order."""
        right, left = np.hstack([s.right for s in spaces]), np.hstack([s.left for s in spaces])
        residuals = abs(product(self.M, right) - np.hstack([s.right @ s.T for s in spaces]))
        residuals += EPSILON * abs(self.M) @ abs(right)
        each = np.sum(abs(left) * residuals, axis=0)
        each += self._noise * np.linalg.norm(left, axis=0) * np.linalg.norm(right, axis=0)
        return np.add.reduceat(each, np.cumsum([0, *(len(s.T) for s in spaces[:-1])]))

    def subspaces(
        self,
        chosen: Array | None = None,
        matters: Callable[[Array], bool] | None = None,
        equal: Array | float = 0.0,
    ) -> list[Subspace]:
        """Split the `chosen` eigenvalues into as many invariant subspaces as can be told apart.

        Args:
            matters: says from its right vectors whether an ill-conditioned subspace is worth
                joining to its neighbours. By default all are.
            equal: the distance within which each is one with another, however certain. It counts
                times the sine between their vectors: so far is the matrix from a Jordan block.
        """
        chosen = np.arange(len(self.values)) if chosen is None else chosen
        values = self.values[chosen]
        tree = KDTree(np.column_stack([values.real, values.imag]))
        radii = np.maximum(equal, 10 * EPSILON * abs(values))
        near = tree.query_ball_point(tree.data, np.maximum(radii, _JORDAN * equal))
        links = []
        for i, others in enumerate(map(np.array, near)):
            cosines = abs(self.right[:, chosen[i]].conj() @ self.right[:, chosen[others]])
            sines = np.sqrt(np.maximum(1 - cosines**2, 0))
            links += [(i, j) for j in others[abs(values[others] - values[i]) * sines <= radii[i]]]
        known: dict[bytes, Subspace] = {}
        for _ in range(MAX_ROUNDS):
            groups = _groups(len(values), np.array(links))
            new = [members for members in groups if members.tobytes() not in known]
            if not new:
                break
            spaces = [self._subspace(chosen[members]) for members in new]
            for members, space, doubt in zip(new, spaces, self._uncertainties(spaces), strict=True):
                known[members.tobytes()] = space
                distances = abs(values[:, None] - values[members]).min(axis=1)
                distances[members] = np.inf
                reach = _OVERLAP * doubt
                if distances.min() <= reach and space.condition >= WELL_CONDITIONED:
                    # First order overstates how far a defective eigenvalue moves.
                    reach = 1.2 * distances.min() if not matters or matters(space.right) else -1
                links += [(members[0], other) for other in np.flatnonzero(distances <= reach)]
        return [known[members.tobytes()] for members in groups]


def _groups(count: int, links: Array) -> list[Array]:
    graph = sparse.coo_matrix((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def spectral_blocks(M: Array, noise: float = 0.0) -> list[Subspace]:
    """Split M, whose absolute uncertainty is `noise`, into subspaces that can be told apart."""
    if len(M) == 1:
        return [Subspace(M + 0j, np.ones((1, 1)), np.ones((1, 1)))]
    return Spectrum(M, noise).subspaces()


def real_basis(right: Array, left: Array) -> tuple[Array, Array]:
    """Constant S and S⁻* that make dual columns real, if their span is its own conjugate."""
    parts = np.hstack([right.real, right.imag])
    basis = linalg.svd(parts, full_matrices=False)[0][:, : right.shape[1]]
    S = left.conj().T @ basis
    return S, linalg.inv(S).conj().T
