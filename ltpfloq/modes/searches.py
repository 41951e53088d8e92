"""What the searches for dominant and for rightmost modes do alike."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from ltpfloq.dense.floquet import floquet_blocks
from ltpfloq.engines.memory import memory_errors
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.dominance import TIGHT
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.result import Modes, assemble_modes, start_blocks
from ltpfloq.system.periodic import PeriodicSystem

BAND_ADVICE = "Give max_frequency= to say which band matters"


def search_memory() -> AbstractContextManager[None]:
    """Turns a library's running out of memory into an error that says what to try."""
    return memory_errors("the search for modes", "ask for fewer, or use more ranks")


def started(request: SearchRequest, start: Modes | None, system: PeriodicSystem) -> SearchRequest:
    """The request with the guesses of a `start` argument. Collective."""
    guesses = start_blocks(start, system)
    return replace(request, guesses=guesses, earlier=None if start is None else start._system)


def dense_modes(
    system: PeriodicSystem, request: SearchRequest, order: str, most_work: float
) -> Modes:
    """The leading modes of a small system, by "dominance" or by "real" part. Collective."""
    found = floquet_blocks(
        system if order == "dominance" else system.with_ports(None, None),
        min(request.tol, TIGHT) if order == "dominance" else request.tol,
        request.harmonics,
        count=request.count,
        order=order,
        measure=request.measure,
        most_work=most_work,
        max_frequency=request.max_frequency,
    )
    limit = request.max_frequency
    blocks = [block for block in found.blocks if np.abs(block.exponents.imag).min() <= limit]
    blocks = [block for block in blocks if found.complete or block.residual <= request.tol]
    modes = assemble_modes(
        ModeCollection.of(system, request.tol, blocks),
        order=order,
        measure=request.measure,
        count=request.count,
        complete=found.complete,
        evidence=found.evidence,
        max_frequency=limit,
    )
    if not found.complete:
        raise ConvergenceError(f'{found.evidence} Try method="auto" and harmonics="auto"', modes)
    if request.on_converged is not None:
        request.on_converged(ModeCollection.of(system, request.tol, modes._blocks))
    return modes


def within_band(search: Callable[[SearchRequest], Modes], request: SearchRequest) -> Modes:
    """Confine a search that knows no band: ask it for more, until enough modes lie within."""
    asked = request
    while True:
        modes = search(asked)
        if request.max_frequency == np.inf:
            return modes
        inside = modes._within(request.max_frequency, request.count)
        if len(inside) >= request.count or len(modes) < asked.count or not modes.complete:
            return inside
        asked = replace(asked, count=2 * len(modes), known=modes._blocks, guesses=modes._blocks)
