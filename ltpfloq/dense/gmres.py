"""GMRES for several small equations in step, so that they can share their matrix products.

SciPy's takes one equation, and loops over its basis in Python, which dominates at this size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from ltpfloq.system.arrays import EPSILON, Array

_FEW = 10  # up to these steps, SciPy's checks cost more than NumPy's SVD

# Applies the operators of the equations with these numbers, each to its own vector.
Operators = Callable[[list[int], list[Array]], list[Array]]


class _Arnoldi:
    def __init__(self, b: Array, tol: float, most: int) -> None:
        self._shape, self._size, self._tol = b.shape, float(np.linalg.norm(b)), tol
        self.steps, self._most = 0, min(most, b.size)
        self.done = self._size == 0
        self._basis = np.empty((min(self._most, 15) + 1, b.size), dtype=complex)
        self._basis[0] = b.ravel() / (self._size or 1.0)
        self._hessenberg = np.zeros((self._most + 1, self._most), dtype=complex)
        # The residual is size / |null|, where null spans the Hessenberg matrix's left null space.
        self._null = np.ones(self._most + 1, dtype=complex)

    def latest(self) -> Array:
        return np.asarray(self._basis[self.steps].reshape(self._shape))

    def extend(self, image: Array) -> None:
        j, w = self.steps, image.ravel()
        basis, column, before = self._basis[: j + 1], self._hessenberg[:, j], np.linalg.norm(w)
        for _ in range(2):
            along = (basis @ w.conj()).conj()
            w = w - along @ basis
            column[: j + 1] += along
            column[j + 1] = length = np.linalg.norm(w)
            if length > 1e-2 * before:
                break
        self.steps += 1
        self.done = self.steps == self._most or not length > EPSILON * before
        if self.done:
            return
        if self.steps == len(self._basis):
            self._basis = np.concatenate([basis, np.empty_like(basis)])
        self._basis[j + 1] = w / length
        self._null[j + 1] = -(self._null[: j + 1] @ column[: j + 1]) / length
        self.done = bool(np.linalg.norm(self._null[: j + 2]) * self._tol >= 1)

    def solution(self) -> Array:
        k = self.steps
        if not k:
            return self.latest()
        if not np.isfinite(self._hessenberg[: k + 1, :k]).all():
            raise np.linalg.LinAlgError("a small solve has overflowed")
        matrix, rhs = self._hessenberg[: k + 1, :k], self._size * np.eye(1, k + 1)[0]
        if k <= _FEW:
            y = np.linalg.lstsq(matrix, rhs, rcond=EPSILON)[0]
        else:
            y = scipy.linalg.lstsq(matrix, rhs, lapack_driver="gelsy")[0]
        return np.asarray((y @ self._basis[:k]).reshape(self._shape))


def gmres(
    apply: Operators, rhs: Sequence[Array], tols: Sequence[float], most: int
) -> tuple[list[Array], list[int]]:
    """Iterate without restarts, at most ``most`` times. Return the solutions and the counts."""
    runs = [_Arnoldi(b, tol, most) for b, tol in zip(rhs, tols, strict=True)]
    while busy := [i for i, run in enumerate(runs) if not run.done]:
        for i, image in zip(busy, apply(busy, [runs[i].latest() for i in busy]), strict=True):
            runs[i].extend(image)
    return [run.solution() for run in runs], [run.steps for run in runs]
