"""The modal, balanced and hybrid models of one system, each with its measured error."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Self

import numpy as np

from ltpfloq.analysis.feedthrough import Feedthrough, feedthrough
from ltpfloq.analysis.response_fit import fit_response
from ltpfloq.analysis.system_transfer import SystemTransfer
from ltpfloq.errors import ConvergenceError, LTPError, warn
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.ranking import Ranked
from ltpfloq.reduction.bases import Bases
from ltpfloq.reduction.deflated_system import dense_blocks, without
from ltpfloq.reduction.direct_sum import direct_sum
from ltpfloq.reduction.error_meter import ErrorMeter, Response, Superposed
from ltpfloq.reduction.lasting_modes import is_lasting, lasting_blocks
from ltpfloq.reduction.modal import modal_model
from ltpfloq.reduction.modal_choice import StableModes
from ltpfloq.reduction.port_isolation import Realised
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.reduction.surrogate import FINEST, Surrogate, stable_ports
from ltpfloq.reduction.truncation_search import TruncationSearch
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate

# The surrogate is kept this many times more accurate than the model that is measured against it.
_MARGIN = 15.0
_MOST_MODES = 256


class Reducer:
    """Holds what the methods share: the lasting modes, the feedthrough and the surrogate.

    Every method is collective. Orders count the stable states alone.
    """

    def __init__(
        self,
        system: PeriodicSystem,
        given: Sequence[ModeBlock] | None,
        solver: object,
        keep_bases: bool = False,
    ) -> None:
        self.system, self._solver, self._keep_bases = system, solver, keep_bases
        self.feedthrough = feedthrough(system)
        self.stable_modes = StableModes(system, given, solver)
        lasting = lasting_blocks(system, solver, self.stable_modes.all_blocks)
        self.lasting = _merged(system, lasting, given or ())
        self.lasting_order = sum(block.size for block in self.lasting)
        self._scaled, self._rows, self._columns = equilibrate(system)
        self._resources = ExitStack()
        self._kept: list[ModeBlock] = []
        self.kept_order = 0
        self._failure: ConvergenceError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def keep(self, units: Sequence[Ranked]) -> None:
        """Have `balanced` keep these stable modes exactly."""
        self._kept, self.kept_order = _blocks(units), sum(unit.size for unit in units)

    @cached_property
    def surrogate(self) -> Surrogate:
        """The dense stand-in for the stable part."""
        lasting, kept = self._in_scale(self.lasting), self._in_scale(self._kept)
        surrogate = Surrogate(self._scaled, lasting, kept, self.feedthrough.D, self._solver)
        self._resources.callback(surrogate.close)
        return surrogate

    def modal(self, units: Sequence[Ranked]) -> ReducedModel:
        """The model of these stable modes and of the lasting ones."""
        model = self._model_of([*self.lasting, *_blocks(units)], self._keep_bases)
        bound = None if model.unbounded else self.stable_modes.tail_bound(units)
        return model._replace(error_estimate=self.modal_error(units), tail_bound=bound)

    def modes_for(self, error: float, most: int = _MOST_MODES) -> list[Ranked]:
        """The fewest dominant modes that meet the error; failing that, the best run of them."""
        count, reached = min(8, most), np.inf
        while True:
            units = self.stable_modes.leading(count, self.lasting_order)
            before, reached = reached, self.modal_error(units)
            at_hand = self.stable_modes.exhausted
            hopeless = not at_hand and count >= 32 and reached > max(before / 2, 30 * error)
            size = sum(unit.size for unit in units)
            if reached <= error or hopeless or size < count or (count >= most and not at_hand):
                break
            if count >= most and most < _MOST_MODES:
                break
            count = 2 * count if at_hand and most == _MOST_MODES else min(2 * count, most)
        goal = error if reached <= error else 1.05 * reached
        runs = (units[:length] for length in range(len(units)))
        return next((run for run in runs if self.modal_error(run, goal) <= goal), units)

    def modal_error(self, units: Sequence[Ranked], enough: float = np.inf) -> float:
        """The error of a modal model; see `ErrorMeter.error` for `enough`."""
        if self.feedthrough.unbounded:
            return np.inf
        model = Superposed([self._model_of(_blocks(units))._transfer()])
        return self._resolved_error(model, 1e-3, enough)

    def _resolved_error(self, model: Response, tol: float, enough: float = np.inf) -> float:
        """Measure to `tol`, and then more finely until the error stands clear of the doubt."""
        while True:
            meter, peak, doubt = self._yardstick(tol)
            if meter is None:
                return np.inf
            error = self.system.team.on_root(lambda: meter.error(model, enough * peak)) / peak  # noqa: B023
            if error >= _MARGIN * tol / 2 or tol <= FINEST or doubt > tol:
                return error + doubt
            tol = max(error / _MARGIN, FINEST)

    def balanced(self, order: int | None, error: float | None) -> ReducedModel:
        """The lasting and the kept modes beside a balanced truncation of the rest."""
        team, surrogate = self.system.team, self.surrogate
        tol = error / _MARGIN if error else 1e-6
        while True:
            search = self.search(tol)
            if order is None:
                break
            needed = max(team.on_root(lambda: search[0].limit(order)) / _MARGIN, FINEST)  # noqa: B023
            if surrogate.error <= 2 * needed or surrogate.error > tol or tol <= FINEST:
                break
            tol = max(needed, 1e-3 * surrogate.error)

        def choose() -> tuple[Realised, float, Array]:
            goal = max(error / 1.02 - surrogate.error, error / 2) if error else 0.0
            found = search[0].at_order(order) if order is not None else search[0].for_error(goal)
            return *search[0].realised(found, goal), search[0].balancing.values

        return self._assembled(*team.on_root(choose))

    def search(self, tol: float) -> list[TruncationSearch]:
        """The balanced rest of a surrogate this accurate; the list is empty off rank 0."""
        surrogate, found = self.surrogate, []
        try:
            surrogate.refine(tol)
        except ConvergenceError as failure:
            self._failure = failure
            raise
        blocks = dense_blocks(surrogate.image, self._in_scale(self._kept))
        beside: list[Response] = []
        if self._kept:
            beside.append(self._model_of(self._kept, D=False)._transfer())
        with self.system.team.together():
            if self.system.team.rank == 0:
                rest = without(surrogate.image.dense, blocks)
                found.append(TruncationSearch(surrogate, rest, beside))
        return found

    def _assembled(self, part: Realised, error: float, hankel_values: Array) -> ReducedModel:
        model = part.model
        if self._keep_bases:
            right, left = self.surrogate.image.lifted(part.right, part.left, model.doubled)
            right, left = right * self._columns[:, None], left / self._columns[:, None]
            model = model._replace(
                _bases=Bases(self.system.layout, right, left, self.system.fields)
            )
        doubt = self.surrogate.error + self.surrogate.noise
        if error < doubt and doubt > FINEST:  # the model is far better than was asked
            parts = [model._transfer(), self._model_of(self._kept, D=False)._transfer()]
            whole = Superposed(parts, model.exponents)
            error = self._resolved_error(whole, max(error / _MARGIN, FINEST))
        else:
            error += self.surrogate.error
        exact = self._model_of([*self.lasting, *self._kept], self._keep_bases, D=False)
        return direct_sum([exact, model])._replace(
            method="hybrid" if exact.order else "balanced",
            hankel_values=hankel_values,
            error_estimate=error,
        )

    def _model_of(
        self, blocks: Sequence[ModeBlock], keep_bases: bool = False, D: bool = True
    ) -> ReducedModel:
        direct = self.feedthrough if D else Feedthrough(0 * self.feedthrough.D[..., :1])
        return modal_model(self.system, blocks, keep_bases=keep_bases, feedthrough=direct)

    def _in_scale(self, blocks: Sequence[ModeBlock]) -> list[ModeBlock]:
        return [block.lifted().scaled(1 / self._rows, 1 / self._columns) for block in blocks]

    def _yardstick(self, tol: float) -> tuple[ErrorMeter | None, float, float]:
        """A meter good to `tol`, the peak, and the meter's own relative error."""
        if self._failure is None:
            try:
                self.surrogate.refine(tol)
                return self.surrogate.meter, self.surrogate.peak, self.surrogate.error
            except ConvergenceError as failure:
                self._failure = failure
        return self._fitted

    @cached_property
    def _fitted(self) -> tuple[ErrorMeter | None, float, float]:
        """Without a surrogate, the stable part's response is fitted to true solves."""
        system = stable_ports(self._scaled, self._in_scale(self.lasting))
        try:
            with SystemTransfer(system, solver=self._solver) as transfer:
                fit = fit_response(transfer, 1e-8)
        except LTPError as failure:
            warn(f"the model's error could not be estimated, so it is given as infinite: {failure}")
            return None, 1.0, np.inf
        meter = ErrorMeter(fit, system.real, cheap=True)
        return meter, system.team.on_root(meter.peak) or np.finfo(float).tiny, 0.0


def _blocks(units: Sequence[Ranked]) -> list[ModeBlock]:
    return [block for unit in units for block in unit.blocks]


def _merged(
    system: PeriodicSystem, found: list[ModeBlock], given: Sequence[ModeBlock]
) -> list[ModeBlock]:
    """The lasting modes: the caller's own, unless the search found more."""
    own = [block for block in given if is_lasting(system, block)]
    return max(own, found, key=lambda blocks: sum(block.size for block in blocks))
