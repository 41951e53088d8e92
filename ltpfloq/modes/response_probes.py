"""How dominant a mode that a spatial basis has missed could be.

Take the responses to B and to C* in the basis, at a frequency that it was not built for. A mode
outside the basis leaves all of its b = q* B in the first residual, and all of its c = C p in the
second. So its residue is at most the product of the two residuals' norms, times its condition
number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.basis_residuals import Leftover

_SPACING = 3.0  # ratio of neighbouring frequencies
_DAMPING = 0.2  # how far right of the axis the probes lie, relative to their frequency


class Probe(NamedTuple):
    """A point near the axis, the residue that could hide near it, and the two residuals there."""

    point: complex
    hidden_residue: float
    leftovers: tuple[Leftover, Leftover]


def probe(growth: BasisGrowth, slowest: float, highest: float, depth: int) -> list[Probe]:
    """Probe at new frequencies from ``slowest`` to ``highest``, with N = ``depth``. Collective."""
    system, random = growth.system, growth.random
    ports = growth.small.require_ports("probing")
    count = max(2, int(np.ceil(np.log(highest / slowest) / np.log(_SPACING))))
    frequencies = slowest * _SPACING ** (np.arange(count) + random.random(count))
    if not system.real:
        frequencies = np.r_[frequencies, -frequencies]
    # One random combination of the ports at each point; its mean square is the sum over ports.
    directions = [random.choice([-1.0, 1.0], (len(frequencies), port.count)) for port in ports]

    def leftover(point: complex, i: int, adjoint: bool) -> Leftover:
        direction = directions[adjoint][i]
        forcing = np.tensordot(direction, ports[adjoint].harmonics(depth), 1)
        response = growth.dense.approximate(point, forcing, 1e-3, adjoint)
        return growth.residuals.of_response(point, response, direction, adjoint)

    def at(i: int) -> Probe:
        point = complex(_DAMPING * abs(frequencies[i]), frequencies[i])
        right, left = leftover(point, i, False), leftover(point, i, True)
        # In a second-order system the two norms overstate a residue by the mode's frequency.
        residue = right.size * left.size / abs(point) ** (system.fields - 1)
        return Probe(point, residue, (right, left))

    return system.team.shared_map(at, range(len(frequencies)))
