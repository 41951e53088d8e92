"""The modes that decide stability."""

from dataclasses import replace
from functools import partial

from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.protocols import Engine
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError, warn
from ltpfloq.modes.accuracy import warn_of_shortfall
from ltpfloq.modes.request import SearchRequest, checked_frequency, checked_harmonics
from ltpfloq.modes.result import UNSTABLE, Modes, assemble_modes
from ltpfloq.modes.rightmost_search import search_rightmost
from ltpfloq.modes.searches import BAND_ADVICE, dense_modes, search_memory, started, within_band
from ltpfloq.routes.plan import METHODS, Step, first_answer, plan
from ltpfloq.routes.projection.search import projection_modes
from ltpfloq.system.arguments import one_of
from ltpfloq.system.ltp_system import LTPSystem, core_of
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.threads import one_blas_thread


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
    method: str = "auto",
    max_frequency: float | None = None,
) -> Modes:
    """Find the modes with the largest growth rates; their ``verdict`` is that of the system.

    It needs neither B nor C. ``evidence`` says why no mode is missing. If the search cannot show
    that, it warns, ``complete`` is False, and ``max_frequency`` says how far it went.

    Args:
        system: The system.
        count: How many modes. A conjugate pair or a repeated exponent is never split.
        tol: The relative residual that each mode should reach, left and right.
        harmonics: The number N of harmonics, or ``"auto"``.
        solver: The linear solver, as for ``dominant_modes``.
        engine: ``"petsc"`` or ``"scipy"``; by default the system's.
        start: The modes of a nearby system with the same states, to start from.
        method: ``"auto"`` chooses the route from the system's structure: ``"dense"``,
            ``"projection"``, ``"period-map"`` or ``"cayley"``.
        max_frequency: Only modes with |Im λ| up to this are wanted, and the verdict is theirs.

    Raises:
        ConvergenceError: If too few modes converge, or one that may be unstable does not. It
            holds those that did.
    """
    core = core_of(system)
    one_of("method", method, METHODS["rightmost"])
    request = SearchRequest(
        count,
        tol,
        checked_harmonics(harmonics),
        solver=solver,
        max_frequency=checked_frequency(max_frequency),
    )
    request = started(request, start, core)
    read_choice(solver)
    with select_engine(core, engine) as chosen, search_memory():
        steps = plan(core, "rightmost", method, request)
        modes = first_answer(steps, partial(_by_route, core, chosen, request), _settles)
    if not modes.complete:
        advice = f" {BAND_ADVICE}" if modes.max_frequency < request.max_frequency else ""
        warn(f"the rightmost modes may be incomplete. {modes.evidence}{advice}")
    warn_of_shortfall(core, modes, request.tol, request.harmonics)
    return modes


def _settles(step: Step, modes: Modes) -> bool:
    """A band that projection leaves open is as open to the other routes."""
    return modes.complete or step.route == "projection"


def _by_route(
    system: PeriodicSystem, engine: Engine, request: SearchRequest, step: Step, _: object
) -> Modes:
    if step.route == "dense":
        modes = dense_modes(system, request, "real", step.most_work)
    elif step.route == "projection":
        modes = projection_modes(system, engine, request, "real")
    else:
        modes = within_band(partial(_by_sparse_solves, system, engine), request)
    modes.route = step.route
    return modes


def _by_sparse_solves(system: PeriodicSystem, engine: Engine, request: SearchRequest) -> Modes:
    outcome = search_rightmost(system, engine, request)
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
    return modes
