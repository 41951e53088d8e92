"""The frequency response of a port-isolated model, in closed form (the paper's Theorem 3)."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ltpfloq.analysis.peaks import shifted_poles
from ltpfloq.analysis.series import added, halved
from ltpfloq.analysis.transfer import Transfer
from ltpfloq.errors import InputError
from ltpfloq.reduction.dense_system import matrix_product
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, orders
from ltpfloq.system.team import Team

# Diagonalising loses this factor in accuracy at worst; beyond it R is kept triangular.
_WORST_CONDITION = 1e4


class TriangularForm:
    """z' = T z + B(t) u, y = C(t) z, with T = S⁻¹ R S diagonal if that is safe, else triangular."""

    def __init__(self, R: Array, B: Array, C: Array) -> None:
        self.eigenvalues = np.zeros(0, complex)
        self.S = self.inverse = self.T = np.zeros((0, 0), complex)
        self.diagonal = True
        if len(R):
            self._transform(R)
        self.B = np.tensordot(self.inverse, B, axes=1)
        self.C = np.einsum("pik,ij->pjk", C, self.S)

    def _transform(self, R: Array) -> None:
        values, vectors = np.linalg.eig(R)
        singular = np.linalg.svd(vectors, compute_uv=False)
        self.diagonal = bool(singular[0] < _WORST_CONDITION * singular[-1])
        if self.diagonal:
            self.T, self.S = np.diag(values).astype(complex), vectors.astype(complex)
            self.inverse = np.linalg.inv(self.S)
        else:
            self.T, self.S = scipy.linalg.schur(R.astype(complex), output="complex")
            self.inverse = self.S.conj().T
        self.eigenvalues = np.diag(self.T)

    def resolvent(self, shifts: Array) -> Array:
        """(shifts[i, k] - T)⁻¹ B[:, :, k], as (i, order, inputs, k)."""
        gaps = shifts[:, None, None, :] - self.eigenvalues[:, None, None]
        on_pole = np.abs(gaps) <= 1e-14 * np.abs(self.eigenvalues)[:, None, None]
        if on_pole.any():
            excited = self.B if self.diagonal else np.abs(self.B).sum(axis=0)
            hit = np.argwhere(on_pole & (excited != 0))
            if hit.size:
                raise InputError(
                    "s lies on a pole of the model, where the response is infinite: the "
                    f"exponent {self.eigenvalues[hit[0, 1]]:.6g}, or a shift of it by ikω"
                )
            gaps[on_pole] = 1.0
        states: Array = self.B / gaps
        if not self.diagonal:
            for i in range(len(self.T) - 2, -1, -1):
                coupling = np.tensordot(self.T[i, i + 1 :], states[:, i + 1 :], axes=(0, 1))
                states[:, i] += coupling / gaps[:, i]
        return states


class IsolatedTransfer(Transfer):
    """g_l(s) = D_l + Σ_k C_{l-k} (s + ikω - R)⁻¹ B_k."""

    def __init__(self, form: TriangularForm, D: Array, omega: float, real: bool) -> None:
        self._form, self._D = form, D
        self.omega, self.real, self.team = omega, real, Team.alone()
        self.outputs, self.inputs = D.shape[:2]
        self.rate = float(np.abs(form.eigenvalues).max(initial=0.0)) or omega or 1.0
        self.accuracy = 1e-13
        self.poles = shifted_poles(form.eigenvalues, omega, depth(form.B))

    def phv(self, s: complex, harmonics: int = 0) -> Array:
        """g(s), with all of its finitely many harmonics."""
        return np.asarray(self._evaluate(np.array([s]))[0])

    def at_points(self, points: Array, harmonics: int = 0) -> Array:
        """g(s) at many points at once."""
        B, C = self._form.B, self._form.C
        entries = (len(B) + self.outputs) * self.inputs * (B.shape[-1] + C.shape[-1])
        chunks = np.array_split(points, 1 + len(points) * entries // 2**18)
        return np.concatenate([self._evaluate(chunk) for chunk in chunks if chunk.size])

    def _evaluate(self, points: Array) -> Array:
        form = self._form
        states = form.resolvent(points[:, None] + 1j * self.omega * orders(depth(form.B)))
        columns = states.swapaxes(0, 1).reshape(
            len(form.T), len(points) * self.inputs, states.shape[-1]
        )
        total = matrix_product(form.C, columns).reshape(self.outputs, len(points), self.inputs, -1)
        return added(total.swapaxes(0, 1), self._D)


class HalvedTransfer(Transfer):
    """A model stored with the period 2T, seen with the period T that its response has."""

    def __init__(self, inner: Transfer) -> None:
        self._inner = inner
        self.omega, self.real, self.team = 2 * inner.omega, inner.real, inner.team
        self.outputs, self.inputs = inner.outputs, inner.inputs
        self.rate, self.accuracy, self.poles = inner.rate, inner.accuracy, inner.poles

    def phv(self, s: complex, harmonics: int = 0) -> Array:
        """The even harmonics; the odd ones vanish."""
        return halved(self._inner.phv(s, 2 * harmonics))

    def at_points(self, points: Array, harmonics: int = 0) -> Array:
        """g(s) at many points at once."""
        return halved(self._inner.at_points(points, 2 * harmonics))

    def close(self) -> None:
        """Release the inner transfer."""
        self._inner.close()
