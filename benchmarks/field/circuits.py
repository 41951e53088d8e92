"""A 100 kHz synchronous buck converter that feeds an RC ladder, in SI units."""

import numpy as np
import scipy.sparse as sp

from benchmarks.field.problem import Array, Circuit

PERIOD = 1e-5
HIGH_SIDE, LOW_SIDE, OPEN = 0.08, 0.02, 1e6  # the switches' resistances


def _filter(cells: int) -> tuple[Array, Array]:
    """The diagonal of E, and A, for the inductor's current and then the nodes' voltages.

    22 µH and 47 µF; 100 µF and 0.2 Ω spread along the ladder; a load of 2 Ω.
    """
    storage = np.r_[22e-6, 47e-6, np.full(cells, 100e-6 / cells)]
    drops = np.diff(np.eye(cells + 2)[1:], axis=0)
    A = -cells / 0.2 * drops.T @ drops
    A[0, 1], A[1, 0] = -1, 1
    A[-1, -1] -= 1 / 2
    return storage, A


def buck(cells: int = 500, duty: float = 0.4) -> Circuit:
    """Ideal switches in series with the inductor; from the supply to the load's voltage."""
    storage, A = _filter(cells)
    inductor, load = np.eye(cells + 2, 1), np.eye(1, cells + 2, cells + 1)
    on, off = (sp.csr_array(A - r * inductor @ inductor.T) for r in (HIGH_SIDE, LOW_SIDE))
    E = sp.csr_array(sp.diags(storage))
    return Circuit(E, (on, off), (inductor, 0 * inductor), load, PERIOD, duty)


def bridge(cells: int = 10, duty: float = 0.4) -> Circuit:
    """The buck as SPICE has it: the last state is a switch node of 1 nF, 10⁶ times faster.

    The node's conductance switches; the input is a current into it, at all times.
    """
    storage, A = _filter(cells)
    n = cells + 3
    A = np.pad(A, (0, 1))
    A[0, 0], A[0, -1], A[-1, 0] = -LOW_SIDE, 1, -1
    node, load = np.eye(n, 1, 1 - n), np.eye(1, n, n - 2)
    on, off = (sp.csr_array(A - (1 / r + 1 / OPEN) * node @ node.T) for r in (HIGH_SIDE, LOW_SIDE))
    E = sp.csr_array(sp.diags(np.r_[storage, 1e-9]))
    return Circuit(E, (on, off), (node / HIGH_SIDE,) * 2, load, PERIOD, duty)
