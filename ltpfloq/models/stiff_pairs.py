"""The example of Bender and Beattie: a stiff diagonal system whose states are mixed in pairs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ltpfloq.models.arguments import shared_rows
from ltpfloq.system.arguments import whole_number
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.matrices import Rows

SLOW_MODES = 10


def paper(n: int = 1000, *, comm: Any = None, engine: str | None = None) -> LTPSystem:
    """Ten slow modes and n - 10 fast ones, with known exponents; ω = 1, B and C all ones.

    ``A = P' P⁻¹ + P R P⁻¹`` with ``R = -diag(logspace(-4, 0, 10), logspace(3, 6, n - 10))`` and
    ``P = I + sin(t) S``, where S has ones at (1, 2), (3, 4), ... It is the example in Bender and
    Beattie, "Partial Floquet Transformation and Model Order Reduction of Linear Time-Periodic
    Systems". `comm` and `engine` are those of `LTPSystem`.
    """
    n = whole_number("n", n, SLOW_MODES)
    layout = shared_rows("n", n, n, comm)
    with layout.team.together():
        rows = np.arange(layout.start, layout.stop, dtype=np.int64)
        first = rows[(rows % 2 == 0) & (rows + 1 < n)]

        def band(values: Any, at: NDArray[np.int64], offset: int) -> Rows:
            entries = values, (at - layout.start, at + offset)
            return Rows(sparse.csr_matrix(entries, shape=(layout.size, n)), (n, n))

        # S² = S R S = 0, which leaves A = R + cos(t) S + sin(t) (S R - R S).
        coupling = (1 - 1j * (_exponents(first + 1, n) - _exponents(first, n))) / 2
        A = {
            -1: band(coupling.conj(), first, 1),
            0: band(_exponents(rows, n), rows, 0),
            1: band(coupling, first, 1),
        }
        ones = Rows(np.ones((layout.size, 1)), (n, 1))
    return LTPSystem(A, ones, ones.T, omega=1.0, comm=comm, engine=engine)


def _exponents(rows: NDArray[np.int64], n: int) -> NDArray[np.float64]:
    slow = -4 + 4 * rows / (SLOW_MODES - 1)
    fast = 3 + 3 * (rows - SLOW_MODES) / max(n - SLOW_MODES - 1, 1)
    return np.asarray(-(10.0 ** np.where(rows < SLOW_MODES, slow, fast)))
