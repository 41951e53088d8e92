"""The dominant Floquet modes of a system, by the method that suits it."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ltpfloq.archive import PathLike
from ltpfloq.dense.floquet import TooLargeError, floquet_blocks, floquet_work
from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.protocols import Engine
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.accuracy import warn_of_shortfall
from ltpfloq.modes.basis_checkpoint import BasisCheckpoint
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import family_distance, family_spacing
from ltpfloq.modes.checkpoint import Checkpoint
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.dominance import TIGHT
from ltpfloq.modes.dpa import dpa
from ltpfloq.modes.request import SearchRequest, checked_harmonics
from ltpfloq.modes.result import Modes, assemble_modes, start_blocks
from ltpfloq.modes.sadpa import sadpa
from ltpfloq.modes.shared_basis import shared_basis
from ltpfloq.modes.symmetric_projection import is_symmetric
from ltpfloq.system.arguments import one_of
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem, core_of
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate
from ltpfloq.system.threads import one_blas_thread

# Operations, as `floquet_work` counts them, up to which all modes are computed densely.
_DENSE_WORK = 1e10
# The same where SADPA would be next, but may not see ill-conditioned modes that cancel each other.
_DENSE_WORK_IF_NONNORMAL = 1.5e11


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
        method: ``"sadpa"`` and ``"dpa"`` are the algorithms of Bender and Beattie. ``"auto"``
            solves a small system densely, a periodic one in a spatial basis that all harmonics
            share, and the rest, or whatever those fail on, by SADPA.
        solver: The linear solver: a name, a dict of PETSc options, or an object.
        engine: ``"petsc"`` or ``"scipy"``; by default the system's.
        max_iterations: The iteration limit.
        start: Modes of a nearby system with the same states, to start from.
        checkpoint: A file that keeps the modes as they converge, and from which a run resumes.

    Raises:
        InputError: If an argument is wrong.
        ConvergenceError: If the search fails. Its ``modes`` are those that converged.
    """
    core = core_of(system)
    one_of("method", method, ("auto", "sadpa", "dpa"))
    request = SearchRequest(
        count, tol, checked_harmonics(harmonics), dominance, shifts, solver, max_iterations
    )
    core.require_ports("dominant_modes")
    # A user's own solver knows the matrices as they were given.
    scaled, rows, columns = equilibrate(core, read_choice(solver).plugin is None)
    scaling = _Scaling(core, scaled, rows, columns, request.tol)
    with select_engine(core, engine) as chosen:
        keeper = None if checkpoint is None else Checkpoint(checkpoint, core)
        request = _resumed(request, scaling, start, keeper)
        automatic = partial(_automatic, keeper=None if keeper is None else keeper.basis)
        searches: dict[str, Callable[..., Modes]] = {"auto": automatic, "sadpa": sadpa, "dpa": dpa}
        try:
            modes = scaling.restored(searches[method](scaled, chosen, request))
            if keeper is not None:
                keeper.basis.discard()
            return modes
        except ConvergenceError as error:
            found = error.modes or Modes([], [], omega=core.omega, system=scaled)
            error.modes = scaling.restored(found)
            raise


def _automatic(
    system: PeriodicSystem, engine: Engine, request: SearchRequest, keeper: BasisCheckpoint | None
) -> Modes:
    plain = request.solver is None and request.max_iterations is None
    if plain and system.assembled and floquet_work(system) <= (work := _dense_work(system)):
        modes = _dense(system, request, work)
        if modes is not None:
            return modes
    if system.time_invariant or system.singular_mass:
        return sadpa(system, engine, request)
    return shared_basis(system, engine, request, keeper)


def _dense_work(system: PeriodicSystem) -> float:
    regular = system.time_invariant and not system.singular_mass
    return _DENSE_WORK_IF_NONNORMAL if regular and not is_symmetric(system) else _DENSE_WORK


def _dense(system: PeriodicSystem, request: SearchRequest, work: float) -> Modes | None:
    """Rank all modes, or return None if the dense methods cannot vouch for them."""
    try:
        found = floquet_blocks(
            system,
            min(request.tol, TIGHT),
            request.harmonics,
            count=request.count,
            measure=request.measure,
            most_work=10 * work,
        )
    except (TooLargeError, ConvergenceError):
        return None
    if not found.complete:
        return None
    modes = assemble_modes(
        found.collection,
        measure=request.measure,
        count=request.count,
        complete=True,
        evidence=found.evidence,
    )
    if request.on_converged is not None:
        request.on_converged(ModeCollection.of(system, request.tol, modes._blocks))
    warn_of_shortfall(system, modes, request.tol, request.harmonics)
    return modes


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


def _resumed(
    request: SearchRequest, scaling: _Scaling, start: Modes | None, keeper: Checkpoint | None
) -> SearchRequest:
    """Add to the request what earlier runs found, and the saving of what this one finds."""
    saved = [] if keeper is None else [scaling.applied(block) for block in keeper.load()]
    guesses = [block for block in saved if block.residual > request.tol]
    guesses += [scaling.applied(block) for block in start_blocks(start, scaling.system)]
    return replace(
        request,
        known=[block for block in saved if block.residual <= request.tol],
        guesses=guesses,
        on_converged=None if keeper is None else _saver(keeper, scaling, saved),
    )


def _saver(
    keeper: Checkpoint, scaling: _Scaling, saved: list[ModeBlock]
) -> Callable[[ModeCollection], None]:
    def save(collection: ModeCollection) -> None:
        # A search that finds the saved modes again must not drop those it has yet to reach.
        found, omega = [b.exponent for b in collection.blocks], family_spacing(collection.system)
        kept = [
            block
            for block in saved
            if family_distance(np.array(found, complex), block.exponent, omega).min(initial=np.inf)
            > 10 * block.error + 1e-9 * abs(block.exponent)
        ]
        keeper.save(scaling.undone([*collection.blocks, *kept]))

    return save
