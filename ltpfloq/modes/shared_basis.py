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

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError, warn
from ltpfloq.modes.accuracy import warn_of_shortfall
from ltpfloq.modes.basis_acceptance import accept
from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.basis_steps import BasisSteps, Wish
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.findings import Iteration
from ltpfloq.modes.newton_tracks import Track, padded, polished, sketched
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import LARGEST_ROUGH, LARGEST_SMOOTH, first_depth
from ltpfloq.modes.response_probes import probe
from ltpfloq.modes.result import Modes, assemble_modes
from ltpfloq.modes.sadpa import sadpa
from ltpfloq.modes.shortlist import RANKED, Shortlist
from ltpfloq.modes.survey import rough_dominance
from ltpfloq.system.arrays import EPSILON
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

_CONDITION = 10.0  # the condition number allowed for in a mode that the basis has missed
_MOST_SURVEYS = 20
_PATIENCE = 10  # rounds without progress
_SKETCH_MARGIN = 0.5  # a sketch only estimates a norm


def shared_basis(system: PeriodicSystem, engine: Engine, request: SearchRequest) -> Modes:
    """Return the most dominant modes; by SADPA, from what was found, if the basis stalls."""
    with closing(BasisGrowth(system, engine, request.solver)) as growth:
        search = _Search(growth, request)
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
    def __init__(self, growth: BasisGrowth, request: SearchRequest) -> None:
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
        self.slow_probes = self.idle = 0
        self.least_shortfall = np.inf

    @property
    def covered(self) -> bool:
        """Whether no mode outside the basis could be among the wanted ones."""
        whole = self.growth.basis.size >= self.system.n
        return whole or self.hidden <= self.shortlist.threshold

    def run(self) -> Modes:
        self.steps.start()
        while self.growth.basis.size < 3 * self.request.count and self.grow([], probing=True):
            pass
        self.rank()
        self.converge()
        return self.result()

    def rank(self) -> None:
        """Grow the basis until what a survey finds needs hardly any more of it."""
        shortlist, basis = self.shortlist, self.growth.basis
        for _ in range(_MOST_SURVEYS):
            shortlist.renew()
            self.least_shortfall, size = np.inf, basis.size
            while (self.active() or not self.covered) and basis.size < 1.6 * size:
                self.grow(self.active(), probing=not self.covered)
            if self.covered and not self.active() and basis.size <= 1.15 * size:
                return
        raise ConvergenceError("the ranking of the modes does not settle")

    def converge(self) -> None:
        """Grow the basis until the true residuals of the wanted modes pass."""
        shortlist, tol = self.shortlist, self.request.tol
        self.least_shortfall = np.inf
        while True:
            if shortlist.merge():
                self.least_shortfall = np.inf
                continue
            wanted = shortlist.set_goals(min(_SKETCH_MARGIN * tol, RANKED))
            for track in wanted:
                if self.limit == track.block.harmonics:
                    track.goal = max(track.goal, 0.1 * track.block.outside)
                track.goal = max(track.goal, self.rounding(track))
            ready = [track for track in wanted if not (track.accepted or track.active)]
            if ready:
                self.accept(ready)
            elif self.active() or not self.covered:
                self.grow(self.active(), probing=not self.covered)
            else:
                return

    def rounding(self, track: Track) -> float:
        """Return the residual below which the projected system cannot take a track."""
        small = self.growth.small
        stiffness = (small.A.row_sizes / small.E.row_sizes).max()
        return float(EPSILON * stiffness / mode_rate(small, track.block.R))

    def active(self) -> list[Track]:
        return [track for track in self.shortlist.tracks if track.active]

    def accept(self, tracks: list[Track]) -> None:
        self.polish(tracks)
        for track in tracks:
            if accepted := accept(self.growth, track, self.request, self.limit):
                self.shortlist.tracks.remove(track)
                self.shortlist.tracks += accepted
                log.info("mode %s converged", f"{accepted[0].block.exponent:.9g}")
                if self.request.on_converged is not None:
                    self.request.on_converged(self.collection())
        self.least_shortfall = np.inf

    def collection(self) -> ModeCollection:
        blocks = [block for track in self.shortlist.tracks for block in track.accepted]
        blocks = [b if b.basis is None else padded(self.growth.basis, b) for b in blocks]
        return ModeCollection.of(self.system, self.request.tol, blocks)

    def polish(self, tracks: list[Track]) -> None:
        """Solve the small problem a little better than the basis is expected to be."""
        growth, small = self.growth, self.growth.small

        tracks = sorted(tracks, key=lambda track: -track.block.harmonics)  # one sweep serves all

        def improved(track: Track) -> tuple[ModeBlock, float]:
            goal = max(0.05 * track.estimate, 0.5 * track.goal)
            block = polished(growth.dense, padded(growth.basis, track.block), goal, self.limit)
            return block, rough_dominance(small, block, self.request.measure)

        for track, result in zip(
            tracks, self.system.team.shared_map(improved, tracks), strict=True
        ):
            track.block, track.dominance = result

    def grow(self, tracks: list[Track], probing: bool) -> bool:
        """Do one round for these tracks, and for the response. False if it added nothing."""
        wishes = self.probe() if probing else []
        if tracks:
            self.polish(tracks)
            right, left = sketched(self.growth, tracks)
            wishes += [
                Wish(t.block.exponent, t.estimate / t.goal, right[:, i], left[:, i], t.slow_rounds)
                for i, t in enumerate(tracks)
            ]
        wishes = [wish for wish in wishes if wish.excess > 1]
        added = self.steps.expand(wishes)
        self.record(tracks, sum(np.log(wish.excess) for wish in wishes))
        return added > 0

    def probe(self) -> list[Wish]:
        shortlist, floor = self.shortlist, self.steps.shift
        slowest = min(max(shortlist.slowest / 3, floor), self.fastest)
        found = probe(self.growth, slowest, self.fastest, first_depth(self.system) - 1)
        decays = np.maximum(shortlist.decay, shortlist.damping * np.abs(found.points))
        hidden = _CONDITION * found.hidden_residues / decays
        self.slow_probes = self.slow_probes + 1 if hidden.max() > 0.5 * self.hidden else 0
        self.hidden = float(hidden.max())
        excess = np.sqrt(hidden / (shortlist.threshold or 1e-6 * self.hidden or 1.0))
        right, left = found.sketches
        slow = self.slow_probes * (hidden == hidden.max())
        return [
            Wish(point, min(excess[i], 1e4), right[:, i], left[:, i], slow[i])
            for i, point in enumerate(found.points)
        ]

    def record(self, tracks: list[Track], shortfall: float) -> None:
        """Note the round, and give up if the rounds have stopped paying."""
        worst = max(tracks, key=lambda track: track.estimate, default=None)
        value, residual = (worst.block.exponent, worst.estimate) if worst else (np.nan, np.nan)
        found = self.collection().count
        self.history.append(Iteration(complex(self.steps.shift), value, residual, found))
        log.info(
            "iteration %d: %d modes found; basis of %d, residual %.1e",
            *(len(self.history), found, self.growth.basis.size, residual),
        )
        self.idle = 0 if shortfall < self.least_shortfall - 0.2 else self.idle + 1
        self.least_shortfall = min(shortfall, self.least_shortfall)
        if self.idle > _PATIENCE:
            raise ConvergenceError("the residuals have stopped falling")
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
                f"{_CONDITION:g} and its damping ratio above {shortlist.damping:.1g}."
            )
        complete = whole or not shortlist.resonant
        if not complete:
            doubt = (
                "the modulation mixes lightly damped modes, which can give faster modes large "
                "residues that cancel in the response; give shifts to look at higher frequencies"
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
