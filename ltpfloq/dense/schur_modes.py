"""The modes of a small system from the periodic Schur form of its steps, the leading ones first.

The frozen eigenvalues say how many modes must be held and how short the steps must be. Steps that
the wanted modes do not fit are then divided. Modes beyond a wide gap in the decay rates would need
far shorter steps, so they are found in a flow of their own, with its own shift and steps.
"""

from __future__ import annotations

import logging
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltpfloq.dense.flow import FasterFlow, Flow, SystemFlow
from ltpfloq.dense.goal import DOUBTFUL, Cost, Found, Goal
from ltpfloq.dense.mode_functions import ModeFunctions
from ltpfloq.dense.periodic_schur import Multipliers, PeriodicSchur, Solutions
from ltpfloq.dense.steps import ExactSteps, GalerkinSteps, Nodal
from ltpfloq.modes import panels
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.panels import NODES, PANEL_PHASE, Pieces
from ltpfloq.modes.ranking import leading
from ltpfloq.system.arrays import Array

log = logging.getLogger("ltpfloq")

# The radians a step at which a Galerkin step damps an oscillation by less than 1e-9, and at
# which it ends at rounding.
_UNDAMPED_PHASE, _ACCURATE_PHASE = 12.0, 9.0
# In e-foldings a period: the decay that 48 steps hold, and a gap that one pass resolves.
_CHEAP_RANGE, _WIDE_GAP = 256.0, 40.0
# By this factor a mode's dominance may exceed its estimate from frozen or sampled vectors.
_MISJUDGED = 3.0
_MAX_ROUNDS = 6
# A few harmonics: how far the modulation may move an exponent from the frozen ones, in ω.
_DRIFT = 2.0


def schur_cost(n: int, steps: float, modes: float, real: bool, constant_pieces: int = 0) -> Cost:
    """Of that many steps and eigenfunctions, in that many exact pieces or by Galerkin steps."""
    scale = 1 if real else 3
    memory: float
    if constant_pieces:
        products = constant_pieces * 80 * n**3 + steps * 12 * n * n * min(n, 2 * modes + 8)
        memory, stepping = (
            constant_pieces * 300 * n * n,
            scale * (products + steps * modes * 300 * n * n),
        )
    else:
        memory = steps * (150 if real else 300) * n * n
        stepping = scale * steps * 900 * n * n * (n + 2 * modes)
    functions = steps * modes * NODES * n
    return Cost(memory + 100 * functions, stepping + 6e3 * functions + 2e7 * steps + 1e8 * modes)


class _Level(NamedTuple):
    """The modes from `first` to `stop`, in the order of decay; `last` if none follows."""

    first: int
    stop: int
    last: bool


class SchurModes:
    """Finds the modes that a goal asks for."""

    def __init__(self, flow: SystemFlow, goal: Goal) -> None:
        self._flow, self._goal, self._period = flow, goal, flow.system.period
        self._values, self._residues = flow.frozen(goal.by_dominance)
        self._shares = np.diff(flow.cells) / self._period
        self._rates = self._shares @ self._values.real
        self._band = goal.max_frequency + _DRIFT * flow.system.omega
        self._wanted, self._cut, self._skipped = goal.count or flow.n, np.nan, 0.0
        self._accuracy = min(goal.tol, 1e-4) / 100
        self._steps: dict[_Level, ExactSteps | GalerkinSteps] = {}
        self._max_panels, self._exhausted = 0, False
        self.held = self._to_hold()

    @cached_property
    def _strengths(self) -> Array:
        """The dominance of each frozen mode, at the phase where it is largest."""
        decay = np.maximum(abs(self._values.real), 1e-300)
        strengths = np.max(self._residues / decay * (abs(self._values.imag) <= self._band), axis=0)
        if self._goal.measure != "energy":
            # These measures grow with the range of the mode's size over the period.
            strengths = strengths * np.exp(np.minimum(self.ranges, 200))
        return np.asarray(strengths)

    @cached_property
    def ranges(self) -> Array:
        """The logarithm of the factor by which each frozen mode's size varies."""
        drift = (self._values.real - self._rates) * self._shares[:, None] * self._period
        return np.asarray(np.ptp(np.cumsum(drift, axis=0), axis=0))

    def swing(self) -> float:
        """The most by which a held frozen mode's rate departs from its mean, in harmonics."""
        sizes = np.sort(abs(self._values[:, : self.held]), axis=1)
        return float(np.ptp(sizes, axis=0).max() / 2 / self._flow.system.omega)

    def _to_hold(self, threshold: float | None = None) -> int:
        """How many leading modes include the wanted ones, and any as dominant as `threshold`."""
        n, inside = self._flow.n, np.median(abs(self._values.imag), axis=0) <= self._band
        held = min(int(np.searchsorted(np.cumsum(inside), self._wanted)) + 1, n)
        if self._goal.count is not None and not inside[held - 1]:
            held = max(int(np.flatnonzero(inside).max(initial=0)) + 1, min(self._wanted, n))
        if self._flow.constant and np.isfinite(self._band):
            # Exact steps keep the modes beyond the band, which may outlast those within by a hair.
            held = int(np.sum(self._rates >= self._rates[held - 1] - 1 / self._period))
        if not self._goal.by_dominance:
            return held
        if threshold is None:
            threshold = float(np.sort(self._strengths)[-min(self._wanted, n)]) / 2
        # Frozen vectors say little of a mode that lasts for a good part of the period.
        lasting = (self._rates > -_DRIFT * self._flow.system.omega) & inside
        strong = _MISJUDGED * self._strengths > threshold
        return max(held, int(np.flatnonzero(lasting | strong).max(initial=0)) + 1)

    def _levels(self) -> list[_Level]:
        """Cut at wide gaps, wherever the decay would call for more steps than the oscillation."""
        levels, first, T = [], 0, self._period
        gaps = T * -np.diff(self._values.real, axis=1).max(axis=0)
        for stop in range(1, self.held):
            phase = T * abs(self._values.imag[:, first:stop]).max()
            costly = T * (self._rates[first] - self._rates[stop]) > max(_CHEAP_RANGE, phase)
            if costly and gaps[stop - 1] > max(_WIDE_GAP, phase / 2):
                levels.append(_Level(first, stop, False))
                first = stop
        return [*levels, _Level(first, self.held, True)]

    def _densities(self, level: _Level) -> Array:
        """The steps in unit time that the level needs, in each cell."""
        values, T = self._values[:, level.first :], self._period
        held = values[:, : level.stop - level.first]
        top, bottom = held[:, 0].real, held[:, -1].real
        if self._flow.constant and not level.first:
            return np.asarray(
                np.maximum(
                    (top - bottom) / (1.5 * PANEL_PHASE), (16 if self._goal.by_dominance else 1) / T
                )
            )
        rivals = self._rivals(level)
        frequencies = abs(values.imag - self._carrier(level)) * rivals
        own = frequencies[:, : held.shape[1]].max(axis=1) / _ACCURATE_PHASE
        own = np.maximum(np.maximum(own, own @ self._shares), (top - bottom) / PANEL_PHASE)
        covered = frequencies.max() / _UNDAMPED_PHASE
        # The rates change within a step, which one shift does not follow.
        swing = 0.0 if self._flow.constant else np.ptp(held.real, axis=0).max()
        least = max(
            np.sqrt(swing / T), 4 / T, self._flow.highest_harmonic * 2 * np.pi / T / PANEL_PHASE
        )
        return np.asarray(np.maximum(own, max(covered, least)))

    def _rivals(self, level: _Level) -> Array:
        """The frozen modes that might outlast the last held one: steps must not damp them away."""
        values = self._values[:, level.first :]
        bottom = self._values.real[:, level.stop - 1, None] - _DRIFT * self._flow.system.omega
        return np.asarray(
            (values.real >= bottom) & ((abs(values.imag) <= self._band) | (not level.last))
        )

    def _carrier(self, level: _Level) -> float:
        """The middle of their frequencies, which the steps of a complex flow take out."""
        frequencies = self._values.imag[:, level.first :][self._rivals(level)]
        if self._flow.real or not len(frequencies):
            return 0.0
        return float(frequencies.max() + frequencies.min()) / 2

    def cost(self) -> Cost:
        flow, costs, inherited = self._flow, [], 0.0
        for level in self._levels():
            steps = max(float(self._densities(level) @ np.diff(flow.cells)), inherited)
            exact = len(flow.edges) - 1 if flow.constant and not level.first else 0
            modes = min(level.stop - level.first, 2 * self._wanted)
            modes = modes if level.last else level.stop - level.first
            if exact:
                phases = abs(self._values.imag[:, : level.stop])
                steps += (phases * (phases <= self._band)).max() * self._period / PANEL_PHASE
            costs.append(
                schur_cost(flow.n - level.first, steps, modes / (1 + flow.real), flow.real, exact)
            )
            inherited = steps
        return Cost(*np.sum(costs, axis=0))

    def _stepped(self, flow: Flow, level: _Level) -> ExactSteps | GalerkinSteps:
        whole, densities = self._flow, self._densities(level)
        held = self._values.real[:, level.first : level.stop]
        if flow is whole and whole.constant:
            shifts = (held[:, 0] + held[:, -1]) / 2
            return ExactSteps(
                whole,
                panels.subdivided(whole.edges, densities * np.diff(whole.edges)),
                shifts,
                self._max_panels,
            )
        edges = whole.cells if flow is whole else flow.edges
        local = densities[panels.owners(whole.cells, (edges[1:] + edges[:-1]) / 2)]
        if flow is whole:
            # Even steps in the measure of the density, between one jump and the next.
            measure = np.append(0, np.cumsum(local * np.diff(edges)))
            marks = np.interp(whole.edges, edges, measure)
            marks = panels.subdivided(marks, np.diff(marks))
            edges = panels.with_edges(whole.edges, np.interp(marks, measure, edges))
            edges = panels.graded(edges, whole.jumps, float(abs(self._values).max()))
        else:
            edges = panels.subdivided(edges, local * np.diff(edges))
        shifted = bool(np.max(np.maximum(held[:, 0] / PANEL_PHASE, -held[:, -1]) / densities) > 1)
        return GalerkinSteps(flow, edges, held.shape[1] if shifted else None, self._carrier(level))

    def solve(self, limit: Cost) -> Found:
        """Hold more modes, or take finer panels, until the wanted ones pass or nothing helps."""
        goal, system, worst = self._goal, self._flow.system, np.inf
        for _ in range(_MAX_ROUNDS):
            one = schur_cost(
                system.n,
                1e3,
                min(self._wanted, self.held),
                self._flow.real,
                int(self._flow.constant),
            )
            self._max_panels = int(
                min(1e3 * limit.memory / one.memory, 1e3 * limit.work / one.work, 20_000)
            )
            blocks = self._blocks()
            settled = self._settled(blocks)
            failing = goal.shortfall(system, blocks)
            log.info(
                "periodic Schur form: %d modes held, %d short of the tolerance",
                self.held,
                len(failing),
            )
            if not settled:
                if not self.cost().within(limit):
                    break
                continue
            before, worst = worst, max((b.residual for b in failing if b.pieces), default=0.0)
            if not 0 < worst < before / 2 or self._exhausted or self._accuracy <= 1e-14:
                break
            self._accuracy = max(self._accuracy * max(goal.tol / worst / 3, 1e-2), 1e-14)
        scales = [abs(block.exponent) + system.omega for block in failing]
        sound = all(
            block.residual <= max(DOUBTFUL, goal.tol) or block.error <= DOUBTFUL * scale
            for block, scale in zip(failing, scales, strict=True)
        )
        return Found(blocks, system.n, settled and sound, "the periodic Schur form of its steps")

    def _settled(self, blocks: list[ModeBlock]) -> bool:
        """Whether no mode that was passed over is wanted; if one may be, ask for it."""
        goal, n, held = self._goal, self._flow.n, self.held
        if goal.count is None:
            return True
        first = leading(goal.ranking(self._flow.system, blocks), goal.count)
        if goal.by_dominance:
            # Below this share of the largest finite dominance, the ports do not see a mode.
            finite = [unit.dominance for unit in first if np.isfinite(unit.dominance)]
            enough = sum(unit.size for unit in first) >= goal.count
            threshold = max(first[-1].dominance if enough else 0.0, 1e-12 * max(finite, default=0))
            self.held = max(held, self._to_hold(threshold))
            self._cut = min(self._cut, threshold / _MISJUDGED)
            return self.held == held and self._skipped <= threshold / _MISJUDGED
        missing = goal.count - sum(unit.size for unit in first)
        if missing <= 0 or self._wanted >= n:
            return True
        self._wanted, chosen = 2 * self._wanted + missing, self._skipped
        self.held = self._to_hold()
        return self.held == held and not chosen

    def _blocks(self) -> list[ModeBlock]:
        flow: Flow = self._flow
        blocks: list[ModeBlock] = []
        self._skipped = 0.0
        for level in self._levels():
            steps = self._steps.get(level) or self._stepped(flow, level)
            if not level.first:
                self._steps = {level: steps}
            clusters, solutions, nodal, bases = self._resolved(flow, level, steps, len(blocks))
            if clusters:
                right, left = flow.lift(nodal.edges, nodal.right, nodal.left)
                nodal = nodal._replace(right=right, left=left)
                blocks += self._level_blocks(steps, clusters, solutions, nodal)
            if not level.last:
                flow = FasterFlow(flow, bases.edges, bases.right, bases.left, self._accuracy)
        return blocks

    def _resolved(
        self, flow: Flow, level: _Level, steps: ExactSteps | GalerkinSteps, found: int
    ) -> tuple[list[Multipliers], Solutions, Nodal, Nodal]:
        """The chosen modes; and bases of all that are held, unless the level is the last."""
        count, worst = level.stop - level.first, np.inf
        while True:
            schur = PeriodicSchur(steps.factors, count, flow.groups)
            # A mode may be slow in one piece and fast in the next, which frozen ranks do not show.
            lost = isinstance(steps, ExactSteps) and schur.least_pivot < -3 * PANEL_PHASE
            if lost and 4 * len(steps.edges) <= self._max_panels:
                steps.refine(panels.subdivided(steps.edges, np.full(len(steps.factors), 4)))
                continue
            clusters, solutions = self._chosen(flow, steps, schur, found)
            starts, ends = solutions.right, solutions.left_ends
            if level.last and not clusters:
                nothing = Nodal(steps.edges, starts, ends, np.zeros(0))
                return clusters, solutions, nothing, nothing
            if not level.last:
                starts, ends = schur.leading_bases(count)
            nodal = steps.nodal(starts, ends, self._accuracy)
            excess = np.nan_to_num(nodal.errors, nan=1.0) / (10 * self._accuracy)
            parts = np.where(excess > 1, 2, 1)
            parts[np.diff(steps.edges) < 4 * panels.SHORTEST_PANEL * self._period] = 1
            edges = panels.subdivided(steps.edges, parts)
            before, worst = worst, float(excess[parts > 1].sum())
            log.debug("%d steps, error %.1e", len(steps.factors), nodal.errors.max())
            # An error that shorter steps do not reduce is the noise of the coefficients.
            stalled = worst > before / 2 and nodal.errors.max() < DOUBTFUL**2
            self._exhausted = self._exhausted or len(edges) > self._max_panels
            if (
                not worst
                or stalled
                or len(edges) > self._max_panels
                or isinstance(steps, ExactSteps)
            ):
                break
            steps.refine(edges)
        if level.last:
            return clusters, solutions, nodal, nodal
        owner = panels.owners(steps.edges, (nodal.edges[1:] + nodal.edges[:-1]) / 2)
        sides = (nodal.right, starts, solutions.right), (nodal.left, ends, solutions.left_ends)
        right, left = (
            panels.mixed(values, (basis.conj().swapaxes(1, 2) @ x)[owner, None])
            for values, basis, x in sides
        )
        return clusters, solutions, nodal._replace(right=right, left=left), nodal

    def _chosen(
        self, flow: Flow, steps: ExactSteps | GalerkinSteps, schur: PeriodicSchur, found: int
    ) -> tuple[list[Multipliers], Solutions]:
        """The clusters that may be wanted, one of each conjugate pair, and their solutions."""
        goal, mirrored = self._goal, self._flow.system.real
        clusters = [c for c in schur.clusters if c.real or not mirrored or c.mean.imag > 0]
        solutions = schur.solutions(clusters)
        sizes = np.array([len(cluster.logarithm) for cluster in clusters])
        starts = np.cumsum(sizes) - sizes
        counts = sizes * np.array([1 + (mirrored and not c.real) for c in clusters])
        chosen = np.ones(len(clusters), bool)
        if np.isfinite(self._band):
            chosen = (
                np.minimum.reduceat(_frequencies(flow, steps.edges, solutions), starts)
                <= self._band
            )
        if goal.by_dominance:
            strengths = (
                np.add.reduceat(self._rough_dominance(flow, steps, clusters, solutions), starts)
                * chosen
            )
            if np.isnan(self._cut):
                order = np.argsort(-strengths)
                last = min(
                    int(np.searchsorted(np.cumsum(counts[order]), self._wanted)), len(order) - 1
                )
                self._cut = strengths[order[last]] / _MISJUDGED**2
            # The rightmost mode decides the verdict, whatever its dominance.
            kept = chosen & ((strengths >= self._cut) | ((np.cumsum(chosen) == 1) & (not found)))
            self._skipped = max(self._skipped, strengths[~kept].max(initial=0.0))
        else:
            kept = chosen & (found + np.cumsum(counts * chosen) - counts < self._wanted)
            self._skipped = float((chosen & ~kept).any())
        columns = np.repeat(kept, sizes)
        return [c for c, keep in zip(clusters, kept, strict=True) if keep], Solutions(
            *(x[..., columns] for x in solutions)
        )

    def _rough_dominance(
        self,
        flow: Flow,
        steps: ExactSteps | GalerkinSteps,
        clusters: list[Multipliers],
        solutions: Solutions,
    ) -> Array:
        """Each column's ‖ĉ‖ ‖b̂‖ / |Re λ|, from its larger value at the two ends of each step."""
        system, edges, lengths = self._flow.system, steps.edges, np.diff(steps.edges)
        if flow is not self._flow:
            return np.full(solutions.logs.shape[1], np.inf)
        rates = np.concatenate([[c.mean.real] * len(c.logarithm) for c in clusters]) / self._period
        shifts = steps.shifts.real * lengths
        heights = solutions.logs + (np.cumsum(shifts) - shifts)[:, None]
        rates = rates + shifts.sum() / self._period
        heights -= edges[:-1, None] * rates
        heights = np.maximum(heights - heights.max(axis=0), -200)
        right, left = self._flow.in_states(edges[:-1], solutions.right, solutions.left)
        product = np.ones(len(rates))
        for port, values, sign in zip(system.ports, (left, right), (-1, 1), strict=True):
            # Jumps within a step count by the share of it that they take.
            fine = panels.with_edges(edges, port.waveforms.jumps)
            times, weights = panels.quadrature(fine)
            owner, f = panels.owners(edges, times[:, 0]), port.waveforms.at(times.ravel())
            f = f.reshape(-1, *times.shape) * np.sqrt(weights)
            gram = np.einsum("ipt,jpt->pij", f, f.conj())
            seen = np.einsum("jnu,pnk->pjuk", port.terms.conj(), values, optimize=True)
            seen *= np.exp(sign * heights)[:, None, None]
            both = [
                np.einsum("piuk,pij,pjuk->pk", x.conj(), gram, x, optimize=True).real
                for x in (seen[owner], seen[(owner + 1) % len(seen)])
            ]
            product *= np.sqrt(np.maximum(np.maximum(*both), 0).sum(axis=0))
        with np.errstate(over="ignore"):
            return np.asarray(product / np.maximum(abs(rates), 1e-300))

    def _level_blocks(
        self,
        steps: ExactSteps | GalerkinSteps,
        clusters: list[Multipliers],
        solutions: Solutions,
        nodal: Nodal,
    ) -> list[ModeBlock]:
        edges, functions = nodal.edges, ModeFunctions(self._flow.system, nodal.edges, self._goal)
        owner = panels.owners(steps.edges, (edges[1:] + edges[:-1]) / 2)
        shifts, slopes = steps.shifts * np.diff(steps.edges), steps.shifts[owner]
        logs = (np.cumsum(shifts) - shifts)[owner] + slopes * (edges[:-1] - steps.edges[owner])
        right, left = self._flow.in_states(panels.quadrature(edges)[0], nodal.right, nodal.left)
        blocks, stop = [], 0
        for cluster in clusters:
            own = slice(stop, stop := stop + len(cluster.logarithm))
            P, Q = (
                np.ascontiguousarray(x[..., own].transpose(3, 2, 0, 1), complex).reshape(
                    stop - own.start, self._flow.n, -1
                )
                for x in (right, left)
            )
            pieces = Pieces(edges, logs + solutions.logs[owner, own.start] + 0j, slopes + 0j, P, Q)
            R = (cluster.logarithm + shifts.sum() * np.eye(len(P))) / self._period
            blocks += functions.blocks(R, pieces, cluster.real)
        return blocks


def _frequencies(flow: Flow, edges: Array, solutions: Solutions) -> Array:
    """The mean of Im y* G x, or of its size entry by entry where cancellation inflates that."""
    signed = size = np.zeros(solutions.logs.shape[1])
    for j, (x, y) in enumerate(zip(solutions.right, solutions.left, strict=True)):
        share = (edges[j + 1] - edges[j]) / edges[-1]
        if (entry := flow.entry(edges[j])) is not None:
            x, y = entry @ x, np.linalg.solve(entry.conj().T, y)
        image = panels.mixed(flow.generator(edges[j : j + 1], edges[j + 1 : j + 2])[0, 0], x)
        signed = signed + share * np.sum(y.conj() * image, axis=0).imag
        size = size + share * np.sum(abs(y * image), axis=0) / np.sum(abs(y * x), axis=0)
    return np.asarray(np.minimum(abs(signed), 2 * size))
