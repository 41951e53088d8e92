"""The dominant Floquet modes of a system, by the method that suits it."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ltpfloq.archive import PathLike
from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.protocols import Engine
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError, warn
from ltpfloq.modes.accuracy import warn_of_shortfall
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import family_distance, family_spacing
from ltpfloq.modes.checkpoint import Checkpoint
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.dpa import dpa
from ltpfloq.modes.request import SearchRequest, checked_frequency, checked_harmonics
from ltpfloq.modes.result import Modes
from ltpfloq.modes.sadpa import sadpa
from ltpfloq.modes.searches import BAND_ADVICE, dense_modes, search_memory, started, within_band
from ltpfloq.routes.plan import METHODS, Step, first_answer, plan
from ltpfloq.routes.projection.search import projection_modes
from ltpfloq.system.arguments import one_of
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem, core_of
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate
from ltpfloq.system.threads import one_blas_thread


@one_blas_thread
def dominant_modes(
    system: LTPSystem,
    count: int = 10,
    shifts: Any = None,
    tol: float = 1e-8,
    harmonics: int | str = "auto",
    dominance: str = "energy",
    method: str = "auto",
    solver: Any = None,
    *,
    engine: str | None = None,
    max_iterations: int | None = None,
    start: Modes | None = None,
    checkpoint: PathLike | None = None,
    max_frequency: float | None = None,
) -> Modes:
    """Find the modes that contribute most to the response. Collective.

    Args:
        system: The system. It needs B and C.
        count: How many modes. A conjugate pair or a block is never split, so there may be more;
            there are fewer if the ports see fewer.
        shifts: Points of the complex plane at which to start looking. None are needed.
        tol: The relative residual that each mode must reach, left and right.
        harmonics: The number N of harmonics, or ``"auto"``.
        dominance: ``"energy"``, ``"hext"`` or ``"phv"``.
        method: ``"auto"`` chooses the route from the system's structure: ``"dense"``,
            ``"projection"`` or ``"sadpa"``. That and ``"dpa"`` are Bender and Beattie's algorithms.
        solver: The linear solver: a name, a dict of PETSc options, or an object.
        engine: ``"petsc"`` or ``"scipy"``; by default the system's.
        max_iterations: The iteration limit.
        start: Modes of a nearby system with the same states, to start from.
        checkpoint: A file that keeps the modes as they converge, and from which a run resumes.
        max_frequency: Only modes with |Im λ| up to this are wanted.

    Raises:
        InputError: If an argument is wrong.
        ConvergenceError: If the search fails. Its ``modes`` are those that converged.
    """
    core = core_of(system)
    one_of("method", method, METHODS["dominant"])
    request = SearchRequest(
        *(count, tol, checked_harmonics(harmonics), dominance, shifts, solver, max_iterations),
        max_frequency=checked_frequency(max_frequency),
    )
    core.require_ports("dominant_modes")
    read_choice(solver)
    with select_engine(core, engine) as chosen, search_memory():
        keeper = None if checkpoint is None else Checkpoint(checkpoint, core)
        request = _resumed(started(request, start, core), keeper)
        steps = plan(core, "dominant", method, request)
        modes = first_answer(steps, partial(_by_route, core, chosen, request, keeper))
        if keeper is not None:
            keeper.basis.discard()
    return modes


def _by_route(
    system: PeriodicSystem,
    engine: Engine,
    request: SearchRequest,
    keeper: Checkpoint | None,
    step: Step,
    failure: ConvergenceError | None,
) -> Modes:
    if step.route in ("sadpa", "dpa"):
        known = failure.modes._blocks if failure and failure.modes else []
        request = replace(request, known=[*request.known, *known])
        modes = within_band(partial(_by_poles, system, engine, step.route), request)
    else:
        if step.route == "dense":
            modes = dense_modes(system, request, "dominance", step.most_work)
        else:
            basis = None if keeper is None else keeper.basis
            modes = projection_modes(system, engine, request, "dominance", basis)
        if not modes.complete:
            warn(f"a more dominant mode may be missing. {modes.evidence} {BAND_ADVICE}")
        warn_of_shortfall(system, modes, request.tol, request.harmonics)
    modes.route = step.route
    return modes


def _by_poles(system: PeriodicSystem, engine: Engine, route: str, request: SearchRequest) -> Modes:
    """SADPA or DPA, on the equilibrated system."""
    # A user's own solver knows the matrices as they were given.
    scaled, rows, columns = equilibrate(system, read_choice(request.solver).plugin is None)
    scaling, save = _Scaling(system, scaled, rows, columns, request.tol), request.on_converged
    request = replace(
        request,
        known=[scaling.applied(block) for block in request.known],
        guesses=[scaling.applied(block) for block in request.guesses],
        on_converged=save and (lambda found: save(scaling.undone(found.blocks))),
    )
    try:
        return scaling.restored((sadpa if route == "sadpa" else dpa)(scaled, engine, request))
    except ConvergenceError as error:
        found = error.modes or Modes([], [], omega=system.omega, system=scaled)
        error.modes = scaling.restored(found)
        raise


class _Scaling:
    """Carries blocks between a system and its equilibrated form."""

    def __init__(
        self,
        system: PeriodicSystem,
        scaled: PeriodicSystem,
        rows: Array,
        columns: Array,
        tol: float,
    ) -> None:
        self.system, self._scaled, self._scales, self._tol = system, scaled, (rows, columns), tol

    def applied(self, block: ModeBlock) -> ModeBlock:
        if self._scaled is self.system:
            return block
        rows, columns = self._scales
        return replace(block.lifted().scaled(1 / rows, 1 / columns), scales=None)

    def undone(self, blocks: list[ModeBlock]) -> ModeCollection:
        collection = ModeCollection.of(self._scaled, self._tol, blocks)
        if self._scaled is self.system:
            return collection
        return collection.unscaled(self.system, *self._scales)

    def restored(self, modes: Modes) -> Modes:
        if self._scaled is self.system:
            return modes
        result = copy(modes)
        result._blocks, result._system = self.undone(modes._blocks).blocks, self.system
        result.exponents = result.R.diagonal() + 0.0  # centring may have changed a branch
        return result


def _resumed(request: SearchRequest, keeper: Checkpoint | None) -> SearchRequest:
    """Add to the request what earlier runs found, and the saving of what this one finds."""
    if keeper is None:
        return request
    saved = keeper.load()
    return replace(
        request,
        known=[block for block in saved if block.residual <= request.tol],
        guesses=[*(block for block in saved if block.residual > request.tol), *request.guesses],
        on_converged=_saver(keeper, saved),
    )


def _saver(keeper: Checkpoint, saved: list[ModeBlock]) -> Callable[[ModeCollection], None]:
    def save(collection: ModeCollection) -> None:
        # A search that finds the saved modes again must not drop those it has yet to reach.
        found, omega = [b.exponent for b in collection.blocks], family_spacing(collection.system)
        kept = [
            block
            for block in saved
            if family_distance(np.array(found, complex), block.exponent, omega).min(initial=np.inf)
            > 10 * block.error + 1e-9 * abs(block.exponent)
        ]
        blocks = [*collection.blocks, *kept]
        keeper.save(ModeCollection.of(collection.system, collection.tol, blocks))

    return save
