"""The goal of a search for modes: the wanted ones converge, and their rivals can be ranked.

A coarse spectrum of the projected system names the candidates. Newton's method follows them from
one basis to the next, and their residuals outside the basis are what the goal demands.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ltpfloq.dense.floquet import floquet_blocks
from ltpfloq.dense.newton import polished, shared_modes, shortened
from ltpfloq.dense.spectrum import CoarseSpectrum, joined, rough_dominance
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import aligned, family_distance, family_spacing, harmonic_energy
from ltpfloq.modes.dominance import TIGHT, modal_ports
from ltpfloq.modes.eigenspaces import overlap
from ltpfloq.modes.ranking import paired
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import LARGEST_ROUGH, LARGEST_SMOOTH
from ltpfloq.routes.projection.candidate import Candidate, mode_residuals
from ltpfloq.routes.projection.expansion import Demand
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

#: The residual at which a mode can be ranked: its dominance is about that accurate.
RANKED = 0.1
_RIVAL = 0.6  # a mode this dominant, relative to the last wanted one, has to be ranked too
_NEIGHBOUR = 0.03  # so has a mode this near a wanted one, since the two may be one eigenspace
_SAME = 1e-3  # exponents this close are followed as one cluster, as in the coarse spectrum
_COARSE_FLOOR = 5e-3  # the least residual that the functions of a coarse spectrum can show
_COARSE_ERROR = 1.5  # the factor by which its dominance may be off
_TIE = 1e-4  # rivals are not told apart beyond this residual; exponents have its square
NEUTRAL = 1e-9  # a damping ratio that rounding could have made
_UNSEEN = 1e-12  # and a share of a port
_STALE = 1.25  # the growth of the basis after which a coarse spectrum is out of date
_WELL_CONDITIONED = 3.0
_TIGHTEST = 1e-12
_CHEAP, _MAX_WORK = 5e7, 2e11  # steps times the cube of the states, in one coarse spectrum
_MAX_STEPS = 4096


def _work(steps: int, states: int) -> float:
    # Below fifty states, the interpreter takes as long as the arithmetic.
    return float(steps * max(states, 50) ** 3)


def _is_lightly_damped(block: ModeBlock) -> bool:
    """Whether a coarse spectrum's error, about the square of its residual, is like its decay."""
    return abs(block.exponent.real) <= _COARSE_FLOOR**2 * abs(block.exponent)


class WantedModes:
    """It lives on rank 0. The search sets the attributes between runs of the loop.

    Attributes:
        target: the residual that the wanted modes have to reach.
        ranking: whether each round starts from a new coarse spectrum.
        band: modes beyond this |Im λ| are not looked at.
        reach: in a structure, the highest frequency that a resonance can feed.
        pumping: the growth rate that it could add.
        compliance: the most that a force outside the basis can displace, at any frequency.
        ill_conditioned: the lowest frequency of a ringing mode that is, or else infinity.
        threshold: the score of the last wanted mode; -inf while there are too few.
        surveyed: the size of the basis at the last coarse spectrum; 0 asks for another.
    """

    def __init__(self, request: SearchRequest, order: str) -> None:
        self._request, self._by_growth = request, order == "real"
        self.target, self.ranking = RANKED, True
        self.band, self.reach, self.pumping = request.max_frequency, np.inf, 0.0
        self.compliance = np.inf
        self.candidates: list[Candidate] = []
        self.wanted: list[Candidate] = []
        self.threshold, self.surveyed = -np.inf, 0
        self.spectrum: CoarseSpectrum | None = None
        self._steps, self._refinement, self._horizon = 0, 1, 0.0
        self._floor, self._worst, self._seen_size = 0.0, np.inf, 0
        self.ill_conditioned = np.inf
        self._projected: Projected | None = None

    @property
    def projected(self) -> Projected:
        assert self._projected is not None
        return self._projected

    @property
    def harmonics(self) -> int:
        """The most that a mode may have."""
        automatic = LARGEST_ROUGH if self.projected.system.rough else LARGEST_SMOOTH
        return automatic if self._request.harmonics is None else self._request.harmonics

    @property
    def stale(self) -> bool:
        """Whether a new coarse spectrum could name other candidates.

        Nearly defective modes show late. A structure's other modes are in its band from the start.
        """
        if self._exact or self.projected.size < _STALE * self.surveyed:
            return False
        return self.projected.order == 1 or self.ill_conditioned < np.inf

    @property
    def _exact(self) -> bool:
        """Whether the dense solver gives the small system's modes, with no Newton in harmonics."""
        small = self.projected.system
        in_pieces = small.rough and self.projected.takes_pieces and self._request.harmonics is None
        return small.time_invariant or in_pieces

    def demands(self, projected: Projected) -> list[Demand]:
        if self._projected is not projected:
            if self._projected and self._projected.basis is not projected.basis:
                self.candidates, self.surveyed = [], 0
            for candidate in () if self._projected and self._exact else self.candidates:
                candidate.block = projected.carried(candidate.block, self.projected)
                candidate.residuals = ()
            self._projected = projected
            # A structure's modes are all in its band from the start; a flow's appear gradually.
            self.surveyed *= not (self._exact or (self.ranking and projected.order == 1))
        while True:
            if not self.surveyed:
                self._survey()
            sound = self._follow()
            if self._exact and projected.system.rough and self._levels_off():
                continue
            for c in self.candidates:
                log.debug("%s", c)
            demands = [
                Demand(residual, residual.size / min(candidate.goal, self._aim(candidate)))
                for candidate in self.candidates
                if candidate.estimate > candidate.goal
                for residual in candidate.residuals
            ]
            if sound and (demands or not self._sharpen()):
                return demands
            if not sound and self.surveyed == projected.size:
                self._more_steps()
            self.surveyed = 0

    def _levels_off(self) -> bool:
        """Whether the residuals have just been seen to fall as far as they will.

        A jump accelerates every scale of the mesh for an instant, which no small basis holds. The
        exponents hardly feel that, so a round that does not halve the residual is the last.
        """
        worst = max((c.estimate for c in self.wanted), default=np.inf)
        if self._floor or self._seen_size == self.projected.size:
            return False
        before, self._worst, self._seen_size = self._worst, worst, self.projected.size
        if before / 2 < worst < RANKED or worst <= self._request.tol / 2:
            self._floor, self.surveyed = max(1.5 * worst, self._request.tol / 2), 0
        return bool(self._floor)

    def _aim(self, candidate: Candidate) -> float:
        """A round that is needed for the ranking may as well serve the tolerance."""
        if candidate not in self.wanted or not (self.ranking or self.projected.order == 2):
            return np.inf
        if self.projected.order == 2:
            return max(self._request.tol / 2, self._floor)
        return max(self._request.tol / 2, _COARSE_FLOOR, 2 * candidate.roughness)

    def _survey(self) -> None:
        """Name the candidates anew. One that is followed already stands for what it resembles."""
        small, fresh = self.projected.system, self._coarse_candidates()
        kept = [] if self._exact else [c for c in self.candidates if c.accuracy < np.inf]
        self.candidates = []
        for new in fresh:
            same = [c for c in kept if shared_modes(small, c.block, new.block) > c.block.size - 0.5]
            if not self.ranking and sum(c.count for c in same) == new.count:
                kept = [c for c in kept if c not in same]
                self.candidates += same
            else:
                self.candidates.append(new)
        self.surveyed = self.projected.size

    def _coarse_candidates(self) -> list[Candidate]:
        small, measure = self.projected.system, self._request.measure
        band = min(self.band, self._request.max_frequency + small.omega)
        if self._exact:
            blocks = self._dense_blocks(band)
            pairs = [pair for pair in paired(small, blocks) if abs(pair[0].exponent.imag) <= band]
            found = [
                Candidate(p[0], len(p) * p[0].size, self._score(p[0]), accuracy=0.0) for p in pairs
            ]
            return self._shortlist(sorted(found, key=lambda c: -c.score))
        seen = self._surveyed_system()
        self._steps = self._refinement * self._least_steps(seen.n)
        with np.errstate(over="raise", invalid="raise"):
            spectrum = CoarseSpectrum(seen, self._steps, measure=measure, horizon=self._horizon)
        self.spectrum, found = spectrum, []
        ringing = (np.abs(spectrum.exponents.imag) <= band) & (
            np.abs(spectrum.exponents.imag) > small.omega
        )
        ill = ringing & (spectrum.conditions > _WELL_CONDITIONED)
        self.ill_conditioned = float(np.abs(spectrum.exponents.imag[ill]).min(initial=np.inf))
        for cluster in spectrum.clusters:
            exponents = spectrum.exponents[cluster.members]
            condition = float(spectrum.conditions[cluster.members].min())
            bound = exponents.real.max() if self._by_growth else cluster.strength / 0.8
            stub = ModeBlock(np.diag(exponents), *np.zeros((2, len(exponents), 0, 1)))
            candidate = Candidate(stub, cluster.size, float(bound), condition)
            if abs(exponents.imag).min() <= band and self._matters(candidate, found):
                rows = [(0, 0), (0, small.n - seen.n), (0, 0)]
                block = spectrum.block(cluster).mapped(*[partial(np.pad, pad_width=rows)] * 2)
                if self.projected.order == 2 and self.projected.rate(block) > 2 * band:
                    continue  # the steps have mixed a fast mode with its mirror image
                energy = harmonic_energy(small.team, block.right)
                outer = np.abs(np.arange(len(energy)) - block.harmonics) > 0.4 * self._steps
                candidate.roughness = float(np.sqrt(energy[outer].sum() / energy.sum()))
                candidate.block, candidate.score = shortened(small, block, 1e-3), self._score(block)
                found.append(candidate)
        return self._shortlist(found)

    def _surveyed_system(self) -> PeriodicSystem:
        """The small system; of a structure, only the band and the next modes above it.

        Newton's method puts the others in. Where it then finds other modes, all are taken.
        """
        projected = self.projected
        small = projected.system
        if projected.order == 2 and self._refinement == 1 and self.ill_conditioned == np.inf:
            inside = max(int(np.sum(projected.speeds <= self.band)), 4)
            small = projected.lowest(inside + min(2 * inside, 30))
        return small.with_ports(None, None) if self._by_growth else small

    def _dense_blocks(self, band: float) -> list[ModeBlock]:
        small, request = self.projected.system, self._request
        if small.time_invariant:
            return floquet_blocks(small, min(request.tol, TIGHT)).blocks
        count = 2 * request.count + 2
        if self._by_growth and self.projected.order == 2:
            count = max(count, 2 * int(np.sum(self.projected.speeds <= min(band, self.reach))))
        found = floquet_blocks(
            small,
            max(min(request.tol, TIGHT), _TIE * min(self._worst, 1.0) ** 2),
            count=min(count, small.n),
            order="real" if self._by_growth else "dominance",
            measure=request.measure,
            max_frequency=band,
        )
        if not found.complete:
            raise ConvergenceError(found.evidence)
        return found.blocks

    def _shortlist(self, found: list[Candidate]) -> list[Candidate]:
        return [candidate for candidate in found if self._matters(candidate, found)]

    def _matters(self, candidate: Candidate, others: list[Candidate]) -> bool:
        """Whether it is among the wanted ones of these, or could be once it is resolved."""
        wanted, threshold = self._leading(others)
        if self._apart(candidate, wanted) < _NEIGHBOUR:
            return True
        if self._by_growth and abs(candidate.block.exponent.imag) > self.reach:
            return _RIVAL * candidate.score >= threshold or candidate.score >= threshold
        if self._by_growth:
            # An exponent is about as accurate as the product of its residuals.
            hope = self.pumping + 3 * self._uncertainty(candidate, RANKED)
            return candidate.score + hope >= threshold
        return candidate.doubt * candidate.score >= _RIVAL * threshold

    def _least_steps(self, states: int) -> int:
        """Steps that hold the coefficients and, as far as is cheap, alias no mode in the band."""
        small, fastest = self.projected.system, min(self.band, self.reach)
        steps = 32 * int(np.clip(small.bandwidth // 4, 1, 4))
        while steps * small.omega < 2.5 * fastest < np.inf and _work(2 * steps, states) <= _CHEAP:
            steps *= 2
        return steps

    def _affords(self, steps: int) -> bool:
        return steps <= _MAX_STEPS and _work(steps, self.projected.system.n) <= _MAX_WORK

    def _more_steps(self) -> None:
        if not self._affords(2 * self._steps):
            raise ConvergenceError("the modes vary too fast in time to be ranked")
        self._refinement *= 2

    def _sharpen(self) -> bool:
        """Refine the next coarse spectrum, if the last was too rough or missed fast decay."""
        if self.spectrum is None or not self.ranking:
            return False
        needed = self._needed_horizon()
        if needed > self.spectrum.horizon and self._horizon <= self.spectrum.horizon:
            self._horizon = needed
        elif needed > self.spectrum.horizon:
            self._more_steps()
        elif max(c.roughness for c in self.wanted) > 0.03 and self._affords(2 * self._steps):
            self._refinement *= 2
        else:
            return False
        return True

    def _needed_horizon(self) -> float:
        """The fastest decay that a wanted mode could have, judged from the mean system."""
        if self._by_growth and self.threshold > -np.inf:
            return -self.threshold
        small, modes = self.projected.system, self.projected.solver.mean_modes
        inside = np.abs(modes.poles.imag) <= self.band
        decays = np.sort(-modes.poles.real[inside])
        if self.threshold == -np.inf:
            return 2 * float(decays[: self._request.count].max(initial=0.0))
        B, C = (np.hstack(list(port.harmonics())) for port in small.ports)
        residues = np.linalg.norm(modes.into(B), axis=1) * np.linalg.norm(
            modes.into(C, True), axis=1
        )
        strong = inside & (residues > _RIVAL * self.threshold * np.abs(modes.poles.real))
        return float((-modes.poles.real[strong]).max(initial=0.0))

    def _follow(self) -> bool:
        """Bring the candidates up to date. False if Newton's method belies the coarse spectrum."""
        # In a structure, steps shake the fast modes so much that coarse functions show no residual.
        coarse = self.ranking and self.projected.order == 1
        while True:
            self._set_goals()
            due = [] if coarse else [c for c in self.candidates if self._is_due(c)]
            if due and not self._polish(due):
                return False
            for candidate in due or self.candidates:
                if due or (not candidate.residuals and candidate.estimate > candidate.goal):
                    candidate.residuals = mode_residuals(self.projected, candidate.block)
                    candidate.estimate = max(residual.size for residual in candidate.residuals)
            if not due:
                self._set_goals()
                if all(c.residuals or c.estimate <= c.goal for c in self.candidates):
                    return True
            elif not self._merge():
                return False

    def _is_due(self, candidate: Candidate) -> bool:
        """Whether the small problem has to be solved better than it is."""
        if self._exact:
            return False
        if candidate.estimate > candidate.goal and not candidate.residuals:
            return True
        return candidate.accuracy > max(candidate.goal, 0.1 * min(candidate.estimate, RANKED)) and (
            candidate.accuracy < np.inf or candidate in self.wanted or self._is_close(candidate)
        )

    def _is_close(self, candidate: Candidate) -> bool:
        return self._by_growth or candidate.score >= 0.75 * self.threshold

    def _polish(self, candidates: list[Candidate]) -> bool:
        """Solve the small problem a little better than the basis is expected to be."""
        projected, small, sound = self.projected, self.projected.system, True
        goals = [max(0.08 * min(c.estimate, RANKED), 0.5 * c.goal) for c in candidates]
        if projected.order == 2:  # few steps more reach the end, and spare the basis false demands
            goals = [min(c.goal, self._aim(c)) / 2 for c in candidates]
        tight = [max(goal / projected.amplification, _TIGHTEST) for goal in goals]
        blocks = polished(projected.solver, [c.block for c in candidates], tight, self.harmonics)
        for candidate, block, goal in zip(candidates, blocks, goals, strict=True):
            before, coarse = candidate.score, candidate.accuracy == np.inf
            candidate.block, candidate.score = block, self._score(block)
            candidate.accuracy, candidate.roughness = goal, 0.0
            low, high = sorted([before, candidate.score])
            if coarse and not self._by_growth and projected.order == 1:
                sound &= not _COARSE_ERROR * low < high or _is_lightly_damped(block)
            if projected.order == 1 and self._is_close(candidate):
                sound &= block.residual <= max(RANKED / 2, 3 * goal, 2 * block.outside)
            if small.real and block.size == 1:  # a pair may turn real, and a real mode complex
                sound &= self._is_real(block) == (candidate.count == 1)
        return sound

    def _is_real(self, block: ModeBlock) -> bool:
        """Whether a mode is its own conjugate."""
        small = self.projected.system
        mirror = aligned(block.conjugated(), block.exponent, small.omega)
        return overlap(small, block, mirror) > 0.5

    def _score(self, block: ModeBlock) -> float:
        if self._by_growth:
            return float(np.linalg.eigvals(block.R).real.max())
        small, R = self.projected.system, block.R
        ports = (np.linalg.norm(port) for port in modal_ports(small, block))
        sides = zip((block.left, block.right), small.ports, ports, strict=True)
        if any(
            seen <= _UNSEEN * np.linalg.norm(f) * np.linalg.norm(p.terms) for f, p, seen in sides
        ):
            return 0.0
        # Neutral modes lead, and among them those with the largest residues.
        growth, blur = np.linalg.eigvals(R).real, NEUTRAL * (mode_rate(small, R) or small.rate)
        if growth.min() - blur <= 0 <= growth.max() + blur:
            block = replace(block, R=R - (growth.max() + blur) * np.eye(len(R)))
        return rough_dominance(small, block, self._request.measure)

    def _merge(self) -> bool:
        """Join candidates whose exponents have met. False if two have become the same mode."""
        small = self.projected.system
        near = [c for c in self.candidates if c.estimate < RANKED and c.accuracy < np.inf]
        for i, first in enumerate(near):
            for second in near[:i]:
                if self._apart(first, [second]) >= _SAME:
                    continue
                a, b = second.block, first.block
                if shared_modes(small, a, b) > min(a.size, b.size) - 0.5:
                    return False
                gaps = family_distance(
                    np.array([b.exponent, np.conj(b.exponent)]), a.exponent, small.omega
                )
                b = b.conjugated() if small.real and gaps[1] < gaps[0] else b
                if abs(a.exponent - b.exponent) > small.omega / 2:
                    continue  # far apart in frequency, and so neither can pass for the other
                block = joined([a, b], small.omega)
                both = Candidate(block, first.count + second.count, self._score(block))
                both.estimate, both.accuracy = RANKED, RANKED
                self.candidates = [c for c in self.candidates if c not in (first, second)] + [both]
                return self._merge()
        return True

    def _apart(self, candidate: Candidate, others: list[Candidate]) -> float:
        """The least distance to another family, relative to the mode's rate or to ω."""
        small, own = self.projected.system, candidate.block.exponent
        omega, least = family_spacing(small), 1.0
        rate = min(max(abs(own), 1e-6 * omega), omega) if omega else abs(own) or np.inf
        for other in (c.block.exponent for c in others):
            heights = [own.imag - other.imag, own.imag + other.imag][: 1 + small.real]
            height = min(abs(math.remainder(h, omega or np.inf)) for h in heights)
            least = min(least, math.hypot(own.real - other.real, height) / rate)
        return least

    def _uncertainty(self, candidate: Candidate, residual: float) -> float:
        """How far that residual may leave a growth rate from the truth."""
        rate = mode_rate(self.projected.system, candidate.block.R)
        return min(candidate.condition, 1 / RANKED) * rate * max(residual, _TIE) ** 2

    def _leading(self, candidates: list[Candidate]) -> tuple[list[Candidate], float]:
        """The wanted ones and the score of the last. Of equal growth rates, the slower is surer."""

        def surely(c: Candidate) -> float:
            return c.score - self._by_growth * self._uncertainty(c, _TIE)

        limit = self._request.max_frequency
        ordered = sorted(candidates, key=lambda c: -surely(c))
        ordered = [c for c in ordered if abs(c.block.exponents.imag).min() <= limit]
        last = int(np.searchsorted(np.cumsum([c.count for c in ordered]), self._request.count))
        return ordered[: last + 1], ordered[last].score if last < len(ordered) else -np.inf

    def _set_goals(self) -> None:
        """Ask `target` of the wanted candidates, and of the others what ranks them."""
        self.wanted, self.threshold = self._leading(self.candidates)
        for candidate in self.candidates:
            if candidate in self.wanted:
                goal = candidate.caution * self.target
            else:
                apart = np.sqrt(self._apart(candidate, self.wanted)) / 3
                goal = max(min(self._rival_goal(candidate), apart), self.target, _TIE)
            goal = max(min(goal, RANKED / candidate.doubt), 2 * candidate.roughness * self.ranking)
            if candidate.block.harmonics >= self.harmonics and not self._exact:
                goal = max(goal, 0.1 * candidate.block.outside)
            candidate.goal = float(max(goal, self._floor))

    def _rival_goal(self, candidate: Candidate) -> float:
        if not self._by_growth:
            behind = 1 - candidate.score / self.threshold if 0 < self.threshold < np.inf else 1.0
            return abs(behind) / 2
        gap = abs(self.threshold - candidate.score)
        if abs(candidate.block.exponent.imag) > self.reach:  # its shape alone sets its decay
            return gap / (2 * abs(candidate.score) or 1.0)
        # At the edge of a resonance, the growth rate moves like the root of the detuning.
        if gap < self.pumping:
            gap *= gap / self.pumping
        return float(np.sqrt(gap / (10 * self._uncertainty(candidate, 1.0) or 1.0)))
