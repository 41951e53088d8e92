"""The full Floquet decomposition of a small system, refined until the wanted modes pass."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ltpfloq.dense.dense_routes import (
    Attempt,
    Cost,
    HillRoute,
    MonodromyRoute,
    attempts,
    hill_cost,
    monodromy_cost,
)
from ltpfloq.errors import ConvergenceError, InputError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.gathering import gathered, scattered
from ltpfloq.modes.ranking import Ranked, leading, ranked
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate

MOST_MEMORY = 4 * 2**30
# A vector of the Hill matrix with a larger residual may belong to no mode at all.
DOUBTFUL = 1e-3


class TooLargeError(InputError):
    """The dense method would need too much memory or time."""


@dataclass(frozen=True)
class Decomposition:
    """What `floquet_blocks` found.

    Attributes:
        collection: every block found, wanted or not, resolved or not.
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


@dataclass(frozen=True)
class _Goal:
    tol: float
    count: int | None
    order: str
    measure: str

    def shortfall(self, attempt: Attempt) -> list[ModeBlock]:
        """The blocks that miss the tolerance and are wanted, or might be if they were resolved."""
        collection = attempt.collection
        failing = [block for block in collection.blocks if block.residual > self.tol]
        if self.count is None or not failing:
            return failing
        units = ranked(collection.system, collection.blocks, self.order, self.measure)
        first = leading(units, self.count)
        rivals = [unit for unit in units[len(first) :] if self._rivals(unit, first[-1])]
        return [b for unit in first + rivals for b in unit.blocks if b.residual > self.tol]

    def _rivals(self, unit: Ranked, last: Ranked) -> bool:
        block = unit.blocks[0]
        if self.order == "real":
            return unit.growth + block.error - block.model_error >= last.growth
        if block.residual <= DOUBTFUL:
            return unit.dominance * (1 + 100 * block.residual) >= last.dominance
        # The other measures grow without bound as such a mode is resolved.
        return self.measure != "energy" or 2 * unit.dominance >= last.dominance

    def is_sound(self, attempt: Attempt, failing: list[ModeBlock]) -> bool:
        """Whether no wanted mode is missing or false, even if some miss the tolerance."""
        missing = attempt.families - attempt.collection.count
        if attempt.route == MonodromyRoute.name and (self.count is None or self.order == "real"):
            return missing == 0
        # A pair of unresolved vectors may stand for one unwanted real mode.
        counted = missing == 0 or (missing == -1 and self.count is not None)
        return counted and all(block.residual <= max(DOUBTFUL, self.tol) for block in failing)


def floquet_work(system: PeriodicSystem, count: int | None = None) -> float:
    """A rough count of the operations that `floquet_blocks` needs, from sizes alone. Collective."""
    if system.time_invariant:
        dynamic = system.team.sum(np.count_nonzero(system.E.row_sizes))
        return hill_cost([int(np.sqrt(system.n * max(dynamic, 1)))], 0, system.real).work
    hill = hill_cost([system.n], 8, system.real).work
    if system.singular_mass:
        return hill
    steps = max(64.0, system.period * system.rate)
    return min(hill, monodromy_cost(system.n, steps, system.real).work)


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
    """All modes of a small system. Collective: rank 0 computes, and each rank gets its rows.

    It issues no warning: the caller reads `complete` and `unresolved`.

    Args:
        harmonics: a fixed N, or None to choose it for each mode.
        method: "hill", "monodromy" or "auto".
        count: if given, only that many leading modes, by `order` and `measure`, need reach `tol`.
        most_work: operations (see `floquet_work`) beyond which it neither starts nor refines.

    Raises:
        InputError: if the system is too large, or the method cannot apply to it.
    """
    limit = Cost(system.team.min(_memory_limit()), most_work)
    _require(Cost(32.0 * system.n**2, 0.0), limit, system, "holding all its modes")
    scaled, rows, columns = equilibrate(system)
    whole, goal = gathered(scaled), _Goal(tol, count, order, measure)
    blocks: list[ModeBlock] = []

    def compute() -> tuple[list[int], int, bool, str]:
        assert whole is not None
        attempt, failing = _best_attempt(whole, goal, harmonics, method, limit)
        blocks.extend(attempt.collection.blocks)
        sound = goal.is_sound(attempt, failing)
        positions = [i for i, block in enumerate(blocks) if block in failing]
        return positions, attempt.families, sound, _evidence(attempt, tol, sound)

    positions, families, complete, evidence = system.team.on_root(compute)
    collection = ModeCollection.of(scaled, tol, scattered(system.layout, blocks))
    if scaled is not system:
        collection = collection.unscaled(system, rows, columns)
    blocks = collection.blocks
    return Decomposition(collection, [blocks[i] for i in positions], families, complete, evidence)


def _memory_limit() -> float:
    try:
        return min(MOST_MEMORY, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2)
    except (AttributeError, OSError, ValueError):
        return MOST_MEMORY


def _require(cost: Cost, limit: Cost, system: PeriodicSystem, what: str) -> None:
    if cost.memory > limit.memory:
        need = f"{cost.memory / 2**30:,.1f} GiB of memory (the limit is {limit.memory / 2**30:.1f})"
    elif cost.work == np.inf:
        need = "too many time steps, since the system is very stiff"
    elif cost.work > limit.work:
        need = f"about {cost.work:.0e} operations"
    else:
        return
    raise TooLargeError(
        f"system is too large for the dense method: with n = {system.n}, {what} would need {need}. "
        "Use dominant_modes or rightmost_modes"
    )


def _routes(
    system: PeriodicSystem, tol: float, harmonics: int | None, method: str, limit: Cost
) -> Iterator[tuple[HillRoute | MonodromyRoute, int]]:
    """The routes that are within the limits, the most promising first, and where each starts."""
    hill, monodromy = HillRoute(system, tol, harmonics), MonodromyRoute(system, tol, harmonics)
    options: list[tuple[float, Cost, HillRoute | MonodromyRoute]] = []
    if method != "monodromy" or system.time_invariant:
        # Its first N is rarely its last.
        options.append((hill.cost(2 * hill.first()).work + 1e10, hill.cost(hill.first()), hill))
    if method != "hill" and not system.time_invariant:
        cost = monodromy.cost(32)
        if cost.memory <= limit.memory:
            cost = monodromy.cost(1.5 * monodromy.flow.fewest_steps())
        if np.isfinite(cost.memory):
            options.append((cost.work, cost, monodromy))
        elif method == "monodromy":
            raise InputError('method="monodromy" needs an invertible E; use method="hill"')
    usable = [
        option
        for option in options
        if option[1].memory <= limit.memory and option[1].work < limit.work
    ]
    if not usable:
        _, cost, route = min(options, key=lambda option: option[1].memory)
        _require(cost, limit, system, f"its {route.name}")
    usable.sort(key=lambda option: option[0])
    for expected, _, route in usable:
        # A second opinion is worth having only if it is not much dearer.
        if expected <= max(30 * usable[0][0], 3e11):
            start = route.first()
            if route is usable[0][2]:
                _require(replace(route.cost(start), work=0.0), limit, system, f"its {route.name}")
            if route.cost(start).memory <= limit.memory:
                yield route, start


def _best_attempt(
    system: PeriodicSystem, goal: _Goal, harmonics: int | None, method: str, limit: Cost
) -> tuple[Attempt, list[ModeBlock]]:
    best, rating, problem = None, (True, np.inf), None
    for route, start in _routes(system, goal.tol, harmonics, method, limit):
        try:
            for attempt, failing in attempts(route, start, goal.shortfall, limit):
                sound = goal.is_sound(attempt, failing)
                if sound and not failing:
                    return attempt, failing
                score = (not sound, sum(np.log(min(b.residual, 1) / goal.tol) for b in failing))
                if score < rating or (score[0] and rating[0]):
                    best, rating = (attempt, failing), score
        except np.linalg.LinAlgError as error:
            problem = f"the {route.name} failed: {error}"
        # The Hill matrix cannot beat the monodromy matrix on what limits that.
        limited = system.rough or harmonics is not None
        integrated = not rating[0] and isinstance(route, MonodromyRoute)
        if best and integrated and (limited or max(b.residual for b in best[1]) > DOUBTFUL):
            break
    if best is None:
        raise ConvergenceError(f"{problem}; try the other method, or rightmost_modes")
    return best


def _evidence(attempt: Attempt, tol: float, sound: bool) -> str:
    blocks, families = attempt.collection.blocks, attempt.families
    source = f"the {attempt.route} with N = {attempt.harmonics}"
    if attempt.collection.system.time_invariant:
        source = "a dense eigendecomposition"
    passing = sum(block.size for block in blocks if block.residual <= tol)
    if sound and passing == families:
        return f"All {families} finite modes of the system were computed, from {source}."
    if sound:
        return (
            f"All {families} finite modes of the system were estimated, from {source}, and "
            f"{passing} of them reach the tolerance."
        )
    return f"Only {passing} of the {families} finite modes reach the tolerance, from {source}."
