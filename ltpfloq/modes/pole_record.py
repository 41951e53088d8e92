"""What a search has learnt of the projected system's poles, which a restart must not undo."""

import numpy as np

from ltpfloq.modes.findings import Findings
from ltpfloq.modes.pole_table import PoleTable
from ltpfloq.system.arrays import Array

# A blend reaches this factor to either side of its own decay rate.
BLEND_WIDTH = 1.3


class PoleRecord:
    """Confirmed peaks, modes that met a restart, and how far the blends have been swept.

    Many weak modes blend into one strong pole, which splits as the spaces grow and forms again
    when they are restarted. So from the first restart on, blends are split in order of their decay
    rate, and those behind the `frontier` are left alone.
    """

    def __init__(self) -> None:
        self.peaks = np.zeros(0, complex)
        self.frontier = 0.0
        # Strength, value, error and shift of each pole that could be taken for a mode.
        self._glimpses: list[tuple[float, complex, float, complex]] = []

    def confirm(self, poles: Array) -> None:
        """Note that the true response has the peaks of these poles."""
        self.peaks = np.concatenate([self.peaks, poles])

    def sweep_to(self, decay: float) -> None:
        """Note that the slowest blend that is left has this decay rate."""
        self.frontier = max(self.frontier, decay / BLEND_WIDTH**2)

    def remember(self, table: PoleTable) -> None:
        """Note the credible poles of spaces that are about to be restarted."""
        errors = (table.roughness + 1e-9) * abs(table.values)
        columns = table.strengths, table.values, errors, table.values + table.aside
        self._glimpses += zip(*(column[table.credible] for column in columns), strict=True)

    def next_lost(self, findings: Findings) -> complex | None:
        """A shift beside the strongest of those that would be wanted, but has not been found."""
        lost = [
            glimpse
            for glimpse in self._glimpses
            if glimpse[0] > findings.threshold and not findings.near(*glimpse[1:3])
        ]
        if not lost:
            return None
        _, value, _, shift = max(lost, key=lambda glimpse: glimpse[0])
        self._glimpses = [other for other in lost if abs(other[1] - value) > abs(shift - value)]
        return complex(shift)
