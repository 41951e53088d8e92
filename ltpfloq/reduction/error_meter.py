"""The peak over frequency of the difference between a reference PHV and a model's."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ltpfloq.analysis.peaks import local_peaks, resolving_grid
from ltpfloq.analysis.series import added
from ltpfloq.analysis.transfer import phv_gain
from ltpfloq.system.arrays import Array

# Between the points of the first grid, a peak may rise by about this factor.
_HIDDEN_RISE = 1.5
_BISECTIONS = 3
#: The smallest relative error that is aimed at.
FINEST = 1e-11


class Response(Protocol):
    """A PHV on the imaginary axis."""

    @property
    def poles(self) -> Array | None:
        """The poles that shape it."""

    def values(self, frequencies: Array) -> Array:
        """g(iν) as (len(frequencies), outputs, inputs, 2H+1)."""


class Superposed:
    """A sum of responses, of which only the given `poles` need resolving."""

    def __init__(self, parts: Sequence[Response], poles: Array | None = None) -> None:
        self._parts, self.poles = parts, poles

    def values(self, frequencies: Array) -> Array:
        """g(iν) as (len(frequencies), outputs, inputs, 2H+1)."""
        return functools.reduce(added, [part.values(frequencies) for part in self._parts])


class ErrorMeter:
    """Samples on a grid that resolves every pole of both responses, then climbs the peaks.

    The grids are dyadic, so that those for different models share their points and the reference
    is evaluated once at each. Where evaluating is `cheap`, the grid is finer. Only
    frequencies |ν| ≤ `band` count. If the responses give `all_poles` that matter, and exactly,
    the stretches between the peaks need few points.
    """

    def __init__(
        self,
        reference: Response,
        real: bool,
        cheap: bool,
        band: float = np.inf,
        all_poles: bool = False,
    ) -> None:
        self.reference, self._real, self.cheap = reference, real, cheap
        self.band, self._all_poles = band, all_poles
        #: The frequencies at which the last few errors peaked.
        self.worst: list[float] = []

    def peak(self, poles: Array | None = None) -> float:
        """The peak of the reference itself; if it is known to be near some `poles`, of those."""
        grid = self._grid() if poles is None else self._resolving(poles)
        value, frequency = self._highest(lambda nu: phv_gain(self.reference.values(nu)), grid)
        self.worst = [frequency]
        return value

    def error(self, model: Response, enough: float = np.inf) -> float:
        """The peak of the error; or, if that exceeds `enough`, just some value that does too."""

        if enough < np.inf and (seen := self.at_last_peaks(model)) > enough:
            return seen
        gain = functools.partial(self._errors, model)
        value, frequency = self._highest(gain, self._grid(model.poles), enough)
        self.worst = [*self.worst[-3:], frequency]
        return value

    def at_last_peaks(self, model: Response) -> float:
        """A lower bound on the error, from where the last few errors peaked."""
        return self.at(model, np.array(self.worst or [0.0]))

    def at(self, model: Response, frequencies: Array) -> float:
        """The largest error at these frequencies, or at the nearest ones in the band."""
        return float(self._errors(model, np.clip(frequencies, -self.band, self.band)).max())

    def spot_check(self, model: Response) -> float:
        """The largest error on the grid, thinned if evaluating is dear, and at the last peaks."""
        frequencies = np.union1d(self._grid()[:: 1 if self.cheap else 4], self.worst)
        errors = self._errors(model, frequencies)
        self.worst = [*self.worst[-3:], float(frequencies[errors.argmax()])]
        return float(errors.max())

    def _errors(self, model: Response, frequencies: Array) -> Array:
        return phv_gain(added(self.reference.values(frequencies), -model.values(frequencies)))

    def _grid(self, more: Array | None = None) -> Array:
        known = [p for p in (self.reference.poles, more) if p is not None]
        return self._resolving(np.concatenate([np.zeros(0, complex), *known]))

    def _resolving(self, poles: Array) -> Array:
        reach = 2.0 ** np.ceil(np.log2(4 * np.abs(poles).max(initial=0.0) or 1.0))
        reach = min(reach, self.band)
        beside = np.zeros(0)
        if self._all_poles and not self.cheap:
            spacing = 2.0 ** np.floor(np.log2(np.abs(poles.real) + 1e-15 * np.abs(poles)))[:, None]
            beside = np.ravel(
                spacing * (np.round(poles.imag[:, None] / spacing) + np.arange(-2, 3))
            )
            beside = beside[(np.abs(beside) <= reach) & ((beside >= 0) | (not self._real))]
            poles = -np.abs(poles) / 2 + 1j * poles.imag
        grid = resolving_grid(
            poles, 0.0 if self._real else -reach, reach, 0.5 if self.cheap else 1.5
        )
        return np.union1d(grid, np.r_[0.0, beside])

    def _highest(
        self, gain: Callable[[Array], Array], grid: Array, enough: float = np.inf
    ) -> tuple[float, float]:
        gains, share = gain(grid), 1 / _HIDDEN_RISE
        for _ in range(_BISECTIONS + self.cheap):
            if gains.max() > enough:
                break
            peaks = local_peaks(grid, gains, share)[: 16 if self.cheap else 6]
            halves = [(peak.frequency + end) / 2 for peak in peaks for end in peak.bracket]
            new = np.setdiff1d(halves, grid)
            if not new.size:
                break
            order = np.argsort(np.r_[grid, new])
            grid, gains = np.r_[grid, new][order], np.r_[gains, gain(new)][order]
            share **= 0.25
        return float(gains.max()), float(grid[gains.argmax()])
