"""The modes that decide stability."""

from dataclasses import replace

from ltpfloq.dense.floquet import TooLargeError, floquet_blocks, floquet_work
from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError, warn
from ltpfloq.modes.accuracy import warn_of_shortfall
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.request import SearchRequest, checked_harmonics
from ltpfloq.modes.result import UNSTABLE, Modes, assemble_modes, start_blocks
from ltpfloq.modes.rightmost_search import Outcome, search_rightmost
from ltpfloq.system.ltp_system import LTPSystem, core_of
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.threads import one_blas_thread

# In operations: up to the first, the dense method is the quicker; up to the second, it is worth
# its cost when the sparse search cannot vouch for its result.
SMALL, AFFORDABLE = 4e10, 1e12


@one_blas_thread
def rightmost_modes(
    system: LTPSystem,
    count: int = 6,
    *,
    tol: float = 1e-8,
    harmonics: int | str = "auto",
    solver: object = None,
    engine: str | None = None,
    start: Modes | None = None,
) -> Modes:
    """Find the modes with the largest growth rates; their ``verdict`` is that of the system.

    It needs neither B nor C. The search covers every frequency, and ``evidence`` says how. If it
    cannot show that no mode is missing, it warns, and ``complete`` is False.

    Args:
        system: The system.
        count: How many modes. A conjugate pair or a repeated exponent is never split.
        tol: The relative residual that each mode should reach, left and right.
        harmonics: The number N of harmonics, or ``"auto"``.
        solver: The linear solver, as for ``dominant_modes``.
        engine: ``"petsc"`` or ``"scipy"``; by default the system's.
        start: The modes of a nearby system with the same states, to start from.

    Raises:
        ConvergenceError: If too few modes converge, or one that may be unstable does not. It
            holds those that did.
    """
    core = core_of(system)
    request = SearchRequest(
        count, tol, checked_harmonics(harmonics), solver=solver, guesses=start_blocks(start, core)
    )
    read_choice(solver)
    with select_engine(core, engine) as chosen:
        work = floquet_work(core)
        outcome = _dense(core, request, 2 * SMALL) if work <= SMALL else None
        if outcome is None:
            outcome = search_rightmost(core, chosen, request)
            if not outcome.complete and work <= AFFORDABLE:
                outcome = _dense(core, request, AFFORDABLE) or outcome
    return _reported(core, request, outcome)


def _dense(system: PeriodicSystem, request: SearchRequest, most_work: float) -> Outcome | None:
    """The outcome of the dense method, or None if that cannot give one."""
    try:
        found = floquet_blocks(
            system.with_ports(None, None),
            request.tol,
            request.harmonics,
            count=request.count,
            order="real",
            most_work=most_work,
        )
    except (ConvergenceError, TooLargeError):
        return None
    collection = ModeCollection.of(system, request.tol, found.blocks)
    return Outcome(collection, True, found.evidence, []) if found.complete else None


def _reported(system: PeriodicSystem, request: SearchRequest, outcome: Outcome) -> Modes:
    if not outcome.complete and not system.time_invariant and request.harmonics is not None:
        remark = f" N = {request.harmonics} harmonics may be too few."
        outcome = replace(outcome, evidence=outcome.evidence + remark)
    modes = assemble_modes(
        outcome.collection,
        order="real",
        count=request.count,
        complete=outcome.complete,
        evidence=outcome.evidence,
        iterations=outcome.iterations,
        solves=outcome.solves,
    )
    undecided = modes.verdict != UNSTABLE and any(z.real >= 0 for z in outcome.failures)
    if undecided or (not outcome.complete and len(modes) < min(request.count, system.n)):
        raise ConvergenceError(
            f"{len(modes)} of {request.count} rightmost modes converged, which does not decide "
            f'stability. {outcome.evidence} Try harmonics="auto", a larger tol or solver="direct"',
            modes,
        )
    if not outcome.complete:
        warn(f"the rightmost modes may be incomplete. {outcome.evidence}")
    warn_of_shortfall(system, modes, request.tol, request.harmonics)
    return modes
