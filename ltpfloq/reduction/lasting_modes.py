"""The unstable and neutral modes, which every reduced model keeps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltpfloq.dense.stepped_flow import LeadingModes, SteppedFlow
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.dominance import is_neutral
from ltpfloq.modes.gathering import gathered
from ltpfloq.modes.rightmost import rightmost_modes
from ltpfloq.reduction.dissipation import is_dissipative
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.periodic import PeriodicSystem

MODE_TOLERANCE = 1e-8
_MOST_STEPPED = 500  # states


def is_lasting(system: PeriodicSystem, block: ModeBlock) -> bool:
    """Whether the block grows, or decays too slowly to tell."""
    scale = max(abs(block.exponent), 0.0 if system.time_invariant else system.omega)
    return bool(block.exponents.real.max() >= -1e-8 * scale) or is_neutral(block, system.omega)


def _clearly_decays(system: PeriodicSystem) -> bool:
    """Whether two stepped flows of a small system agree that every mode decays. Collective."""
    smooth = not (system.time_invariant or system.rough) and system.bandwidth <= 8
    if not smooth or system.n > _MOST_STEPPED or system.singular_mass:
        return False
    whole = gathered(system)

    def decays() -> bool:
        assert whole is not None
        try:
            flows = (SteppedFlow(whole, steps, whole.team) for steps in (32, 64))
            coarse, fine = (LeadingModes(flow).exponents.real.max() for flow in flows)
        except (ConvergenceError, np.linalg.LinAlgError):
            return False
        return bool(fine + 10 * abs(fine - coarse) < -1e-5 * system.omega)

    return system.team.on_root(decays)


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
    if _clearly_decays(system):
        return []
    count, bare = 1, LTPSystem._of(system.with_ports(None, None))
    while True:
        blocks = rightmost_modes(bare, count, tol=MODE_TOLERANCE, solver=solver)._blocks
        lasting = [block for block in blocks if is_lasting(system, block)]
        found = sum(block.size for block in lasting)
        if found < count or len(lasting) < len(blocks) or found == system.n:
            return lasting
        count = 2 * found + 1
