"""Coordinates in which the mean of a small system is block diagonal, and products in harmonics.

The blocks have one or two rows, and are real if the system is, so every large product is real.
Functions are held as (equations, states, harmonics).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from ltpfloq.dense.sweep import dense_terms
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.waveforms import Waveforms

_MAX_CONDITION = 1e8  # of the eigenvectors, so that a solve in them keeps half of its digits
# Coupling that moves no pole by more than this share of its width costs GMRES only a few steps.
_MAX_COUPLING = 0.25
#: Modulation moves exponents off the mean's poles, so no pole counts as narrower than this × ω.
WIDTH = 0.02


def stacked_product(matrix: Array, x: Array) -> Array:
    """Return ``matrix @ x`` for stacks of matrices, at real cost if only ``x`` is complex."""
    if np.iscomplexobj(matrix) or not np.iscomplexobj(x):
        return np.asarray(matrix @ x)
    if x.strides[-1] != x.itemsize:
        x = x.copy()
    return np.asarray((matrix @ x.view(float)).view(complex))


def _applied(matrix: Array, x: Array) -> Array:
    if x.ndim == 3 and len(x) > 1 and x.shape[2] < 8:  # narrow products are bound by memory
        flat = stacked_product(matrix, x.swapaxes(0, 1).reshape(x.shape[1], -1))
        return flat.reshape(-1, len(x), x.shape[2]).swapaxes(0, 1)
    return stacked_product(matrix, x)


class Terms:
    """A sum of matrices times waveforms. Blocks of even or odd rows and columns may be zero."""

    def __init__(self, matrices: Array, waveforms: Waveforms) -> None:
        self._matrices, self._waveforms = matrices, waveforms
        self._real = np.isrealobj(matrices) and np.array_equal(
            waveforms.features(), waveforms.real_part().features()
        )
        halves, whole = (slice(0, None, 2), slice(1, None, 2)), (slice(None), slice(None))
        self._blocks: list[tuple[int, slice, slice, Array]] = []
        for j, matrix in enumerate(matrices):
            used = [(r, c) for r in halves for c in halves if matrix[r, c].any()]
            for rows, columns in used if len(used) < 3 else [whole]:
                self._blocks.append((j, rows, columns, matrix[rows, columns].copy()))
        self._window = (-1, -1)
        self._mixers: list[Array] = []
        self._samples: Array | None = None

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def apply(self, x: Array, N: int, adjoint: bool) -> Array:
        """Return the harmonics -N..N of M(t) x(t), or of M(t)* x(t)."""
        own = harmonics.depth(x)
        if self._window != (own, N):
            self._window, self._mixers, self._samples = (own, N), [], None
        # Samples cost about as much as six terms, if a few equations share their traffic.
        if len(self._matrices) > max(6, 24 / len(x)):
            return self._by_samples(x, N, adjoint)
        total = np.zeros((len(x), self._matrices.shape[1 + adjoint], 2 * N + 1), complex)
        for j, rows, columns, block in self._blocks:
            if adjoint:
                rows, columns, block = columns, rows, hermitian(block)
            total[:, rows] += self._times_waveform(_applied(block, x[:, columns]), j, N, adjoint)
        return total

    @cached_property
    def _lines(self) -> list[Array]:
        """The harmonics that each waveform has."""
        K = self._waveforms.bandwidth
        return [np.flatnonzero(f) - K for f in self._waveforms.fourier(K)]

    def _times_waveform(self, x: Array, j: int, N: int, adjoint: bool) -> Array:
        if not self._mixers:
            self._mixers = list(self._waveforms.fourier(N + harmonics.depth(x)))
        f = harmonics.conjugated(self._mixers[j]) if adjoint else self._mixers[j]
        own, lines = harmonics.depth(x), self._lines[j] * (-1 if adjoint else 1)
        # A pass over the array costs as much as a product with some 24 columns.
        if lines.any() and 24 * len(lines) > x.shape[2]:
            return harmonics.convolved(x, f, N)
        total = np.zeros((*x.shape[:2], 2 * N + 1), complex)
        for k in lines[np.abs(lines) <= N + own]:
            low, high = max(-own, -N - k), min(own, N - k) + 1
            total[..., N + k + low : N + k + high] += (
                f[N + own + k] * x[..., own + low : own + high]
            )
        return total

    def _by_samples(self, x: Array, N: int, adjoint: bool) -> Array:
        if self._samples is None:
            reach = N + harmonics.depth(x)
            K = min(self._waveforms.bandwidth, reach)
            count = scipy.fft.next_fast_len(max(reach + K, 2 * N, x.shape[2]) + 1)
            values = harmonics.to_samples(self._waveforms.fourier(K), count)
            values = values.real if self._real else values
            self._samples = np.tensordot(values, self._matrices, (0, 0))
        values = np.ascontiguousarray(harmonics.to_samples(x, len(self._samples)).T)
        if adjoint:
            values = stacked_product(self._samples.swapaxes(1, 2), values.conj()).conj()
        else:
            values = stacked_product(self._samples, values)
        return harmonics.from_samples(values.T, N)


class Pairing(NamedTuple):
    """Matrices with one entry in each row beside the diagonal, in the column of its partner."""

    own: Array  # (..., states, 1 or harmonics)
    other: Array | None
    partner: Array

    def apply(self, x: Array) -> Array:
        """Multiply each harmonic of each function by its own matrix."""
        if self.other is None:
            return np.asarray(self.own * x)
        return np.asarray(self.own * x + self.other * x.take(self.partner, axis=-2))

    def adjoint(self) -> Pairing:
        """Return the conjugate transposes."""
        other = None if self.other is None else self.other.take(self.partner, axis=-2).conj()
        return Pairing(self.own.conj(), other, self.partner)

    def part(self, numbers: Array) -> Pairing:
        """Return the matrices of these equations."""
        other = None if self.other is None else self.other[numbers]
        return Pairing(self.own[numbers], other, self.partner)


class MeanModes:
    """Coordinates x = V z in which the mean pencil is (blocks + a small rest, I).

    Attributes:
        poles: The eigenvalues of the blocks.
        A: All of A beside the blocks, in these coordinates.
        E: All of E beside the identity.
    """

    def __init__(self, system: PeriodicSystem) -> None:
        A, E = dense_terms(system.A), dense_terms(system.E)
        unit = system.unit_mass or np.abs(E[0] - np.eye(system.n)).max() < 1e-14
        self._W: Array | None = None if unit else np.linalg.inv(E[0])
        self._V: Array | None = None
        mean = A[0] if unit else np.linalg.solve(E[0], A[0])
        partner = np.minimum(np.arange(system.n) ^ 1, system.n - 1)
        self._blocks, self.poles, rest = _split(mean, partner)
        if not _is_weak(rest, self.poles, WIDTH * system.omega):
            W, self._V, self._blocks, self.poles, rest = diagonalised(
                mean, _MAX_CONDITION, system.omega
            )
            self._W = W if self._W is None else W @ self._W
        self.A = Terms(np.array([rest, *map(self._transformed, A[1:])]), system.A.waveforms)
        self.E = Terms(np.array([0 * E[0], *map(self._transformed, E[1:])]), system.E.waveforms)

    def _transformed(self, term: Array) -> Array:
        term = term if self._W is None else self._W @ term
        return term if self._V is None else term @ self._V

    def equations(self, rhs: Array, adjoint: bool = False) -> Array:
        """Return right-hand sides in these coordinates."""
        matrix = self._V if adjoint else self._W
        return rhs if matrix is None else _applied(hermitian(matrix) if adjoint else matrix, rhs)

    def states(self, z: Array, adjoint: bool = False) -> Array:
        """Return the states that have the coordinates z."""
        matrix = self._W if adjoint else self._V
        return z if matrix is None else _applied(hermitian(matrix) if adjoint else matrix, z)

    def resolvent(self, rates: Array, near: Array) -> tuple[Pairing, Array]:
        """Return the inverses of rate + offset - blocks, and the offsets, which avoid the poles.

        ``rates`` is (equations, 1, harmonics). A rate within ``near`` of a pole gets an offset.
        """
        own, other, partner = self._blocks
        poles = self.poles[:, None]
        close = np.abs(rates - poles) <= near
        offsets = 2 * near * (close | close[:, partner])
        rates = rates + offsets
        weights = 1 / (rates - poles)
        if other is None:
            return Pairing(weights, None, partner), offsets
        weights = weights * weights[:, partner]
        return Pairing((rates - own[partner]) * weights, other * weights, partner), offsets

    @cached_property
    def _eigenvectors(self) -> tuple[Pairing, Pairing]:
        """Those of the blocks, and their inverse. A defective block gets nearby ones."""
        own, other, partner = self._blocks
        if other is None:
            return (Pairing(np.ones_like(own), None, partner),) * 2
        poles, states = self.poles[:, None], np.arange(len(own))[:, None]
        # Either row of a block gives the vector, as its entries in its own row and its partner's.
        top, low = np.where(
            abs(other) + abs(poles - own) > abs(poles - own[partner]) + abs(other[partner]),
            [other, poles - own],
            [poles - own[partner], other[partner]],
        )
        top = np.where((top == 0) & (low == 0), 1, top)
        top, low = (part / np.hypot(abs(top), abs(low)) for part in (top, low))
        top = top + 1e-8 * (abs(top * top[partner] - low * low[partner]) < 1e-12) * (1 + states % 2)
        determinants = top * top[partner] - low * low[partner]
        inverse = Pairing(top[partner] / determinants, -low[partner] / determinants, partner)
        return Pairing(top, low[partner], partner), inverse

    def into(self, rhs: Array, adjoint: bool = False) -> Array:
        """Return the products of the left eigenvectors with right-hand sides."""
        vectors, inverse = self._eigenvectors
        return (vectors.adjoint() if adjoint else inverse).apply(self.equations(rhs, adjoint))

    def back(self, z: Array, adjoint: bool = False) -> Array:
        """Return the states that are these multiples of the eigenvectors."""
        vectors, inverse = self._eigenvectors
        return self.states((inverse.adjoint() if adjoint else vectors).apply(z), adjoint)


def _split(mean: Array, partner: Array) -> tuple[Pairing, Array, Array]:
    """Return the diagonal blocks of a matrix, their eigenvalues, and the rest of it."""
    states, rest = np.arange(len(mean)), mean.copy()
    own, other = mean[states, states], mean[states, partner] * (partner != states)
    rest[states, states] = rest[states, partner] = 0
    rest *= np.abs(rest) > 1e-15 * np.sqrt(np.outer(*[np.abs(own) + np.abs(other)] * 2))
    centre, coupling = (own + own[partner]) / 2, other * other[partner]
    gap = np.sqrt(((own - own[partner]) / 2) ** 2 + coupling + 0j)
    # The smaller root comes from the determinant, or overdamping would cancel its digits.
    larger = centre + np.where((centre.conj() * gap).real < 0, -gap, gap)
    smaller = (own * own[partner] - coupling) / np.where(larger, larger, 1)
    poles = np.where(coupling == 0, own, np.where(states < partner, larger, smaller))
    return Pairing(own[:, None], other[:, None] if other.any() else None, partner), poles, rest


def _is_weak(rest: Array, poles: Array, width: float) -> bool:
    """Whether perturbation to second order moves each pole by a small share of its width."""
    if not rest.any():
        return True
    if not width:
        return False
    widths, folded = np.abs(poles.real) + width, poles.real + 1j * np.abs(poles.imag)
    pairs = np.minimum(np.arange(len(poles)) ^ 1, len(poles) - 1)
    widths = np.minimum(widths, widths[pairs])
    distances = np.abs(folded[:, None] - folded)
    distances = np.minimum(distances, distances[pairs])
    distances = np.minimum(distances, distances[:, pairs]) + widths
    moves = np.sum(np.maximum(np.abs(rest), np.abs(rest.T)) ** 2 / distances, axis=1)
    return bool((moves <= _MAX_COUPLING * widths).all())


def diagonalised(
    mean: Array, condition: float, rate: float
) -> tuple[Array, Array, Pairing, Array, Array]:
    """Return W = V⁻¹, V, and the blocks, their eigenvalues and the rest of W mean V."""
    # Balancing would make a Jordan block look normal, though over the time 1 / rate its modes
    # cancel. So each entry is given a mirror image that couples at least at that rate.
    mirror = np.abs(mean.T)
    guide = np.maximum(
        np.abs(mean), np.minimum(mirror, rate**2 / (mirror + 1e-100 * rate + 1e-300))
    )
    np.fill_diagonal(guide, 0)
    scales = scipy.linalg.matrix_balance(guide, permute=False, separate=True)[1][0]
    mean = mean * scales / scales[:, None]
    real, n = np.isrealobj(mean), len(mean)
    random, sizes = np.random.default_rng(0), np.abs(mean).mean(axis=0) + np.abs(mean).mean(axis=1)
    # A defective mean is nudged until it has eigenvectors; the nudge becomes the rest. Slow modes,
    # such as a rigid body's, part best by a share of the rate on the diagonal of their own states.
    nudge = np.zeros((n, n))
    for share in (0.0, 1e-8, 1e-5, 1e-3, None):
        W, V, poles, sign = _real_eigenvectors(mean + nudge)
        parallel = ~(np.abs(W).max(axis=1) < condition)
        if share is None or not parallel.any():
            break
        if share:
            nudge = share * random.standard_normal((n, n)) * np.sqrt(np.outer(sizes, sizes)) / 2
        else:
            involved = np.abs(V[:, parallel]).max(axis=1)
            nudge = np.diag(rate / 2 * random.uniform(-1, 1, n) * involved / involved.max())
    own, other = (poles.real, poles.imag[:, None]) if real else (poles, None)
    blocks = Pairing(own[:, None], other if sign.any() else None, np.arange(n) + sign)
    rest = np.zeros_like(mean)
    if nudge.any():  # from the residual, which has the eigensolver's own errors too
        swapped = 0 if blocks.other is None else (V * blocks.other.T)[:, blocks.partner]
        rest = W @ (mean @ V - V * own - swapped)
    return W / scales, scales[:, None] * V, blocks, poles + 0j, rest


def _real_eigenvectors(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """Return W, V, the eigenvalues, and for a real matrix the offset of each conjugate."""
    poles, V = np.linalg.eig(matrix)
    # LAPACK lists the upper of a real matrix's conjugate pair just before the lower.
    sign = np.sign(poles.imag).astype(int) * np.isrealobj(matrix)
    V = np.where(sign < 0, -V.imag, V.real) if np.isrealobj(matrix) else V
    factor, invert = scipy.linalg.get_lapack_funcs(("getrf", "getri"), [V])
    lu, pivots, _ = factor(V)
    singular = np.flatnonzero(np.abs(np.diag(lu)) < 1e-30)
    lu[singular, singular] = 1e-30
    return invert(lu, pivots, lwork=64 * len(V))[0], V, poles, sign
