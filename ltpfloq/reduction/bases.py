"""The periodic bases that link a reduced model's state to the full one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltpfloq.analysis.series import at_times, phases
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth
from ltpfloq.system.layout import Layout


@dataclass(frozen=True, eq=False)
class Bases:
    """x(t) ≈ right(t) z(t) and z(t) = left(t)* x(t); both are (order, local rows, 2N+1).

    With a mass matrix, `left` is E* times the left basis of the projection.
    """

    layout: Layout
    right: Array
    left: Array
    #: 2 for a second-order system, whose rows are q and then q' on each rank.
    fields: int = 1

    def project(self, x: Array, omega: float, time: float) -> Array:
        """The reduced state for this rank's rows of a full state. Collective."""
        left = at_times(self.left, omega, np.array([time]))[0]
        return np.asarray(self.layout.team.sum(left.conj() @ x))

    def lift(self, states: Array, omega: float, times: Array) -> Array:
        """This rank's rows of the full states, (len(times), local rows)."""
        weights = states[:, :, None] * phases(omega, depth(self.right), times)[:, None, :]
        return np.tensordot(weights, self.right, axes=((1, 2), (0, 2)))
