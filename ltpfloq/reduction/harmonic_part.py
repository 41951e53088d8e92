"""The stable part of a small system, with A(t) kept as harmonics.

This suits modes that are damped within a few cycles and coefficients that are smooth, as in
diffusion and transport, where single modes say little about the response.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ltpfloq.analysis.series import added, trimmed
from ltpfloq.analysis.transfer import phv_gain
from ltpfloq.dense.floquet import floquet_blocks
from ltpfloq.dense.slow_modes import invariant_part
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.reduction.dense_response import DenseResponse
from ltpfloq.reduction.dense_system import DenseSystem, adjoint, conjugate_transpose, matrix_product
from ltpfloq.reduction.error_meter import ErrorMeter, Response
from ltpfloq.reduction.lasting_modes import counterparts
from ltpfloq.reduction.standard_form import MAX_HARMONICS, in_harmonics
from ltpfloq.reduction.truncation_search import TruncationSearch
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.harmonics import conjugated, depth, orders, resized
from ltpfloq.system.periodic import PeriodicSystem

_NEGLIGIBLE = 1e-13
_MODE_TOLERANCE = 1e-10


class HarmonicPart:
    """`response` is that of `dense`, and follows the stable part to within `error` times `peak`."""

    def __init__(
        self,
        small: PeriodicSystem,
        full: PeriodicSystem,
        lasting: Sequence[ModeBlock],
        tol: float,
        band: float,
    ) -> None:
        """`lasting` are the blocks of the `full` system that are to be left out."""
        self._band = band
        self.dense, self._bases = _stable_part(in_harmonics(small), lasting)
        self.response = DenseResponse(self.dense, np.inf)
        self.meter = ErrorMeter(self.response, small.real, depth(self.dense.A) == 0, band)
        scale = self.response.rough_peak(band)
        self.error = self._truncation(full, scale)
        self.response.tighten(0.3 * max(min(tol, 1e-3), self.error) * scale)
        self._search: TruncationSearch | None = None

    @cached_property
    def peak(self) -> float:
        """The peak of the PHV."""
        return self.meter.peak() or float(np.finfo(float).tiny)

    @property
    def stable(self) -> bool:
        """Whether every mode that is left decays."""
        return self.response.stable

    @property
    def noise(self) -> float:
        """The relative error that evaluating `response` may add."""
        return self.response.accuracy / self.peak if depth(self.dense.A) else 0.0

    def tighten(self, tol: float) -> None:
        """Evaluate the response to this relative accuracy from now on."""
        self.response.tighten(0.3 * max(tol, self.error) * self.peak)

    def search(self, kept: Sequence[ModeBlock], beside: Sequence[Response]) -> TruncationSearch:
        """The balanced truncations of all but the `kept` modes, whose responses are `beside`."""
        if self._search is None:
            rest = _without(self.dense, _counterparts(self.dense, kept, "dominance"))
            self._search = TruncationSearch(rest, beside, self.response, self.meter, self.peak)
        return self._search

    def in_small_states(self, right: Array, left: Array) -> tuple[Array, Array]:
        """The bases of a model of this part, in the states of the small system."""
        if self._bases is None:
            return right, left
        return np.tensordot(self._bases[0], right, 1), np.tensordot(self._bases[1], left, 1)

    def modal_forecast(self, order: int, earlier: DenseSystem | None) -> float:
        """The relative error of modal truncation with A replaced by its mean, or else zero.

        In a projection, a pole that an `earlier` one lacks stands for a crowd of modes, so it
        cannot be kept.
        """
        system = self.dense
        if order + 1 >= system.order:
            return 0.0
        exponents, left, right = scipy.linalg.eig(system.mean, left=True)
        pairing = np.sum(left.conj() * right, axis=0)
        if exponents.real.max() >= 0 or np.abs(pairing).min() == 0:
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
        return ErrorMeter(response, system.real, False, self._band).peak() / self.peak

    def _truncation(self, full: PeriodicSystem, scale: float) -> float:
        """The error of cutting off the coefficients' harmonics, judged by cutting off more."""
        dense = self.dense
        if not has_many_harmonics(full):
            return 0.0
        A, B, C = (
            resized(m, min(depth(m), MAX_HARMONICS // 2)) for m in (dense.A, dense.B, dense.C)
        )
        pair = [DenseResponse(s, 1e-5 * scale) for s in (dense, replace(dense, A=A, B=B, C=C))]
        # An input near the first harmonic that is cut off is mixed down to where the gain is high.
        mixed = full.omega * (MAX_HARMONICS // 2 + np.array([1, 2]))
        frequencies = np.minimum(np.r_[0.0, full.omega / 2, full.omega, mixed], self._band)
        change = added(pair[0].values(frequencies), -pair[1].values(frequencies))
        parts: list[Coefficient | Port] = [full.A, full.E, *full.ports]
        share = max(_tail_ratio(part.waveforms.fourier(part.bandwidth)) for part in parts)
        return float(phv_gain(change).max() / (scale or 1.0)) * min(3 * share, 0.5)


def has_many_harmonics(system: PeriodicSystem) -> bool:
    """Whether some coefficient has harmonics that a `HarmonicPart` would cut off."""
    return max(system.bandwidth, *(port.bandwidth for port in system.ports)) > MAX_HARMONICS


def _tail_ratio(series: Array) -> float:
    """What lies beyond the harmonics that are kept, over what lies beyond half of them."""
    beyond = np.abs(orders(depth(series)))
    far, near = (np.linalg.norm(series[:, beyond > MAX_HARMONICS // k]) for k in (1, 2))
    return float(far / (near or 1.0))


def _counterparts(system: DenseSystem, wanted: Sequence[ModeBlock], order: str) -> list[ModeBlock]:
    """The system's own blocks for those of the full system, which come early in this `order`."""
    size = count = sum(block.size for block in wanted)
    periodic = system.periodic()
    while size and system.order:
        blocks = floquet_blocks(periodic, _MODE_TOLERANCE, count=count, order=order).blocks
        found = counterparts([b for b in blocks if b.residual <= 1e-6], wanted, system.omega)
        if sum(block.size for block in found) >= size:
            return found
        if count >= system.order:
            raise ConvergenceError("a mode that must be kept is missing from the projected system")
        count = min(4 * count, system.order)
    return []


def _without(system: DenseSystem, blocks: Sequence[ModeBlock], rate: float = 0.0) -> DenseSystem:
    """The system whose ports neither drive nor see these modes.

    With a `rate`, the modes are also moved to decay at least so fast, which changes no response.
    """
    if not blocks:
        return system
    A, B, C = system.A, system.B, system.C
    for block in (block.lifted() for block in blocks):
        right, tests = block.right.swapaxes(0, 1), conjugate_transpose(block.left.swapaxes(0, 1))
        B = added(B, -matrix_product(right, matrix_product(tests, system.B)))
        C = added(C, -matrix_product(matrix_product(system.C, right), tests))
        if rate:
            growth = block.exponents.real
            distance = growth.max() + max(rate, np.abs(growth).max())
            A = added(A, -distance * matrix_product(right, tests))
    pairs = zip((A, B, C), (system.A, system.B, system.C), strict=True)
    A, B, C = (_tidied(new, old, system.real) for new, old in pairs)
    return replace(system, A=A, B=B, C=C)


def _tidied(series: Array, before: Array, real: bool) -> Array:
    series = (series + conjugated(series)) / 2 if real else series
    floor = _NEGLIGIBLE * np.abs(before).max(initial=0.0)
    return trimmed(series, floor) if np.abs(series).max(initial=0.0) > floor else 0 * before


def _stable_part(
    whole: DenseSystem, lasting: Sequence[ModeBlock]
) -> tuple[DenseSystem, tuple[Array, Array] | None]:
    """The system without the lasting modes, and its constant bases if it has fewer states.

    A projection may have growing modes of its own. If it is time-invariant, those are dropped
    too; they fade from its response as the basis grows.
    """
    blocks, dense = _counterparts(whole, lasting, "real"), whole
    if blocks:
        rate = whole.omega if depth(whole.A) else whole.periodic().rate
        dense = _without(whole, blocks, rate)
    noise = 100 * max((min(block.residual, 1e-8) for block in blocks), default=0.0)
    ports = ((dense.B, whole.B), (dense.C, whole.C))
    unseen = any(np.linalg.norm(new) <= noise * np.linalg.norm(old) for new, old in ports)
    if unseen or sum(block.size for block in blocks) == dense.order:
        nothing = np.zeros((dense.order, 0))
        empty = replace(dense, A=dense.A[:0, :0, :1], B=dense.B[:0], C=dense.C[:, :0])
        return empty, (nothing, nothing)
    if depth(dense.A) or dense.mean_eigenvalues.real.max() < 0:
        return dense, None
    T, right, left = invariant_part(dense.mean, lambda z: z.real < 0)
    B, C = np.tensordot(adjoint(left), dense.B, 1), matrix_product(dense.C, right[..., None])
    return replace(dense, A=T[..., None] + 0j, B=B, C=C), (right, left)
