"""Reduced models by order or by accuracy."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from ltpfloq.engines.choice import read_choice
from ltpfloq.errors import AccuracyWarning, ConvergenceError, InputError, warn
from ltpfloq.modes.result import Modes
from ltpfloq.modes.storage import blocks_for
from ltpfloq.reduction.error_meter import FINEST
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.reduction.reducer import Reducer
from ltpfloq.system.arguments import one_of, positive_number, whole_number
from ltpfloq.system.ltp_system import LTPSystem, core_of
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.threads import one_blas_thread

METHODS = ("auto", "modal", "balanced", "hybrid")
# Modes kept where an error is asked for that has no meaning.
_USUAL_ORDER = 10


@one_blas_thread
def reduce(
    system: LTPSystem,
    order: int | None = None,
    *,
    error: float | None = None,
    modes: Modes | None = None,
    method: str = "auto",
    keep_bases: bool = False,
    solver: object = None,
    engine: str | None = None,
    max_frequency: float | None = None,
) -> ReducedModel:
    """Build a small model of a system, of a given order or to a given error.

    The error is the peak over frequency of the error in the PHV, relative to the peak of the PHV of
    the system's stable part. Unstable and neutral modes are always kept exactly, and the rest of
    the model is stable. If the request cannot be met, it warns and returns the best model reached.

    Args:
        system: The system; it needs B and C.
        order: The number of states. A conjugate pair or a repeated exponent is never split, so a
            model that keeps modes may have a few more.
        error: The error to meet, with as few states as possible. Give it or ``order``.
        modes: Modes of this system. Alone, they are the model. With ``order`` or ``error`` they
            are kept exactly and the rest is balanced; ``method="modal"`` chooses among them.
        method: ``"modal"`` keeps the dominant modes. ``"balanced"`` is periodic balanced
            truncation. ``"hybrid"`` keeps ``modes``, or else the most dominant one, and balances
            the rest. ``"auto"`` gives the better of the first two.
        keep_bases: Keep the bases, to start from a full state and to rebuild full states.
        solver: The linear solver, as for ``dominant_modes``.
        engine: ``"petsc"`` or ``"scipy"``; by default the system's.
        max_frequency: Confine the search for modes, unstable ones too, to |Im λ| up to this, and
            the error to input frequencies up to this. In radians per unit of time.
    """
    core = checked_system(system, solver, engine, "reduce")
    order, error = _checked_request(order, error, modes, method, keep_bases)
    band = np.inf if max_frequency is None else positive_number("max_frequency", max_frequency)
    given = None if modes is None else blocks_for(modes, core)
    if method == "auto" and modes is not None:
        method = "modal" if order is None and error is None else "hybrid"
    with Reducer(core, given, solver, bool(keep_bases), band) as reducer:
        room = None if order is None else max(order - reducer.lasting_order, 0)
        model = _built(reducer, method, room, error, given is not None)
        _warn_of_shortfall(reducer, model, order, error)
    return model._replace(input_names=system.input_names, output_names=system.output_names)


def checked_system(system: object, solver: object, engine: str | None, what: str) -> PeriodicSystem:
    """The internal form of the system, set to use this engine."""
    core = core_of(system)
    core.require_ports(what)
    read_choice(solver)
    # The system keeps its basis and factors between calls, so it is copied only where it must be.
    if engine is not None and one_of("engine", engine, ("petsc", "scipy")) != core.engine:
        core = replace(core, engine=engine)
    return core


def _checked_request(
    order: object, error: object, modes: object, method: object, keep_bases: object
) -> tuple[int | None, float | None]:
    one_of("method", method, METHODS)
    if not isinstance(keep_bases, bool | np.bool_):
        raise InputError(f"keep_bases must be True or False, found {keep_bases!r}")
    if modes is not None and not isinstance(modes, Modes):
        raise InputError(f"modes must be Modes, found {type(modes).__name__}")
    if modes is not None and method == "balanced":
        raise InputError('method="balanced" keeps no given modes; use method="hybrid"')
    if order is not None and error is not None:
        raise InputError(f"give order or error, not both; found {order!r} and {error!r}")
    if order is not None:
        return whole_number("order", order, 1), None
    if error is not None:
        if (number := positive_number("error", error)) >= 1:
            raise InputError(f"error is relative, and must be below 1; found {error!r}")
        return None, number
    if modes is None or method == "hybrid":
        raise InputError(
            f"give order or error{'' if modes else ' or modes'}, to set the model's size"
        )
    return None, None


def _built(
    reducer: Reducer, method: str, room: int | None, error: float | None, given: bool
) -> ReducedModel:
    """The model with `room` stable states, or with this error."""
    if reducer.feedthrough.unbounded:
        warn(
            "the system's response grows without bound with frequency, because its algebraic part "
            "differentiates the input; the model is a modal one that leaves that part out"
        )
        everything = given and room is None
        return _modal(reducer, None if everything else room or _USUAL_ORDER, None)
    if method == "modal":
        return _modal(reducer, room, error)
    if method == "hybrid":
        source = reducer.stable_modes
        kept = source.units if given else source.leading(1, reducer.lasting_order)
        reducer.keep(kept if given or room != 0 else [])
        room = None if room is None else max(room - reducer.kept_order, 0)
    try:
        model = reducer.balanced(room, error)
    except ConvergenceError as failure:
        if method != "auto":
            raise ConvergenceError(f'{failure}; try method="modal"') from failure
        warn(f"the model is a modal one, since balancing failed: {failure}")
        return _modal(reducer, room, error)
    return _better(reducer, model, room, error) if method == "auto" else model


def _modal(reducer: Reducer, room: int | None, error: float | None) -> ReducedModel:
    if error is not None:
        return reducer.modal(reducer.modes_for(error / 1.02))
    source = reducer.stable_modes
    return reducer.modal(
        source.units if room is None else source.leading(room, reducer.lasting_order)
    )


def _better(
    reducer: Reducer, balanced: ReducedModel, room: int | None, error: float | None
) -> ReducedModel:
    """The balanced model or the modal one. Modes are sought only where they stand a chance."""
    size, reached = balanced.order - reducer.lasting_order, balanced.error_estimate or 0.0
    source = reducer.stable_modes
    count = size if room is None else room
    if not reducer.reference.modes_may_win(count, error, reached, source.cheap):
        return balanced
    try:
        with warnings.catch_warnings():
            # The error is measured, so it does not matter whether these are the best modes.
            warnings.simplefilter("ignore", AccuracyWarning)
            if error is None:
                units = source.leading(count, reducer.lasting_order)
            else:
                units = reducer.modes_for(error / 1.02, count)
    except ConvergenceError:
        return balanced
    modal = reducer.modal(units)
    rival, goal = modal.error_estimate or 0.0, error or 0.0
    if max(rival, reached) <= goal and modal.order != balanced.order:
        return modal if modal.order < balanced.order else balanced
    return modal if rival <= 1.01 * reached + FINEST else balanced


def _warn_of_shortfall(
    reducer: Reducer, model: ReducedModel, order: int | None, error: float | None
) -> None:
    exact = reducer.lasting_order + reducer.kept_order
    if order is not None and exact > order + bool(reducer.kept_order):
        warn(
            f"order = {order} leaves no room for the {exact} modes that must be kept, unstable and "
            f"neutral ones included; the model has order {model.order}"
        )
    reached = model.error_estimate or 0.0
    if error is not None and reached > error and not model.unbounded:
        advice = '; try method="auto"' if model.method == "modal" and reached > 1e-8 else ""
        warn(
            f"error = {error:g} was not met: the best model reached has order {model.order} and an "
            f"estimated error of {reached:.1e}{advice}"
        )
