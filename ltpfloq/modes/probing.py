"""The evidence that no dominant mode is missing: probes of the response along the imaginary axis.

A mode of dominance d puts a peak of height d into the deflated response. The frequencies are cut
into bands. In each, the true response is computed where the projected system's residuals are
largest, and the band is cleared once the two agree there far below the dominance of the last
wanted mode. A probe that disagrees joins the search spaces, where the missing pole then shows.
"""

from dataclasses import dataclass

import numpy as np

from ltpfloq.modes.expansion import Sample
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.pole_table import PEAKED, SHARPEST, VERY_SHARP
from ltpfloq.modes.projection import Projection
from ltpfloq.modes.ritz import Spectrum
from ltpfloq.system.arrays import Array

BAND_RATIO, MOST_BANDS = 30.0, 8
# The agreement that is always demanded, as a share of what a missing mode would leave: one beside
# the nearest projected pole, and one at the far edge of the band.
REQUIRED, REQUIRED_AT_EDGE = 0.1, 0.5
# The share of the last wanted dominance that is sought while it comes cheap. It would reveal a mode
# that is damped far less than any found.
SOUGHT, SOUGHT_IF_REAL, SOUGHT_PROBES = 1e-8, 1e-5, 12
FAILURES_BEFORE_SPLIT = 3


@dataclass
class Band:
    """Frequencies from `low` to `high`, of one sign; from zero, the band is probed at zero."""

    low: float
    high: float
    sign: int = 1
    failures: int = 0

    def peaks(self, spectrum: Spectrum | None) -> Array:
        """The projected poles that put a peak into the band."""
        poles = np.zeros(0, complex) if spectrum is None else spectrum.values
        frequencies = self.sign * poles.imag
        inside = (self.low <= frequencies) & (frequencies <= self.high)
        return np.asarray(poles[inside & (abs(poles.real) < PEAKED * abs(poles))])


class AxisSurvey:
    """The bands that are still open, and what the cleared ones showed.

    Attributes:
        blind_spots: frequencies of bands that may hide a mode as sharp as one that was found.
    """

    def __init__(self, findings: Findings, slowest: float, highest: float) -> None:
        self._findings = findings
        self._slowest = slowest = min(slowest, highest / 2)
        self.highest = highest
        count = int(min(np.ceil(np.log(highest / slowest) / np.log(BAND_RATIO)), MOST_BANDS))
        edges = np.geomspace(slowest, highest, count + 1)
        signs = (1,) if findings.system.real else (1, -1)
        self.open = [Band(0.0, slowest)]
        self.open += [Band(edges[i], edges[i + 1], sign) for i in range(count) for sign in signs]
        self.probes = self._failures = 0
        self._worst = 0.0
        self._resonances = True
        self.blind_spots: list[float] = []
        self._mismatches: list[float] = []
        self._leftovers: list[tuple[int, float]] = []

    def next_shift(self, projection: Projection, spectrum: Spectrum | None) -> complex:
        """The point of the first open band where the projected system is least to be trusted."""
        band = self.open[0]
        if not band.low:
            return complex(1e-3 * band.high)
        frequencies = band.sign * np.geomspace(band.low, band.high, 26)[1:-1]
        if spectrum is None:
            return complex(1j * frequencies[len(frequencies) // 2])
        peaks = band.sign * spectrum.values.imag
        peaks = band.sign * peaks[(band.low <= peaks) & (peaks <= band.high)]
        frequencies = np.concatenate([frequencies, peaks])
        # Just off the axis, where a neutral mode's pole is not.
        axis = complex(projection.probing_axis())
        self._resonances = bool(axis.imag)
        shifts = axis * frequencies + 1e-9 * abs(frequencies)
        doubt = _residuals(projection, spectrum, shifts, False)
        doubt = doubt * _residuals(projection, spectrum, shifts, True) / abs(shifts)
        best = shifts[np.argmax(np.nan_to_num(doubt))]
        return complex(projection.system.team.broadcast(best))

    def clears(self, sample: Sample, spectrum: Spectrum | None, restarted: bool) -> bool:
        """Judge a sample of the first open band, and close the band if the sample passes."""
        findings, band = self._findings, self.open[0]
        self.probes += 1
        threshold = findings.threshold
        near, far = self._visibility(band, sample.shift, spectrum)
        share = min(REQUIRED * near, REQUIRED_AT_EDGE * far)
        if self._failures < SOUGHT_PROBES and not restarted:
            share = min(share, SOUGHT if self._resonances else SOUGHT_IF_REAL)
        noise = sample.scale * (1e-13 if threshold else findings.noise)
        if sample.error <= max(share * threshold, noise):
            reach = max(band.high - abs(sample.shift), abs(sample.shift) - band.low)
            peak = findings.least_damping * max(abs(sample.shift), self._slowest) / reach
            sharp = restarted and findings.least_damping < VERY_SHARP
            if sharp and sample.error > max(peak * threshold, noise):
                self.blind_spots.append(_frequency(sample))
            self._close(sample)
            return True
        self._failures += 1
        band.failures += 1
        if band.failures >= FAILURES_BEFORE_SPLIT and band.high > 1.2 * band.low > 0:
            middle = float(np.sqrt(band.low * band.high))
            self.open[:1] = [Band(band.low, middle, band.sign), Band(middle, band.high, band.sign)]
        return False

    def give_up(self, sample: Sample) -> None:
        """Close the first band, since the search spaces can learn nothing more from it."""
        limit = max(1e-3 * self._findings.threshold, 1e-6 * sample.scale)
        if sample.error > limit:
            self._mismatches.append(_frequency(sample))
        self._close(sample)

    def _close(self, sample: Sample) -> None:
        self.open.pop(0)
        self._worst = max(self._worst, sample.error)
        if not self._findings.enough and sample.size > 1e-6 * sample.scale:
            # With too few modes found, agreement is not enough: nothing at all may be left.
            self._leftovers.append((self._findings.collection.count, _frequency(sample)))

    @property
    def unsettled(self) -> list[float]:
        """The frequencies at which part of the response is unexplained."""
        found = self._findings.collection.count
        return self._mismatches + [
            frequency for then, frequency in self._leftovers if then == found
        ]

    def _visibility(self, band: Band, shift: complex, spectrum: Spectrum | None) -> Array:
        """The shares of their peaks at which those two show, if damped like the least so far."""
        ratio = self._findings.least_damping
        near = far = max(band.high - abs(shift), abs(shift) - band.low)
        if spectrum is not None and spectrum.blocks:
            near = min(far, abs(spectrum.values - shift).min())
        damping = np.array([ratio, max(ratio, SHARPEST)]) * max(abs(shift), self._slowest)
        return np.asarray(damping / np.maximum([near, far], damping))

    def evidence(self) -> str:
        """What the probes showed in the end."""
        where = f"{self.probes} probes of the response at rates up to {self.highest:.2g}"
        threshold = self._findings.threshold
        if not threshold:
            return f"The ports see no other mode: {where} found nothing left of the response."
        return (
            f"After {where}, the projected system matched what is left of the response within "
            f"{self._worst / threshold:.0e} of the last dominance, and every pole of it near that "
            "dominance was followed up. Modes whose residues cancel each other in the response "
            "to that accuracy cannot be ruled out."
        )


def _frequency(sample: Sample) -> float:
    return sample.shift.imag or sample.shift.real


def _residuals(projection: Projection, spectrum: Spectrum, shifts: Array, adjoint: bool) -> Array:
    """The norm of B - (sE - L) x for the projected solution x at each s, or of the adjoint's."""
    forcing = projection.ports.forcing(adjoint)
    test = projection.right if adjoint else projection.left
    operated, weighted = projection.sketches[2:] if adjoint else projection.sketches[:2]
    wanted = projection.sketch(forcing, adjoint).T
    x = spectrum.responses(shifts, test.inner(forcing), adjoint)
    factors = (shifts.conj() if adjoint else shifts)[:, None, None]
    residuals = wanted - factors * (weighted.T @ x) + operated.T @ x
    return np.asarray(np.linalg.norm(residuals, axis=(1, 2)) / (np.linalg.norm(wanted) or 1.0))
