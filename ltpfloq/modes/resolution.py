"""The window of harmonics -N..N that a search works in, and the shifted solver for it."""

import logging
import math
from typing import Self

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.modes.centring import harmonic_energy
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Port
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

# The automatic N stops here. With jumps the residual falls only as a power of N, so stop sooner.
LARGEST_SMOOTH, LARGEST_ROUGH = 512, 64
# It also stops when one function has this many entries on a rank.
LARGEST_FUNCTION = 20_000_000


def port_depth(system: PeriodicSystem, port: Port) -> int:
    """The highest harmonic of a port that a search has to see. Collective."""
    if port.constant:
        return 0
    series = port.waveforms.fourier(port.bandwidth)
    sizes = harmonic_energy(system.team, port.terms.transpose(2, 1, 0))
    energy = sizes @ abs(series) ** 2
    share = 1e-3 if port.waveforms.rough else 1e-10
    return int(abs(np.flatnonzero(energy >= share * energy.max()) - port.bandwidth).max())


def first_depth(system: PeriodicSystem) -> int:
    """The N that a search driven by the ports starts with. Collective."""
    forced = max(port_depth(system, port) for port in system.ports)
    return min(system.bandwidth, 8) + 3 + forced


def first_shift(system: PeriodicSystem) -> complex:
    """A shift next to the origin, where a neutral mode would make the solves singular."""
    if system.time_invariant:
        return complex(1e-10 * system.rate)
    return complex(1e-3 * min(system.omega, system.rate))


def highest_frequency(system: PeriodicSystem) -> float:
    """An estimate from above of the largest exponent, from the rows of A and E. Collective."""
    a, e = system.A.row_sizes, system.E.row_sizes
    fastest = float(system.team.max((a[e > 0] / e[e > 0]).max(initial=0.0))) or system.rate
    # A mass matrix has eigenvalues below its row sums, and constraints couple further.
    margin = 1.0 if system.unit_mass else 1000.0 if system.singular_mass else 30.0
    return margin * fastest + system.omega * min(system.bandwidth + 1, 8)


class Window:
    """Harmonics -N..N and their solver. N is `fixed`, or grows from `start` up to `limit`."""

    def __init__(
        self,
        system: PeriodicSystem,
        engine: Engine,
        start: int,
        fixed: int | None = None,
        solver: object = None,
    ) -> None:
        self.system, self._engine, self._choice = system, engine, solver
        if system.time_invariant:
            start = self.limit = 0
        elif fixed is not None:
            start = self.limit = fixed
        else:
            rows = int(np.diff(system.layout.offsets).max())
            largest = LARGEST_ROUGH if system.rough else LARGEST_SMOOTH
            self.limit = max(min(largest, LARGEST_FUNCTION // (2 * rows)), 16, start)
        self.N = start
        self.solver = engine.shifted_solver(system, start, solver)
        self._earlier_solves = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.solver.close()

    @property
    def solves(self) -> int:
        return self._earlier_solves + self.solver.solves

    def widen(self, N: int) -> bool:
        """Grow to N, or as near as the limit allows. False if nothing changed."""
        N = min(N, self.limit)
        if N <= self.N:
            return False
        log.info("harmonics: N = %d", N)
        self._earlier_solves = self.solves
        self.solver.close()
        self.solver = self._engine.shifted_solver(self.system, N, self._choice)
        self.N = N
        return True

    def widen_for(self, inside: float, outside: float, tol: float) -> bool:
        """Grow if the residual beyond the window is what keeps a mode from `tol`."""
        if not max(tol / 2, inside / 3) < outside < np.inf:
            return False
        # Where geometric decay of the harmonics would reach the tolerance.
        factor = math.log(tol / 10) / math.log(min(outside, 0.5))
        most = 2.0 if self.system.rough else 1.5
        return self.widen(max(self.N + 2, math.ceil(self.N * min(factor, most))))

    def is_spent(self, inside: float, outside: float, tol: float) -> bool:
        """Whether only a larger N, which is not to be had, could still improve a mode."""
        return self.limit == self.N and outside > tol / 2 and inside <= max(tol, 1e-5 * outside)

    def fitted(self, functions: Array) -> Array:
        """The functions, cut or padded to the window."""
        return np.ascontiguousarray(harmonics.resized(functions, self.N), dtype=complex)
