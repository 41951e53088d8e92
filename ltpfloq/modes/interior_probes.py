"""Probes of the response inside the spectrum of a constant system that is not symmetric.

Its fast modes can be so ill-conditioned that they are the most dominant, and yet cancel each other
all along the imaginary axis. Transport on a coarse mesh has such modes, about halfway along its
spectrum. Next to them, just off the negative real axis, they do not cancel.
"""

import numpy as np

from ltpfloq.modes.expansion import Sample
from ltpfloq.modes.resolution import Window
from ltpfloq.modes.symmetric_projection import is_symmetric

PROBES = 10
# A probe's distance from the axis, and the last one's from the origin, as shares of their scales.
TILT, EXTENT = 0.003, 0.75


class InteriorSurvey:
    """The decay rates still to be probed, evenly spaced, and three times closer at a mismatch."""

    def __init__(self, window: Window) -> None:
        """Collective. It is empty unless the solves so far were direct, as these must be."""
        system, solver = window.system, window.solver
        direct = solver.iterations <= 3 * solver.solves
        plain = system.time_invariant and system.fields == 1 and not system.singular_mass
        applies = direct and plain and not is_symmetric(system)
        # A mass matrix has eigenvalues below its row sums.
        self._spacing = EXTENT * system.rate * (1 if system.unit_mass else 2) / PROBES
        self.open = [(k * self._spacing, True) for k in np.arange(1, PROBES + 1) if applies]

    def next_shift(self) -> complex:
        return complex(-1, TILT) * self.open[0][0]

    def clears(self, sample: Sample, threshold: float) -> bool:
        """Judge the sample at the next shift, which is then done with."""
        rate, coarse = self.open.pop(0)
        if sample.error <= max(threshold, 1e-13 * sample.scale):
            return True
        if coarse:
            self.open[:0] = [(rate + side * self._spacing / 3, False) for side in (-1, 1)]
        return False
