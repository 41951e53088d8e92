"""How dominant a mode that a spatial basis has missed could be.

Take the responses to B and to C* in the basis, at a frequency that it was not built for. A mode
outside the basis leaves all of its b = q* B in the first residual, and all of its c = C p in the
second. So its residue is at most the product of the two residuals' norms, times its condition
number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltpfloq.dense.solver import Equation
from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.basis_residuals import Leftover
from ltpfloq.modes.resolution import first_depth

_SPACING = 3.0  # ratio of neighbouring frequencies
_DAMPING = 0.2  # how far right of the axis the probes lie, relative to their frequency


class Probe(NamedTuple):
    """A point near the axis, the residue that could hide near it, and the two residuals there."""

    point: complex
    hidden_residue: float
    leftovers: tuple[Leftover, Leftover]


def probe(growth: BasisGrowth, slowest: float, highest: float, coarse: bool) -> list[Probe]:
    """Probe at new frequencies from ``slowest`` to ``highest``. Collective.

    ``coarse`` probes are too few to be evidence, but enough to steer a young basis.
    """
    system, random = growth.system, growth.random
    depth, spacing = first_depth(system) - 1, _SPACING ** (2.5 if coarse else 1)
    ports = growth.small.require_ports("probing")
    count = max(2, int(np.ceil(np.log(highest / slowest) / np.log(spacing))))
    frequencies = slowest * spacing ** (np.arange(count) + random.random(count))
    if not system.real:
        frequencies = np.r_[frequencies, -frequencies]
    # One random combination of the ports at each point; its mean square is the sum over ports.
    directions = [random.choice([-1.0, 1.0], (len(frequencies), port.count)) for port in ports]
    points = _DAMPING * np.abs(frequencies) + 1j * frequencies

    def leftovers(chosen: range, adjoint: bool) -> list[Leftover]:
        forcings = np.tensordot(directions[adjoint], ports[adjoint].harmonics(depth), 1)
        equations = [Equation(complex(points[i]), forcings[i], 1e-3) for i in chosen]
        responses = growth.dense.approximate_all(equations, adjoint)
        return [
            growth.residuals.of_response(points[i], x, directions[adjoint][i], adjoint)
            for i, x in zip(chosen, responses, strict=True)
        ]

    def at(chosen: range) -> list[Probe]:
        sides = zip(points[chosen], leftovers(chosen, False), leftovers(chosen, True), strict=True)
        # In a second-order system the two norms overstate a residue by the mode's frequency.
        return [
            Probe(complex(s), right.size * left.size / abs(s) ** (system.fields - 1), (right, left))
            for s, right, left in sides
        ]

    ranks = system.team.size
    shares = system.team.shared_map(at, [range(rank, len(points), ranks) for rank in range(ranks)])
    return [shares[i % ranks][i // ranks] for i in range(len(points))]
