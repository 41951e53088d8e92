"""The projected system as a search uses it: kept up to date, bounded in size, and ranked."""

from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.candidates import Candidate, candidates, in_sweep_order
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.pole_record import PoleRecord
from ltpfloq.modes.pole_table import VERY_SHARP, PoleTable, tabulated
from ltpfloq.modes.ports import DeflatedPorts
from ltpfloq.modes.projection import Projection
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.resolution import Window, first_shift, highest_frequency
from ltpfloq.modes.restart import worth_keeping
from ltpfloq.modes.ritz import Spectrum
from ltpfloq.modes.symmetric_projection import SymmetricProjection, is_symmetric
from ltpfloq.modes.verification import verified
from ltpfloq.system.arrays import Array

# The two search spaces are restarted at this many bytes on a rank, within these sizes.
MEMORY = 800e6
SMALLEST_SPACE, LARGEST_SPACE = 40, 240
# Probes hardly see a very sharp peak that a restart has dropped, so such systems get more room.
LARGEST_IF_SHARP = 600


class RitzSearch:
    """The search spaces and their poles. Every method is collective."""

    def __init__(self, window: Window, engine: Engine, findings: Findings) -> None:
        self._window, self._findings = window, findings
        self._system = system = window.system
        self._ports = DeflatedPorts(window)
        kind = SymmetricProjection if is_symmetric(system) else Projection
        self._projection = kind(system, engine, self._ports)
        self._deflated: list[ModeBlock] = []
        self._highest = highest_frequency(system)
        self._spectrum: tuple[object, Spectrum] | None = None
        self._pole = 0.37 * system.rate
        self.restarts = 0
        self._dismissed: list[tuple[complex, float]] = []
        self.record = PoleRecord()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._projection.close()

    @property
    def projection(self) -> Projection:
        """The projection, in the present window and with every mode found deflated."""
        blocks = self._findings.collection.blocks
        if self._ports.N != self._window.N:
            self._ports.widen(blocks)
            self._projection.widen()
        elif blocks != self._deflated:
            self._ports.deflate(blocks)
            self._projection.project_ports()
        self._deflated = blocks
        return self._projection

    def is_exhausted(self) -> bool:
        """Whether deflation has left nothing of B, or nothing of C."""
        return self.projection.ports.remainder() <= 1e-2 * self._findings.noise

    def spectrum(self) -> Spectrum | None:
        """The eigenvalues of the projected system; None while the spaces are empty."""
        projection, system = self.projection, self._system
        if not projection.size:
            return None
        if self._spectrum is None or self._spectrum[0] is not projection.A:
            slow = mode_rate(system, 0.0) + 1e-13 * system.rate
            arguments = (projection.A, projection.E, self._pole, slow, 10 * self._highest)
            spectrum = system.team.on_root(lambda: Spectrum(*arguments))
            self._spectrum = (projection.A, spectrum)
            if spectrum.blocks:
                slowest = max(float(abs(spectrum.values).min()), 1e-10 * system.rate)
                self._pole = 0.37 * float(np.sqrt(slowest * system.rate))
        return self._spectrum[1]

    def _table(self, spectrum: Spectrum) -> PoleTable:
        return tabulated(self._projection, spectrum, self.record.peaks, self._findings)

    def lost_pole(self) -> complex | None:
        """A shift next to a strong pole that a restart dropped before it was settled, if any."""
        return self._system.team.on_root(lambda: self.record.next_lost(self._findings))

    def poles(self, wanted: Callable[[Candidate], bool]) -> Iterator[tuple[Candidate, ModeBlock]]:
        """The poles that may be wanted, best first, each with its functions and true residuals."""
        spectrum, projection, findings = self.spectrum(), self.projection, self._findings
        if spectrum is None or not spectrum.blocks or findings.threshold == np.inf:
            return

        def ranked() -> list[Candidate]:
            found = candidates(projection, spectrum, self._table(spectrum), findings)
            if not self.restarts:
                return found
            return in_sweep_order(found, self.record.frontier, findings.threshold)

        for candidate in self._system.team.on_root(ranked):
            if not self._is_dismissed(candidate) and wanted(candidate):
                right = projection.right.combine(candidate.ritz.right.astype(complex))
                left = projection.left.combine(candidate.ritz.left.astype(complex))
                yield candidate, verified(self._system, right, left)

    def dismiss(self, candidate: Candidate, until: float | None = None) -> None:
        """Pass over this pole until its estimate reaches `until`; by default, until it doubles."""
        self._dismissed.append((candidate.ritz.value, until or 2 * candidate.estimate))

    def _is_dismissed(self, candidate: Candidate) -> bool:
        value = candidate.ritz.value
        radius = 1e-3 * abs(value.real) + 1e-9 * mode_rate(self._system, value)
        return any(
            abs(value - other) <= radius and candidate.estimate < until
            for other, until in self._dismissed
        )

    def make_room(self, shift: complex) -> None:
        """Restart the spaces with their best Ritz functions, if they are full."""
        projection, system = self.projection, self._system
        entries = int(np.diff(system.layout.offsets).max()) * (2 * self._window.N + 1)
        pair = projection.A.itemsize * (1 if projection.left is projection.right else 2)
        sharp = self._findings.least_damping < VERY_SHARP
        largest = LARGEST_IF_SHARP if sharp else LARGEST_SPACE
        capacity = int(np.clip(MEMORY / (pair * entries), SMALLEST_SPACE, largest))
        spectrum = self.spectrum() if projection.size > capacity else None
        if spectrum is not None and spectrum.blocks:
            size = capacity * 3 // 5
            ports = projection.ports
            driven = projection.left.inner(ports.forcing())
            observed = projection.right.inner(ports.forcing(adjoint=True))

            def kept() -> tuple[Array, Array]:
                table = self._table(spectrum)
                self.record.remember(table)
                return worth_keeping(projection, spectrum, table, driven, observed, shift, size)

            projection.restart(*system.team.on_root(kept))
            self.restarts += 1

    def sweep(self) -> Iterator[complex]:
        """First shifts for a search that was given none: the origin, and up the imaginary axis."""
        yield first_shift(self._system)
        slowest, highest = self.frequency_range()
        low, high = 5 * slowest, min(highest, 3 * self._system.rate)
        count = int(np.clip(np.ceil(np.log10(high / low) / 1.5), 1, 5))
        for rate in np.geomspace(low, high, 2 * count + 1)[1::2]:
            yield complex(self.projection.probing_axis() * rate)

    def frequency_range(self) -> tuple[float, float]:
        """The frequency below which the response is flat, and that above which it has no pole."""
        spectrum, system = self.spectrum(), self._system
        seen = self._findings.seen
        sizes = np.array([abs(u.blocks[0].exponent) for u in seen if u.dominance < np.inf])
        if spectrum is not None:
            sizes = np.concatenate([sizes, abs(spectrum.values)])
        slowest = sizes[sizes > 1e-12 * system.rate].min(initial=system.rate)
        return float(slowest) / 2, self._highest + system.omega * self._window.N
