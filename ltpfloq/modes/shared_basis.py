"""Dominant modes from one spatial basis that all harmonics of all wanted modes share.

1. Project the system on the basis, and rank all the slow modes of that small system.
2. Follow the leading ones by Newton's method, still in the small system.
3. Sketch their residuals, and those of the response at some frequencies, in the full system.
4. Precondition the sketches in space, add them to the basis, and go back to 1 or 2.

Only true residuals accept a mode.
"""

from __future__ import annotations

import logging
from contextlib import closing
from dataclasses import replace
from itertools import chain

import numpy as np

from ltpfloq.dense.newton import polished
from ltpfloq.dense.spectrum import rough_dominance
from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError, warn
from ltpfloq.modes.accuracy import warn_of_shortfall
from ltpfloq.modes.basis_acceptance import accept
from ltpfloq.modes.basis_checkpoint import BasisCheckpoint
from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.basis_progress import Progress
from ltpfloq.modes.basis_steps import BasisSteps, Wish
from ltpfloq.modes.basis_track import Track, padded
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.findings import Iteration
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import LARGEST_ROUGH, LARGEST_SMOOTH
from ltpfloq.modes.response_probes import probe
from ltpfloq.modes.result import Modes, assemble_modes
from ltpfloq.modes.sadpa import sadpa
from ltpfloq.modes.shortlist import RANKED, Shortlist
from ltpfloq.system.arrays import EPSILON
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

_CONDITION = 10.0  # the condition number allowed for in a mode that the basis has missed
_MOST_SURVEYS = 20
# A basis that has grown by this factor is surveyed again: nearly defective modes show late.
_STALE = 1.25
# They have shown once the wanted modes reach this residual, so later vectors are left out.
_RESOLVED = 1e-3
_POOR_RATE = 0.35  # of a round, from which on frozen phases repay their factorisations
_SURVEY_FLOOR = 5e-3  # the least residual that a survey's functions can show
_SURVEY_ERROR = 1.5  # the factor by which a survey's dominance may be off
_SKETCH_MARGIN = 0.5  # a sketch only estimates a norm


def shared_basis(
    system: PeriodicSystem,
    engine: Engine,
    request: SearchRequest,
    keeper: BasisCheckpoint | None = None,
) -> Modes:
    """Return the most dominant modes; by SADPA, from what was found, if the basis stalls."""
    with closing(BasisGrowth(system, engine, request.solver)) as growth:
        search = _Search(growth, request, keeper)
        try:
            return search.run()
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            log.info("the shared basis has stalled (%s); going on with SADPA", error)
    tracks = search.shortlist.tracks
    known = [*request.known, *(block for track in tracks for block in track.accepted)]
    near = [t.block for t in tracks if not t.accepted and t.estimate < RANKED]
    guesses = [replace(block, basis=growth.basis) for block in near]
    modes = sadpa(system, engine, replace(request, known=known, guesses=guesses))
    modes.solves += growth.solves
    return modes


class _Search:
    def __init__(
        self, growth: BasisGrowth, request: SearchRequest, keeper: BasisCheckpoint | None
    ) -> None:
        self.keeper = keeper
        self.growth, self.request, self.system = growth, request, growth.system
        self.steps = BasisSteps(growth, request)
        self.shortlist = Shortlist(growth, request)
        self.history: list[Iteration] = []
        system = self.system
        automatic = LARGEST_ROUGH if system.rough else LARGEST_SMOOTH
        self.limit = automatic if request.harmonics is None else request.harmonics
        rates = system.A.row_sizes / system.E.row_sizes
        self.fastest = float(system.team.max(rates.max(initial=0.0))) ** (1 / system.fields)
        self.hidden = np.inf  # the most dominance that a mode outside the basis could have
        self.progress = Progress()
        self.resolving: PeriodicSystem | None = None  # the first projection to reach _RESOLVED
        budget = self.shortlist.budget
        self.reach = np.inf if system.n <= budget else budget

    @property
    def covered(self) -> bool:
        """Whether no mode outside the basis could be among the wanted ones."""
        whole = self.growth.basis.size >= self.system.n
        return whole or self.hidden <= self.shortlist.threshold

    @property
    def found(self) -> int:
        """The number of modes that have been accepted."""
        return sum(track.count for track in self.shortlist.tracks if track.accepted)

    def run(self) -> Modes:
        self.steps.start()
        if self.keeper is not None:
            self.growth.append(self.keeper.load())
        least = min(3 * self.request.count, self.system.n)
        while self.growth.basis.size < least and self.grow([], probing=True):
            pass
        shortlist = self.shortlist
        while True:
            self.rank()
            if not self.converge():
                shortlist.more_steps()
                self.resolving = None
            elif shortlist.settling or self.growth.basis.size < _STALE * shortlist.surveyed:
                return self.result()

    def rank(self) -> None:
        """Grow the basis until the leading modes of a survey need no more of it to be ranked."""
        shortlist = self.shortlist
        for _ in range(_MOST_SURVEYS):
            self.steps.fill_if_near()
            shortlist.renew(self.resolving)
            self.resolving = None
            tracks = [track for track in shortlist.tracks if not track.accepted]
            ranking = [max(track.goal, 2 * track.roughness) for track in tracks]
            # A round that is needed anyway may as well serve the tolerance.
            shortlist.set_goals(np.clip(_SKETCH_MARGIN * self.request.tol, _SURVEY_FLOOR, RANKED))
            for track in tracks:
                track.goal = max(track.goal, 2 * track.roughness)
            self.progress.restart()
            wishes = self.wishes(tracks, probing=not self.covered)
            if not self.covered or any(
                t.estimate > g for t, g in zip(tracks, ranking, strict=True)
            ):
                self.extend(wishes, tracks)
            elif not shortlist.sharpen():
                self.extend(wishes, tracks)
                return
        raise ConvergenceError("the ranking of the modes does not settle")

    def converge(self) -> bool:
        """Grow the basis until the wanted modes pass. False if the survey has proved wrong."""
        shortlist = self.shortlist
        self.progress.restart()
        while not shortlist.misled:
            self.progress.count_pass(self.growth.basis.size)
            wanted = shortlist.set_goals(min(_SKETCH_MARGIN * self.request.tol, RANKED))
            for track in wanted:
                if self.limit == track.block.harmonics:
                    track.goal = max(track.goal, 0.1 * track.block.outside)
                track.goal = max(track.goal, self.rounding(track))
            ready = [track for track in wanted if not (track.accepted or track.active)]
            if rough := [track for track in shortlist.close_rivals(wanted) if track.rough]:
                self.polish(rough)
                continue
            if active := [track for track in shortlist.tracks if track.active]:
                self.polish(active)
                if self.resolving is None and max(t.estimate for t in active) < _RESOLVED:
                    self.resolving = self.growth.small
                self.grow(active, probing=not self.covered)
            elif not self.covered:
                self.grow([], probing=True)
            elif not ready:
                return True
            if ready:
                self.accept(ready)
            while shortlist.merge():
                self.progress.restart()
        return False

    def rounding(self, track: Track) -> float:
        """Return the residual below which the projected system cannot take a track."""
        small = self.growth.small
        stiffness = (small.A.row_sizes / small.E.row_sizes).max()
        return float(EPSILON * stiffness / mode_rate(small, track.block.R))

    def accept(self, tracks: list[Track]) -> None:
        self.polish(tracks)
        for track in tracks:
            if accepted := accept(self.growth, track, self.request, self.limit):
                self.shortlist.tracks.remove(track)
                self.shortlist.tracks += accepted
                log.info("mode %s converged", f"{accepted[0].block.exponent:.9g}")
                if self.request.on_converged is not None:
                    self.request.on_converged(self.collection())
        self.progress.restart()

    def collection(self) -> ModeCollection:
        blocks = [block for track in self.shortlist.tracks for block in track.accepted]
        blocks = [b if b.basis is None else padded(self.growth.basis, b) for b in blocks]
        return ModeCollection.of(self.system, self.request.tol, blocks)

    def polish(self, tracks: list[Track]) -> None:
        """Solve the small problem a little better than the basis is expected to be."""
        growth, team, measure = self.growth, self.system.team, self.request.measure

        def improved(share: list[Track]) -> list[tuple[ModeBlock, float]]:
            blocks = [padded(growth.basis, track.block) for track in share]
            blocks = polished(growth.dense, blocks, [t.accuracy for t in share], self.limit)
            return [(block, rough_dominance(growth.small, block, measure)) for block in blocks]

        for track in tracks:
            track.accuracy = max(0.08 * track.estimate, 0.5 * track.goal)
        shares = [tracks[rank :: team.size] for rank in range(team.size)]
        for track, result in zip(
            chain(*shares), chain(*team.shared_map(improved, shares)), strict=True
        ):
            track.block, track.dominance = result
            low, high = sorted([track.dominance, track.surveyed or track.dominance])
            if _SURVEY_ERROR * low < high < np.inf:
                self.shortlist.misled = True
            track.surveyed = None

    def grow(self, tracks: list[Track], probing: bool) -> bool:
        """Do one round for these tracks, and for the response. False if it added nothing."""
        return self.extend(self.wishes(tracks, probing), tracks)

    def wishes(self, tracks: list[Track], probing: bool) -> list[Wish]:
        """Return the residuals that are too large."""
        of_response, of_modes = self.probe() if probing else [], self.measure(tracks)
        self.progress.note(of_modes, of_response)
        return [wish for wish in of_response + of_modes if wish.excess > 1]

    def extend(self, wishes: list[Wish], tracks: list[Track]) -> bool:
        """Grow the basis, with a better preconditioner if the last round was poor."""
        if not wishes:
            return False
        if self.progress.rate > _POOR_RATE:
            self.steps.add_phases()
        if self.progress.slow:
            self.steps.add_shift(max(wishes, key=lambda wish: wish.excess))
        added = self.steps.expand(wishes)
        self.record(tracks)
        return added > 0

    def measure(self, tracks: list[Track]) -> list[Wish]:
        """Renew the tracks' estimates, from the residuals that they leave outside the basis."""
        residuals, wishes = self.growth.residuals, []
        pairs = self.system.team.shared_map(
            lambda track: [residuals.of_block(track.block, side) for side in (False, True)], tracks
        )
        for track, pair in zip(tracks, pairs, strict=True):
            track.estimate = max(leftover.size for leftover in pair)
            log.debug(
                "mode %s, N = %d: residual %.1e outside the basis and %.1e in it, dominance %.3g",
                *(f"{track.block.exponent:.6g}", track.block.harmonics),
                *(track.estimate, track.block.residual, track.dominance),
            )
            wishes += [
                Wish(track.block.exponent, bool(side), leftover, leftover.size / track.goal)
                for side, leftover in enumerate(pair)
            ]
        return wishes

    def probe(self) -> list[Wish]:
        spectrum, threshold = self.shortlist.spectrum, self.shortlist.threshold
        slowest = min(max(spectrum.slowest / 3, self.steps.shift), self.fastest)
        young = not self.shortlist.surveyed
        probes = probe(self.growth, slowest, self.fastest, coarse=young)
        decays = [max(spectrum.decay, spectrum.damping * abs(found.point)) for found in probes]
        hidden = _CONDITION * np.array([found.hidden_residue for found in probes]) / decays
        self.hidden = np.inf if young else float(hidden.max())
        log.debug("hidden dominance %.2g, against %.2g", self.hidden, threshold)
        if threshold:
            self.progress.forecast(self.growth.basis.size, self.hidden / threshold, self.reach)
        excesses = np.sqrt(hidden / (threshold or 1e-6 * hidden.max() or 1.0))
        return [
            Wish(found.point, bool(side), leftover, min(excess, 1e4))
            for found, excess in zip(probes, excesses, strict=True)
            for side, leftover in enumerate(found.leftovers)
        ]

    def record(self, tracks: list[Track]) -> None:
        """Note the round, and give up at the iteration limit."""
        worst = max(tracks, key=lambda track: track.estimate, default=None)
        value, residual = (worst.block.exponent, worst.estimate) if worst else (np.nan, np.nan)
        if self.keeper is not None:
            self.keeper.offer(self.growth.basis.vectors)
        self.history.append(Iteration(complex(self.steps.shift), value, residual, self.found))
        log.info(
            "iteration %d: %d modes found; basis of %d%s",
            *(len(self.history), self.found, self.growth.basis.size),
            f", residual {residual:.1e}" if worst else "",
        )
        if len(self.history) >= (self.request.max_iterations or 200):
            raise ConvergenceError("the iteration limit was reached")

    def result(self) -> Modes:
        shortlist, size = self.shortlist, self.growth.basis.size
        whole = size >= self.system.n
        evidence = "All modes of the system were ranked."
        if not whole:
            evidence = (
                f"The modes of the system's projection on {size} vectors were ranked. By the "
                f"residuals of its response along the imaginary axis, a mode outside them has a "
                f"dominance below {self.hidden:.2g}, if its condition number is below "
                f"{_CONDITION:g} and its damping ratio above {shortlist.spectrum.damping:.1g}."
            )
        if self.history:  # the last modes are accepted after the last round
            self.history[-1] = self.history[-1]._replace(found=self.found)
        complete = whole or not (shortlist.spectrum.resonant or shortlist.settling)
        if not complete:
            doubt = "the basis grew too large for every rival to be resolved"
            if shortlist.spectrum.resonant:
                doubt = (
                    "the modulation mixes lightly damped modes, which can give faster modes large "
                    "residues that cancel in the response"
                )
            evidence += f" But {doubt}."
            warn(f"a more dominant mode may be missing: {doubt}")
        modes = assemble_modes(
            self.collection(),
            measure=self.request.measure,
            count=self.request.count,
            iterations=len(self.history),
            solves=self.growth.solves,
            complete=complete,
            evidence=evidence,
            history=tuple(self.history),
        )
        warn_of_shortfall(self.system, modes, self.request.tol, self.request.harmonics)
        return modes
