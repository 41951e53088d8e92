"""Taking the most dominant pole of the projected system to convergence, or ruling it out."""

from itertools import chain

import numpy as np

from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.candidates import DOUBT, Candidate
from ltpfloq.modes.dominance import ranking_tolerance
from ltpfloq.modes.expansion import SPLITTING, correct, interpolate, sampled
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.pole_table import drift
from ltpfloq.modes.refinement import beside, defect_of, polished
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import Window
from ltpfloq.modes.ritz_search import RitzSearch

# Many weak modes blend into strong, rough poles. This many tries at those may pass without
# improving the list or moving the sweep on, and running out of tries is reported.
HUNCHES = 100


class Pursuit:
    """Steps 4 to 6 of SADPA. Every method is collective.

    Attributes:
        failures: the poles that would not converge, each with the best block it gave.
        abandoned: a pole that the last step had no tries left for.
    """

    def __init__(self, window: Window, findings: Findings, model: RitzSearch) -> None:
        self._window, self._findings, self._model = window, findings, model
        self._system, self._tol = window.system, findings.request.tol
        self._attempts: list[tuple[complex, float]] = []
        self._hunches, self._milestone = 0, 0.0
        self.failures: list[tuple[Candidate, ModeBlock]] = []
        self.abandoned: Candidate | None = None

    def _is_worth_trying(self, candidate: Candidate, thorough: bool) -> bool:
        if candidate.outsider:
            return thorough and self._hunches < HUNCHES
        if candidate.credible or self._hunches < HUNCHES:
            return True
        if candidate.estimate >= self._findings.threshold:
            self.abandoned = self.abandoned or candidate
        return False

    def step(self, thorough: bool = False) -> bool:
        """Work on the first pole that may be among the wanted. False if there is none.

        Only a `thorough` step tries the outsiders.
        """
        self.abandoned = None
        poles = self._model.poles(lambda candidate: self._is_worth_trying(candidate, thorough))
        if not self._findings.enough:  # with no tries left, rough poles only lose their turn
            poles = chain(poles, self._model.poles(lambda candidate: not candidate.credible))
        for candidate, block in poles:
            self._findings.note(block)
            if not np.isfinite(block.residual):
                self._model.dismiss(candidate)
            elif self._is_outranked(candidate, block):
                self._model.dismiss(candidate, until=self._findings.threshold)
            else:
                self._advance(candidate, block)
                return True
        return False

    def harvest(self) -> bool:
        """Accept a pole that has converged already, which takes no solve."""
        poles = self._model.poles(lambda candidate: candidate.credible)
        passing = (b for _, b in poles if b.residual <= ranking_tolerance(b, self._tol))
        return any(map(self.accept, passing))

    def accept(self, block: ModeBlock) -> bool:
        """Add a converged block to the findings. False if it holds no new mode."""
        before = self._findings.threshold
        if not self._findings.add(block):
            return False
        self._attempts.clear()
        if self._findings.threshold > before:
            self._hunches = 0
        return True

    def _is_outranked(self, candidate: Candidate, block: ModeBlock) -> bool:
        """Whether the pole is known well enough to be sure that it is not wanted."""
        # Dominance divides by the real part, which may be far smaller than the value's error.
        decay = abs(candidate.ritz.value.real)
        moved = float(drift(block.residual, mode_rate(self._system, block.R)))
        if 2 * moved >= decay:
            return max(DOUBT * candidate.estimate, candidate.ceiling) < self._findings.threshold
        doubt = min(1.05 + 3 * (block.residual + moved / decay), DOUBT)
        return doubt * candidate.estimate < self._findings.threshold

    def _advance(self, candidate: Candidate, block: ModeBlock) -> None:
        """Accept the pole, widen the window for it, or spend an iteration on it."""
        window, findings, model = self._window, self._findings, self._model
        tol = ranking_tolerance(block, self._tol)
        if block.residual <= tol:
            if not self.accept(block):
                model.dismiss(candidate)
            return
        defect = defect_of(window, block)
        if window.widen_for(defect.inside, block.outside, tol):
            return
        spent = window.is_spent(defect.inside, block.outside, tol)
        if spent or self._is_stuck(block, defect.inside):
            self._finish_alone(candidate, block)
            return
        value = block.exponent
        radius = (0.003 if self._system.time_invariant else 0.03) * abs(value.real)
        persists = any(abs(value - other) <= radius for other, _ in self._attempts)
        self._attempts.append((value, defect.inside))
        self._hunches += candidate.outsider or not candidate.credible
        if candidate.blend and model.restarts:
            model.record.sweep_to(abs(value.real))
            if model.record.frontier > 2 * self._milestone:
                self._milestone, self._hunches = model.record.frontier, 0
        if candidate.credible or persists:
            findings.record(value)
            correct(window, model.projection, block, defect, tol)
        else:
            self._match(candidate.shift, SPLITTING if candidate.blend else 1)
        model.make_room(value)

    def _match(self, shift: complex, effort: int) -> None:
        """Match the true response next to a rough pole, which confirms it or breaks it up."""
        window, projection = self._window, self._model.projection
        shift = beside(self._system, shift, 1e-6)
        self._findings.record(shift)
        interpolate(window, projection, sampled(window, projection, shift), effort)

    def recover(self) -> bool:
        """Bring back a strong pole that a restart has dropped. False if there is none."""
        shift = self._model.lost_pole()
        if shift is None:
            return False
        self._match(shift, SPLITTING)
        self._model.make_room(shift)
        return True

    def _is_stuck(self, block: ModeBlock, residual: float) -> bool:
        """Whether iterations at this pole have ceased to improve it."""
        radius = 1e-3 * mode_rate(self._system, block.R)
        idle = sum(
            abs(value - block.exponent) <= radius and earlier < 3 * residual
            for value, earlier in self._attempts
        )
        return idle >= (1 if residual < 1e-4 else 2)

    def _finish_alone(self, candidate: Candidate, block: ModeBlock) -> None:
        """Polish a pole outside the search spaces, whose rounding or window limits it."""
        findings = self._findings
        tol = ranking_tolerance(block, self._tol)
        block = polished(self._window, block.right, block.left, tol, findings.record)
        if not findings.is_acceptable(block, self._window):
            self.failures.append((candidate, block))
        elif self.accept(block):
            return
        self._model.dismiss(candidate)
