"""Choosing among the balanced truncations of a small system by their measured errors."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltpfloq.analysis.series import Array
from ltpfloq.errors import ConvergenceError
from ltpfloq.reduction.balancing import Balancing, Projection
from ltpfloq.reduction.dense_response import DenseResponse
from ltpfloq.reduction.dense_system import DenseSystem
from ltpfloq.reduction.error_meter import Response, Superposed
from ltpfloq.reduction.surrogate import FINEST, Surrogate
from ltpfloq.reduction.transitions import is_affordable, step_count

# An error this many times the Hankel limit puts the time grid in doubt.
_SUSPECT = 2.5
_FIRST_GRID = 32
_MOST_REFINEMENTS = 3


class Truncation(NamedTuple):
    """A projection, its relative error (infinite if it is unstable), and its sharpest poles."""

    projection: Projection
    error: float
    poles: Array | None

    @property
    def order(self) -> int:
        """The number of states."""
        return self.projection.system.order


class TruncationSearch:
    """Balances `rest`, which with the responses `beside` it is the surrogate. Not collective."""

    def __init__(self, surrogate: Surrogate, rest: DenseSystem, beside: Sequence[Response]) -> None:
        self._surrogate, self._rest, self._beside = surrogate, rest, beside
        self.balancing = Balancing(rest, step_count(rest, _FIRST_GRID))
        self._refinements = 0

    def limit(self, order: int) -> float:
        """The Hankel limit at this order, relative to the peak."""
        return self.balancing.limit(order) / self._surrogate.peak

    def error_of(self, model: Response, poles: Array | None, enough: float = np.inf) -> float:
        """The relative error of a model of the rest; see `ErrorMeter.error` for `enough`."""
        surrogate, whole = self._surrogate, Superposed([model, *self._beside], poles)
        return surrogate.meter.error(whole, enough * surrogate.peak) / surrogate.peak

    def at_order(self, order: int) -> Truncation:
        """The most accurate stable truncation of this order, or of a lower one if there is none."""
        self._surrogate.response.tighten(
            0.02 * max(self.limit(order), self._surrogate.error, FINEST) * self._surrogate.peak
        )
        best = self._measured(order)
        while self._is_suspect(best.error, order) and self._refine():
            before, best = best.error, min(best, self._measured(order), key=_error)
            if best.error > 0.7 * before:
                break
        if self._is_suspect(best.error, order):
            best = min(best, self._measured(order, averaged=True), key=_error)
        lower = min(order, best.order)
        while lower and (best.error == np.inf or best.error > 10 * self.limit(lower - 1) + FINEST):
            lower -= 1
            best = min(best, self._measured(lower), key=_error)
        return best

    def for_error(self, error: float) -> Truncation:
        """The smallest truncation that meets the error; failing that, the most accurate."""
        found = self._smallest(error)
        while self._is_suspect(error, found.order - (found.error <= error)) and self._refine():
            before = found
            found = min(found, self._smallest(error), key=lambda t: (max(t.error, error), t.order))
            if found is before:
                break
        if found.error > error and self._rest.order <= 2 * found.order + 16:
            found = min(found, self._measured(self._rest.order), key=_error)
        return found

    def _smallest(self, error: float) -> Truncation:
        rank = self.balancing.rank
        # No model beats the Hankel limit in the induced norm, but the PHV shows only part of that.
        reach = 1.0 if self.balancing.points == 1 else 2.0
        goal = max(reach * error, FINEST)
        first = next((r for r in range(rank) if self.limit(r) <= goal), rank)
        least = np.inf
        for order in range(first, rank + 1):
            found = self._measured(order, error)
            least = min(least, found.error)
            if found.error <= error:
                break
            if self.limit(order) < max(1e-3 * error, 0.1 * FINEST) or order == rank:
                # Something other than the order sets the error, so further states are no use.
                floor = max(0.1 * least, FINEST) if np.isfinite(least) else error
                return self.at_order(next((r for r in range(order) if self.limit(r) < floor), order))
        while order == first > 0 and reach > 1:
            first -= 1
            if (smaller := self._measured(first, error)).error <= error:
                order, found = first, smaller
        return found

    def _measured(self, order: int, enough: float = np.inf, averaged: bool = False) -> Truncation:
        balancing, surrogate = self.balancing, self._surrogate
        try:
            if order >= self._rest.order and self.limit(self._rest.order - 1) > 0:
                projection = balancing.whole()
            elif averaged:
                projection = balancing.averaged(order)
            else:
                projection = balancing.truncated(min(order, balancing.rank))
            response = DenseResponse(projection.weighted(), surrogate.response.accuracy)
            if not response.stable:
                return Truncation(projection, np.inf, None)
            error = self.error_of(response, response.poles, enough)
        except (ConvergenceError, np.linalg.LinAlgError):
            if not order:
                raise
            return self._measured(0)._replace(error=np.inf)
        logging.getLogger("ltpfloq").info("balanced order %d: error %.2e", order, error)
        return Truncation(projection, error, response.poles)

    def _is_suspect(self, error: float, order: int) -> bool:
        noise = max(FINEST, 3 * self._surrogate.response.accuracy / self._surrogate.peak)
        limit = _SUSPECT * self.limit(max(order, 0))
        return self.balancing.points > 1 and order > 0 and error > limit + noise

    def _refine(self) -> bool:
        points = 2 * self.balancing.points
        if self._refinements == _MOST_REFINEMENTS or not is_affordable(self._rest, points):
            return False
        self._refinements += 1
        self.balancing = Balancing(self._rest, points)
        return True


def _error(truncation: Truncation) -> float:
    return truncation.error
