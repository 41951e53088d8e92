"""What a search has learnt of the projected system's poles, which a restart must not undo."""

import numpy as np

from ltpfloq.system.arrays import Array

# A mode leaves its residue in the poles around it, and one of those may be spurious.
NEIGHBOURS = 3


class PoleRecord:
    """The peaks that probes have confirmed, and how strong a mode can be where poles were dense.

    Many weak modes blend into one strong pole, which splits as the spaces grow and forms again
    when they are restarted. Without a record, the search would split it for ever.
    """

    def __init__(self) -> None:
        self._peaks = np.zeros(0, complex)
        self._sites, self._bounds = np.zeros(0, complex), np.zeros(0)

    def confirm(self, poles: Array) -> None:
        """Note that the true response has the peaks of these poles."""
        self._peaks = np.concatenate([self._peaks, poles])

    def is_confirmed(self, poles: Array) -> Array:
        return np.asarray((abs(poles[:, None] - self._peaks) <= abs(self._peaks.real)).any(axis=1))

    def remember(self, poles: Array, strengths: Array) -> None:
        """Note the poles of spaces that are about to be restarted."""
        sites = np.concatenate([self._sites, poles])
        nearest = np.argsort(_distances(sites, poles), axis=1)[:, :NEIGHBOURS]
        bounds = np.concatenate([self._bounds, self.limited(poles, strengths, NEIGHBOURS)[0]])
        self._sites, self._bounds = sites, np.minimum(bounds, strengths[nearest].max(axis=1))

    def limited(self, poles: Array, strengths: Array, width: int = 1) -> tuple[Array, Array]:
        """The most strength that one mode within each pole can have, and where it would be."""
        limits, sites = np.full(len(poles), np.inf), poles.copy()
        owners = np.argsort(_distances(self._sites, poles), axis=1)[:, :width]
        for i in np.unique(owners):
            own = np.flatnonzero((owners == i).any(axis=1))
            strongest = own[np.argmax(self._bounds[own])]
            limits[i] = self._bounds[strongest]
            if limits[i] < strengths[i]:
                sites[i] = self._sites[strongest]
        return limits, sites


def _distances(first: Array, second: Array) -> Array:
    """Relative distances, since poles spread over decades."""
    sizes = abs(first)[:, None] + abs(second)
    return np.asarray(abs(first[:, None] - second) / np.maximum(sizes, 1e-300))
