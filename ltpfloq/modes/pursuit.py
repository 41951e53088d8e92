"""Taking the most dominant pole of the projected system to convergence, or ruling it out."""

import numpy as np

from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.candidates import DOUBT, Candidate
from ltpfloq.modes.expansion import correct, interpolate, sampled
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.refinement import beside, defect_of, polished
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import Window
from ltpfloq.modes.ritz_search import RitzSearch

# Rough poles never run out, since far from the axis many weak modes blend into strong poles.
# Once enough modes are found, this many are tried after each improvement of the list.
HUNCHES = 10


class Pursuit:
    """Steps 4 to 6 of SADPA. Every method is collective.

    Attributes:
        failures: the poles that would not converge, each with the best block it gave.
    """

    def __init__(self, window: Window, findings: Findings, model: RitzSearch) -> None:
        self._window, self._findings, self._model = window, findings, model
        self._system, self._tol = window.system, findings.request.tol
        self._attempts: list[tuple[complex, float]] = []
        self._hunches = 0
        self.failures: list[tuple[Candidate, ModeBlock]] = []

    def step(self) -> bool:
        """Work on the first pole that may be among the wanted. False if there is none."""
        for candidate, block in self._model.poles(rough=self._hunches < HUNCHES):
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
        poles = self._model.poles(rough=False)
        return any(block.residual <= self._tol and self.accept(block) for _, block in poles)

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
        # A two-sided Ritz value is more accurate than its functions, but dominance divides by
        # its real part, which may be far smaller than the value.
        drift = min(block.residual, 1.0) ** 1.5 * mode_rate(self._system, block.R)
        decay = abs(candidate.ritz.value.real)
        doubt = DOUBT if drift >= decay else 1.05 + 3 * (block.residual + drift / decay)
        return min(doubt, DOUBT) * candidate.estimate < self._findings.threshold

    def _advance(self, candidate: Candidate, block: ModeBlock) -> None:
        """Accept the pole, widen the window for it, or spend an iteration on it."""
        window, findings, model = self._window, self._findings, self._model
        if block.residual <= self._tol:
            if not self.accept(block):
                model.dismiss(candidate)
            return
        defect = defect_of(window, block)
        if window.widen_for(defect.inside, block.outside, self._tol):
            return
        spent = window.is_spent(defect.inside, block.outside, self._tol)
        if spent or self._is_stuck(block, defect.inside):
            self._finish_alone(candidate, block)
            return
        self._attempts.append((block.exponent, defect.inside))
        value = block.exponent
        if candidate.credible:
            findings.record(value)
            correct(window, model.projection, block, defect, self._tol)
        else:
            # Matching the true response there confirms the pole or removes it.
            self._hunches += findings.enough
            shift = beside(self._system, value, max(0.1 * abs(value.real / (value or 1)), 1e-6))
            findings.record(shift)
            interpolate(window, model.projection, sampled(window, model.projection, shift))
        model.make_room(value)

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
        block = polished(self._window, block.right, block.left, self._tol, findings.record)
        if not findings.is_acceptable(block, self._window):
            self.failures.append((candidate, block))
        elif self.accept(block):
            return
        self._model.dismiss(candidate)
