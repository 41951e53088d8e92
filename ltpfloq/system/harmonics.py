"""Periodic vector functions, held as arrays (..., local rows, 2N + 1) of harmonics -N..N."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy.fft

from ltpfloq.system.arrays import Array
from ltpfloq.system.team import Team

_LARGEST_DENSE_CONVOLUTION = 160_000  # entries of the Toeplitz matrix; beyond, the FFT wins


def depth(x: Array) -> int:
    """Return N, the highest harmonic that ``x`` holds."""
    return int(x.shape[-1] - 1) // 2


def orders(N: int) -> Array:
    """Return -N..N."""
    return np.arange(-N, N + 1)


def resized(x: Array, N: int) -> Array:
    """Cut ``x``, or pad it with zeros, to the harmonics -N..N. A cut is a view."""
    extra = N - depth(x)
    if extra <= 0:
        return x[..., -extra : x.shape[-1] + extra]
    padded = np.zeros((*x.shape[:-1], 2 * N + 1), dtype=x.dtype)
    padded[..., extra:-extra] = x
    return padded


def shifted(x: Array, k: int) -> Array:
    """Return x(t) exp(ikwt), in a window wider by |k|."""
    return np.roll(resized(x, depth(x) + abs(k)), k, axis=-1)


def conjugated(x: Array) -> Array:
    """Return the harmonics of the complex conjugate function."""
    return np.conj(x[..., ::-1])


def _times_matrix(x: Array, matrix: Array) -> Array:
    flat = x.reshape(-1, x.shape[-1]) @ matrix
    return np.asarray(flat.reshape(*x.shape[:-1], *matrix.shape[1:]))


def evaluate(x: Array, omega: float, t: float | Array) -> Array:
    """Return x(t). An array of times takes the place of the axis of harmonics."""
    return _times_matrix(x, np.exp(1j * omega * np.multiply.outer(orders(depth(x)), t)))


def to_samples(x: Array, count: int) -> Array:
    """Return the values at the times jT/count, along the last axis."""
    if count < x.shape[-1]:
        return evaluate(x, 2 * np.pi / count, np.arange(count))
    spectrum = np.zeros((*x.shape[:-1], count), dtype=complex)
    spectrum[..., orders(depth(x))] = x
    return np.asarray(scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True))


def from_samples(values: Array, N: int) -> Array:
    """Return the harmonics -N..N of the trigonometric interpolant of values at jT/count."""
    count = values.shape[-1]
    highest = min(N, count // 2)
    x = scipy.fft.fft(values, norm="forward")[..., orders(highest)]
    if 2 * highest == count:
        x[..., [0, -1]] /= 2
    return resized(np.ascontiguousarray(x), N)


@lru_cache(maxsize=16)
def _differences(own: int, N: int) -> Array:
    """Where harmonic k - j is in a window of depth N + own, for |j| <= own and |k| <= N."""
    return np.asarray(orders(N)[None, :] - orders(own)[:, None] + N + own)


def convolved(x: Array, f: Array, N: int) -> Array:
    """Return the harmonics -N..N of f(t) x(t), for a scalar function with harmonics ``f``."""
    own = depth(x)
    f = resized(f, N + own)
    if x.shape[-1] * (2 * N + 1) <= _LARGEST_DENSE_CONVOLUTION:
        return _times_matrix(x, f[_differences(own, N)])
    count = scipy.fft.next_fast_len(2 * (N + own) + 1)
    return from_samples(to_samples(x, count) * to_samples(f, count), N)


def _flat(x: Array) -> Array:
    return x.reshape(x.shape[0], x.shape[1] * x.shape[2])


def inner(team: Team, x: Array, y: Array) -> Array:
    """Return the (k, l) matrix of the period means of x_i(t)* y_j(t). Collective."""
    N = min(depth(x), depth(y))
    x, y = _flat(resized(x, N)), _flat(resized(y, N))
    local = x.conj() @ y.T if len(x) <= len(y) else (x @ y.conj().T).conj()
    return np.asarray(team.sum(local.astype(complex, copy=False)))


def norms(team: Team, x: Array) -> Array:
    """Return the root mean square over the period of each function's 2-norm. Collective."""
    return np.asarray(np.sqrt(team.sum(np.sum(x.real**2 + x.imag**2, axis=(-2, -1)))))


def pointwise_inner(team: Team, x: Array, y: Array) -> Array:
    """Return all harmonics of x_i(t)* y_j(t), with shape (k, l, 2(Nx + Ny) + 1). Collective."""
    N = depth(x) + depth(y)
    if not depth(y):
        return conjugated(team.sum(y[..., 0].conj().astype(complex) @ x))
    count = scipy.fft.next_fast_len(2 * N + 1)
    values = np.zeros((count, len(x), len(y)), dtype=complex)
    for rows in row_chunks(x.shape[1], count * (len(x) + len(y))):
        left, right = _time_first(x[:, rows], count), _time_first(y[:, rows], count)
        values += left.conj() @ right.swapaxes(1, 2)
    return from_samples(np.moveaxis(team.sum(values), 0, -1), N)


def pointwise_product(x: Array, c: Array, N: int | None = None) -> Array:
    """Return the l functions sum_i x_i(t) c_ij(t), for ``c`` of shape (k, l, harmonics)."""
    full = depth(x) + depth(c)
    N = full if N is None else N
    count = scipy.fft.next_fast_len(max(full + N, 2 * N) + 1)
    weights = _time_first(c, count).swapaxes(1, 2)
    result = np.empty((c.shape[1], x.shape[1], 2 * N + 1), dtype=complex)
    for rows in row_chunks(x.shape[1], count * (len(x) + c.shape[1])):
        values = weights @ _time_first(x[:, rows], count)
        result[:, rows] = from_samples(np.moveaxis(values, 0, -1), N)
    return result


def _time_first(x: Array, count: int) -> Array:
    return np.ascontiguousarray(np.moveaxis(to_samples(x, count), -1, 0))


def row_chunks(rows: int, width: int) -> list[slice]:
    """Cut the local rows into slices whose work arrays, ``width`` wide, take some 30 MB."""
    step = max(1, 2_000_000 // max(width, 1))
    return [slice(start, start + step) for start in range(0, rows, step)]
