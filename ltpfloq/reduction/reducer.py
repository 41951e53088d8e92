"""The modal, balanced and hybrid models of one system, each with its measured error."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Self

import numpy as np

from ltpfloq.analysis.feedthrough import Feedthrough, feedthrough
from ltpfloq.analysis.response_fit import fit_response
from ltpfloq.analysis.system_transfer import SystemTransfer
from ltpfloq.errors import ConvergenceError, LTPError, warn
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.ranking import Ranked
from ltpfloq.reduction.direct_sum import direct_sum
from ltpfloq.reduction.error_meter import FINEST, ErrorMeter, Response, Superposed
from ltpfloq.reduction.harmonic_part import has_many_harmonics
from ltpfloq.reduction.lasting_modes import is_lasting, lasting_blocks
from ltpfloq.reduction.modal import modal_model
from ltpfloq.reduction.modal_choice import StableModes
from ltpfloq.reduction.port_isolation import Realised
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.reduction.reference import MARGIN, Reference, StablePart
from ltpfloq.reduction.sidebands import Sidebands
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

_MAX_MODES = 256


class Reducer:
    """Holds what the methods share: the lasting modes, the feedthrough and the reference.

    Every method is collective. Orders count the stable states alone, and errors the frequencies
    |ν| ≤ `band`.
    """

    def __init__(
        self,
        system: PeriodicSystem,
        given: Sequence[ModeBlock] | None,
        solver: object,
        keep_bases: bool = False,
        band: float = np.inf,
    ) -> None:
        self._band = band
        self.system, self._solver, self._keep_bases = system, solver, keep_bases
        self.feedthrough = feedthrough(system)
        self.stable_modes = StableModes(system, given, solver, band)
        lasting = lasting_blocks(system, solver, band, self.stable_modes.all_blocks)
        self.lasting = _merged(system, lasting, given or ())
        self.lasting_order = sum(block.size for block in self.lasting)
        self._resources = ExitStack()
        self._kept: list[ModeBlock] = []
        self.kept_order = 0
        self._unit_models: dict[tuple[ModeBlock, ...], ReducedModel] = {}
        self._failure: ConvergenceError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def keep(self, units: Sequence[Ranked]) -> None:
        """Have `balanced` keep these stable modes exactly."""
        self._kept, self.kept_order = _blocks(units), sum(unit.size for unit in units)

    @cached_property
    def reference(self) -> Reference:
        """The small stand-in for the stable part."""
        reference = Reference(
            self.system,
            self.lasting,
            self._kept,
            self.feedthrough.D,
            self._solver,
            self._band,
            self._keep_bases,
        )
        self._resources.callback(reference.close)
        return reference

    def modal(self, units: Sequence[Ranked]) -> ReducedModel:
        """The model of these stable modes and of the lasting ones."""
        model = self._model_of([*self.lasting, *_blocks(units)], self._keep_bases)
        bound = None if model.unbounded else self.stable_modes.tail_bound(units)
        return model._replace(error_estimate=self.modal_error(units), tail_bound=bound)

    def modes_for(self, error: float, most: int = _MAX_MODES) -> list[Ranked]:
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
            if count >= most and most < _MAX_MODES:
                break
            count = 2 * count if at_hand and most == _MAX_MODES else min(2 * count, most)
        goal = error if reached <= error else 1.05 * reached
        runs = (units[:length] for length in range(len(units)))
        return next((run for run in runs if self.modal_error(run, goal) <= goal), units)

    def modal_error(self, units: Sequence[Ranked], enough: float = np.inf) -> float:
        """The error of a modal model; see `ErrorMeter.error` for `enough`."""
        if self.feedthrough.unbounded:
            return np.inf
        for unit in units:
            if unit.blocks not in self._unit_models:
                self._unit_models[unit.blocks] = self._model_of(unit.blocks, D=False)
        parts = [self._model_of([]), *(self._unit_models[unit.blocks] for unit in units)]
        model = Superposed([direct_sum(parts)._transfer()])
        return self._resolved_error(model, 1e-3, enough)

    def _resolved_error(self, model: Response, tol: float, enough: float = np.inf) -> float:
        """Measure to `tol`, and then more finely until the error stands clear of the doubt."""
        while True:
            error, doubt = self._measured(model, tol, enough)
            if error >= MARGIN * tol / 2 or tol <= FINEST or doubt > tol:
                return error + doubt
            tol = max(error / MARGIN, FINEST)

    def balanced(self, order: int | None, error: float | None) -> ReducedModel:
        """The lasting and the kept modes beside a balanced truncation of the rest."""
        reference, system = self.reference, self.system
        # An order's error shows only as the reference improves. Each stage costs a smooth
        # projection its Gramians, while each decade costs the others more modes.
        smooth = reference.projected and system.fields == 1 and not has_many_harmonics(system)
        tol = error / MARGIN if error else 1e-6 if smooth else 1e-3
        beside = [self._model_of(self._kept, D=False)._transfer()] if self._kept else []
        while True:
            self._refine(tol)
            if order is None:
                break
            limit = reference.ask(lambda part: part.search(self._kept, beside).limit(order))
            needed = max(limit / MARGIN, FINEST)
            if reference.error <= 2 * needed or reference.error > tol or tol <= FINEST:
                break
            tol = max(needed, 1e-3 * reference.error)

        def choose(part: StablePart) -> tuple[Realised, float, Array]:
            goal = max(error / 1.02 - reference.error, error / 2) if error else 0.0
            search = part.search(self._kept, beside)
            return *search.model(order, goal, reference.error), search.hankel_values

        return self._assembled(*reference.ask(choose))

    def hankel_values(self, tol: float) -> Array:
        """Those of the stable part, as (times, count), from a reference this accurate."""
        self._refine(tol)
        return self.reference.ask(lambda part: part.search([], []).hankel_values)

    def _refine(self, tol: float) -> None:
        try:
            self.reference.refine(tol)
        except ConvergenceError as failure:
            self._failure = failure
            raise

    def _assembled(self, part: Realised, error: float, hankel_values: Array) -> ReducedModel:
        model, reference = part.model, self.reference
        if self._keep_bases:
            model = model._replace(_bases=reference.full_bases(part))
        doubt = reference.doubt
        if error + reference.error < 2 * doubt and doubt > FINEST:  # far better than was asked
            parts = [model._transfer(), self._model_of(self._kept, D=False)._transfer()]
            whole = Superposed(parts, model.exponents)
            error = self._resolved_error(whole, max(error / MARGIN, doubt / MARGIN**2, FINEST))
        else:
            error += reference.error
        exact = self._model_of([*self.lasting, *self._kept], self._keep_bases, D=False)
        if has_many_harmonics(self.system):
            exact = Sidebands(exact, self._band).lean(error / MARGIN * reference.peak)
        return direct_sum([exact, model])._replace(
            method="hybrid" if exact.order else "balanced",
            hankel_values=hankel_values,
            error_estimate=error,
        )

    def _model_of(
        self, blocks: Sequence[ModeBlock], keep_bases: bool = False, D: bool = True
    ) -> ReducedModel:
        direct = self.feedthrough if D else Feedthrough(0 * self.feedthrough.D[..., :1])
        return modal_model(
            self.system, blocks, keep_bases=keep_bases, feedthrough=direct, deep=True
        )

    def _measured(self, model: Response, tol: float, enough: float) -> tuple[float, float]:
        """The relative error against a reference good to `tol`, and that reference's own."""
        if self._failure is None:
            with suppress(ConvergenceError):
                self._refine(tol)
        if self._failure is None:
            reference = self.reference
            error = reference.ask(lambda part: part.meter.error(model, enough * part.peak))
            return error / reference.peak, reference.error
        if self._fitted is None:
            return np.inf, np.inf
        meter, peak = self._fitted
        return self.system.team.on_root(lambda: meter.error(model, enough * peak)) / peak, 0.0

    @cached_property
    def _fitted(self) -> tuple[ErrorMeter, float] | None:
        """Without a small system, the stable part's response is fitted to true solves."""
        system = self.reference.stable_system()
        try:
            with SystemTransfer(system, solver=self._solver) as transfer:
                fit = fit_response(transfer, 1e-8)
        except LTPError as failure:
            warn(f"the model's error could not be estimated, so it is given as infinite: {failure}")
            return None
        meter = ErrorMeter(fit, system.real, True, self._band)
        return meter, system.team.on_root(meter.peak) or float(np.finfo(float).tiny)


def _blocks(units: Sequence[Ranked]) -> list[ModeBlock]:
    return [block for unit in units for block in unit.blocks]


def _merged(
    system: PeriodicSystem, found: list[ModeBlock], given: Sequence[ModeBlock]
) -> list[ModeBlock]:
    """The lasting modes: the caller's own, unless the search found more."""
    own = [block for block in given if is_lasting(system, block)]
    return max(own, found, key=lambda blocks: sum(block.size for block in blocks))
