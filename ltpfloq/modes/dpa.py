"""LTP-DPA, the dominant pole algorithm for periodic systems.

Algorithm 1 of Bender and Beattie, "Partial Floquet Transformation and Model Order Reduction of
Linear Time-Periodic Systems": Newton's method on 1 / ‖g(s)‖, for the principal harmonics vector g.
Further modes come from repeating it with the ports deflated.
"""

from itertools import cycle

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.dominance import ranking_tolerance
from ltpfloq.modes.expansion import plain_solve
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.ports import DeflatedPorts
from ltpfloq.modes.refinement import defect_of, polished
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import Window, first_depth, first_shift
from ltpfloq.modes.result import Modes
from ltpfloq.modes.verification import verified
from ltpfloq.system.periodic import PeriodicSystem

# From this residual on the solves are nearly singular, and corrections take the same steps safely.
NEARLY_SINGULAR = 1e-3
# Newton steps after which an iteration that has not settled is thrown off its path.
RESTLESS = 12
EVIDENCE = 'DPA finds a mode near each shift and does not look for others; method="sadpa" does.'


def dpa(system: PeriodicSystem, engine: Engine, request: SearchRequest) -> Modes:
    """`request.count` modes, dominant near the shifts, in order of dominance. Collective."""
    system.require_ports("a search for dominant modes")
    findings = Findings(system, request)
    start = max([first_depth(system), *(block.harmonics for block in request.known)])
    guessed = [block.exponent for block in request.guesses]
    shifts = cycle([*request.shifts, *guessed] or [first_shift(system)])
    with Window(system, engine, start, request.harmonics, request.solver) as window:
        try:
            ports, misses = DeflatedPorts(window), 0
            while not findings.enough and findings.collection.count < system.n:
                ports.widen(findings.collection.blocks)
                if ports.remainder() <= findings.noise:
                    break
                block = _newton(window, findings, ports, _moved(system, next(shifts), misses))
                if block is None:
                    break
                block = polished(window, block.right, block.left, request.tol, findings.record)
                if (tol := ranking_tolerance(block, request.tol)) < block.residual <= request.tol:
                    block = polished(window, block.right, block.left, tol, findings.record)
                found = findings.is_acceptable(block, window) and findings.add(block)
                misses = 0 if found else misses + 1
                if misses > 2 and block.outside > block.residual / 2:
                    raise ConvergenceError(findings.truncation(window))
        except ConvergenceError as error:
            findings.fail(window, str(error))
        everything = findings.collection.count >= system.n
        evidence = "Every mode of the system was found." if everything else EVIDENCE
        return findings.result(window, everything, evidence)


def _moved(system: PeriodicSystem, shift: complex, times: int) -> complex:
    """The shift moved off the real axis, which a real system's iteration cannot leave."""
    return shift + 0.5j * times * mode_rate(system, shift)


def _newton(
    window: Window, findings: Findings, ports: DeflatedPorts, shift: complex
) -> ModeBlock | None:
    """Iterate until the mode is in sight. None if the deflated response is zero."""
    system = window.system
    for step in range(1, findings.limit - len(findings.history) + 1):
        solve = plain_solve(window, shift, 1e-8)
        responses = solve(ports.forcing(), False)
        outputs = ports.observed(responses)
        if not outputs.any():
            return None
        # With several inputs, follow the mixture of them that gives the largest output.
        gram = np.einsum("oik,ojk->ij", outputs.conj(), outputs)
        mixture = system.team.broadcast(np.linalg.eigh(gram)[1][:, -1:])
        alpha = np.einsum("oik,ij->ojk", outputs, mixture)
        v = combined(responses, mixture)
        w = solve(ports.weighted_outputs(alpha), True)
        block = verified(system, v, w)
        findings.record(shift, block)
        if np.isfinite(block.residual):
            if defect_of(window, block).inside <= NEARLY_SINGULAR:
                return block
            shift = block.exponent
        if step % RESTLESS == 0 or not np.isfinite(block.residual):
            shift = _moved(system, shift, 1)
    raise ConvergenceError(findings.out_of_iterations())
