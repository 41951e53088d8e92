"""The stable modes that a modal model may keep, most dominant first, and the paper's tail bound."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ltpfloq.analysis.series import trimmed
from ltpfloq.dense.floquet import floquet_blocks, floquet_work
from ltpfloq.errors import LTPError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.dominance import modal_ports
from ltpfloq.modes.dominant import dominant_modes
from ltpfloq.modes.ranking import Ranked, leading, ranked
from ltpfloq.reduction.lasting_modes import in_band, is_lasting
from ltpfloq.routes.plan import is_large_structure
from ltpfloq.system.harmonics import depth
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.periodic import PeriodicSystem

# Operations up to which all modes are computed, rather than searched for.
_DENSE_WORK = 1e10


class StableModes:
    """Finds more modes when asked for more, unless it was `given` the ones to choose from."""

    def __init__(
        self, system: PeriodicSystem, given: Sequence[ModeBlock] | None, solver: object, band: float
    ) -> None:
        self._system, self._solver, self._band = system, solver, band
        self.units: list[Ranked] = []
        #: Whether `units` holds every stable mode, and whether no more can be found.
        self.all_known = self.exhausted = False
        self.cheap = floquet_work(system) <= _DENSE_WORK and not is_large_structure(system)
        self._asked = 0
        self._all: list[list[ModeBlock] | None] = []
        if given is not None:
            self._adopt(given)
            self.all_known, self.exhausted = sum(b.size for b in given) == system.n, True

    def leading(self, count: int, beside: int) -> list[Ranked]:
        """The `count` most dominant, of a system with `beside` lasting modes. Collective."""
        if count <= 0:
            return []
        if not self.exhausted and (everything := self.all_blocks()) is not None:
            inside = [block for block in everything if in_band(block, self._band)]
            self._adopt(inside)
            self.all_known, self.exhausted = len(inside) == len(everything), True
        if not self.exhausted and count > self._asked:
            wanted = count + beside
            modes = dominant_modes(
                LTPSystem._of(self._system),
                wanted,
                solver=self._solver,
                max_frequency=self._band if self._band < np.inf else None,
            )
            self._adopt(modes._blocks)
            self._asked, self.exhausted = count, len(modes) < wanted or len(modes) == self._system.n
            self.all_known = len(modes) == self._system.n
        return leading([unit for unit in self.units if unit.dominance], count)

    def tail_bound(self, kept: Sequence[Ranked]) -> float | None:
        """(2K+1) Σ ‖ĉ‖ ‖b̂‖ / |Re λ| over the other modes, which bounds ‖y - y_r‖ / ‖u‖."""
        if not self.all_known:
            return None
        total, K = 0.0, 0
        for block in (b for unit in self.units if unit not in kept for b in unit.blocks):
            ports = modal_ports(self._system, block)
            K = max(K, *(depth(trimmed(port, 1e-9 * np.abs(port).max())) for port in ports))
            decay = -block.exponents.real.max()
            coupling = np.linalg.norm(np.triu(block.R, 1), 2) / decay
            gain = sum(coupling**k for k in range(block.size)) / decay
            total += float(np.linalg.norm(ports[0]) * np.linalg.norm(ports[1]) * gain)
        return (2 * K + 1) * total

    def all_blocks(self) -> list[ModeBlock] | None:
        """Every mode of the system, stable or not, if they are cheap and accurate. Collective."""
        if not self._all:
            self._all.append(_all_blocks(self._system) if self.cheap else None)
        return self._all[0]

    def _adopt(self, blocks: Sequence[ModeBlock]) -> None:
        stable = [block for block in blocks if not is_lasting(self._system, block)]
        self.units = ranked(self._system, stable, "dominance")


def _all_blocks(system: PeriodicSystem) -> list[ModeBlock] | None:
    try:
        found = floquet_blocks(system, 1e-10, most_work=10 * _DENSE_WORK)
    except LTPError:
        return None
    accurate = found.complete and all(block.residual <= 1e-8 for block in found.blocks)
    return found.blocks if accurate else None
