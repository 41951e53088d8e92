"""LTP-SADPA, the subspace accelerated dominant pole algorithm for periodic systems.

Algorithm 2 of Bender and Beattie, "Partial Floquet Transformation and Model Order Reduction of
Linear Time-Periodic Systems", carried on until there is evidence that nothing is missing.
"""

from itertools import islice

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError, warn
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.candidates import DOUBT
from ltpfloq.modes.constraints import with_constraints_known
from ltpfloq.modes.expansion import SPLITTING, interpolate, sampled
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.interior_probes import InteriorSurvey
from ltpfloq.modes.multiplicity import LARGEST_EIGENSPACE, twin
from ltpfloq.modes.probing import AxisSurvey
from ltpfloq.modes.pursuit import Pursuit
from ltpfloq.modes.refinement import beside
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
    system = with_constraints_known(system, engine, request.solver)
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
            warn(f"the list of modes may be incomplete: {evidence}")
            evidence = f"{evidence[0].upper()}{evidence[1:]}."
        return findings.result(window, complete, evidence)


class _Search:
    """The iteration: pursue the most dominant pole of the projected system, or probe for one."""

    def __init__(self, window: Window, findings: Findings, model: RitzSearch) -> None:
        self.system, self.window, self.findings, self.model = window.system, window, findings, model
        self.pursuit = Pursuit(window, findings, model)
        self.survey: AxisSurvey | None = None
        self.interior: InteriorSurvey | None = None
        self.whole: list[ModeBlock] = []
        self.doubts: list[str] = []

    def run(self) -> tuple[bool, str]:
        """Search, and say whether the modes are complete, and why."""
        findings = self.findings
        self.start()
        while findings.collection.count < self.system.n:
            if len(findings.history) < findings.limit:
                if not self.step():
                    return self.verdict()
            elif not self.pursuit.harvest():
                if not findings.enough:
                    raise ConvergenceError(findings.out_of_iterations())
                return False, findings.out_of_iterations()
        return True, "Every mode of the system was found."

    def step(self) -> bool:
        """Do the most promising thing that is left to do. False if there is none."""
        pursuit = self.pursuit
        return (
            pursuit.step()
            or self.probe()
            or self.probe_interior()
            or pursuit.recover()
            or pursuit.step(thorough=True)
            or self.complete_eigenspace()
        )

    def start(self) -> None:
        """Fill the search spaces from the guesses and the shifts, or else from a coarse sweep."""
        window, findings, model = self.window, self.findings, self.model
        request = findings.request
        for guess in map(ModeBlock.lifted, request.guesses):
            model.projection.expand(window.fitted(guess.right), window.fitted(guess.left))
        warm = request.guesses or findings.enough
        for shift in islice(request.shifts or (() if warm else model.sweep()), findings.limit):
            findings.record(shift)
            # The user's shift may be exactly an exponent.
            sample = sampled(window, model.projection, beside(self.system, shift, 1e-6))
            interpolate(window, model.projection, sample)
            model.make_room(shift)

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
        spilled = sample.outer > max(0.01 * findings.threshold, 1e-4 * sample.scale)
        if spilled and window.widen(window.N + max(2, window.N // 2)):
            return True
        band = survey.open[0]
        if survey.clears(sample, spectrum, model.restarts > 0):
            model.record.confirm(band.peaks(spectrum))
        else:
            size = projection.size
            interpolate(window, projection, sample)
            if projection.size == size:
                survey.give_up(sample)
                model.record.confirm(band.peaks(spectrum))
            model.make_room(shift)
        return True

    def probe_interior(self) -> bool:
        """Spend an iteration among the fast modes, where some may cancel. False if that is done."""
        findings, window, model = self.findings, self.window, self.model
        if not 0 < findings.threshold < np.inf or model.is_exhausted():
            return False
        survey = self.interior = self.interior or InteriorSurvey(window)
        if not survey.open:
            return False
        shift = survey.next_shift()
        findings.record(shift)
        sample = sampled(window, model.projection, shift)
        if not survey.clears(sample, findings.threshold):
            interpolate(window, model.projection, sample, SPLITTING)
            model.make_room(shift)
        return True

    def complete_eigenspace(self) -> bool:
        """Look for a further mode with the exponent of a wanted one. False if all are checked."""
        findings, ports = self.findings, self.model.projection.ports
        # With several ports, such a mode can lift a block into the list.
        several = min(len(ports.inputs), len(ports.outputs)) > 1
        close = [
            unit for unit in findings.seen if several and 2 * unit.dominance > findings.threshold
        ]
        for unit in (*findings.wanted, *close):
            block = unit.blocks[0]
            if block in self.whole:
                continue
            self.whole.append(block)
            where = f"the eigenspace of the exponent {block.exponent:.6g}"
            if block.size >= LARGEST_EIGENSPACE:
                self.doubts.append(f"{where} was followed only up to dimension {block.size}")
                continue
            try:
                larger = twin(self.window, findings, block)
            except ConvergenceError as error:
                self.doubts.append(f"{where} could not be checked, because {error}")
                return True
            if larger is not None and findings.is_acceptable(larger, self.window):
                self.pursuit.accept(larger)
            elif larger is not None:
                self.doubts.append(f"{where} seems to hold a further mode, which did not converge")
            return True
        return False

    def verdict(self) -> tuple[bool, str]:
        """Whether anything speaks against completeness, now that the search has run its course."""
        findings, survey = self.findings, self.survey
        for candidate, block in self.pursuit.failures:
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
        if self.pursuit.abandoned is not None:
            value = self.pursuit.abandoned.ritz.value
            return False, f"the poles near {value:.3g} could not be told apart; try shifts there"
        if self.doubts:
            return False, self.doubts[0]
        if findings.threshold == np.inf:
            return True, "Every mode listed is neutral, so none can be more dominant."
        if survey is None or survey.open:
            return True, "Nothing is left of a port once the modes found are deflated from it."
        if survey.unsettled:
            frequency = f"{survey.unsettled[0]:.3g}"
            return False, f"the response near the frequency {frequency} could not be accounted for"
        if survey.blind_spots:
            return False, (
                f"a mode with a damping ratio of {findings.least_damping:.0e}, like one that was "
                f"found, could hide near the frequency {survey.blind_spots[0]:.3g}; try a shift"
            )
        return True, survey.evidence()
