"""The stable modes that a modal model may keep, most dominant first, and the paper's tail bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from ltpfloq.analysis.series import trimmed
from ltpfloq.dense.floquet import floquet_blocks, floquet_work
from ltpfloq.errors import LTPError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.dominance import modal_ports
from ltpfloq.modes.dominant import dominant_modes
from ltpfloq.modes.ranking import Ranked, leading, ranked
from ltpfloq.reduction.dense_response import DenseResponse
from ltpfloq.reduction.dense_system import DenseSystem, adjoint
from ltpfloq.reduction.error_meter import ErrorMeter
from ltpfloq.reduction.lasting_modes import is_lasting
from ltpfloq.system.harmonics import depth
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.periodic import PeriodicSystem

# Operations up to which all modes are computed, rather than searched for.
_DENSE_WORK = 1e10


class StableModes:
    """Finds more modes when asked for more, unless it was `given` the ones to choose from."""

    def __init__(
        self, system: PeriodicSystem, given: Sequence[ModeBlock] | None, solver: object
    ) -> None:
        self._system, self._solver = system, solver
        self.units: list[Ranked] = []
        #: Whether `units` holds every stable mode, and whether no more can be found.
        self.all_known = self.exhausted = False
        self.cheap = floquet_work(system) <= _DENSE_WORK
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
            self._adopt(everything)
            self.all_known = self.exhausted = True
        if not self.exhausted and count > self._asked:
            wanted = count + beside
            modes = dominant_modes(LTPSystem._of(self._system), wanted, solver=self._solver)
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


def error_of_mean_modes(system: DenseSystem, order: int, earlier: DenseSystem | None) -> float:
    """The absolute error of modal truncation with A replaced by its mean: a cheap forecast.

    In a projection, a pole that an `earlier` one lacks stands for a crowd of modes, so it cannot
    be kept. The forecast is zero where the mean says nothing.
    """
    exponents, left, right = scipy.linalg.eig(system.mean, left=True)
    pairing = np.sum(left.conj() * right, axis=0)
    if order + 1 >= system.order or exponents.real.max() >= 0 or np.abs(pairing).min() == 0:
        return 0.0
    B = np.tensordot(adjoint(left) / pairing[:, None], system.B, 1)
    C = np.tensordot(system.C, right, (1, 0)).swapaxes(1, 2)
    sizes = np.linalg.norm(B, axis=(1, 2)) * np.linalg.norm(C, axis=(0, 2)) / -exponents.real
    ranking = np.argsort(-sizes)
    if earlier is not None and earlier.order:
        moves = np.abs(exponents[ranking, None] - earlier.mean_eigenvalues).min(axis=1)
        ranking = ranking[moves <= 1e-3 * np.abs(exponents[ranking])]
    tail = np.setdiff1d(np.arange(system.order), ranking[: order + 1])
    A = np.diag(exponents[tail])[..., None]
    omitted = replace(system, A=A, B=B[tail], C=C[:, tail], D=0 * system.D, real=False)
    response = DenseResponse(omitted, 0.1 * sizes[tail].max())
    return ErrorMeter(response, system.real, cheap=False).peak()
