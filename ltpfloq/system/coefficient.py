"""Periodic coefficients, as sums M(t) = sum_j f_j(t) M_j of a few constant terms.

The first term is the mean: f_0 = 1, and the other waveforms have mean zero. If M(t) is real,
so is every term and every waveform.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.matrices import Matrix, combined_rows
from ltpfloq.system.waveforms import Waveforms


def _are_real(waveforms: Waveforms) -> bool:
    return bool(np.array_equal(waveforms.features(), waveforms.real_part().features()))


def apply_to_functions(matrix: Matrix, x: Array, adjoint: bool = False) -> Array:
    """Apply a constant matrix to every harmonic of (..., local rows, 2N + 1). Collective."""
    block = x.swapaxes(-2, 0)
    flat = block.reshape(len(block), int(np.prod(block.shape[1:])))
    return matrix.apply(flat, adjoint).reshape(block.shape).swapaxes(-2, 0)


class Coefficient:
    """A periodic n x n matrix."""

    def __init__(self, terms: Sequence[Matrix], waveforms: Waveforms) -> None:
        self.terms = list(terms)
        self.waveforms = waveforms
        self.layout = terms[0].layout
        self.constant = len(terms) == 1
        self.bandwidth = 0 if self.constant else waveforms.bandwidth
        self.assembled = all(term.assembled for term in terms)
        self.real = all(term.real for term in terms) and _are_real(waveforms)

    def apply(self, x: Array, N: int | None = None, adjoint: bool = False) -> Array:
        """Return the harmonics -N..N of M(t) x(t) or M(t)* x(t); by default as many as x has."""
        own = harmonics.depth(x)
        N = own if N is None else N
        result = np.zeros((*x.shape[:-1], 2 * N + 1), dtype=complex)
        common = harmonics.resized(result, min(N, own))
        common += apply_to_functions(self.terms[0], harmonics.resized(x, min(N, own)), adjoint)
        if not self.constant:
            series = self.waveforms.fourier(N + own)
            for term, f in zip(self.terms[1:], series[1:], strict=True):
                image = apply_to_functions(term, x, adjoint)
                result += harmonics.convolved(image, harmonics.conjugated(f) if adjoint else f, N)
        return result

    def weights(self, t: float | Array) -> Array:
        """Return the waveforms' values, real in type if the coefficient is real."""
        values = self.waveforms.at(t)
        return values.real if self.real else values

    def apply_at(self, t: float, x: Array, adjoint: bool = False) -> Array:
        """Return M(t) x or M(t)* x, for (local rows,) or (local rows, k). Collective."""
        weights = self.weights(t).conj() if adjoint else self.weights(t)
        pairs = zip(weights, self.terms, strict=True)
        return np.asarray(sum(weight * term.apply(x, adjoint) for weight, term in pairs))

    def at(self, t: float) -> Sparse:
        """Return this rank's rows of M(t)."""
        return combined_rows(self.weights(t), [term.rows() for term in self.terms])

    def harmonic(self, k: int) -> Sparse:
        """Return this rank's rows of the Fourier coefficient M_k. Do not change them."""
        if k == 0:
            return self.terms[0].rows()
        weights = self.waveforms.fourier(abs(k))[:, abs(k) + k]
        return combined_rows(weights, [term.rows() for term in self.terms])

    @cached_property
    def amplitudes(self) -> Array:
        """The root mean square of each waveform."""
        return np.asarray(np.linalg.norm(self.waveforms.fourier(self.bandwidth), axis=1))

    def _sizes(self, adjoint: bool) -> Array:
        pairs = zip(self.amplitudes, self.terms, strict=True)
        return np.asarray(sum(amplitude * term.sizes(adjoint) for amplitude, term in pairs))

    @cached_property
    def row_sizes(self) -> Array:
        """The typical 1-norm over the period of each local row. Collective on first use."""
        return self._sizes(False)

    @cached_property
    def column_sizes(self) -> Array:
        """The typical 1-norm over the period of each local column. Collective on first use."""
        return self._sizes(True)


class Port:
    """A periodic matrix of a few columns: B, or C*. ``terms`` is (J, local rows, count)."""

    def __init__(self, terms: Array, waveforms: Waveforms) -> None:
        self.terms = terms
        self.waveforms = waveforms
        self.count: int = terms.shape[2]
        self.constant = len(terms) == 1
        self.bandwidth = 0 if self.constant else waveforms.bandwidth
        self.real = np.isrealobj(terms) and _are_real(waveforms)

    @classmethod
    def of_harmonics(cls, columns: Array, omega: float, real: bool = False) -> Port:
        """Return the port whose columns are the functions (count, local rows, 2K + 1)."""
        K = harmonics.depth(columns)
        terms, series = affine_terms(columns.transpose(2, 1, 0), K, real)
        return cls(terms, Waveforms.exact(omega, series))

    def harmonics(self, N: int | None = None) -> Array:
        """Return the columns as functions, with shape (count, local rows, 2N + 1)."""
        series = self.waveforms.fourier(self.bandwidth if N is None else N)
        return np.ascontiguousarray(self.terms.transpose(2, 1, 0) @ series)

    def at(self, t: float) -> Array:
        """Return this rank's rows at time t, with shape (local rows, count)."""
        values = self.waveforms.at(t)
        return np.tensordot(values.real if self.real else values, self.terms, axes=1)


def affine_terms(fourier: Array, K: int, real: bool) -> tuple[Array, Array]:
    """Turn Fourier coefficients -K..K (first axis) into terms and their waveforms' series.

    A real function gets real terms, with cosines and sines.
    """
    unit = np.eye(2 * K + 1, dtype=complex)
    up, down = slice(K + 1, None), slice(K - 1, None, -1) if K else slice(0)
    if not real:
        terms = [fourier[K : K + 1], fourier[up], fourier[down]]
        return np.concatenate(terms), np.concatenate([unit[K : K + 1], unit[up], unit[down]])
    terms = [fourier[K : K + 1].real, fourier[up].real, fourier[up].imag]
    series = [unit[K : K + 1], unit[up] + unit[down], 1j * (unit[up] - unit[down])]
    return np.concatenate(terms), np.concatenate(series)
