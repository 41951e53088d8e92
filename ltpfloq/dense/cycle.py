"""The periodic boundary-value problem x[k+1] = Φ[k] x[k] + g[k], x[K] = ζ x[0], for any ζ.

Shooting loses as many digits as a solution gains within the period. So it only crosses stretches
of little growth, and the states between them are eliminated by orthogonal transformations (Wright,
SIAM J. Sci. Stat. Comput. 13, 1992). That does not depend on ζ, and leaves one triangular pencil.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.linalg

from ltpfloq.errors import ConvergenceError
from ltpfloq.system.arrays import Array, hermitian, product

_MAX_GROWTH = 100.0  # of a stretch, beyond that of a single step
_MAX_DOUBLINGS = 60


class Cycle:
    """Solves for many right-hand sides at once, each a column with its own ζ."""

    def __init__(self, steps: Sequence[Array]) -> None:
        self._steps, n = steps, len(steps[0])
        self._bounds, stretches, reach = [0], [steps[0]], np.abs(steps[0]).max()
        # Growth may also start within a stretch, after a decay. Noise at each step shows that.
        noise = np.random.default_rng(0).uniform(-1, 1, (len(steps), n, 2))
        errors, count = noise[0], 1
        for k, step in enumerate(steps[1:], 1):
            errors, count = step @ errors + noise[k], count + 1
            inside = np.abs(errors).max() / np.sqrt(n * count)
            longer, reach = step @ stretches[-1], max(reach, np.abs(step).max(), 1.0)
            if max(np.abs(longer).max(), inside) <= _MAX_GROWTH * reach:
                stretches[-1] = longer
            else:
                self._bounds, stretches, reach = [*self._bounds, k], [*stretches, step], 1.0
                errors, count = noise[k], 1
        self._bounds.append(len(steps))
        # F x[0] + G x[k] is known, for k at the end of each stretch in turn.
        F, G = -stretches[0], np.eye(n)
        self._eliminations: list[tuple[Array, Array, Array]] = []
        for stretch in stretches[1:]:
            Q, R = scipy.linalg.qr(np.vstack([G, -stretch]))
            Q = hermitian(Q)
            self._eliminations.append((Q, R[:n], Q[:n, :n] @ F))
            F, G = Q[n:, :n] @ F, Q[n:, n:]
        if self._eliminations:
            self._F, self._G, self._Q, self._Z = scipy.linalg.qz(F, G, output="complex")
        else:
            form = scipy.linalg.schur(F)
            self._F, self._Z = scipy.linalg.rsf2csf(*form) if np.isrealobj(F) else form
            self._G, self._Q = G, self._Z
        self._F, self._G = (np.ascontiguousarray(M, dtype=complex) for M in (self._F, self._G))

    @property
    def multipliers(self) -> Array:
        """The eigenvalues of the product of the steps. Small ones have few digits."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.asarray(-np.diag(self._F) / np.diag(self._G))

    def clearance(self, turns: Array) -> Array:
        """Return the relative distance from each ζ to the nearest multiplier."""
        F, G = np.diag(self._F)[:, None], np.diag(self._G)[:, None] * turns
        return np.asarray((np.abs(F + G) / (np.maximum(np.abs(F), np.abs(G)) + 1e-300)).min(axis=0))

    def solve(self, turns: Array, forcing: Array) -> Array:
        """Return x as (K + 1, n, columns), given ζ (columns,) and g (K, n, columns)."""
        x = self._solved(turns, forcing)
        if self._eliminations:
            # The transformations mix large states with small ones; a residual does not.
            images = np.array([product(*pair) for pair in zip(self._steps, x, strict=False)])
            x += self._solved(turns, images + forcing - x[1:])
        return x

    def _solved(self, turns: Array, forcing: Array) -> Array:
        n, bounds = forcing.shape[1], self._bounds
        x = np.zeros((len(forcing) + 1, *forcing.shape[1:]), complex)
        known, *ends = (self._shot(x, forcing, *pair) for pair in pairwise(bounds))
        tops = []
        for (Q, _, _), end in zip(self._eliminations, ends, strict=True):
            top, known = np.split(product(Q, np.vstack([known, end])), 2)
            tops.append(top)
        y = hermitian(self._Q) @ known
        for i in reversed(range(n)):
            y[i] -= self._F[i, i + 1 :] @ y[i + 1 :]
            if self._eliminations:
                y[i] -= turns * (self._G[i, i + 1 :] @ y[i + 1 :])
            y[i] /= self._F[i, i] + turns * self._G[i, i]
        x[0] = self._Z @ y
        x[-1] = turns * x[0]
        for j, (Q, R, first) in reversed(list(enumerate(self._eliminations))):
            rest = tops[j] - product(first, x[0]) - product(Q[:n, n:], x[bounds[j + 2]])
            x[bounds[j + 1]] = scipy.linalg.solve_triangular(R, rest, check_finite=False)
        for pair in pairwise(bounds):
            self._shot(x, forcing, *pair)
        return x

    def _shot(self, x: Array, forcing: Array, first: int, stop: int) -> Array:
        """Fill in the states within a stretch from its first, and return the one that follows."""
        for k in range(first, stop - 1):
            x[k + 1] = product(self._steps[k], x[k]) + forcing[k]
        return np.asarray(product(self._steps[stop - 1], x[stop - 1]) + forcing[stop - 1])

    def energy_factors(self, outputs: Sequence[Array]) -> list[Array]:
        """Return Z[k] with |Z[k] x[k]|² the sum of |outputs[j] x[j]|² over all j ≥ k, without g.

        The multipliers must lie inside the unit circle.
        """

        def swept(factor: Array) -> list[Array]:
            factors = [factor]
            for step, output in zip(self._steps[::-1], outputs[::-1], strict=True):
                factors.append(_compressed(np.vstack([output, factors[-1] @ step])))
            return factors[::-1]

        # The period map's powers keep their digits only in its Schur vectors.
        power = -scipy.linalg.solve_triangular(self._G, self._F)
        factor = swept(outputs[0][:0])[0] @ self._Z
        for _ in range(_MAX_DOUBLINGS):
            later = factor @ power
            if np.linalg.norm(later) <= 1e-9 * np.linalg.norm(factor):
                return swept(factor @ hermitian(self._Z))
            factor = _compressed(np.vstack([factor, later]))
            power = scipy.linalg.blas.ztrmm(1.0, power, power)
        raise ConvergenceError("the energy of a response does not settle: it is not stable")


def _compressed(rows: Array) -> Array:
    """Return no more rows than columns, with the same Gram matrix."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows
