"""The two routes to all modes of a system on one rank: what each costs, and refining each."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ltpfloq.dense.hill import hill_candidates, hill_pencil, uncoupled_states
from ltpfloq.dense.magnus import Flow
from ltpfloq.dense.monodromy import monodromy_blocks
from ltpfloq.dense.polishing import polished
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.verification import verified
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

# Where harmonics never die out, more than these buy little.
ROUGH_STEPS = 1024
ROUGH_HILL_SIZE = 600
MOST_STEPS = 200_000


@dataclass(frozen=True)
class Cost:
    """Bytes, and floating-point operations with the interpreter's overhead counted as such."""

    memory: float
    work: float


@dataclass(frozen=True)
class Attempt:
    """The modes found at one resolution, and how many finite modes there are."""

    collection: ModeCollection
    families: int
    route: str
    harmonics: int


Shortfall = Callable[[Attempt], list[ModeBlock]]


def hill_cost(sizes: list[int], N: int, real: bool) -> Cost:
    """For uncoupled groups of states of these sizes."""
    orders = np.array(sizes, float) * (2 * N + 1)
    memory = 72 * orders.max() ** 2 + 32 * orders.sum() * sum(sizes)
    return Cost(memory, (60 if real else 180) * (orders**3).sum() + 4e7 * sum(sizes))


def monodromy_cost(n: int, steps: float, real: bool) -> Cost:
    # A stiff system has many factors, and its product is formed again for each few modes.
    passes = min(n, steps / 4)
    work = steps * ((130 if real else 420) * n**3 + 4e6 + passes * (2 * n**3 + 5e5))
    return Cost(96.0 * steps * n * n, work + 4e7 * n if steps <= MOST_STEPS else np.inf)


class HillRoute:
    """Its resolution is the number N of harmonics."""

    name = "Hill matrix"

    def __init__(self, system: PeriodicSystem, tol: float, fixed: int | None) -> None:
        self.system, self.tol, self.fixed = system, tol, fixed
        self._sizes = [len(states) for states in uncoupled_states(system)]
        if system.singular_mass and system.time_invariant:
            # Algebraic states are eliminated by a sparse factorisation, at little cost.
            dynamic = system.E.row_sizes > 0
            self._sizes = [
                int(np.sqrt(len(states) * max(int(dynamic[states].sum()), 1)))
                for states in uncoupled_states(system)
            ]

    def cost(self, N: int) -> Cost:
        return hill_cost(self._sizes, N, self.system.real)

    def first(self) -> int:
        if self.system.time_invariant:
            return 0
        if self.fixed is not None:
            return self.fixed
        if self.system.rough:
            return int(np.clip(ROUGH_HILL_SIZE // (2 * max(self._sizes)), 8, 128))
        return int(np.clip(self.system.bandwidth + 1, 3, 8))

    def next(self, N: int, failing: list[ModeBlock]) -> int | None:
        if self.system.time_invariant or self.fixed is not None:
            return None
        worst = max((block.residual for block in failing), default=1.0)
        if self.system.rough and worst < 1e-3:
            return None
        # Harmonics of a smooth function decay at least geometrically.
        estimate = (N + 1) * np.log(self.tol / 10) / np.log(min(worst, 0.1))
        return int(np.clip(estimate, N + 2, 2 * N + 2))

    def attempt(self, N: int) -> Attempt:
        system, tol = self.system, self.tol
        candidates, families = hill_candidates(system, N)
        collection, pencil, failing = ModeCollection(system, tol), None, []
        for candidate in candidates:
            if collection.count >= families:
                break
            block = verified(system, *candidate.functions(system.n))
            if max(tol, 2 * block.outside) < block.residual < np.inf:
                pencil = pencil or hill_pencil(system, N)
                block = polished(system, pencil, block, tol)
            if block.residual <= tol:
                collection.add(block)
            else:
                failing.append(block)
        for block in sorted(failing, key=lambda block: block.residual):
            if collection.count < families:
                collection.add(block)
        return Attempt(collection, families, self.name, N)


class MonodromyRoute:
    """Its resolution is the number of steps in a period."""

    name = "monodromy matrix"

    def __init__(self, system: PeriodicSystem, tol: float, fixed: int | None) -> None:
        self.system, self.tol, self.fixed = system, tol, fixed

    @cached_property
    def flow(self) -> Flow:
        return Flow(self.system)

    def cost(self, steps: float) -> Cost:
        return monodromy_cost(self.system.n, steps, self.system.real)

    def first(self) -> int:
        steps = max(self.flow.steps_for(min(self.tol, 1e-6)), 2 * (self.fixed or 0) + 8)
        if self.system.rough:
            affordable = 8 * int(2e10 / self.cost(8).work)
            steps = max(steps, int(np.clip(affordable, 128, ROUGH_STEPS)))
        return steps

    def next(self, steps: int, failing: list[ModeBlock]) -> int | None:
        worst = max((block.residual for block in failing), default=1.0)
        if self.system.rough and worst < 1e-3:
            return None
        if self.fixed is not None and all(block.outside > self.tol for block in failing):
            return None
        return 2 * steps

    def attempt(self, steps: int) -> Attempt:
        collection = ModeCollection(self.system, self.tol)
        for block in monodromy_blocks(self.flow, steps, self.tol, self.fixed):
            collection.add(block)
        depth = max((block.harmonics for block in collection.blocks), default=0)
        return Attempt(collection, self.system.n, self.name, self.fixed or depth)


def attempts(
    route: HillRoute | MonodromyRoute, start: int, shortfall: Shortfall, limit: Cost
) -> Iterator[tuple[Attempt, list[ModeBlock]]]:
    """Attempts with the blocks that fail in each, at rising resolution while that helps."""
    resolution: int | None = start
    best, stalls = np.inf, 0
    while resolution is not None:
        attempt = route.attempt(resolution)
        failing = shortfall(attempt)
        log.info(
            "%s, N = %d: %d of %d modes, %d short of the tolerance",
            *(route.name, attempt.harmonics, attempt.collection.count, attempt.families),
            sum(block.size for block in failing),
        )
        yield attempt, failing
        # The decades still to be gained, by all failing modes together.
        missing = abs(attempt.families - attempt.collection.count)
        left = sum(b.size * np.log10(min(b.residual, 1.0) / route.tol) for b in failing)
        left -= missing * np.log10(route.tol)
        stalls = stalls + 1 if left > 0.9 * best else 0
        best = min(best, left)
        resolution = route.next(resolution, failing)
        if resolution is not None:
            cost = route.cost(resolution)
            # Nothing is resolved until the window holds the mode, so be patient while it is cheap.
            patience = 1 if isinstance(route, MonodromyRoute) or cost.work > 3e11 else 5
            if stalls >= patience or cost.memory > limit.memory or cost.work > limit.work:
                return
