"""The unstable and neutral modes, which every reduced model keeps."""

from __future__ import annotations

from collections.abc import Callable

from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.dominance import is_neutral
from ltpfloq.modes.rightmost import rightmost_modes
from ltpfloq.reduction.dissipation import is_dissipative
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.periodic import PeriodicSystem

MODE_TOLERANCE = 1e-8


def is_lasting(system: PeriodicSystem, block: ModeBlock) -> bool:
    """Whether the block grows, or decays too slowly to tell."""
    scale = max(abs(block.exponent), 0.0 if system.time_invariant else system.omega)
    return bool(block.exponents.real.max() >= -1e-8 * scale) or is_neutral(block, system.omega)


def lasting_blocks(
    system: PeriodicSystem, solver: object, all_blocks: Callable[[], list[ModeBlock] | None]
) -> list[ModeBlock]:
    """Every mode that does not decay, whether or not the ports see it. Collective.

    `all_blocks` gives all the modes, where that costs less than a search.
    """
    if is_dissipative(system, may_factor=solver is None):
        return []
    if (everything := all_blocks()) is not None:
        return [block for block in everything if is_lasting(system, block)]
    count, bare = 1, LTPSystem._of(system.with_ports(None, None))
    while True:
        blocks = rightmost_modes(bare, count, tol=MODE_TOLERANCE, solver=solver)._blocks
        lasting = [block for block in blocks if is_lasting(system, block)]
        found = sum(block.size for block in lasting)
        if found < count or len(lasting) < len(blocks) or found == system.n:
            return lasting
        count = 2 * found + 1
