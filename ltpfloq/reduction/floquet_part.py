"""The stable part of a small system in Floquet coordinates: z' = R z + b(t) u, y = c(t) z.

This suits modes that ring and coefficients that jump. No time grid has to resolve the ringing,
the ports can afford thousands of harmonics, and the PHV is known in closed form. Only the modes
that matter are resolved. What the others add is measured by true solves, and counts as error.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from ltpfloq.analysis.feedthrough import Feedthrough
from ltpfloq.analysis.series import added, doubled, stacked
from ltpfloq.analysis.system_transfer import SystemTransfer
from ltpfloq.analysis.transfer import phv_gain
from ltpfloq.dense.floquet import TooLargeError, floquet_blocks, floquet_work
from ltpfloq.dense.segments import growth_of
from ltpfloq.dense.slow_modes import SlowModes
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.dense.transfer import DenseTransfer
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import family_distance
from ltpfloq.modes.ranking import leading, ranked
from ltpfloq.reduction.constant_balancing import ConstantBalancing, as_feedthrough
from ltpfloq.reduction.error_meter import ErrorMeter, Response, Superposed
from ltpfloq.reduction.lasting_modes import counterparts
from ltpfloq.reduction.modal import modal_model
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.reduction.sidebands import IsolatedResponse, Sidebands
from ltpfloq.system.arrays import EPSILON, Array, hermitian
from ltpfloq.system.harmonics import depth, resized
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.waveforms import MAX_HARMONIC

#: The damping ratio below which a mode rings: it lasts for more than a cycle and a half.
RINGING = 0.1
# A block with a larger residual is only an estimate, and is left to the remainder.
_RESOLVED, _FINEST_MODES = 1e-4, 1e-10
# The share of the tolerance that is spent on each of the cuts: of modes, of B and of C.
_SHARE = 0.1
_PROBED_PEAKS, _PROBED_DEPTH = 4, 400
_FIRST_COUNT, _NEWTON_COUNT = 12, 64
# Above this remainder, a sum of modes that cancel may get worse before it gets better.
_CONVERGING = 1e-2
# The factor by which the modulation may raise a frequency of the mean, beside two harmonics.
_DRIFT = 1.2
# Operations: some twenty seconds.
_MAX_WORK = 5e11
# Operations for one frequency up to which no harmonic is cut, and the grid is the finer one.
_CHEAP = 5_000


class MeanModes(NamedTuple):
    """The eigenvalues of the mean system, and their peaks in the PHV."""

    exponents: Array
    heights: Array

    def within(self, band: float) -> Array:
        """The heights in a band; for a mode above it, of what its static response leaves out."""
        heights, frequencies = self.heights.copy(), np.abs(self.exponents.imag)
        above = frequencies > band
        decay, frequencies = np.abs(self.exponents.real[above]), frequencies[above]
        heights[above] *= decay / np.hypot(decay, frequencies - band) * (band / frequencies) ** 2
        return heights


def mean_modes(system: PeriodicSystem) -> MeanModes:
    """Weak modulation only spreads these peaks over sidebands, so they are about upper bounds."""
    E = dense_terms(system.E)[0]
    exponents, right = scipy.linalg.eig(np.linalg.solve(E, dense_terms(system.A)[0]))
    sizes = []
    for port, side in zip(system.ports, (np.linalg.inv(E @ right), hermitian(right)), strict=True):
        series = port.waveforms.fourier(port.bandwidth)
        weights = np.linalg.qr(series.T, mode="r")
        sizes.append(np.linalg.norm(np.tensordot(weights, side @ port.terms, 1), axis=(0, 2)))
    decay = np.maximum(np.abs(exponents.real), 1e-16 * np.abs(exponents) + 1e-100)
    return MeanModes(exponents, sizes[0] * sizes[1] / decay)


def rings(system: PeriodicSystem) -> bool:
    """Whether the system, frozen at some phase, has a mode that is lightly damped."""
    A, E = dense_terms(system.A), dense_terms(system.E)
    # The phases avoid the zeros of low harmonics.
    for t in [0.0] if system.time_invariant else np.array([0.07, 0.38, 0.61]) * system.period:
        frozen = np.tensordot(system.E.weights(t), E, 1), np.tensordot(system.A.weights(t), A, 1)
        values = np.linalg.eigvals(np.linalg.solve(*frozen))
        if (np.abs(values.real) < RINGING * np.abs(values.imag)).any():
            return True
    return False


class FloquetPart:
    """`response` is that of the resolved stable modes, and is right to `error` times `peak`.

    `remainder` is the part of the error that the other modes make.
    """

    stable, noise = True, 0.0

    def __init__(
        self,
        small: PeriodicSystem,
        lasting: Sequence[ModeBlock],
        tol: float,
        band: float,
        keep_bases: bool,
        structure: bool,
        checked: bool = True,
    ) -> None:
        """`lasting` are the blocks of the full system that are to be left out.

        A `structure` has Floquet modes near those of its mean, and fast ones that are dear to step.
        If it is not `checked`, the mean's forecast alone says how many modes are enough.
        """
        smooth = not (small.rough or small.time_invariant)
        self._by_newton = structure and smooth and small.n > _FIRST_COUNT
        self._slow: SlowModes | None = None
        self._growth = _growth(small) if smooth and not structure else 1.0
        #: Whether solutions grow by decades within the period, as in a shear flow. The mean is
        #: then no guide, and true solves are dear.
        self.grows = self._growth > 1.0
        self._static = band < np.inf and not self.grows
        self._small, self._lasting, self._band = small, lasting, band
        self._keep_bases, self._checked = keep_bases, checked
        self._mean = mean_modes(small)
        self._importance = self._mean.within(band)
        self._importance[~_unmatched(self._mean.exponents, lasting)] = np.inf
        self._count, self._tol, self._exhausted = 0, np.inf, False
        self._blocks: list[ModeBlock] = []
        self.remainder = self._mode_tol = np.inf
        self.tighten(tol)

    @property
    def error(self) -> float:
        """The remainder and the harmonics cut off, which peak at different frequencies."""
        return float(np.hypot(self.remainder, self._cut))

    def tighten(self, tol: float) -> None:
        """Resolve more modes until the remainder is below `tol`, or they no longer lessen it."""
        if tol >= self._tol:
            return
        self._tol = tol
        if tol < 3 * self._mode_tol and self._mode_tol > _FINEST_MODES:
            count, self._count = self._count, 0
            self._mode_tol = float(np.clip(_SHARE * tol, _FINEST_MODES, _SHARE * _RESOLVED))
            if self._by_newton:
                self._slow = SlowModes(self._small, max(self._mode_tol / 100, _FINEST_MODES))
            self._resolve(count)
        elif self._blocks:
            self._adopt()
        # A flow's modes are dear, and more mean starting afresh, so it uses up the margin.
        allowed = 6 * tol if self.grows else tol
        while not self._exhausted:
            if self.remainder <= allowed:
                self._probe()
            if self.remainder <= allowed:
                break
            before, wanted = self.remainder, self._forecast_count()
            forecast = wanted > self._count
            # Under strong modulation the mean misjudges the peak, which the first modes correct.
            most = max(_FIRST_COUNT + len(self._lasting), 3 * self._count)
            most = wanted if self._by_newton and self._count else most
            self._resolve(min(wanted, most) if forecast else 2 * self._count)
            if not forecast:
                self._probe()
            self._exhausted |= not forecast and 0.7 * before < self.remainder < _CONVERGING
        self._probe()

    def _resolve(self, count: int) -> None:
        """Resolve this many modes; if that is too much work, fewer, and then no more."""
        small = self._small
        while (count := min(count, small.n)) > self._count:
            try:
                blocks = self._dominant(count)
            except TooLargeError:
                if count <= 2 and not self._blocks:
                    raise
                count, self._exhausted = count // 2, True
                continue
            self._blocks = [block for block in blocks if block.residual <= _RESOLVED]
            resolved = sum(block.size for block in self._blocks)
            self._count = count
            self._adopt()
            logging.getLogger("ltpfloq").info(
                "%d of %d modes resolved: remainder %.1e", resolved, small.n, self.remainder
            )
            self._exhausted |= max(count, resolved) == small.n

    def _dominant(self, count: int) -> list[ModeBlock]:
        """The modes that stand for the `count` most important ones of the mean."""
        small, (exponents, heights) = self._small, self._mean
        if self.grows:
            return floquet_blocks(
                small, self._mode_tol, count=count, order="real", most_work=_MAX_WORK
            ).blocks
        wanted = np.argsort(-self._importance, kind="stable")[:count]
        # No faster oscillation need be followed than those of the wanted modes.
        frequencies = np.abs(exponents.imag)
        top = _DRIFT * frequencies[wanted].max() + 2 * small.omega
        if self._band < np.inf:
            rivals = (frequencies <= top) & (heights >= heights[wanted].min())
            count = max(count, int(np.count_nonzero(rivals)))
        band = top if top < frequencies.max() else np.inf
        # Newton's method costs by the mode, and stepping by the highest frequency.
        if self._slow is not None and (
            count <= _NEWTON_COUNT or floquet_work(small, count, band) > _MAX_WORK
        ):
            rate = _DRIFT * np.abs(exponents[wanted]).max() + 2 * small.omega
            try:
                return self._slow.dominant(count, rate, _DRIFT * -exponents[wanted].real.min())
            except (ConvergenceError, np.linalg.LinAlgError) as failure:
                logging.getLogger("ltpfloq").info("%s; stepping all states", failure)
                self._slow = None
        return floquet_blocks(
            small, self._mode_tol, count=count, most_work=_MAX_WORK, max_frequency=band
        ).blocks

    def search(self, kept: Sequence[ModeBlock], beside: Sequence[Response]) -> ConstantBalancing:
        """The balanced truncations of all but the `kept` modes, whose responses are `beside`."""
        own = counterparts(self._stable, kept, self._small.omega)
        rest = self._model
        if own or self._keep_bases:
            others = [block for block in self._stable if block not in own]
            rest = self._lean(self._modal(others, self._D, self._keep_bases))
        return ConstantBalancing(rest, beside, self.meter, self.peak, _SHARE * self._tol)

    def in_small_states(self, right: Array, left: Array) -> tuple[Array, Array]:
        """The bases of a model of this part, in the states of the small system."""
        return right, left

    def modal_error(self, order: int, enough: float, round_up: bool) -> float:
        """The relative error of the most dominant modes; a pair counts if `round_up`, or whole."""
        units = leading(ranked(self._small, self._stable, "dominance"), order) if order > 0 else []
        if not round_up and sum(unit.size for unit in units) > order:
            units = units[:-1]
        model = self._lean(self._modal([b for unit in units for b in unit.blocks], self._small.D))
        return self.meter.error(Superposed([model._transfer()]), enough * self.peak) / self.peak

    def _forecast_count(self) -> int:
        """The number of the mean's modes that matter; at least a pair beside the lasting ones."""
        if self.grows:
            return min(3 * self._count, self._small.n) or _FIRST_COUNT
        finite = self._importance[np.isfinite(self._importance)]
        peak = self.peak if self._blocks else finite.max(initial=0.0)
        count = max(int(np.count_nonzero(finite > 0.7 * self._tol * peak)), 2)
        return count + len(self._importance) - len(finite)

    def _modal(
        self, blocks: Sequence[ModeBlock], D: Array, keep_bases: bool = False
    ) -> ReducedModel:
        direct = Feedthrough(D)
        return modal_model(
            self._small, blocks, keep_bases=keep_bases, feedthrough=direct, deep=True
        )

    def _lean(self, model: ReducedModel) -> ReducedModel:
        return Sidebands(model, self._band).lean(self._negligible)

    def _adopt(self) -> None:
        """Make the response from the blocks at hand, and measure what it leaves out."""
        small, band, tol = self._small, self._band, self._tol
        lasting = counterparts(self._blocks, self._lasting, small.omega)
        others = [block for block in self._blocks if block not in lasting]
        # A projection may have growing modes of its own, which fade as its basis grows.
        growing = [block for block in others if block.exponents.real.max() >= 0]
        self._stable, scale, dropped = self._significant([b for b in others if b not in growing])
        whole = self._modal(self._stable, small.D)
        self._negligible, self._D = 0.0 if _is_cheap(whole) else _SHARE * tol * scale, small.D
        self._model = model = self._lean(whole)

        self._left_aside = lasting
        if self._static:
            # Within a band, the modes far above it act as a feedthrough.
            static = self._left_out(self._probes()[:1], scale)[0]
            self._D = added(small.D, as_feedthrough(static, small.real, _SHARE * tol * scale))
            self._model = model = model._replace(D=doubled(self._D) if model.doubled else self._D)

        self.response = IsolatedResponse(model, _SHARE * tol * scale, band)
        self.meter = ErrorMeter(self.response, small.real, _is_cheap(model), band, all_poles=True)
        tall = Sidebands(model, band).highest(0.2 * scale)
        self.peak = self.meter.peak(tall) or float(np.finfo(float).tiny)
        self._cut = _cut_off(whole, model, band) / self.peak
        self.remainder = max(self._sharp_peaks([*lasting, *others], growing), dropped) / self.peak
        if self.grows:
            self.remainder = max(self._series_tail(others, growing), dropped) / self.peak
        # A solve loses to rounding as many digits as solutions grow.
        self._probed = self.grows and EPSILON * self._growth > _SHARE * tol

    def _probe(self) -> None:
        """Hold the response to true solves, which see broad modes and any fault in the others."""
        if self._checked and not self._probed:
            left_out = phv_gain(self._left_out(self._probes(), self.peak))
            left_out *= 2 if self.grows else 1  # its few probes may miss the top of a broad peak
            self.remainder = max(self.remainder, float(left_out.max()) / self.peak)
            self._probed = True

    def _significant(self, blocks: Sequence[ModeBlock]) -> tuple[list[ModeBlock], float, float]:
        """The blocks that add to the PHV, most first; about its peak; and what the others add."""
        units, direct = ranked(self._small, blocks, "dominance"), Feedthrough(0 * self._small.D)
        models = [modal_model(self._small, unit.blocks, feedthrough=direct) for unit in units]
        (peaks, bounds), tops = np.zeros((2, len(units))), [np.zeros(1)]
        for i, (unit, model) in enumerate(zip(units, models, strict=True)):
            sidebands = Sidebands(model, self._band)
            # Where a mode grows and decays within the period, its sidebands overstate it.
            peaks[i] = min(unit.dominance or np.inf, sidebands.heights.max())
            bounds[i] = min(2 * unit.dominance or np.inf, sidebands.bounds().sum())
            if self._static:
                bounds[i] = _variation(model, sidebands.highest(0.0).imag, self._band)
            tops += [sidebands.highest(0.0, 2).imag] if i < 2 * _PROBED_PEAKS else []
        # Modes may cancel, so the peak is that of their sum.
        frequencies = np.unique(np.clip(np.concatenate(tops), -self._band, self._band))
        total = Superposed(
            [model._transfer() for model in [self._modal([], self._small.D), *models]]
        )
        scale, weakest = float(phv_gain(total.values(frequencies)).max()), np.argsort(bounds)
        dropped = weakest[np.cumsum(bounds[weakest]) <= _SHARE * self._tol * scale]
        kept = [b for i in weakest[len(dropped) :][::-1] for b in units[i].blocks]
        return kept, scale, float(np.minimum(peaks, bounds)[dropped].max(initial=0.0))

    def _probes(self) -> Array:
        """Frequencies, from zero up, at the highest peaks and on a ladder across the modes."""
        small, poles = self._small, Sidebands(self._model, self._band)
        tops = poles.highest(0.0, 1)[: 2 * _PROBED_PEAKS].imag
        rates = np.r_[np.abs(self._model.exponents), small.omega or small.rate]
        rungs = rates.min() * 5.0 ** np.arange(np.log(25 * rates.max() / rates.min()) / np.log(5))
        ladder = np.r_[rungs, tops] if small.real else np.r_[rungs, -rungs, tops]
        frequencies = np.r_[0.0, np.unique(np.clip(ladder, -self._band, self._band))]
        if self.grows:
            # The modes that are left are broad, so the top peak and two of theirs will do.
            exponents, heights = self._mean
            fastest = self._model.exponents[np.argsort(self._model.exponents.real)[:1]]
            chosen = np.r_[
                tops[:1],
                fastest.imag,
                exponents[
                    np.argmax(heights * (exponents.real < fastest.real.min(initial=0.0)))
                ].imag,
            ]
            frequencies = np.unique(np.clip(chosen, -self._band, self._band))
        # Beside a neutral pole, the rounding of its peak would pass for a remainder.
        step = 0.1 * min(rates.min(), self._band)
        for exponent in (z for block in self._left_aside for z in block.exponents):
            frequencies += step * (
                family_distance(1j * frequencies, exponent, small.omega) < step / 2
            )
        return np.asarray(frequencies)

    def _left_out(self, frequencies: Array, scale: float) -> Array:
        """The true PHV less that of the resolved modes."""
        lasting = self._modal(self._left_aside, 0 * self._small.D)
        modal = Superposed([self._model._transfer(), lasting._transfer()]).values(frequencies)
        largest = float(phv_gain(modal).max())
        tol = float(np.clip(_SHARE * self._tol * scale / (largest or 1.0), 1e-13, 1e-4))
        if self._small.n <= _FIRST_COUNT and not (self.grows or self._small.rough):
            tol = min(tol, _FINEST_MODES)  # every mode is at hand, so the solve's error would lead
        if self.grows:
            # Iteration stalls here, and steps in time cost more than factoring the harmonics.
            with SystemTransfer(replace(self._small, engine="scipy"), tol, "direct") as direct:
                return added(
                    stacked([direct.phv(1j * nu, near_poles=False)[None] for nu in frequencies], 0),
                    -modal,
                )
        # A solve in time gives twice the harmonics that it is asked for, and no more.
        transfer, reach = DenseTransfer(self._small, tol), min(depth(modal), _PROBED_DEPTH)
        true = transfer.values(1j * frequencies, (reach + 1) // 2)
        return np.asarray(true - resized(modal, depth(true)))

    def _series_tail(self, blocks: Sequence[ModeBlock], growing: Sequence[ModeBlock]) -> float:
        """What the modes beyond these add, if the next add no more than the fastest of these.

        Far faster ones hardly feel the modulation, so the mean shows them.
        """
        left = self._small.n - sum(block.size for block in self._blocks)
        false = Sidebands(self._modal(growing, self._small.D), self._band).heights.max(initial=0.0)
        if not left:
            return float(false)
        last = sorted(blocks, key=lambda block: block.exponent.real)[: max(4, len(blocks) // 8)]
        model = self._modal(last, 0 * self._small.D)
        tops = np.clip(Sidebands(model, self._band).highest(0.0, 3).imag, -self._band, self._band)
        exponents, heights = self._mean
        fast = heights[np.argsort(exponents.real)[: (left + 1) // 2]]
        return float(
            max(phv_gain(model._transfer().values(np.r_[0.0, tops])).max(), fast.max(), false)
        )

    def _sharp_peaks(self, resolved: Sequence[ModeBlock], growing: Sequence[ModeBlock]) -> float:
        """The highest peak in the band among the modes that the probes would step over."""
        exponents, heights = self._mean
        sharp = np.abs(exponents.real) < RINGING * np.abs(exponents.imag)
        sharp &= _unmatched(exponents, resolved) & (np.abs(exponents.imag) <= self._band)
        inside = [block for block in growing if np.abs(block.exponent.imag) <= self._band]
        false = Sidebands(self._modal(inside, self._small.D)).heights
        return float(max(heights[sharp].max(initial=0.0), false.max(initial=0.0)))


def _growth(system: PeriodicSystem) -> float:
    """The factor by which solutions grow within the period; 1 if that troubles no solve."""
    transfer = DenseTransfer(system, 1e-6)
    if any(len(port.waveforms.jump_phases) for port in system.ports) or not transfer.in_time:
        return 1.0
    return float(np.exp(min(growth_of(transfer.segments), 100.0)))


def _variation(model: ReducedModel, peaks: Array, band: float) -> float:
    """How far the PHV departs in the band from its static value, given where it peaks."""
    frequencies = np.unique(np.clip(np.r_[peaks, band, band if model.real else -band], -band, band))
    values = model._transfer().values(np.r_[0.0, frequencies])
    return float(phv_gain(values[1:] - values[0]).max())


def _is_cheap(model: ReducedModel) -> bool:
    return (model.order + model.outputs) * model.inputs * (2 * model.fourier_depth + 1) <= _CHEAP


def _unmatched(exponents: Array, blocks: Sequence[ModeBlock]) -> Array:
    """Which of the mean's eigenvalues are left when each mode has taken the nearest."""
    own = np.concatenate([np.zeros(0), *(block.exponents for block in blocks)])
    left = np.ones(len(exponents), bool)
    left[linear_sum_assignment(np.abs(exponents[:, None] - own))[0]] = False
    return left


def _cut_off(whole: ReducedModel, lean: ReducedModel, band: float) -> float:
    """What the ports of `lean` lack. Those of `whole` may end early too, falling like 1/k."""
    inputs, outputs = Sidebands(whole, band).tails()
    # Of harmonics like 1/k, the last octave holds as much energy as all those beyond it.
    last_input = depth(whole.B) * 15 // 16 if depth(whole.B) >= MAX_HARMONIC else depth(whole.B)
    last_output = depth(whole.C) // 2 if depth(whole.C) >= MAX_HARMONIC else depth(whole.C)
    return float(inputs[min(depth(lean.B), last_input)] + outputs[min(depth(lean.C), last_output)])
