"""Fast modes of z' = rates z + f, f = R(t) z + B(t) u, that act on f by their static part alone.

A mode that rings makes f ring, and the steps must then resolve it. Its own share of R also limits
the length of a window. So while its ringing cannot show in the output, f takes -f / rate in its
place. The mode is still integrated exactly, which tells what that leaves out.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.dense.segments import Segment
from ltpfloq.system.arrays import Array

if TYPE_CHECKING:
    from ltpfloq.dense.collocation import Window


class StaticModes:
    """The `modes` of a segment that are static for now. Functions are held as in a `Window`."""

    def __init__(self, segment: Segment, derivative: Array, wanted: bool) -> None:
        """`derivative` acts on the values at the nodes of a step of length 1."""
        self._segment, self._derivative = segment, derivative
        self._candidates = self.modes = np.flatnonzero(segment.fast_ringing & wanted)

    def put(self, z: Array, f: Array) -> Array:
        """Overwrite the static modes of z."""
        z[self.modes] = f[self.modes] * (-1 / self._segment.rates[self.modes, None, None, None])
        return z

    def suffice(self, window: Window) -> bool:
        """Say whether the window is accurate, and choose the static modes for the next attempt."""
        candidates = self._candidates
        if not candidates.size:
            return True
        static = np.isin(candidates, self.modes)
        ringing, lags = self._dynamic_parts(window)
        shown = (ringing / window.allowed[candidates, None]).max(axis=(1, 2))
        if (shown[static] > 1).any():
            self.modes = candidates[static & (shown <= 1)]
            return False
        if self._lag_shows(window, lags[static]):
            sizes = np.abs(lags).max(axis=(1, 2)) / window.allowed[candidates]
            sizes = sizes.max(axis=1) * static
            kept = sizes < sizes.max() / 4
            self._candidates, self.modes = candidates[kept], candidates[kept & static]
            return False
        # The margin keeps a mode from changing sides in every window.
        self.modes = candidates[static | (shown < 0.25)]
        return True

    def _dynamic_parts(self, window: Window) -> tuple[Array, Array]:
        """Return the ringing on each step, and the lag -f'/rate² - f''/rate³ where it helps."""
        rates = window.rates[self._candidates, None, None, None]
        term = window.f[self._candidates] * (-1 / rates)
        rest = window.z[self._candidates] - term
        ringing, series, lags = np.abs(rest).max(axis=1), 0 * rest, 0 * rest
        for _ in range(2):
            term = (self._derivative @ term.reshape(*term.shape[:2], -1)).reshape(term.shape)
            term = term * (1 / (rates * window.lengths[:, None]))
            series = series + term
            left = np.abs(rest - series).max(axis=1)
            lags = np.where((left < ringing)[:, None], series, lags)
            ringing = np.minimum(ringing, left)
        return ringing, lags

    def _lag_shows(self, window: Window, lags: Array) -> bool:
        """Whether the force that the lags would add moves any mode by more than is allowed."""
        segment, z = self._segment, np.zeros_like(window.z)
        z[self.modes] = lags
        r = segment.coordinates(z)
        remainder = segment.R.multiplier(window.times.ravel(), r.shape[3])
        force = segment.modal(remainder(r.reshape(len(r), -1, r.shape[3]))).reshape(z.shape)
        memory = window.lengths / np.maximum(1, np.outer(np.abs(window.rates), window.lengths))
        return bool((np.abs(force).max(axis=1) * memory[..., None] > window.allowed[:, None]).any())
