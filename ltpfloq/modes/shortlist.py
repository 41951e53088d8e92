"""Which modes of a projected system are wanted, or could be, and how well each must be known."""

from __future__ import annotations

import numpy as np

from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import family_distance, harmonic_energy
from ltpfloq.modes.newton_tracks import Track, padded, shared_modes, shortened
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.survey import Candidate, Survey, joined, rough_dominance, survey
from ltpfloq.system.arrays import hermitian

RANKED = 0.1  # the residual at which a mode's dominance is good enough to rank it
_RIVAL = 0.6  # a mode this dominant, relative to the last wanted one, has to be ranked too
_NEIGHBOUR = 0.03  # so has a mode this near a wanted one, since the two may be one eigenspace
_SAME = 1e-3
_LARGEST_CYCLE = 2000


class Shortlist:
    """The tracks of the wanted modes and their rivals, most dominant first.

    Attributes:
        threshold: The dominance of the last wanted mode; 0 while there are too few.
        slowest: The least |exponent| in the last survey.
        decay: The least decay rate in it.
        damping: The least damping ratio in it, at most 1e-3.
        resonant: Whether it held lightly damped modes that the modulation mixes strongly.
    """

    def __init__(self, growth: BasisGrowth, request: SearchRequest) -> None:
        self._growth, self._request = growth, request
        self.tracks: list[Track] = []
        self.threshold = self.slowest = self.decay = 0.0
        self.damping = 1e-3
        self.resonant = False
        self._steps, self._parts = 16 * int(np.clip(growth.system.bandwidth // 2, 2, 8)), 1

    def renew(self) -> None:
        """Survey the projected system, and follow what it finds. Collective."""
        small, team = self._growth.small, self._growth.system.team
        while True:
            found = survey(small, self._steps, self._parts, self._request.measure, team)
            chosen = self._chosen(found.candidates)
            if self._steps < 256 and max(self._edge(c.block) for c in chosen) > 0.03:
                self._steps *= 2
            elif self._dominance_beyond(found) > _RIVAL * self.threshold:
                if 2 * self._parts * small.n > _LARGEST_CYCLE or self._parts == 16:
                    raise ConvergenceError("some dominant modes decay too fast for the period map")
                self._parts *= 2
                self._steps = max(self._steps, 8 * self._parts)
            else:
                break
        self._note_spectrum(found.candidates)
        self._follow(chosen)

    def _edge(self, block: ModeBlock) -> float:
        """Return the share of a surveyed block in harmonics that its steps hardly resolve."""
        energy = harmonic_energy(self._growth.small.team, block.right)
        outer = np.abs(np.arange(len(energy)) - block.harmonics) > 0.4 * self._steps
        return float(np.sqrt(energy[outer].sum() / energy.sum()))

    def _chosen(self, candidates: list[Candidate]) -> list[Candidate]:
        last = int(np.searchsorted(np.cumsum([c.count for c in candidates]), self._request.count))
        self.threshold = candidates[last].dominance if last < len(candidates) else 0.0
        wanted = [candidate.block for candidate in candidates[: last + 1]]
        return [
            candidate
            for candidate in candidates
            if candidate.dominance >= _RIVAL * self.threshold
            or min(self._gap(candidate.block, block) for block in wanted) < _NEIGHBOUR
        ]

    def _gap(self, first: ModeBlock, second: ModeBlock) -> float:
        """Return the distance between two families, relative to their rate or to omega."""
        small, value = self._growth.small, first.exponent
        others = np.array([second.exponent, np.conj(second.exponent)][: 1 + small.real])
        rate = np.clip(abs(value), 1e-6 * small.omega, small.omega)
        return float(family_distance(others, value, small.omega).min() / rate)

    def _dominance_beyond(self, found: Survey) -> float:
        """Estimate, from the mean system, the most that the modes beyond the horizon can have."""
        small, modes = self._growth.small, self._growth.dense.mean_modes
        B, C = (port.harmonics() for port in small.ports)
        fast = -modes.poles.real > found.horizon
        driven, observed = modes.left[fast] @ B, hermitian(modes.right[:, fast]) @ C
        sizes = [np.sqrt((np.abs(ports) ** 2).sum(axis=(0, 2))) for ports in (driven, observed)]
        estimate = (sizes[0] * sizes[1] / np.abs(modes.poles[fast].real)).max(initial=0.0)
        return float(self._growth.system.team.broadcast(estimate))

    def _note_spectrum(self, candidates: list[Candidate]) -> None:
        small = self._growth.small
        exponents = np.array([candidate.block.exponent for candidate in candidates])
        decays = np.abs(exponents.real)
        self.slowest, self.decay = float(np.abs(exponents).min()), float(decays.min())
        ratios = decays / np.maximum(np.abs(exponents), 1e-300)
        self.damping = float(np.clip(ratios.min(), 1e-6, 1e-3))
        energies = [harmonic_energy(small.team, c.block.right) for c in candidates]
        mixed = np.array([energy.max() < 0.5 * energy.sum() for energy in energies])
        self.resonant = bool((mixed & (ratios < 0.05) & (decays * small.period < 2)).any())

    def _follow(self, chosen: list[Candidate]) -> None:
        """Keep the tracks that the survey confirms, and start one for each other candidate."""
        small, earlier, kept = self._growth.small, self.tracks, []
        for track in earlier:
            track.block = padded(self._growth.basis, track.block)
        started = []
        for candidate in chosen:
            shares = [shared_modes(small, track.block, candidate.block) for track in earlier]
            inside = [t for t, share in zip(earlier, shares, strict=True) if share > 0.5]
            if sum(track.block.size for track in inside) >= candidate.block.size:
                kept += [track for track in inside if track not in kept]
                if len(inside) == 1 and inside[0].count == candidate.count:
                    inside[0].dominance = candidate.dominance
            else:
                block = shortened(small, candidate.block, 1e-3)
                started.append(Track(block, candidate.count, candidate.dominance))
        self.tracks = kept + started
        self.set_goals(RANKED)

    def merge(self) -> bool:
        """Join two tracks that have met, or drop one if they are the same mode; False if none."""
        small = self._growth.small
        for i, first in enumerate(self.tracks):
            for second in self.tracks[:i]:
                near = self._gap(first.block, second.block) < _SAME
                if near and max(first.estimate, second.estimate) < RANKED:
                    self.tracks.remove(first)
                    blocks = [padded(self._growth.basis, t.block) for t in (second, first)]
                    if shared_modes(small, *blocks) < first.block.size - 0.5:
                        self._join(second, blocks, first.count)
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

    def set_goals(self, tol: float) -> list[Track]:
        """Ask ``tol`` of the wanted tracks, and of the others what ranks them. Return the first."""
        self.tracks.sort(key=lambda track: -track.dominance)
        counts = np.cumsum([track.count for track in self.tracks])
        wanted = self.tracks[: int(np.searchsorted(counts, self._request.count)) + 1]
        if counts[-1] >= self._request.count:
            self.threshold = wanted[-1].dominance
        for track in self.tracks:
            # A dominance is about as accurate as the residual, and an exponent as its square.
            apart = min((self._gap(track.block, w.block) for w in wanted if w != track), default=1)
            behind = 1 - track.dominance / self.threshold if 0 < self.threshold < np.inf else 1.0
            rival = np.clip(min(behind / 2, np.sqrt(apart) / 3), tol, RANKED)
            track.goal = track.caution * tol if track in wanted else float(rival)
        return wanted
