"""The peaks of a port-isolated model's PHV, and what its outer harmonics add to it.

The input harmonic b_k of a mode λ gives the PHV a pole at λ - ikω, whose peak has the height
‖c‖ ‖b_k‖ / |Re λ|. Behind a jump these fall only like 1/k, so there may be thousands.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ltpfloq.analysis.series import stacked
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, orders, resized

# Errors in a mode are linear in its b_k, so they peak on its highest sidebands.
_HIGHEST = 12


class Sidebands:
    """`poles`, and their `heights` within |ν| ≤ band, both as (modes, input harmonics)."""

    def __init__(self, model: ReducedModel, band: float = np.inf) -> None:
        self._model, form, omega = model, model._form, model._realisation.frequency
        self._orders = orders(depth(form.B))
        self.poles = form.eigenvalues[:, None] - 1j * omega * self._orders
        sizes = np.abs(form.eigenvalues) + omega
        decay = np.maximum(np.abs(form.eigenvalues.real), 1e-16 * sizes + 1e-100)
        # Entry by entry, the resolvent of a triangular T is at most the inverse of this matrix.
        comparison = np.diag(decay) - np.abs(np.triu(form.T, 1))
        self._outputs = np.linalg.norm(form.C, axis=0)
        if not form.diagonal:
            spread = scipy.linalg.solve_triangular(comparison, self._outputs, trans="T")
            self._outputs = decay[:, None] * spread
        distances = np.hypot(decay[:, None], np.maximum(np.abs(self.poles.imag) - band, 0.0))
        self._states = np.linalg.norm(form.B, axis=1) / distances
        self.heights = np.linalg.norm(self._outputs, axis=1)[:, None] * self._states
        # Σ_k α² / |iν + ikω - λ|² is at most this, for the decay rate α.
        self._overlap = np.sqrt(1 + np.pi * decay / (omega or np.inf))[:, None]

    def tails(self) -> tuple[Array, Array]:
        """For each depth K, about the error of cutting B there; and the same for C."""
        outputs = _root_sums(_by_depth(self._outputs))[:, 1:] * self._beyond(self._states)[:, :1]
        inputs = self._beyond(self.heights)[:, 1:]
        return np.linalg.norm(inputs, axis=0), np.linalg.norm(outputs, axis=0)

    def bounds(self) -> Array:
        """The most that each mode adds to the PHV."""
        return self._beyond(self.heights)[:, 0]

    def lean(self, negligible: float, inputs: float | None = None) -> ReducedModel:
        """The model without the harmonics that add less than this; in B, less than `inputs`."""
        model, floors = self._model, (negligible if inputs is None else inputs, negligible)
        B, C = (
            resized(port, int(np.count_nonzero(tail > floor)))
            for port, tail, floor in zip((model.B, model.C), self.tails(), floors, strict=True)
        )
        return model._replace(B=B, C=C)

    def highest(self, floor: float, count: int = _HIGHEST, beyond: int = -1) -> Array:
        """The poles of each mode's highest peaks above `floor`, at harmonics |k| > `beyond`."""
        heights = np.where(np.abs(self._orders) > beyond, self.heights, 0.0)
        best = np.argsort(-heights, axis=1)[:, :count]
        poles = np.take_along_axis(self.poles, best, 1)
        poles = poles[np.take_along_axis(heights, best, 1) > floor]
        return np.asarray(poles.real + 1j * np.abs(poles.imag) if self._model.real else poles)

    def _beyond(self, peaks: Array) -> Array:
        """For each mode and K ≥ 0, the most that its sidebands |k| ≥ K reach at one frequency."""
        pairs = _by_depth(peaks)
        largest = np.maximum.accumulate(pairs.max(axis=0)[:, ::-1], axis=1)[:, ::-1]
        return np.asarray(np.minimum(_root_sums(pairs), self._overlap * largest))


class IsolatedResponse:
    """The PHV of a port-isolated model, which remembers what it has evaluated.

    Its `poles` are the highest sidebands above `floor`, and the highest beyond each power of two,
    where the error of a model with fewer harmonics peaks.
    """

    def __init__(self, model: ReducedModel, floor: float, band: float) -> None:
        self._transfer, sidebands = model._transfer(), Sidebands(model, band)
        self._known: dict[float, Array] = {}
        cuts = (2**power for power in range(4, depth(model.B).bit_length()))
        outer = [sidebands.highest(floor, 1, cut) for cut in cuts]
        self.poles = np.unique(np.concatenate([sidebands.highest(floor), *outer]))

    def values(self, frequencies: Array) -> Array:
        """g(iν) as (len(frequencies), outputs, inputs, 2H+1)."""
        if new := [nu for nu in dict.fromkeys(frequencies) if nu not in self._known]:
            self._known.update(zip(new, self._transfer.values(np.array(new)), strict=True))
        return stacked([self._known[nu][None] for nu in frequencies], axis=0)


def _by_depth(sizes: Array) -> Array:
    """Sizes at the harmonics k and -k, as (2, modes, K + 2) for k ≥ 0; the last ones are zero."""
    K = depth(sizes)
    pairs = np.zeros((2, len(sizes), K + 2))
    pairs[0, :, :-1], pairs[1, :, 1:-1] = sizes[:, K:], sizes[:, :K][:, ::-1]
    return pairs


def _root_sums(pairs: Array) -> Array:
    return np.asarray(np.sqrt(np.cumsum((pairs**2).sum(axis=0)[:, ::-1], axis=1)[:, ::-1]))
