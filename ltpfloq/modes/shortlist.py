"""Which modes of a projected system are wanted, or could be, and how well each must be known."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ltpfloq.dense.newton import shared_modes, shortened
from ltpfloq.dense.spectrum import CoarseSpectrum, joined, rough_dominance
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.basis_track import Track, padded
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import family_distance, harmonic_energy
from ltpfloq.modes.request import SearchRequest
from ltpfloq.system.periodic import PeriodicSystem

RANKED = 0.1  # the residual at which a mode's dominance is good enough to rank it
_RIVAL = 0.6  # a mode this dominant, relative to the last wanted one, has to be ranked too
_NEIGHBOUR = 0.03  # so has a mode this near a wanted one, since the two may be one eigenspace
_SAME = 1e-3
_MOST_ENTRIES = 4e7  # in all the steps of a graded survey
_MOST_STEPS = 256


class Spectrum(NamedTuple):
    """What a survey says of the projected system as a whole.

    Attributes:
        slowest: The least |exponent|.
        decay: The least decay rate.
        damping: The least damping ratio, at most 1e-3.
        resonant: Whether there are lightly damped modes that the modulation mixes strongly.
        horizon: The decay rate beyond which the survey sees nothing.
    """

    slowest: float = 0.0
    decay: float = 0.0
    damping: float = 1e-3
    resonant: bool = False
    horizon: float = np.inf


class Shortlist:
    """The tracks of the wanted modes and their rivals, most dominant first.

    ``threshold`` is the dominance of the last wanted mode, and 0 while there are too few.
    ``surveyed`` is the size of the basis at the last survey.
    ``misled`` says that Newton's method has not confirmed the survey, so a mode may be lost.
    ``settling`` says that the basis is too large to be grown for modes that are yet unresolved.
    """

    def __init__(self, growth: BasisGrowth, request: SearchRequest) -> None:
        self._growth, self._request = growth, request
        self.tracks: list[Track] = []
        self.threshold, self.surveyed = 0.0, 0
        self.budget = 900 + 10 * request.count  # the size of basis that is worth a survey
        self.spectrum = Spectrum()
        self.misled = self.settling = False
        self._steps = 32 * int(np.clip(growth.system.bandwidth // 4, 1, 4))
        self._graded = False

    def renew(self, earlier: PeriodicSystem | None = None) -> None:
        """Survey the projected system or an `earlier` one, and follow what it finds. Collective."""
        small, team = self._growth.small, self._growth.system.team
        source = earlier or small

        def chosen() -> tuple[list[Track], Spectrum]:
            horizon, measure = np.inf if self._graded else 0.0, self._request.measure
            return self._chosen(
                CoarseSpectrum(source, self._steps, measure=measure, horizon=horizon)
            )

        # Resonance can yield ever faster rivals, without end.
        large = source.n > self.budget * (0.3 if self.spectrum.resonant else 1)
        self.settling = (self.settling or large) and small.n < self._growth.system.n
        found, self.spectrum = team.on_root(chosen)
        short = sum(track.count for track in found) < self._request.count < small.n // 3
        if short and not self._graded:  # the period is long, and most modes die out within it
            self._graded = True
            found, self.spectrum = team.on_root(chosen)
        # A mode that has been accepted stands for what the survey sees of it.
        kept = [track for track in self.tracks if track.accepted]
        known = [padded(self._growth.basis, track.block) for track in kept]
        for track in found:
            if (
                sum(shared_modes(small, block, track.block) for block in known)
                < track.block.size - 0.5
            ):
                kept.append(track)
        if not kept:
            raise ConvergenceError("no mode of the projected system is resolved")
        self.tracks, self.misled, self.surveyed = kept, False, small.n
        self.set_goals(RANKED)

    @np.errstate(over="raise", invalid="raise")
    def _chosen(self, survey: CoarseSpectrum) -> tuple[list[Track], Spectrum]:
        """Start tracks for the wanted modes, their rivals and their neighbours."""
        small, tracks, threshold = self._growth.small, [], 0.0
        wanted: list[Track] = []
        for cluster in survey.clusters:
            exponent = survey.exponents[cluster.members].mean()
            near = any(self._gap(exponent, track.block.exponent) < _NEIGHBOUR for track in wanted)
            # The residue of an ill-conditioned mode can grow severalfold as it is resolved.
            doubt = float(np.clip(survey.conditions[cluster.members].min() / 5, 1, 4))
            doubt = doubt if len(cluster.members) == 1 and not self.settling else 1.0
            hope = self._hope(complex(exponent))
            if near or hope * doubt * cluster.strength >= 0.8 * _RIVAL * threshold:
                block = padded(self._growth.basis, survey.block(cluster))
                dominance = rough_dominance(small, block, self._request.measure)
                track = Track(block, cluster.size, dominance, surveyed=dominance, doubt=doubt)
                if hope > 1:  # it counts as wanted until Newton's method has found its true decay
                    track.dominance, track.surveyed = hope * dominance, None
                track.roughness = self._edge(block)
                track.block = shortened(small, block, 1e-3)
                if self.settling and self._unresolved(track):
                    continue
                tracks.append(track)
                wanted, threshold = self._wanted(tracks)
        rivals = [
            track
            for track in tracks
            if track.doubt * track.dominance >= _RIVAL * threshold
            or self._apart(track, wanted) < _NEIGHBOUR
        ]
        sizes, decays = np.abs(survey.exponents), np.abs(survey.exponents.real)
        ratios = decays / np.maximum(sizes, 1e-300)
        mixed = (survey.purities < 0.5) & (ratios < 0.05) & (decays * small.period < 2)
        damping = float(np.clip(ratios.min(), 1e-6, 1e-3))
        return rivals, Spectrum(
            sizes.min(),
            decays.min(),
            damping,
            mixed.any() or self.spectrum.resonant,
            survey.horizon,
        )

    def _hope(self, exponent: complex) -> float:
        """Return the factor by which the steps may have overstated a fast mode's slight decay."""
        fast = abs(exponent) * self._growth.small.period > 2 * np.pi * self._steps
        ratio = abs(exponent.real) / (abs(exponent) or 1.0)
        return max(ratio / 1e-8, 1.0) if fast and ratio < 1e-3 else 1.0

    def _unresolved(self, track: Track) -> bool:
        leftovers = (self._growth.residuals.of_block(track.block, side) for side in (False, True))
        return max(leftover.size for leftover in leftovers) > RANKED

    def _edge(self, block: ModeBlock) -> float:
        """Return the share of a surveyed block in harmonics that its steps hardly resolve."""
        energy = harmonic_energy(self._growth.small.team, block.right)
        outer = np.abs(np.arange(len(energy)) - block.harmonics) > 0.4 * self._steps
        return float(np.sqrt(energy[outer].sum() / energy.sum()))

    @property
    def _can_refine(self) -> bool:
        entries = 2 * self._steps * self._growth.small.n**2 * self._graded
        return self._steps < _MOST_STEPS and entries <= _MOST_ENTRIES

    def more_steps(self) -> None:
        """Make the next survey more accurate."""
        if not self._can_refine:
            raise ConvergenceError("the modes vary too fast in time to be surveyed")
        self._steps *= 2

    def sharpen(self) -> bool:
        """Refine the next survey if the last was too coarse, or too short-sighted. Collective."""
        short_sighted = self._dominance_beyond() > _RIVAL * self.threshold
        rough = max(track.roughness for track in self.tracks) > 0.03
        if short_sighted and not self._graded:
            self._graded = True
        elif short_sighted or (rough and self._can_refine):
            self.more_steps()
        else:
            return False
        return True

    def _dominance_beyond(self) -> float:
        """Estimate, from the mean system, the most that the modes beyond the horizon can have."""

        def estimate() -> float:
            small, modes = self._growth.small, self._growth.dense.mean_modes
            B, C = (port.harmonics() for port in small.ports)
            fast = -modes.poles.real > self.spectrum.horizon
            ports = modes.into(np.hstack(list(B))), modes.into(np.hstack(list(C)), adjoint=True)
            driven, observed = (np.linalg.norm(port[fast], axis=1) for port in ports)
            return float((driven * observed / np.abs(modes.poles[fast].real)).max(initial=0.0))

        return self._growth.system.team.on_root(estimate)

    def _gap(self, first: complex, second: complex) -> float:
        """Return the distance between two families, relative to their rate or to omega."""
        small = self._growth.small
        heights = [first.imag - second.imag, first.imag + second.imag][: 1 + small.real]
        height = min(abs(math.remainder(h, small.omega)) for h in heights)
        rate = min(max(abs(first), 1e-6 * small.omega), small.omega)
        return math.hypot(first.real - second.real, height) / rate

    def _apart(self, track: Track, others: list[Track]) -> float:
        gaps = [self._gap(track.block.exponent, other.block.exponent) for other in others]
        return min(gaps, default=1.0)

    def merge(self) -> bool:
        """Join two tracks that have met, or drop one if they are the same mode; False if none."""
        small = self._growth.small
        for i, first in enumerate(self.tracks):
            for second in self.tracks[:i]:
                near = self._apart(first, [second]) < _SAME
                told_apart = first.cluster is not None and first.cluster is second.cluster
                if near and not told_apart and max(first.estimate, second.estimate) < RANKED:
                    self.tracks.remove(first)
                    blocks = [padded(self._growth.basis, t.block) for t in (second, first)]
                    if shared_modes(small, *blocks) < first.block.size - 0.5:
                        self._join(second, blocks, first.count)
                    else:
                        self.misled = True
                    return True
        return False

    def _join(self, track: Track, blocks: list[ModeBlock], count: int) -> None:
        small = self._growth.small
        gaps = family_distance(
            np.array([blocks[1].exponent, np.conj(blocks[1].exponent)]),
            blocks[0].exponent,
            small.omega,
        )
        if small.real and gaps[1] < gaps[0]:
            blocks[1] = blocks[1].conjugated()
        block = joined(blocks, small.omega)
        dominance = rough_dominance(small, block, self._request.measure)
        self.tracks[self.tracks.index(track)] = Track(block, track.count + count, dominance, RANKED)

    def _wanted(self, tracks: list[Track]) -> tuple[list[Track], float]:
        """Sort the tracks; return the wanted ones, and the dominance of the last."""
        tracks.sort(key=lambda track: -track.dominance)
        last = int(np.searchsorted(np.cumsum([t.count for t in tracks]), self._request.count))
        return tracks[: last + 1], tracks[last].dominance if last < len(tracks) else 0.0

    def close_rivals(self, wanted: list[Track]) -> list[Track]:
        """Return the tracks on both sides of the threshold whose order a survey cannot settle."""
        if len(wanted) == len(self.tracks):
            return []
        low, high = 0.75 * self.threshold, self.tracks[len(wanted)].dominance / 0.75
        return [track for track in self.tracks if low <= track.dominance <= high]

    def set_goals(self, tol: float) -> list[Track]:
        """Ask ``tol`` of the wanted tracks, and of the others what ranks them. Return the first."""
        wanted, self.threshold = self._wanted(self.tracks)
        for track in self.tracks:
            # A dominance is about as accurate as the residual, and an exponent as its square.
            behind = 1 - track.dominance / self.threshold if 0 < self.threshold < np.inf else 1.0
            rival = np.clip(min(behind / 2, np.sqrt(self._apart(track, wanted)) / 3), tol, RANKED)
            goal = track.caution * tol if track in wanted else float(rival)
            track.goal = min(goal, RANKED / track.doubt)
        return wanted
