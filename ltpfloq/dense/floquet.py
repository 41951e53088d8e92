"""The Floquet modes of a small system: by the periodic Schur form, or by the Hill matrix."""

import logging
import os
from dataclasses import dataclass

import numpy as np

from ltpfloq.dense.flow import SystemFlow
from ltpfloq.dense.goal import DOUBTFUL, Cost, Found, Goal, TooLargeError
from ltpfloq.dense.hill import hill_modes, uncoupled_states
from ltpfloq.dense.schur_modes import SchurModes, schur_cost
from ltpfloq.errors import ConvergenceError, InputError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.gathering import gathered, scattered
from ltpfloq.modes.panels import PANEL_PHASE
from ltpfloq.system import harmonics
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate

__all__ = ["Decomposition", "TooLargeError", "floquet_blocks", "floquet_work"]

log = logging.getLogger("ltpfloq")

MAX_MEMORY = 4 * 2**30
# Where harmonics never die out, a larger Hill matrix than this buys little.
_ROUGH_HILL_SIZE = 600
# Up to this many states, the frozen eigenvalues cost less than a tenth of any solution.
_PLANNED = 128


@dataclass(frozen=True)
class Decomposition:
    """What `floquet_blocks` found.

    Attributes:
        collection: the blocks found within the band: the wanted ones, and maybe others.
        unresolved: the wanted blocks that miss the tolerance; their errors are still estimates.
        families: the number of finite modes that the system has.
        complete: whether the wanted modes are all there and none is false.
        evidence: why, or why not, as a sentence.
    """

    collection: ModeCollection
    unresolved: list[ModeBlock]
    families: int
    complete: bool
    evidence: str

    @property
    def blocks(self) -> list[ModeBlock]:
        return self.collection.blocks


def floquet_work(
    system: PeriodicSystem, count: int | None = None, max_frequency: float = np.inf
) -> float:
    """A rough count of the operations that `floquet_blocks` needs. Collective.

    A very small system is planned as it would be solved. Any other is judged by its sizes.
    """
    n = system.n
    if system.time_invariant:
        dynamic = system.team.sum(np.count_nonzero(system.E.row_sizes))
        return _hill_cost([int(np.sqrt(n * max(dynamic, 1)))], 0, system.real).work
    hill = _hill_cost([n], 8, system.real).work
    if system.singular_mass:
        return hill
    if n <= _PLANNED:
        whole, goal = (
            gathered(equilibrate(system)[0]),
            Goal(count=count, max_frequency=max_frequency),
        )
        limit = Cost(MAX_MEMORY, np.inf)
        return system.team.on_root(lambda: _planned(whole or system, goal, "auto", limit)[1].work)
    waveforms = system.A.waveforms, system.E.waveforms
    constant = all(w.piecewise_constant for w in waveforms)
    pieces = 1 + len(np.union1d(*(w.jumps for w in waveforms))) if constant else 0
    phase = system.period * (system.rate if count is None else min(system.rate, max_frequency))
    if count is not None and system.fields == 1:
        # The fast rates of a first-order system are taken for decay, which needs no steps.
        phase = min(phase, 64.0)
    steps = max(phase / PANEL_PHASE, 4, *(harmonics.depth(w.series) for w in waveforms))
    return schur_cost(n, steps, min(count or n, n), system.real, pieces).work


def floquet_blocks(
    system: PeriodicSystem,
    tol: float = 1e-8,
    harmonics: int | None = None,
    *,
    method: str = "auto",
    count: int | None = None,
    order: str = "dominance",
    measure: str = "energy",
    most_work: float = np.inf,
    max_frequency: float = np.inf,
) -> Decomposition:
    """The modes of a small system. Collective: rank 0 computes, and each rank gets its rows.

    It issues no warning: the caller reads `complete` and `unresolved`.

    Args:
        harmonics: a fixed N, or None to choose it for each mode.
        method: "hill", "monodromy" (the periodic Schur form) or "auto".
        count: if given, only that many leading modes, by `order` and `measure`, need reach `tol`.
        most_work: operations (see `floquet_work`) beyond which it neither starts nor refines.
        max_frequency: only modes whose centred |Im λ| is within it are wanted, or returned.

    Raises:
        InputError: if the system is too large, or the method cannot apply to it.
    """
    limit = Cost(system.team.min(_memory_limit()), most_work)
    Cost(32.0 * system.n**2, 0.0).require(limit, system.n, "holding all its modes")
    scaled, rows, columns = equilibrate(system)
    order = order if len(system.ports) == 2 else "real"
    whole, goal = gathered(scaled), Goal(tol, harmonics, count, order, measure, max_frequency)
    blocks: list[ModeBlock] = []

    def compute() -> tuple[list[int], int, bool, str]:
        assert whole is not None
        try:
            solver, cost = _planned(whole, goal, method, limit)
            what = "its Hill matrix" if isinstance(solver, _Hill) else "its time steps"
            cost.require(limit, whole.n, what)
            found = solver.solve(limit)
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            raise ConvergenceError(
                f"the dense method failed: {error}; try another method, or rightmost_modes"
            ) from error
        blocks.extend(goal.in_band(found.blocks))
        failing = goal.shortfall(whole, blocks)
        positions = [i for i, block in enumerate(blocks) if block in failing]
        return positions, found.families, found.complete, _evidence(found, tol)

    positions, families, complete, evidence = system.team.on_root(compute)
    collection = ModeCollection.of(scaled, tol, scattered(system.layout, blocks))
    if scaled is not system:
        collection = collection.unscaled(system, rows, columns)
    blocks = collection.blocks
    return Decomposition(collection, [blocks[i] for i in positions], families, complete, evidence)


def _memory_limit() -> float:
    try:
        return min(MAX_MEMORY, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2)
    except (AttributeError, OSError, ValueError):
        return MAX_MEMORY


def _hill_cost(sizes: list[int], N: int, real: bool) -> Cost:
    """For uncoupled groups of states of these sizes."""
    orders = np.array(sizes, float) * (2 * N + 1)
    memory = 72 * orders.max() ** 2 + 32 * orders.sum() * sum(sizes)
    return Cost(memory, (60 if real else 180) * (orders**3).sum() + 4e7 * sum(sizes))


class _Hill:
    """Hill's method, with more harmonics while that helps."""

    def __init__(self, system: PeriodicSystem, goal: Goal) -> None:
        self._system, self._goal = system, goal
        groups = uncoupled_states(system)
        self._sizes = [len(states) for states in groups]
        if system.singular_mass and system.time_invariant:
            # Algebraic states are eliminated by a sparse factorisation, at little cost.
            dynamic = system.E.row_sizes > 0
            self._sizes = [int(np.sqrt(len(g) * max(int(dynamic[g].sum()), 1))) for g in groups]
        self.fixed = 0 if system.time_invariant else goal.harmonics
        self.first = int(np.clip(system.bandwidth + 1, 3, 8))
        if system.rough:
            self.first = int(np.clip(_ROUGH_HILL_SIZE // (2 * max(self._sizes)), 8, 128))
        self.first = self.first if self.fixed is None else self.fixed

    def cost(self, N: int) -> Cost:
        return _hill_cost(self._sizes, N, self._system.real)

    def solve(self, limit: Cost) -> Found:
        system, goal, N = self._system, self._goal, self.first
        best, rating, stalls = Found([], 0, False, ""), (True, np.inf), 0
        while True:
            collection, families = hill_modes(system, N, goal.tol)
            failing, missing = (
                goal.shortfall(system, collection.blocks),
                families - collection.count,
            )
            log.info("Hill matrix, N = %d: %d missing, %d unresolved", N, missing, len(failing))
            # A pair of unresolved vectors may stand for one unwanted real mode.
            counted = missing == 0 or (missing == -1 and goal.count is not None)
            worst = max((block.residual for block in failing), default=0.0 if counted else 1.0)
            sound = counted and worst <= max(DOUBTFUL, goal.tol)
            # The decades still to be gained, by all failing modes together.
            left = sum(b.size * np.log10(min(b.residual, 1.0) / goal.tol) for b in failing)
            left -= (not counted) * abs(missing) * np.log10(goal.tol)
            stalls = stalls + 1 if left > 0.9 * rating[1] else 0
            if (not sound, left) <= rating:
                source = f"the Hill matrix with N = {N}" if N else "a dense eigendecomposition"
                best, rating = Found(collection.blocks, families, sound, source), (not sound, left)
            if not worst or self.fixed is not None or (system.rough and sound):
                return best
            # Harmonics of a smooth function decay at least geometrically.
            estimate = (N + 1) * np.log(goal.tol / 10) / np.log(min(worst, 0.1))
            N = int(np.clip(estimate, N + 2, 2 * N + 2))
            # Nothing is resolved until the window holds the mode, so be patient while it is cheap.
            if stalls >= (1 if self.cost(N).work > 3e11 else 5) or not self.cost(N).within(limit):
                return best


def _planned(
    system: PeriodicSystem, goal: Goal, method: str, limit: Cost
) -> tuple[_Hill | SchurModes, Cost]:
    """The method and its cost. Hill's needs no regular E; otherwise it must be plainly cheaper."""
    hill = _Hill(system, goal)
    if method == "hill" or system.time_invariant:
        return hill, hill.cost(hill.first)
    least = schur_cost(system.n, 4, 1, system.real, int(system.rough))
    if not (least.within(limit) or hill.cost(hill.first).within(limit)):
        least.require(limit, system.n, "its time steps")
    flow = SystemFlow(system)
    if not flow.invertible:
        if method == "monodromy":
            raise InputError('method="monodromy" needs an invertible E; use method="hill"')
        return hill, hill.cost(hill.first)
    schur = SchurModes(flow, goal)
    cost = schur.cost()
    # Harmonics lose as many digits as a mode's size has decades.
    holds = not system.rough and schur.ranges[: schur.held].max() < np.log(1e4)
    if method == "auto" and holds:
        # A rate that swings by β harmonics spreads a mode like Bessel functions of argument β.
        swing = schur.swing()
        other = hill.cost(
            hill.fixed or int(swing + 6 * swing ** (1 / 3) + 4 * flow.highest_harmonic + 2)
        )
        if other.within(limit) and (3 * other.work < cost.work or not cost.within(limit)):
            return hill, other
    return schur, cost


def _evidence(found: Found, tol: float) -> str:
    families, source = found.families, found.source
    listed = sum(block.size for block in found.blocks)
    passing = sum(block.size for block in found.blocks if block.residual <= tol)
    if not found.complete:
        return f"Only {passing} of the {families} finite modes reach the tolerance, from {source}."
    if passing == families:
        return f"All {families} finite modes of the system were computed, from {source}."
    if listed < families:
        return f"The leading {listed} of the {families} modes were computed, from {source}."
    return (
        f"All {families} finite modes of the system were estimated, from {source}, and "
        f"{passing} of them reach the tolerance."
    )
