"""The three kinds of problem. Each gives its `lf.LTPSystem`, and a dense form for SciPy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[Any]
Waveform = Callable[[float], float]
Terms = list[Any]  # [matrix, (matrix, waveform), ...]: a constant, and what is added to it


def matrices(terms: Terms) -> list[Any]:
    return [terms[0], *(matrix for matrix, _ in terms[1:])]


def mapped(function: Callable[[Any], Any], terms: Terms) -> Terms:
    return [function(terms[0]), *((function(matrix), wave) for matrix, wave in terms[1:])]


def value_at(terms: Terms, t: float) -> Any:
    return sum((wave(t) * matrix for matrix, wave in terms[1:]), terms[0])


@dataclass(frozen=True)
class Dense:
    """x' = A(t) x + B(t) u, y = C x."""

    A: Callable[[float], Array]
    B: Callable[[float], Array]
    C: Array
    period: float


@dataclass(frozen=True)
class Structure:
    """M(t) q'' + damping(t) q' + K(t) q = B u, y = C q."""

    M: Terms
    damping: Terms
    K: Terms
    B: Array
    C: Array
    omega: float
    elastic: Any = None  # a symmetric positive definite stiffness, if K[0] is not one

    def system(self, **options: Any) -> Any:
        import ltpfloq as lf

        terms = (c if len(c) > 1 else c[0] for c in (self.M, self.damping, self.K))
        return lf.LTPSystem.second_order(*terms, self.B, self.C, omega=self.omega, **options)

    def loaded(self, factor: float) -> "Structure":
        """The same with the varying part of K multiplied by `factor`."""
        return replace(self, K=[self.K[0], *((factor * K, wave) for K, wave in self.K[1:])])

    def projected(self, basis: Array) -> "Structure":
        M, D, K = (
            mapped(lambda matrix: basis.T @ (matrix @ basis), terms)
            for terms in (self.M, self.damping, self.K)
        )
        elastic = None if self.elastic is None else basis.T @ (self.elastic @ basis)
        return Structure(M, D, K, basis.T @ self.B, self.C @ basis, self.omega, elastic)

    def dense(self) -> Dense:
        """Of a projected structure. The state is (w q, q'), with w the frequency of each q."""
        n = len(self.B)
        w = np.sqrt(
            np.diag(self.K[0] if self.elastic is None else self.elastic) / np.diag(self.M[0])
        )
        top, mean_inverse = np.hstack([np.zeros((n, n)), np.diag(w)]), la.inv(self.M[0])

        def accelerations(t: float, forces: Array) -> Array:
            if len(self.M) == 1:
                return mean_inverse @ forces
            return np.linalg.solve(value_at(self.M, t), forces)

        def A(t: float) -> Array:
            forces = np.hstack([value_at(self.K, t) / w, value_at(self.damping, t)])
            return np.vstack([top, -accelerations(t, forces)])

        def B(t: float) -> Array:
            return np.vstack([0 * self.B, accelerations(t, self.B)])

        return Dense(A, B, np.hstack([self.C / w, 0 * self.C]), 2 * np.pi / self.omega)


@dataclass(frozen=True)
class Circuit:
    """E x' = A x + B u, y = C x. A and B are (on, off): on for the first `duty` of each period."""

    E: Any
    A: tuple[Any, Any]
    B: tuple[Array, Array]
    C: Array
    period: float
    duty: float

    @property
    def omega(self) -> float:
        return 2 * np.pi / self.period

    def is_on(self, t: float) -> float:
        return float(t % self.period < self.duty * self.period)

    def system(self, **options: Any) -> Any:
        """The switch is an ordinary function of time, whose jumps ltpfloq has to find."""
        import ltpfloq as lf

        A, B = ([off, (on - off, self.is_on)] for on, off in (self.A, self.B))
        return lf.LTPSystem(A, B, self.C, self.E, period=self.period, **options)

    def projected(self, basis: Array) -> "Circuit":
        E, *A = (sp.csr_array(basis.T @ (matrix @ basis)) for matrix in (self.E, *self.A))
        B = tuple(basis.T @ B for B in self.B)
        return replace(self, E=E, A=tuple(A), B=B, C=self.C @ basis)

    def dense(self) -> Dense:
        inverse = la.inv(self.E.toarray())
        A, B = ([inverse @ piece for piece in pieces] for pieces in (self.A, self.B))
        return Dense(
            lambda t: A[not self.is_on(t)], lambda t: B[not self.is_on(t)], self.C, self.period
        )


@dataclass(frozen=True)
class Flow:
    """E x' = Σ A[k] exp(ikωt) x + B u, y = C x."""

    E: Array
    A: dict[int, Array]
    B: Array
    C: Array
    omega: float

    def system(self, **options: Any) -> Any:
        import ltpfloq as lf

        return lf.LTPSystem(self.A, self.B, self.C, self.E, omega=self.omega, **options)

    def dense(self) -> Dense:
        """In coordinates where the squared norm is x* E x."""
        inverse = la.inv(la.cholesky(self.E, lower=True))
        harmonics = np.array([inverse @ A @ inverse.T for A in self.A.values()])
        rates, B = 1j * self.omega * np.array(list(self.A)), inverse @ self.B
        real = all(np.array_equal(A.conj(), self.A.get(-k)) for k, A in self.A.items())

        def A(t: float) -> Array:
            value = np.tensordot(np.exp(rates * t), harmonics, 1)
            return value.real if real else value

        return Dense(A, lambda t: B, self.C @ inverse.T, 2 * np.pi / self.omega)


Problem = Structure | Circuit | Flow
