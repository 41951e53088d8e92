"""The eigenvectors of a small system's mean pencil, and its other terms in their coordinates.

The eigenvectors are kept as V G. V is real if the system is, and G mixes pairs of its columns into
conjugate ones, so that every large product is a real one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ltpfloq.dense.sweep import dense_terms
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.periodic import PeriodicSystem

_WORST_CONDITION = 1e9
# Damping that couples undamped modes by more than this share of their widths needs its own modes.
_MOST_COUPLING = 0.5

# A matrix as its nonzero blocks, each with the fields of its rows and of its columns.
Blocks = list[tuple[int, int, Array]]


class _Pairing(NamedTuple):
    """A matrix with one entry in each row beside the diagonal, in the column of its partner."""

    own: Array
    other: Array
    partner: Array
    identity: bool = False

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        if self.identity:
            return x
        own, other = self.own, self.other
        if adjoint:
            own, other = own.conj(), other[self.partner].conj()
        return np.asarray(own[:, None] * x + other[:, None] * x[self.partner])

    def inverse(self) -> _Pairing:
        own, other, partner, identity = self
        determinants = own * own[partner] - other * other[partner]
        return _Pairing(own[partner] / determinants, -other / determinants, partner, identity)


class _Decomposition(NamedTuple):
    """W (A0, E0) V = (G diag(poles) G⁻¹ + rest, I), with W and V block diagonal over the fields."""

    poles: Array
    W: list[Array]
    V: list[Array]
    G: _Pairing
    rest: Blocks


class MeanModes:
    """Coordinates in which the mean pencil is (diag(poles), I), but for a small rest.

    Attributes:
        A: The terms of A beside the mean. If there is a rest, it comes first, and is constant.
        E: Those of E.
    """

    def __init__(self, system: PeriodicSystem) -> None:
        A, E = dense_terms(system.A), dense_terms(system.E)
        found = _undamped_modes(A[0], E[0], system.omega)
        found = found or _general_modes(A[0], None if system.unit_mass else E[0])
        self.poles, self._W, self._V, self._G, rest = found
        self._G_inverse = self._G.inverse()
        self.A = [rest] * bool(rest) + [self._transformed(term) for term in A[1:]]
        self.E = [self._transformed(term) for term in E[1:]]

    def _transformed(self, term: Array) -> Blocks:
        fields = len(self._V)
        parts = [(i, j, term[i::fields, j::fields]) for i, j in np.ndindex(fields, fields)]
        return [(i, j, self._W[i] @ part @ self._V[j]) for i, j, part in parts if part.any()]

    def into(self, rhs: Array, adjoint: bool = False) -> Array:
        """Return the modal form of right-hand sides: the left eigenvectors' products with them."""
        matrices, pairing = (self._V, self._G) if adjoint else (self._W, self._G_inverse)
        blocks = [(i, i, matrix) for i, matrix in enumerate(matrices)]
        return pairing.apply(self._applied([(blocks, rhs)], adjoint), adjoint)

    def back(self, z: Array, adjoint: bool = False) -> Array:
        """Return the states with the modal coordinates z."""
        matrices, pairing = (self._W, self._G_inverse) if adjoint else (self._V, self._G)
        blocks = [(i, i, matrix) for i, matrix in enumerate(matrices)]
        return self._applied([(blocks, pairing.apply(z, adjoint))], adjoint)

    def coupled(self, z: Array, mixers: list[Array], adjoint: bool) -> Array:
        """Return the sum of M z F over the terms M of A and E, or their adjoints, and mixers F."""
        first, last = (self._G_inverse, self._G) if adjoint else (self._G, self._G_inverse)
        x = first.apply(z, adjoint)
        pairs = [(term, x @ mixer) for term, mixer in zip(self.A + self.E, mixers, strict=True)]
        return last.apply(self._applied(pairs, adjoint), adjoint) if pairs else 0 * z

    def _applied(self, pairs: list[tuple[Blocks, Array]], adjoint: bool) -> Array:
        fields, total = len(self._V), np.zeros(pairs[0][1].shape, complex)
        for blocks, x in pairs:
            for i, j, block in blocks:
                i, j, block = (j, i, hermitian(block)) if adjoint else (i, j, block)
                total[i::fields] += product(block, x[j::fields])
        return total


def _general_modes(A: Array, E: Array | None) -> _Decomposition:
    mean, n = A if E is None else np.linalg.solve(E, A), len(A)
    noise = np.random.default_rng(0).standard_normal(mean.shape)
    noise *= np.sqrt(np.outer(*(np.abs(mean).mean(axis=axis) for axis in (1, 0))))
    # A defective mean is nudged until it has eigenvectors; the nudge joins the other terms.
    for nudge in (0.0, 1e-8, 1e-5, 1e-3):
        poles, V = np.linalg.eig(mean + nudge * noise)
        # LAPACK lists the upper of a real matrix's conjugate pair just before the lower.
        sign = np.sign(poles.imag).astype(int) * np.isrealobj(mean)
        if np.isrealobj(mean):
            V = np.where(sign < 0, -V.imag, V.real)
        factors, pivots = scipy.linalg.get_lapack_funcs("getrf", [V])(V)[:2]
        if np.abs(np.diag(factors)).min() > 1 / _WORST_CONDITION:
            break
    W = scipy.linalg.lu_solve((factors, pivots), np.eye(n))
    own, other = np.where(sign < 0, -1j, 1), np.where(sign < 0, 1j, sign)
    G = _Pairing(own, other, np.arange(n) + sign, not sign.any())
    rest = [(0, 0, -nudge * W @ noise @ V)] if nudge else []
    return _Decomposition(poles, [W if E is None else W @ np.linalg.inv(E)], [V], G, rest)


def _undamped_modes(A: Array, E: Array, omega: float) -> _Decomposition | None:
    """Use the modes of K and M, at a small share of the cost, if they nearly decouple the damping.

    That is for a real, symmetric M q'' + D q' + K q, with q and a multiple of q' in turn as states.
    """
    if len(A) % 2 or np.iscomplexobj(A) or np.iscomplexobj(E) or A[::2, ::2].any():
        return None
    unit, speed = np.eye(len(A) // 2), A[0, 1]
    M, D, K = E[1::2, 1::2], -A[1::2, 1::2], -A[1::2, ::2]
    same = [(A[::2, 1::2], speed * unit), (E[::2, ::2], unit), (M, M.T), (K, K.T)]
    if not speed or E[::2, 1::2].any() or E[1::2, ::2].any():
        return None
    if any(abs(x - y).max() > 1e-12 * abs(x).max() for x, y in same):
        return None
    try:
        k, T = scipy.linalg.eigh(K, M)
    except np.linalg.LinAlgError:  # M is not definite
        return None
    D = T.T @ D @ T
    d = np.diag(D)
    coupling, widths = D - np.diag(d), np.sqrt(abs(d) + 0.02 * omega)
    if not widths.all() or (abs(coupling) @ (1 / widths) > _MOST_COUPLING * widths).any():
        return None
    gap = np.sqrt(d**2 / 4 - speed * k + 0j)
    if (abs(gap) <= 1e-4 * abs(d) + 1e-12 * abs(gap).max()).any():  # critical, or free and undamped
        return None
    first = -d / 2 - np.copysign(1, d) * gap
    poles = np.column_stack([first, speed * k / first]).ravel()
    # The eigenvector of a pole is (speed, pole).
    states, lengths = np.arange(len(A)), np.hypot(speed, abs(poles))
    partner = states ^ 1
    own = np.where(states % 2, poles, speed) / lengths
    G = _Pairing(own, np.where(states % 2, poles[partner], speed) / lengths[partner], partner)
    rest = [(1, 1, -coupling)] if abs(coupling).max() > 1e-13 * abs(d).max() else []
    return _Decomposition(poles, [T.T @ M, T.T], [T, T], G, rest)
