"""The strength of each pole of the projected system, and how far it can be trusted."""

from dataclasses import dataclass

import numpy as np

from ltpfloq.modes.findings import Findings
from ltpfloq.modes.projection import Projection
from ltpfloq.modes.ritz import Spectrum
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

# Below this relative residual a pole is taken for a mode, and not for a blend of several.
CREDIBLE = 0.2
# The same for well damped poles where solves are cheap, since a narrow blend is not far behind.
CREDIBLE_IF_DENSE = 0.01
# A pole with a smaller damping ratio than this shows as a peak of its own.
PEAKED = 1 / 3
# Probes rule out modes down to this damping ratio. Below it that takes every pole in a band.
SHARPEST = 2e-3
# Below this one they are so nearly blind that only the poles of unrestarted spaces are evidence.
VERY_SHARP = 1e-4
# A decay rate below this share of a pole's size cannot be told from none.
NEUTRAL = 1e-13


@dataclass(frozen=True)
class PoleTable:
    """An entry for each block of a spectrum.

    Attributes:
        strengths: its peak in the principal harmonics vector.
        roughness: its relative residual, at most 1.
        tempering: the share of its peak that is no accident. A rough pole may lie near the axis
            by chance; if a mode is there, a probe will confirm it.
        ceiling: its peak if its decay rate proves as small as its residual allows, but its damping
            ratio no smaller than that of any mode found.
        credible: whether it can be taken for one mode.
        blend: whether it cannot, and is too well damped for probes to tell its modes apart.
        aside: the step from it to a shift that would confirm it or break it up.
    """

    values: Array
    strengths: Array
    decay: Array
    roughness: Array
    tempering: Array
    ceiling: Array
    credible: Array
    blend: Array
    aside: Array


def tabulated(
    projection: Projection, spectrum: Spectrum, peaks: Array, findings: Findings
) -> PoleTable:
    """Assess the poles. Those at the `peaks`, which the true response has too, count as modes.

    Their functions may still be poor, in states that the ports do not see. Takes no message.
    """
    values = spectrum.values
    finite = [unit.dominance for unit in findings.seen if unit.dominance < np.inf]
    floor = 1e-6 * max(finite, default=np.inf)
    strengths, decay = _peak_heights(projection, spectrum, findings.noise, floor)
    roughness = _roughness(projection, spectrum)
    sharp = findings.least_damping < SHARPEST
    least = np.minimum(decay, findings.least_damping * abs(values)) if sharp else decay
    least = np.maximum(least, decay - drift(roughness, abs(values)))
    confirmed = (abs(values[:, None] - peaks) <= abs(peaks.real)).any(axis=1)
    roughness = np.where(confirmed, 0.0, roughness)
    tempering = decay / np.maximum(decay, roughness * abs(values) / 2)
    damped = decay >= PEAKED * abs(values)
    dense = damped & projection.system.time_invariant
    credible = roughness < np.where(dense, CREDIBLE_IF_DENSE, CREDIBLE)
    # A shift among dense modes would only pick off the nearest; one beside them splits them evenly.
    side = np.where(values.imag < 0, -1j, 1j)
    aside = np.where(dense, side * np.clip(roughness / 2, 0.01, 0.3), 0.1) * decay
    blend = damped & ~credible
    ceiling = np.where(damped, 0.0, strengths * decay / np.maximum(least, NEUTRAL * decay))
    return PoleTable(
        values, strengths, decay, roughness, tempering, ceiling, credible, blend, aside
    )


def drift(residual: Array | float, rate: Array | float) -> Array:
    """How far a pole may yet move. A two-sided Ritz value is more accurate than its functions."""
    return np.asarray(np.minimum(residual, 1.0) ** 1.5 * rate)


def _peak_heights(
    projection: Projection, spectrum: Spectrum, noise: float, floor_height: float
) -> tuple[Array, Array]:
    """Each block's peak in the principal harmonics vector, and its decay rate.

    Unlike dominance, the peak tells the members of a family apart. It is zero for a block whose
    share of a port is below `noise`, unless it is above `floor_height`.
    """
    blocks = spectrum.blocks
    starts = np.cumsum([0] + [len(block.R) for block in blocks[:-1]])
    driven = projection.inputs
    if not projection.system.time_invariant:
        driven = harmonics.resized(driven, 0)
    gains, seen = [], np.ones(len(blocks), bool)
    for vectors, port, size in (
        (np.hstack([block.left for block in blocks]), driven, projection.ports.sizes[0]),
        (np.hstack([b.right for b in blocks]), projection.outputs, projection.ports.sizes[1]),
    ):
        modal = vectors.conj().T @ port.reshape(len(port), -1)
        gain, length = (
            np.sqrt(np.add.reduceat((abs(x) ** 2).sum(axis=1), starts)) for x in (modal, vectors.T)
        )
        gains.append(gain)
        seen &= gain > noise * length * size
    floor = NEUTRAL * (abs(spectrum.values) + spectrum.slow)
    decay = np.maximum(abs(spectrum.values.real), floor)
    strengths = gains[0] * gains[1] / decay
    for i in np.flatnonzero(np.diff(starts, append=starts[-1] + len(blocks[-1].R)) > 1):
        # A Jordan chain adds poles of higher order.
        coupling = np.linalg.norm(np.triu(blocks[i].R, 1))
        strengths[i] *= (1 + min(coupling / decay[i], 1e8)) ** min(len(blocks[i].R) - 1, 8)
    # Modes that one side cannot see may swell a vector of the other side, but not its peak.
    seen |= strengths > floor_height
    return np.where(seen & np.isfinite(strengths), strengths, 0.0), decay


def _roughness(projection: Projection, spectrum: Spectrum) -> Array:
    """Each block's relative residual, roughly: the geometric mean of the two sides, at most 1."""
    blocks, product = spectrum.blocks, 1.0
    for adjoint in (False, True):
        operated, weighted = projection.sketches[2:] if adjoint else projection.sketches[:2]
        # The first right and the last left vector of a triangular block are eigenvectors.
        vectors = np.array([b.left[:, -1] if adjoint else b.right[:, 0] for b in blocks])
        values = np.array([b.R[-1, -1].conjugate() if adjoint else b.R[0, 0] for b in blocks])
        mass = vectors @ weighted
        residuals = np.linalg.norm(vectors @ operated - values[:, None] * mass, axis=1)
        sizes = np.linalg.norm(mass, axis=1) * (abs(values) + spectrum.slow)
        product = product * residuals / np.maximum(sizes, 1e-20 * residuals + 1e-300)
    return np.asarray(np.minimum(np.sqrt(product), 1.0))
