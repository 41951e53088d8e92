"""LTP-SADPA, the subspace accelerated dominant pole algorithm for periodic systems.

Algorithm 2 of Bender and Beattie, "Partial Floquet Transformation and Model Order Reduction of
Linear Time-Periodic Systems", carried on until there is evidence that nothing is missing.
"""

from dataclasses import dataclass

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError, warn
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.candidates import DOUBT, Candidate
from ltpfloq.modes.expansion import interpolate, pursue, sampled
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.multiplicity import LARGEST_EIGENSPACE, twin
from ltpfloq.modes.probing import AxisSurvey
from ltpfloq.modes.refinement import defect_of, polished
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import Window, first_depth
from ltpfloq.modes.result import Modes
from ltpfloq.modes.ritz_search import RitzSearch
from ltpfloq.system.periodic import PeriodicSystem


def sadpa(system: PeriodicSystem, engine: Engine, request: SearchRequest) -> Modes:
    """The `request.count` most dominant modes. Collective.

    Raises:
        ConvergenceError: if fewer converged than there are; it carries those that did.
    """
    system.require_ports("a search for dominant modes")
    findings = Findings(system, request)
    given = [block.harmonics for block in (*request.known, *request.guesses)]
    start = max([first_depth(system), *given])
    with (
        Window(system, engine, start, request.harmonics, request.solver) as window,
        RitzSearch(window, engine, findings) as model,
    ):
        search = _Search(window, findings, model)
        try:
            complete, evidence = search.run()
        except ConvergenceError as error:
            findings.fail(window, str(error))
        if not complete:
            warn(f"a more dominant mode may be missing: {evidence}")
            evidence = f"{evidence[0].upper()}{evidence[1:]}."
        return findings.result(window, complete, evidence)


@dataclass(frozen=True)
class _Attempt:
    value: complex
    residual: float


class _Search:
    """The iteration: pursue the most dominant pole of the projected system, or probe for one."""

    def __init__(self, window: Window, findings: Findings, model: RitzSearch) -> None:
        self.window, self.findings, self.model = window, findings, model
        self.system, self.tol = window.system, findings.request.tol
        self.survey: AxisSurvey | None = None
        self.attempts: list[_Attempt] = []
        self.failures: list[tuple[Candidate, ModeBlock]] = []
        self.hunches = 0
        self.whole: list[ModeBlock] = []

    def run(self) -> tuple[bool, str]:
        """Search, and say whether the modes are complete, and why."""
        findings = self.findings
        self.start()
        while findings.collection.count < self.system.n:
            if len(findings.history) >= findings.limit and not self.harvest():
                if not findings.enough or findings.request.max_iterations:
                    raise ConvergenceError(findings.out_of_iterations())
                return False, findings.out_of_iterations()
            if not (self.pursue() or self.probe() or self.complete_eigenspace()):
                return self.verdict()
        return True, "Every mode of the system was found."

    def start(self) -> None:
        """Fill the search spaces from the guesses and the shifts, or else from a coarse sweep."""
        request, model = self.findings.request, self.model
        for guess in request.guesses:
            guess = guess.lifted()
            model.projection.expand(self.window.fitted(guess.right), self.window.fitted(guess.left))
        warm = request.guesses or request.known
        for shift in (request.shifts or (() if warm else model.sweep()))[: self.findings.limit]:
            if self.system.singular_mass or self.window.N:
                # An iterative solve exactly at an exponent could only stall.
                shift += 1e-6 * mode_rate(self.system, shift)
            self.findings.record(shift)
            interpolate(
                self.window, model.projection, sampled(self.window, model.projection, shift)
            )
            model.make_room(shift)

    def harvest(self) -> bool:
        """Accept the most dominant pole if it has converged, which takes no solve."""
        for _, block in self.model.poles():
            return block.residual <= self.tol and self.accept(block)
        return False

    def pursue(self) -> bool:
        """Work on the first pole that may be among the wanted. False if there is none."""
        for candidate, block in self.model.poles(rough=self.hunches < 10):
            self.findings.note(block)
            if self.is_outranked(candidate, block):
                self.model.dismiss(candidate, self.findings.threshold)
            else:
                self.advance(candidate, block)
                return True
        return False

    def is_outranked(self, candidate: Candidate, block: ModeBlock) -> bool:
        """Whether the pole is known well enough to be sure that it is not wanted."""
        drift = block.residual * mode_rate(self.system, block.R)
        decay = abs(candidate.ritz.value.real)
        doubt = DOUBT if drift >= decay else min(DOUBT, 1.02 + 3 * drift / decay)
        return doubt * candidate.estimate < self.findings.threshold

    def advance(self, candidate: Candidate, block: ModeBlock) -> None:
        """Accept the pole, widen the window for it, or spend an iteration on it."""
        window, model = self.window, self.model
        if not np.isfinite(block.residual):
            model.dismiss(candidate)
            return
        if block.residual <= self.tol:
            self.accept(block)
            model.dismiss(candidate)
            return
        defect = defect_of(window, block)
        if window.widen_for(defect.inside, block.outside, self.tol):
            return
        if window.is_spent(defect.inside, block.outside, self.tol) or self.is_stuck(
            block, defect.inside
        ):
            self.finish_alone(candidate, block)
            return
        self.attempts.append(_Attempt(block.exponent, defect.inside))
        import os
        if os.environ.get("V"): print("   est %.2f str %.2f size %d r %d"%(candidate.estimate/(self.findings.threshold or 1), candidate.strength/(self.findings.threshold or 1), model.projection.size, block.size),flush=True)
        self.findings.record(block.exponent)
        self.hunches += self.findings.enough and not candidate.credible
        if not candidate.credible and window.N:
            z = block.exponent
            z = complex(z.real + 0.1 * abs(z.real), z.imag)
            interpolate(window, model.projection, sampled(window, model.projection, z))
        else:
            pursue(window, model.projection, block, defect, self.tol)
        model.make_room(block.exponent)

    def is_stuck(self, block: ModeBlock, residual: float) -> bool:
        """Whether iterations at this pole have ceased to improve it."""
        radius = 1e-3 * mode_rate(self.system, block.R)
        near = [a for a in self.attempts if abs(a.value - block.exponent) <= radius]
        return sum(attempt.residual < 3 * residual for attempt in near) >= 2

    def finish_alone(self, candidate: Candidate, block: ModeBlock) -> None:
        """Take a pole out of the search spaces' hands: their rounding or their window limits it."""
        findings = self.findings
        block = polished(self.window, block.right, block.left, self.tol, findings.record)
        if findings.is_acceptable(block, self.window):
            self.accept(block)
        else:
            self.failures.append((candidate, block))
        self.model.dismiss(candidate)

    def accept(self, block: ModeBlock) -> bool:
        self.attempts.clear()
        before = self.findings.threshold
        added = self.findings.add(block)
        if self.findings.threshold > before:
            self.hunches = 0
        return added

    def probe(self) -> bool:
        """Spend an iteration on the first band that may hide a mode. False if there is none."""
        findings, window, model = self.findings, self.window, self.model
        if findings.threshold == np.inf or model.is_exhausted():
            return False
        survey = self.survey = self.survey or AxisSurvey(findings, *model.frequency_range())
        if not survey.open:
            return False
        spectrum, projection = model.spectrum(), model.projection
        shift = survey.next_shift(projection, spectrum)
        findings.record(shift)
        sample = sampled(window, projection, shift)
        import os
        if os.environ.get("V"): print(f"probe {shift:.4g} err {sample.error/(findings.threshold or 1):.1e} vis {survey._visibility(survey.open[0], shift, spectrum):.1e} size {projection.size}", flush=True)
        spilled = sample.outer > max(0.01 * findings.threshold, 1e-4 * sample.scale)
        if spilled and window.widen(window.N + max(2, window.N // 2)):
            return True
        if not survey.clears(sample, spectrum):
            size = projection.size
            interpolate(window, projection, sample)
            if projection.size == size:
                survey.give_up(sample)
            model.make_room(shift)
        return True

    def complete_eigenspace(self) -> bool:
        """Look for a further mode with the exponent of a wanted one. False if all are checked."""
        findings = self.findings
        for unit in findings.wanted:
            block = unit.blocks[0]
            if block in self.whole or block.size >= LARGEST_EIGENSPACE:
                continue
            self.whole.append(block)
            larger = twin(self.window, findings, block)
            if larger is not None and findings.is_acceptable(larger, self.window):
                self.accept(larger)
            return True
        return False

    def verdict(self) -> tuple[bool, str]:
        """Whether anything speaks against completeness, now that the search has run its course."""
        findings, survey = self.findings, self.survey
        for candidate, block in self.failures:
            value = candidate.ritz.value
            found_since = findings.near(value, 1e-3 * mode_rate(self.system, value))
            if DOUBT * candidate.estimate >= findings.threshold and not found_since:
                cause = f"a pole near {value:.6g} reached only a residual of {block.residual:.0e}"
                if block.outside > block.residual / 2:
                    cause = f"{cause}: {findings.truncation(self.window)}"
                else:
                    cause = f"{cause}; try a looser tol, or that value as a shift"
                if not findings.enough:
                    raise ConvergenceError(cause)
                return False, cause
        if findings.threshold == np.inf:
            return True, "Every mode listed is neutral, so none can be more dominant."
        if survey is None or survey.open:
            return True, "Nothing is left of a port once the modes found are deflated from it."
        if survey.unsettled:
            frequency = f"{survey.unsettled[0]:.3g}"
            return False, f"the response near the frequency {frequency} could not be accounted for"
        return True, survey.evidence()
