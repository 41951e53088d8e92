"""What models are measured against: the stable part of the system, known to a stated error."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ltpfloq.analysis.feedthrough import has_algebraic_part
from ltpfloq.analysis.series import added
from ltpfloq.analysis.system_transfer import SystemTransfer
from ltpfloq.analysis.transfer import phv_gain
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.deflation import deflated_ports
from ltpfloq.reduction.deflated_system import stable_image
from ltpfloq.reduction.dense_image import DenseImage, condensed_image, projected_image
from ltpfloq.reduction.dense_response import DenseResponse
from ltpfloq.reduction.dense_system import DenseSystem
from ltpfloq.reduction.error_meter import ErrorMeter
from ltpfloq.reduction.response_basis import ResponseBasis
from ltpfloq.reduction.standard_form import MOST_HARMONICS
from ltpfloq.reduction.state_bases import Selection
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.harmonics import depth, orders, resized
from ltpfloq.system.periodic import PeriodicSystem

#: The smallest relative error that is aimed at.
FINEST = 1e-11
# Numbers of states, for a periodic system and for a constant one.
_OWN_SURROGATE = (150, 400)
_LARGEST = (900, 2000)
# Up to this many unknowns, a true shifted solve costs little beside the rest.
_CONFIRMED = 40_000


def stable_ports(system: PeriodicSystem, lasting: Sequence[ModeBlock]) -> PeriodicSystem:
    """The system whose ports neither drive nor see the lasting modes. Collective."""
    if not lasting:
        return system
    ports = []
    for adjoint, port in enumerate(system.require_ports("a reduced model")):
        reach = max(block.harmonics for block in lasting)
        N = min(port.bandwidth, MOST_HARMONICS) + min(2 * reach, 2 * MOST_HARMONICS)
        columns = deflated_ports(system, lasting, port.harmonics(N), bool(adjoint))
        ports.append(Port.of_harmonics(columns, system.omega, system.real))
    return replace(system, B=ports[0], C=ports[1])


def _tail_ratio(series: Array) -> float:
    """What lies beyond the harmonics that are kept, over what lies beyond half of them."""
    beyond = np.abs(orders(depth(series)))
    far, near = (np.linalg.norm(series[:, beyond > MOST_HARMONICS // k]) for k in (1, 2))
    return float(far / (near or 1.0))


class Surrogate:
    """A dense system whose PHV follows that of the stable part to within `error` times `peak`.

    Every method is collective. The `meter` and the `response` are used on rank 0 alone.
    """

    image: DenseImage
    response: DenseResponse
    meter: ErrorMeter

    def __init__(
        self,
        system: PeriodicSystem,
        lasting: Sequence[ModeBlock],
        kept: Sequence[ModeBlock],
        D: Array,
        solver: object,
    ) -> None:
        """`lasting` modes are left out and `kept` ones held exactly; D is the feedthrough."""
        self.error, self.peak = np.inf, 0.0
        #: The projection before the present one, if the surrogate is a projection.
        self.earlier: DenseSystem | None = None
        self._system, self._lasting, self._kept = system, lasting, kept
        self._stable = stable_ports(system, lasting)
        self._D, self._solver = D, solver
        self._resources = ExitStack()
        self._basis: ResponseBasis | None = None
        self._doubt, self._floor, self._started = np.inf, 0.0, False

    @property
    def noise(self) -> float:
        """The relative error that evaluating `response` may add."""
        return self.response.accuracy / self.peak if depth(self.image.dense.A) else 0.0

    def close(self) -> None:
        """Release the solvers."""
        self._resources.close()

    def refine(self, tol: float) -> None:
        """Bring `error` below `tol`, if that can be done."""
        tol = max(tol, FINEST)
        if not self._started:
            self._start(tol)
        while self._basis and self.error > max(tol, 2 * self._floor) and not self._basis.exhausted:
            self._advance(self._basis, max(tol, self._floor))
        self.response.tighten(0.3 * max(tol, self._floor) * self.peak)
        if not self._system.team.on_root(lambda: self.response.stable):
            raise ConvergenceError("no stable projection of the system's stable part was found")

    def _start(self, tol: float) -> None:
        system, constant = self._system, self._system.time_invariant
        engine = self._resources.enter_context(select_engine(system))
        self._started = True
        if has_algebraic_part(system):
            self._adopt(condensed_image(system, engine, self._solver, self._D, _LARGEST[1]), tol)
            self.error = max(self._floor, self._mismatch([0.0, *self.meter.worst, system.rate]))
        elif system.n <= _OWN_SURROGATE[constant]:
            whole = Selection(system.layout, np.ones(system.layout.size, bool))
            self._adopt(projected_image(system, whole, None, self._D, tol), tol)
            self.error = self._floor
        else:
            self._basis = basis = ResponseBasis(
                self._stable, engine, self._solver, _LARGEST[constant]
            )
            self._resources.callback(basis.growth.close)
            for block in (*self._lasting, *self._kept):
                basis.include(np.hstack([*block.right, *block.left]))
            basis.start()

    def _advance(self, basis: ResponseBasis, tol: float) -> None:
        """Grow the basis, and judge the new projection by how far it moved from the last."""
        if np.isfinite(self.error):
            older, goal = self.image, self._doubt * min(0.5 * tol / self.error, 0.1)
        else:
            basis.grow(min(300 * tol, 0.1))
            older, self._doubt, goal = self._projection(basis, tol), basis.doubt, basis.doubt / 10
        self.earlier = older.dense
        basis.grow(goal)
        self._adopt(self._projection(basis, tol), tol)
        team, size = self._system.team, basis.growth.basis.size
        if size == self._system.n:
            self.error = self._floor
            return
        before = DenseResponse(older.dense, self.response.accuracy)
        moved = team.on_root(lambda: self.meter.spot_check(before)) / self.peak
        progress = 1.0 if basis.exhausted else 3 * basis.doubt / self._doubt
        self.error, self._doubt = moved * float(np.clip(progress, 0.03, 1.0)), basis.doubt
        if self.error <= tol or basis.exhausted:
            if self._system.time_invariant or self._system.n * self._width() <= _CONFIRMED:
                self.error = max(self.error, self._mismatch(self.meter.worst))
            if not team.on_root(lambda: self.response.stable):
                self.error = max(self.error, 100 * tol)
        self.error = max(self.error, self._floor)

    def _projection(self, basis: ResponseBasis, tol: float) -> DenseImage:
        growth = basis.growth
        image = projected_image(self._system, growth.basis, growth.small, self._D, tol)
        return stable_image(image, self._lasting, exact=False)

    def _adopt(self, image: DenseImage, tol: float) -> None:
        if self._basis is None:
            image = stable_image(image, self._lasting, exact=True)
        self.image, dense = image, image.dense
        self.response = response = DenseResponse(dense, np.inf)
        self.meter = ErrorMeter(response, dense.real, cheap=depth(dense.A) == 0)

        def measure() -> tuple[float, float]:
            scale = response.rough_peak()
            floor = self._truncation(scale)
            response.tighten(0.3 * max(min(tol, 1e-3), floor) * scale)
            return self.meter.peak() or np.finfo(float).tiny, floor

        self.peak, self._floor = self._system.team.on_root(measure)

    def _truncation(self, scale: float) -> float:
        """The error of cutting off the coefficients' harmonics, judged by cutting off more."""
        system, dense = self._system, self.image.dense
        if max(system.bandwidth, *(port.bandwidth for port in system.ports)) <= MOST_HARMONICS:
            return 0.0
        A, B, C = (
            resized(m, min(depth(m), MOST_HARMONICS // 2)) for m in (dense.A, dense.B, dense.C)
        )
        pair = [DenseResponse(s, 1e-5 * scale) for s in (dense, replace(dense, A=A, B=B, C=C))]
        frequencies = np.array([0.0, system.omega / 2, system.omega])
        change = added(pair[0].values(frequencies), -pair[1].values(frequencies))
        parts: list[Coefficient | Port] = [system.A, system.E, *system.ports]
        share = max(_tail_ratio(part.waveforms.fourier(part.bandwidth)) for part in parts)
        return float(phv_gain(change).max() / (scale or 1.0)) * min(3 * share, 0.5)

    def _width(self) -> int:
        """The number of harmonics in a response."""
        return self._system.team.on_root(lambda: len(self.response.values(np.zeros(1)).T))

    def _mismatch(self, frequencies: Sequence[float]) -> float:
        """The largest relative difference from true solves with the full system."""
        team, dense = self._system.team, self.image.dense
        if self._floor:
            return 0.0
        # A step to the right keeps the solves off the neutral modes, which the ports no longer see.
        decay = 0.3 * np.abs(dense.mean_eigenvalues.real).min(initial=self._system.rate)
        points = team.broadcast(np.unique(frequencies[-3:]) - 1j * decay * bool(self._lasting))
        with SystemTransfer(self._stable, solver=self._solver) as transfer:
            true = [transfer.phv(1j * nu, near_poles=False) for nu in points]
        own = team.on_root(lambda: self.response.values(points))
        differences = [phv_gain(added(g, -h)) for g, h in zip(true, own, strict=True)]
        return float(team.max(max(differences))) / self.peak
