"""SciPy's flexible GMRES."""

from __future__ import annotations

import inspect

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from ltpfloq.engines.backend import Krylov
from ltpfloq.engines.protocols import Array, Map

# SciPy 1.12 renamed the argument.
_TOLERANCE = "rtol" if "rtol" in inspect.signature(gcrotmk).parameters else "tol"


class FlexibleGmres(Krylov):
    """GCROT(m, k), the one Krylov method of SciPy that is flexible and may be nested."""

    def __init__(self, restart: int) -> None:
        self._restart = restart

    def solve(
        self, apply: Map, precondition: Map, rhs: Array, tol: float, limit: int
    ) -> tuple[Array, int, str | None]:
        iterations = 0

        def counted(x: Array) -> Array:
            nonlocal iterations
            iterations += 1
            return precondition(x)

        shape = (rhs.size, rhs.size)
        cycles = -(-limit // self._restart)
        with np.errstate(all="ignore"):
            x, _ = gcrotmk(
                LinearOperator(shape, apply, dtype=complex),
                rhs,
                M=LinearOperator(shape, counted, dtype=complex),
                m=-(-limit // cycles),
                k=cycles - 1 if cycles < 6 else 5,
                maxiter=cycles,
                atol=0.0,
                **{_TOLERANCE: tol},
            )
        # Its status calls a solve that converges in the last cycle a failure, so go by the count.
        return x, iterations, "the iteration limit was reached" if iterations >= limit else None

    def close(self) -> None:
        """It holds nothing between solves."""
