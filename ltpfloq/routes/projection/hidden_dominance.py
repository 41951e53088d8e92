"""How dominant a mode that the basis has missed could be.

Take the responses to B and to C* in the basis, at a frequency that it was not built for. A mode
outside the basis leaves all of its b = q* B in the first residual, and all of its c = C p in the
second. So its residue is at most the product of the two residuals' norms, times its condition
number.
"""

from __future__ import annotations

import numpy as np

from ltpfloq.dense.solver import Equation
from ltpfloq.modes.resolution import first_depth
from ltpfloq.routes.projection.expansion import Demand
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.routes.projection.residual import Residual
from ltpfloq.routes.projection.wanted_modes import WantedModes
from ltpfloq.system.arrays import Array

CONDITION = 10.0  # the condition number allowed for in a missed mode
_LIGHTEST = 1e-3  # and its damping ratio, unless a lighter one has been seen
_SPACING = 3.0  # ratio of neighbouring frequencies
_OFFSET = 0.2  # how far right of the axis the probes lie, relative to their frequency


class HiddenDominance:
    """A goal: the wanted modes, and probes until no missed mode could be among them.

    Attributes:
        bound: the most dominance that a mode outside the basis could have.
        damping: the least damping ratio for which that holds.
    """

    def __init__(self, modes: WantedModes, lowest: float, highest: float, least_size: int) -> None:
        """A basis below `least_size` is too young to be ranked, and is only probed."""
        self._modes, self._range, self._least_size = modes, (lowest, highest), least_size
        self._ranked = False
        self._random = np.random.default_rng(0)
        self.bound, self.damping = np.inf, _LIGHTEST

    def demands(self, projected: Projected) -> list[Demand]:
        lowest, highest = self._range
        if projected.size < self._least_size and not projected.complete:
            _, pairs = self._probe(projected, lowest, highest, _SPACING**2.5)
            if demands := [Demand(r, 1e3) for pair in pairs for r in pair if r.size]:
                return demands
        # While only the probes are short, the ranking need not be repeated.
        if self._ranked and not projected.complete and (probes := self._demanded(projected)):
            return probes
        demands = self._modes.demands(projected)
        self._ranked = not demands and self._modes.threshold > 0
        if projected.complete:
            self.bound = 0.0
            return demands
        return demands + self._demanded(projected)

    def _demanded(self, projected: Projected) -> list[Demand]:
        """Update the bound, unless it is low enough, and return the probes that keep it high."""
        modes, (lowest, highest) = self._modes, self._range
        if self.bound <= modes.threshold:
            return []
        seen = modes.spectrum.exponents if modes.spectrum else projected.solver.mean_modes.poles
        sizes, decays = np.abs(seen), np.abs(seen.real)
        self.damping = float(np.clip((decays / (sizes + 1e-300)).min(), 1e-6, _LIGHTEST))
        slowest = min(max(sizes.min() / 3, lowest), highest)
        points, pairs = self._probe(projected, slowest, highest, _SPACING)
        residues = np.array([right.size * left.size for right, left in pairs])
        hidden = CONDITION * residues / np.maximum(decays.min(), self.damping * np.abs(points))
        self.bound = float(hidden.max())
        excesses = np.sqrt(hidden / (max(modes.threshold, 0.0) or 1e-6 * self.bound or 1.0))
        probes = zip(pairs, np.minimum(excesses, 1e4), strict=True)
        return [Demand(r, x) for pair, x in probes for r in pair if r.size and x > 1]

    def _probe(
        self, projected: Projected, lowest: float, highest: float, spacing: float
    ) -> tuple[Array, list[tuple[Residual, ...]]]:
        """New points near the axis, and the right and left residuals of the response at each."""
        small, random = projected.system, self._random
        count = max(2, int(np.ceil(np.log(highest / lowest) / np.log(spacing))))
        frequencies = lowest * spacing ** (np.arange(count) + random.random(count))
        frequencies = frequencies if small.real else np.r_[frequencies, -frequencies]
        points, sides = _OFFSET * np.abs(frequencies) + 1j * frequencies, []
        for adjoint, port in zip((False, True), small.ports, strict=True):
            # One random mix of the ports at each point; its mean square is the sum over ports.
            mixes = random.choice([-1.0, 1.0], (len(points), port.count))
            forcings = np.tensordot(mixes, port.harmonics(first_depth(small) - 1), 1)
            equations = [Equation(s, b, 1e-3) for s, b in zip(points, forcings, strict=True)]
            responses = np.array(projected.solver.approximate_all(equations, adjoint))
            sides.append(projected.response_residuals(points, responses, adjoint, mixes))
        return points, list(zip(*sides, strict=True))
