"""Choosing among the balanced truncations of a small system by their measured errors."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltpfloq.errors import ConvergenceError
from ltpfloq.reduction.balancing import Balancing, Projection
from ltpfloq.reduction.dense_response import DenseResponse
from ltpfloq.reduction.dense_system import DenseSystem
from ltpfloq.reduction.error_meter import FINEST, ErrorMeter, Response, Superposed
from ltpfloq.reduction.port_isolation import Realised, as_it_is, isolated
from ltpfloq.reduction.transitions import is_affordable, step_count
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.harmonics import depth

# An error this many times the Hankel limit puts the time grid in doubt.
_SUSPECT = 2.5
_FIRST_GRID = 32
_MOST_REFINEMENTS = 3
_NEAR = 10.0  # times the Hankel limit
_STIFF = 1e3  # the fastest rate times the period


class Truncation(NamedTuple):
    """A projection, its relative error (infinite if it is unstable), and its sharpest poles."""

    projection: Projection
    error: float
    poles: Array | None
    #: The port-isolated form, if the error is that of this form.
    realised: Realised | None = None

    @property
    def order(self) -> int:
        """The number of states."""
        return self.projection.system.order


class TruncationSearch:
    """Balances `rest`, which with the responses `beside` it makes up `response`.

    Errors are measured by `meter`, against that response, and are relative to `peak`.
    """

    def __init__(
        self,
        rest: DenseSystem,
        beside: Sequence[Response],
        response: DenseResponse,
        meter: ErrorMeter,
        peak: float,
    ) -> None:
        self._rest, self._beside = rest, beside
        self._response, self._meter, self._peak = response, meter, peak
        self.balancing = Balancing(rest, step_count(rest, _FIRST_GRID))
        self._refinements, self._doubt = 0, 0.0

    @property
    def hankel_values(self) -> Array:
        """The Hankel values, as (times, count)."""
        return self.balancing.values

    def model(self, order: int | None, goal: float, doubt: float) -> tuple[Realised, float]:
        """The model of this order, or else the smallest that meets the goal; and its error.

        Errors need not be told apart below `doubt`, that of the response itself.
        """
        self._doubt = doubt
        return self._realised(
            self._for_error(goal) if order is None else self._at_order(order), goal
        )

    def limit(self, order: int) -> float:
        """The Hankel limit at this order, relative to the peak."""
        return self.balancing.limit(order) / self._peak

    def _error_of(self, model: Response, poles: Array | None, enough: float = np.inf) -> float:
        """The relative error of a model of the rest; see `ErrorMeter.error` for `enough`."""
        whole = Superposed([model, *self._beside], poles)
        return self._meter.error(whole, enough * self._peak) / self._peak

    def _at_order(self, order: int) -> Truncation:
        """The most accurate stable truncation of this order, or of a lower one if there is none."""
        self._response.tighten(0.02 * max(self.limit(order), self._doubt, FINEST) * self._peak)
        best = self._measured(order)
        if _is_stiff(best.projection.system) and best.error <= self._near_limit(order):
            return best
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

    def _for_error(self, error: float) -> Truncation:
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

    def _realised(self, found: Truncation, goal: float) -> tuple[Realised, float]:
        """The model and its error: port-isolated, unless that spoils it or misses the goal."""
        if found.realised is None and depth(found.projection.system.A):
            allowed = 1.05 * found.error + FINEST
            if found.error <= goal:
                allowed = min(goal, 2 * found.error + FINEST)
            if (form := self._isolated(found.projection, found.error)) is not None:
                error = self._error_of(form.model._transfer(), found.poles, allowed)
                if error <= allowed:
                    return form, error
        return found.realised or as_it_is(found.projection), found.error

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
                return self._at_order(
                    next((r for r in range(order) if self.limit(r) < floor), order)
                )
        while order == first > 0 and (reach > 1 or self._meter.band < np.inf):
            first -= 1
            if (smaller := self._measured(first, error)).error <= error:
                order, found = first, smaller
        return found

    def _measured(self, order: int, enough: float = np.inf, averaged: bool = False) -> Truncation:
        balancing = self.balancing
        try:
            if order >= self._rest.order and self.limit(self._rest.order - 1) > 0:
                projection = balancing.whole()
            elif averaged:
                projection = balancing.averaged(order)
            else:
                projection = balancing.truncated(min(order, balancing.rank))
                if _is_stiff(projection.system):
                    bound = enough if enough < np.inf else self._near_limit(order)
                    if (steady := self._measured(order, bound, averaged=True)).error <= bound:
                        return steady
            found = self._judged(projection, enough)
        except (ConvergenceError, np.linalg.LinAlgError):
            if not order:
                raise
            return self._measured(0)._replace(error=np.inf)
        logging.getLogger("ltpfloq").info("balanced order %d: error %.2e", order, found.error)
        return found

    def _judged(self, projection: Projection, enough: float) -> Truncation:
        """The port-isolated form costs far less to evaluate, so it is measured first.

        The periodic form is then swept only if it does better where the isolated one is worst.
        """
        response = DenseResponse(projection.weighted(), self._response.accuracy)
        if not response.stable:
            return Truncation(projection, np.inf, None)
        poles, whole = response.poles, Superposed([response, *self._beside])
        if depth(projection.system.A):
            least = self._meter.at_last_peaks(whole) / self._peak
            if least > enough:
                return Truncation(projection, least, poles)
            expected = max(least, self.limit(projection.system.order), FINEST)
            if (form := self._isolated(projection, expected)) is not None:
                error = self._error_of(form.model._transfer(), poles, enough)
                least = self._meter.at_last_peaks(whole) / self._peak
                if error <= 1.05 * least + FINEST and not least <= enough < error:
                    return Truncation(projection, error, poles, form)
        return Truncation(projection, self._error_of(response, poles, enough), poles)

    def _isolated(self, projection: Projection, error: float) -> Realised | None:
        tol = float(np.clip(0.03 * error, 1e-11, 1e-6))
        return isolated(projection, 0.003 * error * self._peak, tol)

    def _near_limit(self, order: int) -> float:
        """An error that is good enough for a stiff model, whose fast states round the slow ones."""
        rates = np.abs(self._rest.mean_eigenvalues)
        return _NEAR * self.limit(order) + EPSILON * float(rates.max() / (rates.min() or 1.0))

    def _is_suspect(self, error: float, order: int) -> bool:
        noise = max(FINEST, 3 * self._response.accuracy / self._peak)
        limit = _SUSPECT * self.limit(max(order, 0))
        return self.balancing.points > 1 and order > 0 and error > limit + noise

    def _refine(self) -> bool:
        points = 2 * self.balancing.points
        if self._refinements == _MOST_REFINEMENTS or not is_affordable(self._rest, points):
            return False
        self._refinements += 1
        self.balancing = Balancing(self._rest, points)
        return True


def _is_stiff(system: DenseSystem) -> bool:
    """Moving bases mix such a model's fast and slow states, which makes it dear to measure and use.

    Constant bases are then preferred, if they come near the limit.
    """
    fastest = np.abs(system.mean_eigenvalues).max(initial=0.0)
    return bool(depth(system.A) and fastest * system.period > _STIFF)


def _error(truncation: Truncation) -> float:
    return truncation.error
