"""The search for the rightmost modes of a system too large for dense methods."""

import logging
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.constraints import with_constraints_known
from ltpfloq.modes.fast_suspects import FastSuspects
from ltpfloq.modes.head_start import modes_resembling
from ltpfloq.modes.implicit_steps import EulerSteps, ImplicitSteps
from ltpfloq.modes.leaders import Guess, Leaders
from ltpfloq.modes.leapfrog import Leapfrog
from ltpfloq.modes.line_search import LineSearch, fastest_rate
from ltpfloq.modes.period_map import PeriodMap
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.resolution import Window
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate
from ltpfloq.system.waveforms import Waveforms

log = logging.getLogger("ltpfloq")

# Modes that are sought together, and lie kω apart, share a window of k harmonics. Past this k,
# refining each alone, in a few harmonics, is the cheaper.
MAX_SPREAD = 32


@dataclass(frozen=True)
class Outcome:
    """The modes found, the evidence that none is missing, and the guesses that came to nothing."""

    collection: ModeCollection
    complete: bool
    evidence: str
    failures: list[complex]
    iterations: int = 0
    solves: int = 0


def search_rightmost(system: PeriodicSystem, engine: Engine, request: SearchRequest) -> Outcome:
    """Find at least `request.count` rightmost modes, with sparse solves alone. Collective."""
    # A user's own solver knows the matrices as they were given.
    unaided = read_choice(request.solver).plugin is None
    scaled, rows, columns = equilibrate(system.with_ports(None, None), unaided)
    scaled = with_constraints_known(scaled, engine, request.solver)
    with ExitStack() as stack:
        window = stack.enter_context(Window(scaled, engine, 4, request.harmonics, request.solver))
        leaders = Leaders(window, request.count, request.tol)
        for block in request.guesses:
            block = block.lifted().scaled(1 / rows, 1 / columns)
            window.widen(block.harmonics)
            leaders.keep(leaders.polished(block.right, block.left))
        search = _search_constant if system.time_invariant else _search_periodic
        complete, evidence, solves = search(leaders, engine, request, stack)
        solves += window.solves
    margin = 2 * leaders.discrepancy
    failures = [
        z for z in leaders.failures if z.real + margin >= leaders.cut and not leaders.repeats(z)
    ]
    if leaders.collection.count == system.n:
        complete, evidence, failures = True, f"All {system.n} modes were found.", []
    elif failures:
        complete = False
        evidence = f"An exponent near {failures[0]:.4g} was seen but did not converge."
    collection = leaders.collection
    if scaled.A is not system.A:
        collection = collection.unscaled(system, rows, columns)
    collection = ModeCollection.of(system, request.tol, collection.blocks)
    return Outcome(collection, complete, evidence, failures, leaders.iterations, solves)


def _search_constant(
    leaders: Leaders, engine: Engine, request: SearchRequest, stack: ExitStack
) -> tuple[bool, str, int]:
    search = LineSearch(leaders, engine, request.solver, stack)
    search.begin()
    line = search.clear()
    if line is not None:
        evidence = (
            f"Cayley transforms over all rates up to {search.highest:.1e} show no other exponent "
            f"right of Re λ = {line:.6g}."
        )
        return True, evidence, search.solves
    evidence = "Too many exponents lie close to the last one listed for the search to rank them."
    if leaders.cut < 0 and search.clear(floor=0.0) is not None:
        evidence += " No unstable one is missing."
    return False, evidence, search.solves


def _mean_of(system: PeriodicSystem) -> PeriodicSystem:
    A, E = (Coefficient(M.terms[:1], Waveforms.one(system.omega)) for M in (system.A, system.E))
    return replace(system, A=A, E=E)


def _leading(mean: Leaders) -> tuple[list[ModeBlock], Array, float]:
    """The mean system's rightmost modes so far, their exponents, and a typical growth rate."""
    blocks = [b for b in mean.collection.blocks if b.exponents.real.max() >= mean.cut]
    exponents = np.array([block.exponent for block in blocks], complex)
    return blocks, exponents, float(np.median(exponents.real)) if blocks else 0.0


def _search_by_leapfrog(
    leaders: Leaders, engine: Engine, request: SearchRequest, mean: Leaders
) -> str | None:
    """The evidence that no mode is missing, if these steps suit the system and settle it."""
    system, (_, leading, centre) = leaders.system, _leading(mean)
    with ExitStack() as stack:
        implicit = ImplicitSteps(system, leading, centre)
        steps = Leapfrog.instead_of(implicit, system, engine, request.solver, stack)
        if steps is None:
            return None
        try:
            if PeriodMap(leaders, steps, centre).search(engine, request) and not leaders.failures:
                return (
                    f"The period map, resolving rates up to {steps.reach:.3g} and damping no "
                    "faster mode, has no other multiplier as large."
                )
        except ConvergenceError as error:
            log.info("leapfrog steps failed: %s", error)
    # What these steps alone made up must not count against the next attempt.
    leaders.failures, leaders.discrepancy = [], 0.0
    return None


def _search_by_implicit_steps(
    leaders: Leaders, engine: Engine, request: SearchRequest, steps: ImplicitSteps, centre: float
) -> tuple[bool, int]:
    """Whether the period map settles what its steps resolve, and the solves that it took."""
    with ExitStack() as factors:
        steps.factorise(engine, request.solver, factors)
        settled = PeriodMap(leaders, steps, centre).search(engine, request)
    settled = settled and steps.follows_coefficients
    if not settled or steps.reach >= fastest_rate(leaders.system):
        return settled, steps.solves
    euler = EulerSteps(leaders.system, centre)
    with ExitStack() as factors:
        euler.factorise(engine, request.solver, factors)
        PeriodMap(leaders, euler, centre).cross_check(engine)
    return True, steps.solves + euler.solves


def _search_periodic(
    leaders: Leaders, engine: Engine, request: SearchRequest, stack: ExitStack
) -> tuple[bool, str, int]:
    """The period map finds what its steps resolve. Beyond that, the mean system points the way.

    No integrator can be trusted alone: one that damps stiff modes damps fast oscillations too.
    """
    system, solver = leaders.system, request.solver
    window = stack.enter_context(Window(_mean_of(system), engine, 0, None, solver))
    mean = Leaders(window, leaders.count, 1e-6)
    sweeps = LineSearch(mean, engine, solver, stack)
    line = None
    try:
        sweeps.begin()
        if evidence := _search_by_leapfrog(leaders, engine, request, mean):
            return True, evidence, sweeps.solves + window.solves
        # A little further left, in the hope that this covers the true cut too.
        limit = mean.cut - 0.05 * abs(mean.cut)
        line = sweeps.clear(limit=limit if limit > -np.inf else np.inf, effort=0.1)
    except ConvergenceError as error:
        log.info("the mean system could not be searched: %s", error)
    if system.singular_mass and line is not None:
        # Constraints leave fewer modes than states, and as many as the mean system has.
        leaders.count = min(leaders.count, mean.collection.count) or leaders.count
    first, leading, centre = _leading(mean)
    if not request.guesses:
        slow = [b for b in first if 2 * abs(b.exponent.imag) <= MAX_SPREAD * system.omega]
        for block in modes_resembling(system, engine, request, slow):
            leaders.keep(block)
    reach, stepped, solves, tried = 0.0, False, 0, set()

    def follow_mean(beyond: float) -> None:
        """Try the mean system's modes; modulation may move them by a share of their distance."""
        blocks = [b for b in mean.collection.blocks if abs(b.exponent - centre) >= beyond]
        blocks = [b for b in blocks if b not in tried and (b.exponent.imag >= 0 or not system.real)]
        tried.update(blocks)
        discrepancy = leaders.discrepancy
        guesses = [Guess(b.exponent, b.right[j : j + 1]) for b in blocks for j in range(b.size)]
        leaders.follow(guesses, lambda z: z.real + 0.02 * abs(z - centre) >= leaders.cut)
        leaders.discrepancy = discrepancy

    if system.assembled:
        steps = ImplicitSteps(system, leading, centre)
        follow_mean(steps.reach)
        stepped, solves = _search_by_implicit_steps(leaders, engine, request, steps, centre)
        reach = steps.reach if stepped else 0.0
    follow_mean(reach)
    if reach < sweeps.highest and leaders.cut > -np.inf and (line is None or line > leaders.cut):
        line = None
        with suppress(ConvergenceError):
            line = sweeps.clear(limit=leaders.cut, floor=leaders.cut)
        follow_mean(reach)
    swept = line is not None or reach >= sweeps.highest
    evidence = _periodic_evidence(system, stepped, swept, reach, sweeps.highest)
    solves += sweeps.solves + window.solves
    if not stepped or reach >= sweeps.highest:
        return stepped, evidence, solves
    suspects = FastSuspects(leaders, engine, solver, sweeps.lowest, reach)
    suspects.search()
    if suspects.doubt:
        evidence += f" Of the faster modes, {suspects.doubt}."
    return swept and not suspects.doubt, evidence, solves + suspects.solves


def _periodic_evidence(
    system: PeriodicSystem, stepped: bool, swept: bool, reach: float, highest: float
) -> str:
    if not stepped:
        cause = "did not settle" if system.assembled else "needs assembled matrices"
        return (
            f"The period map {cause}, so a mode that the mean system does not have may be missing."
        )
    evidence = (
        f"The period map, resolving rates up to {reach:.3g}, has no other multiplier as large."
    )
    if reach >= highest:
        return evidence
    if swept:
        return f"{evidence} Faster modes, up to {highest:.1e}, were sought in the mean system."
    return f"{evidence} Faster modes are too many and too lightly damped to be ranked."
