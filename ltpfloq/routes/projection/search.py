"""The dominant or the rightmost modes of a large system, by projection."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.dominance import ranking_tolerance
from ltpfloq.modes.findings import Iteration
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.result import Modes, assemble_modes
from ltpfloq.routes.projection.acceptance import Lifting, judged, sharpened
from ltpfloq.routes.projection.checkpoint import BasisCheckpoint
from ltpfloq.routes.projection.hidden_dominance import CONDITION, HiddenDominance
from ltpfloq.routes.projection.loop import MAX_VECTORS, Goal, projection_for
from ltpfloq.routes.projection.lowest_modes import LowestModes
from ltpfloq.routes.projection.preconditioners import Choice
from ltpfloq.routes.projection.structure_search import Coverage, StructureSearch
from ltpfloq.routes.projection.wanted_modes import RANKED, WantedModes
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

_RESOLVED = 1e-3  # the residual of the wanted modes by which all their rivals have shown
_SKETCH_MARGIN = 0.5  # a sketch only estimates a norm
_ATTEMPTS = 3
_PORT_WIDTH = 24
_MAX_ROUNDS = 200
_MAX_ENERGY_MODES = 300
# Beyond this, and ten for each mode, one ranking takes longer than the other routes would.
_MAX_FLOW_VECTORS = 900


def projection_modes(
    system: PeriodicSystem,
    engine: Engine,
    request: SearchRequest,
    order: str,
    keeper: BasisCheckpoint | None = None,
) -> Modes:
    """The leading modes by "dominance" or by "real" part. It issues no warning. Collective.

    Raises:
        ConvergenceError: If the basis stalls or grows too large. It holds the converged modes.
    """
    search = _Search(system, engine, request, order, keeper)
    try:
        return search.run()
    except ConvergenceError as error:
        error.modes = search.converged()
        raise


class _Search:
    def __init__(
        self,
        system: PeriodicSystem,
        engine: Engine,
        request: SearchRequest,
        order: str,
        keeper: BasisCheckpoint | None,
    ) -> None:
        self.system, self.request, self.order, self.keeper = system, request, order, keeper
        self.team = system.team
        self.projection = projection_for(
            system, engine, request.solver, request.earlier, request.shifts
        )
        self.projection.on_round = self.record
        if self.projection.equations.order < system.fields:
            self.keeper = None  # its file holds vectors of one field
        self.modes = WantedModes(request, order)
        self.goal: Goal = self.modes
        self.history: list[Iteration] = []
        self.budget = _MAX_FLOW_VECTORS + 10 * request.count
        if self.projection.equations.order == 2 or system.n <= self.budget:
            self.budget = MAX_VECTORS

    def run(self) -> Modes:
        projection, modes, tol = self.projection, self.modes, self.request.tol
        reused = projection.basis.size > 0
        if projection.equations.order == 2:
            rank = StructureSearch(projection, modes, self.request, self.order).rank
        else:
            rank = self.rank_by_energy if self.order == "real" else self.start_from_ports()
        self.add_what_is_known(reused)
        while True:
            modes.target, modes.ranking = RANKED, True
            coverage = rank()
            threshold = self.team.broadcast(modes.threshold)
            modes.ranking = False
            self.converge(max(_SKETCH_MARGIN * tol, _RESOLVED))
            # The band was chosen for a threshold that convergence may since have lowered.
            if self.team.broadcast(not modes.threshold < threshold - 0.2 * abs(threshold)):
                break
        modes.target = min(_SKETCH_MARGIN * tol, RANKED)
        blocks: list[ModeBlock] = []
        for _ in range(_ATTEMPTS):
            projection.run(self.goal, self.budget)
            if self.team.on_root(lambda: self.accept(blocks)):
                break
        if self.history:
            count = self.team.broadcast(sum(block.size for block in blocks))
            self.history[-1] = self.history[-1]._replace(found=count)
        if isinstance(self.goal, HiddenDominance):
            coverage = self.team.broadcast(self.port_coverage(self.goal))
        return self.assembled(blocks, coverage)

    def converge(self, target: float) -> None:
        modes = self.modes
        modes.target = min(target, RANKED)
        while True:
            self.projection.run(self.goal, self.budget)
            if not self.team.on_root(lambda: modes.stale):
                return
            modes.surveyed = 0

    def add_what_is_known(self, reused: bool) -> None:
        """Start from a checkpoint, and from the modes of a nearby system if its basis is gone."""
        request, projection = self.request, self.projection
        for columns in self.keeper.load() if self.keeper else ():
            projection.append([columns / projection.span.columns[:, None]])
        for block in request.known:
            projection.include(block, 1e-2 * max(block.residual, request.tol))
        for block in () if reused else request.guesses:
            projection.include(block, _RESOLVED)

    def start_from_ports(self) -> Callable[[], Coverage]:
        """Fill the basis with the ports, and their responses at the shifts."""
        projection, system, blocks = self.projection, self.system, []
        span, first = projection.span, projection.preconditioners.first
        for adjoint, port in zip((False, True), system.ports, strict=True):
            columns = (
                np.hstack(list(port.terms)) * (span.columns if adjoint else span.rows)[:, None]
            )
            if columns.shape[1] > _PORT_WIDTH:
                columns = projection.strongest(columns, 1e-6, _PORT_WIDTH)
            blocks.append(columns)
            for choice in (*map(Choice, self.request.shifts), first):
                blocks += projection.moments(choice, columns, adjoint)
        if not projection.append(blocks) and not projection.basis.size:
            raise ConvergenceError("the ports are zero")
        rates = system.A.row_sizes / system.E.row_sizes
        fastest = min(float(self.team.max(rates.max(initial=0.0))), 2 * self.request.max_frequency)
        lowest = min(abs(first.shift), fastest)
        self.goal = HiddenDominance(self.modes, lowest, fastest, 3 * self.request.count)
        return self.rank_by_ports

    def rank_by_ports(self) -> Coverage:
        self.modes.surveyed = 0
        self.projection.run(self.goal, self.budget)
        return Coverage(np.inf, "")

    def port_coverage(self, probes: HiddenDominance) -> Coverage:
        if self.projection.projected.complete:
            return Coverage(np.inf, "All modes of the system were ranked.")
        return Coverage(
            np.inf,
            f"The modes of the system's projection on {self.projection.basis.size} vectors were "
            "ranked. By the residuals of its response along the imaginary axis, a mode outside "
            f"them has a dominance below {probes.bound:.2g}, if its condition number is below "
            f"{CONDITION:g} and its damping ratio above {probes.damping:.1g}.",
        )

    def rank_by_energy(self) -> Coverage:
        """A mode's decay is its mean dissipation, so a slow one lies in what dissipates little."""
        projection, lowest, limit = self.projection, LowestModes(self.projection), -np.inf
        while True:
            values = lowest.converge(self.request.count + 2, limit, _MAX_ENERGY_MODES)
            if values[-1] <= limit and not projection.projected.complete:
                raise ConvergenceError(f"more than {len(values)} shapes dissipate too little")
            self.modes.surveyed = 0
            projection.run(self.modes, self.budget)
            if projection.projected.complete:
                return Coverage(np.inf, "All modes of the system were ranked.")
            projected, decay = projection.projected, -self.team.broadcast(self.modes.threshold)
            limit = self.team.on_root(lambda: lowest.shapes_needed(projected, decay))  # noqa: B023
            if limit < values[-1]:
                return Coverage(
                    np.inf,
                    f"The modes were ranked in a basis that holds every shape which dissipates at "
                    f"a rate below {values[-1]:.3g}, so that any other mode decays faster.",
                )
            limit = min(limit, 4 * abs(values[-1]))

    def accept(self, blocks: list[ModeBlock]) -> bool:
        """Judge the wanted modes. Those that fail get a tighter goal. On rank 0."""
        modes, passed = self.modes, True
        blocks.clear()
        for candidate in modes.wanted:
            found = judged(modes.projected, candidate, self.request.tol, modes.compliance)
            blocks += found
            excess = max(b.residual / ranking_tolerance(b, self.request.tol) for b in found)
            worst = max(found, key=lambda block: block.residual)
            truncated = worst.harmonics >= modes.harmonics and worst.residual <= 2 * worst.outside
            if excess > 1 and not (truncated or worst.pieces):
                candidate.caution *= 0.2 / excess
                candidate.estimate, candidate.residuals = np.inf, ()
                passed = False
        return passed

    def converged(self) -> Modes:
        """The wanted modes that pass as the basis stands."""
        blocks: list[ModeBlock] = []

        def passing() -> None:
            modes, tol = self.modes, self.request.tol
            projected = self.projection.projected
            if modes.wanted and modes.projected.basis is projected.basis:
                for candidate in (c for c in modes.wanted if max(c.estimate, c.accuracy) <= tol):
                    if candidate.block.pieces and modes.projected is not projected:
                        continue
                    if modes.projected is not projected:
                        candidate.block = projected.carried(candidate.block, modes.projected)
                    found = judged(projected, candidate, tol, modes.compliance)
                    blocks.extend(found if max(b.residual for b in found) <= tol else [])

        if not self.projection.basis.size:
            return Modes([], [], omega=self.system.omega, system=self.system)
        _ = self.projection.projected
        self.team.on_root(passing)
        return self.assembled(blocks, Coverage(0.0, "The search stopped early."))

    def assembled(self, blocks: Sequence[ModeBlock], coverage: Coverage) -> Modes:
        """Rank the blocks on rank 0, which holds them, and give all ranks their functions."""
        request, projection = self.request, self.projection
        lifting, small = Lifting(projection), projection.projected.system

        def ranked() -> tuple[list[ModeBlock], Array, str]:
            collection = ModeCollection.of(small, request.tol, blocks)
            modes = assemble_modes(
                collection, order=self.order, measure=request.measure, count=request.count
            )
            firsts = np.cumsum([0, *(block.size for block in modes._blocks)])[:-1]
            return [*map(lifting.block, modes._blocks)], modes.dominance[firsts], modes.verdict

        found, dominance, verdict = self.team.on_root(ranked)
        found = [lifting.attached(block) for block in found]
        if projection.equations.order == 1:
            found = sharpened(self.system, found, request.tol)
        for block in found:
            log.info("mode %s converged", f"{block.exponent:.9g}")
        if request.on_converged is not None and found:
            request.on_converged(ModeCollection.of(self.system, request.tol, found))
        return Modes(
            found,
            dominance,
            omega=self.system.omega,
            system=self.system,
            order=self.order,
            measure=request.measure,
            verdict=verdict,
            complete=coverage.max_frequency >= request.max_frequency,
            evidence=coverage.evidence,
            iterations=len(self.history),
            solves=projection.preconditioners.solves,
            history=tuple(self.history),
            max_frequency=min(coverage.max_frequency, request.max_frequency),
        )

    def record(self) -> None:
        """Note a round, and give up at the iteration limit."""
        projection, modes = self.projection, self.modes
        worst = max(modes.wanted, key=lambda candidate: candidate.estimate, default=None)
        value, residual = (worst.block.exponent, worst.estimate) if worst else (np.nan, np.nan)
        shift = complex(projection.preconditioners.first.shift)
        self.history.append(self.team.broadcast(Iteration(shift, value, residual, 0)))
        if self.keeper is not None:
            self.keeper.offer(projection.basis.vectors, projection.span.columns)
        residual = self.history[-1].residual
        log.info(
            "iteration %d: 0 modes found; basis of %d%s",
            *(len(self.history), projection.basis.size),
            "" if np.isnan(residual) else f", residual {residual:.1e}",
        )
        if len(self.history) >= (self.request.max_iterations or _MAX_ROUNDS):
            raise ConvergenceError("the iteration limit was reached")
        size = projection.basis.size
        if projection.equations.order == 1 and size > 150 and self.system.n <= min(2 * size, 600):
            projection.fill()  # the rest of a small space costs less than the rounds that it saves
