"""Many small shifted systems solved together: GMRES, and a preconditioner that steps in time.

Functions are held as (states, shifts, harmonics).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ltpfloq.reduction.dense_system import adjoint
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, from_samples, to_samples


def norms(x: Array) -> Array:
    """The norm of the function of each shift."""
    return np.asarray(np.sqrt(np.sum(x.real**2 + x.imag**2, axis=(0, 2))))


def gmres(
    apply: Callable[[Array], Array], b: Array, shares: Array, most: int
) -> tuple[Array, bool]:
    """Shrink each residual to its share in at most so many steps, and say whether all did."""
    states, count, width = b.shape
    sizes = norms(b)
    basis = np.empty((count, most + 1, states * width), complex)
    basis[:, 0] = b.swapaxes(0, 1).reshape(count, -1) / np.maximum(sizes, 1e-300)[:, None]
    H = np.zeros((count, most + 1, most), complex)
    # The left null vector of H gives the residual of the least-squares problem.
    null = np.zeros((count, most + 1), complex)
    null[:, 0] = 1
    lengths, running = np.zeros(count, int), (shares < 1) & (sizes > 0)
    for j in range(most):
        if not running.any():
            break
        vector = np.ascontiguousarray(basis[:, j].reshape(count, states, width).swapaxes(0, 1))
        w = apply(vector).swapaxes(0, 1).reshape(count, 1, -1)
        weights = (basis[:, : j + 1] @ adjoint(w)).conj()
        w = (w - weights.swapaxes(1, 2) @ basis[:, : j + 1])[:, 0]
        size = np.sqrt(np.einsum("ij,ij->i", w.view(float), w.view(float))) + 1e-100
        H[:, : j + 1, j], H[:, j + 1, j] = weights[..., 0], size
        basis[:, j + 1] = w * (1 / size)[:, None]
        null[:, j + 1] = -np.sum(null[:, : j + 1] * H[:, : j + 1, j], axis=1) / size * running
        lengths += running
        running &= np.maximum(shares, 1e-10) * np.linalg.norm(null, axis=1) < 1
    x = np.zeros((count, states * width), complex)
    for i in np.flatnonzero(lengths):
        k = lengths[i]
        first = sizes[i] * np.eye(k + 1)[0]
        x[i] = scipy.linalg.lstsq(H[i, : k + 1, :k], first, lapack_driver="gelsy")[0] @ basis[i, :k]
    return x.reshape(count, states, width).swapaxes(0, 1), not running.any()


class TrapezoidSweep:
    """The periodic solutions of x' = (A(t) - s) x + b by the trapezoidal rule, for some shifts.

    It follows a modulation of any strength and stiffness. The number of `samples` of A must be
    odd, since the rule turns the sign of a stiff mode at each step.
    """

    def __init__(self, samples: Array, period: float, shifts: Array) -> None:
        identity, rate = np.eye(samples.shape[-1]), 2 * len(samples) / period
        # In y = (rate + s - A) x - b, a step is y⁺ = 2 rate x - y.
        self._inverses = np.linalg.inv((rate + shifts[:, None, None]) * identity - samples[:, None])
        self._twice = 2 * rate
        whole = np.tile(identity + 0j, (len(shifts), 1, 1))
        for inverse in self._inverses:
            whole = self._twice * (inverse @ whole) - whole
        self._closure = np.linalg.inv(identity - whole)

    def __call__(self, b: Array) -> Array:
        """The solutions for these right-hand sides."""
        sources = np.ascontiguousarray(to_samples(b, len(self._inverses)).T)[..., None]
        x, y = np.empty_like(sources), np.zeros_like(sources[0])
        for _ in range(2):
            for j, inverse in enumerate(self._inverses):
                np.matmul(inverse, y + sources[j], out=x[j])
                y = self._twice * x[j] - y
            y = self._closure @ y
        return from_samples(x[..., 0].T, depth(b))
