"""A few frozen values of A(t), such that every time of the period has one near it.

Under strong modulation the mean is a poor preconditioner for fine scales. These follow the
coefficients almost at once, so the operator frozen at each time is a good one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ltpfloq.system.arrays import Array
from ltpfloq.system.matrices import combined_rows
from ltpfloq.system.periodic import PeriodicSystem, constant_coefficient

_SAMPLES = 64


class FrozenPhases:
    """Phase 0 is the mean. The others are the centres of clusters of the values of A(t)."""

    def __init__(self, system: PeriodicSystem, count: int) -> None:
        """Choose ``count`` phases beside the mean. Collective."""
        self._system = system
        sizes = np.array([term.sizes().sum() for term in system.A.terms])
        self._sizes = system.team.sum(sizes)
        values = self._weights(_SAMPLES)
        self._centres = np.eye(1, len(sizes), dtype=values.dtype)
        for _ in range(count):
            farthest = self._distances(values).min(axis=1).argmax()
            self._centres = np.vstack([self._centres, values[farthest]])
        for _ in range(10):
            nearest = self._distances(values).argmin(axis=1)
            for phase in np.unique(nearest[nearest > 0]):
                self._centres[phase] = values[nearest == phase].mean(axis=0)

    def _weights(self, samples: int) -> Array:
        return self._system.A.weights(np.arange(samples) * self._system.period / samples).T

    def _distances(self, values: Array) -> Array:
        return np.asarray(np.linalg.norm((values[:, None] - self._centres) * self._sizes, axis=2))

    def nearest(self, samples: int) -> Array:
        """Return the phase that is nearest to A(t) at each of the times jT / samples."""
        return np.asarray(self._distances(self._weights(samples)).argmin(axis=1))

    def system(self, phase: int) -> PeriodicSystem:
        """Return the system with A frozen at a phase."""
        system = self._system
        rows = combined_rows(self._centres[phase], [term.rows() for term in system.A.terms])
        return replace(system, A=constant_coefficient(system.layout, rows, system.omega))
