"""What a search for dominant modes has found so far, its record, and the result made of both."""

import logging
from typing import NamedTuple, NoReturn

import numpy as np

from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.accuracy import warn_of_shortfall
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import family_distance, family_spacing
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.dominance import dominance
from ltpfloq.modes.ranking import Ranked, leading, paired
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.resolution import Window
from ltpfloq.modes.result import Modes, assemble_modes
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

# With a larger residual than this, what a too small N leaves is not a mode at all.
UNRESOLVED = 0.1


class Iteration(NamedTuple):
    """One iteration: the solves at one shift, and what came of them.

    Attributes:
        shift: where the forward and adjoint equations were solved.
        value: the Ritz value examined next, or NaN if there was none.
        residual: its residual.
        found: the number of modes that had converged by then.
    """

    shift: complex
    value: complex
    residual: float
    found: int


class Findings:
    """The converged modes in order of dominance. Every method but `record` is collective."""

    def __init__(self, system: PeriodicSystem, request: SearchRequest) -> None:
        self.system, self.request = system, request
        self.collection = ModeCollection(system, request.tol)
        self.history: list[Iteration] = []
        self.limit = request.max_iterations or 200 + 20 * request.count
        self._units: list[Ranked] = []
        self._arrivals: dict[ModeBlock, int] = {}
        for block in request.known:
            self.collection.add(block)
        self._rank()

    def record(self, shift: complex, block: ModeBlock | None = None) -> None:
        """Count an iteration at this shift; `block` is its result, if that is known yet."""
        self.history.append(Iteration(shift, complex(np.nan), np.nan, self.collection.count))
        if block is not None:
            self.note(block)

    def note(self, block: ModeBlock) -> None:
        """Enter the first approximation examined after an iteration as its result."""
        if self.history and np.isnan(self.history[-1].value):
            entry = self.history[-1]._replace(value=block.exponent, residual=block.residual)
            self.history[-1] = entry
            log.info(
                "iteration %d: %d modes found; next %s, residual %.1e",
                *(len(self.history), entry.found, f"{entry.value:.6g}", entry.residual),
            )

    def is_acceptable(self, block: ModeBlock, window: Window) -> bool:
        """Whether the block has converged, or is as good as the largest N allows."""
        if block.residual <= self.request.tol:
            return True
        truncated = window.limit == window.N and block.residual <= 2 * block.outside
        return truncated and block.residual < UNRESOLVED

    def add(self, block: ModeBlock) -> bool:
        """Add a converged block. False if it holds no new mode."""
        if not self.collection.add(block):
            return False
        self._rank()
        if self.history:
            self.history[-1] = self.history[-1]._replace(found=self.collection.count)
        log.info("mode %s converged; %d found", f"{block.exponent:.9g}", self.collection.count)
        if self.request.on_converged is not None:
            self.request.on_converged(self.collection)
        return True

    def _rank(self) -> None:
        system, measure = self.system, self.request.measure
        values = {unit.blocks: unit.dominance for unit in self._units}
        units = [
            Ranked(pair, values[pair] if pair in values else dominance(system, pair[0], measure))
            for pair in paired(system, self.collection.blocks)
        ]
        self._units = sorted(units, key=lambda unit: -unit.dominance)
        self._arrivals = {
            block: self._arrivals.get(block, len(self.history)) for block in self.collection.blocks
        }

    @property
    def seen(self) -> list[Ranked]:
        """The modes that the ports can see, most dominant first."""
        return [unit for unit in self._units if unit.dominance > 0]

    @property
    def wanted(self) -> list[Ranked]:
        """Those that would be returned now."""
        return leading(self.seen, self.request.count)

    @property
    def enough(self) -> bool:
        return sum(unit.size for unit in self.seen) >= self.request.count

    @property
    def threshold(self) -> float:
        """The dominance that a further mode has to beat."""
        return self.wanted[-1].dominance if self.enough else 0.0

    @property
    def noise(self) -> float:
        """The share of a port that inexact eigenfunctions leave behind in a deflation."""
        worst = max((block.residual for block in self.collection.blocks), default=0.0)
        return float(np.clip(10 * worst, 1e-12, 1e-8))

    @property
    def least_damping(self) -> float:
        """The smallest damping ratio among the modes seen, neutral ones aside."""
        exponents = [unit.blocks[0].exponent for unit in self.seen if unit.dominance < np.inf]
        return min((abs(z.real / z) for z in exponents), default=1.0)

    def near(self, exponent: complex, radius: float) -> list[ModeBlock]:
        """The blocks with a member of their family within `radius` of the exponent."""
        blocks = self.collection.blocks
        centres = np.array([block.exponent for block in blocks], complex)
        distances = family_distance(centres, exponent, family_spacing(self.system))
        return [blocks[i] for i in np.flatnonzero(distances <= radius)]

    def _modes(self, window: Window, complete: bool, evidence: str) -> Modes:
        last = max((self._arrivals[unit.blocks[0]] for unit in self.wanted), default=0)
        return assemble_modes(
            self.collection,
            measure=self.request.measure,
            count=self.request.count,
            iterations=last,
            check_iterations=len(self.history) - last,
            solves=window.solves,
            complete=complete,
            evidence=evidence,
            history=tuple(self.history),
        )

    def result(self, window: Window, complete: bool, evidence: str) -> Modes:
        """The wanted modes, with a warning if some are less accurate than was asked."""
        modes = self._modes(window, complete, evidence)
        warn_of_shortfall(self.system, modes, self.request.tol, self.request.harmonics)
        return modes

    def truncation(self, window: Window) -> str:
        """Why N was too small, and what to do about it."""
        if self.request.harmonics is not None:
            return f'N = {window.N} harmonics are too few; raise it, or use harmonics="auto"'
        cause = "the coefficients are rough, so " if self.system.rough else ""
        return f"{cause}N = {window.N} harmonics do not resolve them; give a larger harmonics="

    def fail(self, window: Window, cause: str) -> NoReturn:
        """Raise a ConvergenceError that carries the modes that did converge."""
        modes = self._modes(window, False, f"The search stopped early: {cause}.")
        found = f"{len(modes)} of {self.request.count} modes converged, and are in .modes"
        raise ConvergenceError(f"{cause} ({found})", modes)

    def out_of_iterations(self) -> str:
        return (
            f"the limit of {self.limit} iterations was reached; raise max_iterations, loosen tol, "
            "lower count, or give shifts near the modes"
        )
