"""Which modes of a small system are wanted, and what may be spent on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.ranking import Ranked, leading, ranked
from ltpfloq.system.periodic import PeriodicSystem

#: A function with a larger residual may belong to no mode at all.
DOUBTFUL = 1e-3


class TooLargeError(InputError):
    """The dense method would need too much memory or time."""


class Cost(NamedTuple):
    """Bytes, and floating-point operations with the interpreter's overhead counted as such."""

    memory: float
    work: float

    def within(self, limit: "Cost") -> bool:
        return self.memory <= limit.memory and self.work <= limit.work

    def require(self, limit: "Cost", n: int, what: str) -> None:
        if self.memory > limit.memory:
            needed, allowed = self.memory / 2**30, limit.memory / 2**30
            need = f"{needed:,.1f} GiB of memory (the limit is {allowed:.1f})"
        elif self.work > limit.work:
            need = f"about {self.work:.0e} operations"
        else:
            return
        raise TooLargeError(
            f"system is too large for the dense method: with n = {n}, {what} would need {need}. "
            "Use dominant_modes or rightmost_modes"
        )


class Found(NamedTuple):
    """The blocks that a method found, wanted or not, and the number of finite modes there are.

    `complete` says that no wanted mode is missing or false, even if some miss the tolerance.
    """

    blocks: list[ModeBlock]
    families: int
    complete: bool
    source: str


@dataclass(frozen=True)
class Goal:
    """The first `count` modes within `max_frequency`, or all, by `order` and `measure`."""

    tol: float = 1e-8
    harmonics: int | None = None
    count: int | None = None
    order: str = "real"
    measure: str = "energy"
    max_frequency: float = np.inf

    @property
    def by_dominance(self) -> bool:
        return self.count is not None and self.order == "dominance"

    def in_band(self, blocks: Sequence[ModeBlock]) -> list[ModeBlock]:
        return [block for block in blocks if abs(block.exponent.imag) <= self.max_frequency]

    def ranking(self, system: PeriodicSystem, blocks: Sequence[ModeBlock]) -> list[Ranked]:
        system = system if self.by_dominance else system.with_ports(None, None)
        return ranked(system, self.in_band(blocks), self.order, self.measure)

    def shortfall(self, system: PeriodicSystem, blocks: Sequence[ModeBlock]) -> list[ModeBlock]:
        """The blocks that miss the tolerance and are wanted, or might be if they were resolved."""
        failing = [block for block in self.in_band(blocks) if block.residual > self.tol]
        if self.count is None or not failing:
            return failing
        units = self.ranking(system, blocks)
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
