"""The goal of a frequency response: the forward residual at each point is below a tolerance."""

from __future__ import annotations

import numpy as np

from ltpfloq.routes.projection.expansion import Demand
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.routes.projection.residual import ROUNDINGS
from ltpfloq.system.arrays import Array

_AT_ONCE = 6  # responses in a round. Neighbouring points share most of what they need


class PointResponses:
    """The responses to each input at these points, with residuals relative to that input."""

    def __init__(self, points: Array, loads: Array, tol: float) -> None:
        """`loads` are the norms of the inputs' columns, scaled like the basis."""
        self._tol, self._loads = tol, loads
        pairs = [(s, i) for s in points[np.argsort(np.abs(points))] for i in np.flatnonzero(loads)]
        # Each residual as it was last seen, the pairs of a batch spread over all.
        stride = -(-len(pairs) // _AT_ONCE)
        self._open = [(pair, 1.0) for first in range(stride) for pair in pairs[first::stride]]

    def demands(self, projected: Projected) -> list[Demand]:
        demands: list[Demand] = []
        while self._open and not demands:
            batch, rest = self._open[:_AT_ONCE], self._open[_AT_ONCE:]
            points = np.array([s for (s, _), _ in batch])
            inputs = np.array([i for (_, i), _ in batch])
            port = projected.system.ports[0]
            forcing = port.harmonics(min(port.bandwidth, 64))[inputs]
            # The small problem need be solved only a little better than the basis allows.
            accuracy = max(1e-4 * min(size for _, size in batch), 0.1 * self._tol)
            states = projected.solver.resolved(points, forcing, 0.0, accuracy)
            self._open = []
            for (s, i), x in zip(zip(points, inputs, strict=True), states, strict=True):
                mix = np.eye(1, port.count, i)
                residual = projected.residual(np.array([[s]]), x[None], False, mix)
                residual = residual.times(1 / self._loads[i])
                size = max(residual.size, residual.check - ROUNDINGS * residual.rounding)
                if size > self._tol:
                    demands.append(Demand(residual, size / self._tol))
                if size > self._tol or accuracy > self._tol:
                    self._open.append(((s, i), size))
            self._open += rest
        return demands
