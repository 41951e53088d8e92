"""The order of modes: by dominance or by growth rate, never splitting a pair or a block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.dominance import dominance
from ltpfloq.system.periodic import PeriodicSystem

# Values that agree to this share are tied, so that rounding does not decide their order.
TIED = 1e-8


@dataclass(frozen=True)
class Ranked:
    """A block, or the two blocks of a conjugate pair, and their dominance (NaN without ports)."""

    blocks: tuple[ModeBlock, ...]
    dominance: float

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def growth(self) -> float:
        return float(self.blocks[0].exponents.real.max())


def paired(system: PeriodicSystem, blocks: Sequence[ModeBlock]) -> list[tuple[ModeBlock, ...]]:
    """The blocks with conjugate partners together, the positive frequency first."""
    groups: list[list[ModeBlock]] = []
    waiting: dict[tuple[complex, ...], list[ModeBlock]] = {}
    for block in blocks:
        group = waiting.pop(tuple(block.exponents.conj()), None)
        if group is None:
            group = []
            groups.append(group)
            if system.real and block.exponent.imag:
                waiting[tuple(block.exponents)] = group
        group.append(block)
    return [tuple(sorted(group, key=lambda block: -block.exponent.imag)) for group in groups]


def ranked(
    system: PeriodicSystem, blocks: Sequence[ModeBlock], order: str, measure: str = "energy"
) -> list[Ranked]:
    """Most dominant first (`order="dominance"`) or rightmost first ("real"). Collective."""
    has_ports = len(system.ports) == 2
    units = [
        Ranked(group, dominance(system, group[0], measure) if has_ports else np.nan)
        for group in paired(system, blocks)
    ]

    def value(unit: Ranked) -> float:
        return unit.dominance if order == "dominance" else unit.growth

    runs: list[list[Ranked]] = []
    for unit in sorted(units, key=lambda unit: -value(unit)):
        if runs and np.isclose(value(runs[-1][0]), value(unit), rtol=TIED, atol=0):
            runs[-1].append(unit)
        else:
            runs.append([unit])
    return [unit for run in runs for unit in sorted(run, key=_tie_break)]


def _tie_break(unit: Ranked) -> tuple[float, float, float]:
    exponent = unit.blocks[0].exponent
    return float(f"{abs(exponent.imag):.6e}"), -unit.growth, -exponent.imag


def leading(units: Sequence[Ranked], count: int | None) -> list[Ranked]:
    """The fewest first units that hold `count` modes; all of them if it is None."""
    if count is None:
        return list(units)
    sizes = np.cumsum([unit.size for unit in units])
    return list(units[: int(np.searchsorted(sizes, count)) + 1])
