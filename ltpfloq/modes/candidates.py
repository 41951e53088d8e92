"""Which poles of the projected system could be dominant modes."""

from dataclasses import dataclass

import numpy as np

from ltpfloq.modes.dominance import port_dominance
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.pole_record import PoleRecord
from ltpfloq.modes.projection import Projection
from ltpfloq.modes.ritz import REPEATED, RitzBlock, Spectrum
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

# An unconverged pole's dominance is trusted to be no more than this factor too small.
DOUBT = 3.0
# Below this relative residual a pole is taken for a mode, and not for a blend of several.
CREDIBLE = 0.2
# The same for well damped poles where solves are cheap, since a narrow blend is not far behind.
CREDIBLE_IF_DENSE = 0.01
# Where residues cancel, the strongest mode in a blend may be this much stronger than the blend.
BLEND = 2.0
# A pole with a smaller damping ratio than this shows as a peak of its own.
PEAKED = 1 / 3
# A decay rate below this share of a pole's size cannot be told from none.
NEUTRAL = 1e-13


@dataclass(frozen=True)
class Candidate:
    """A pole of the projected, deflated system.

    Attributes:
        estimate: its dominance by the measure asked for, with that of poles it nearly repeats.
        credible: whether its residual is small enough to take it for one mode.
        blend: whether it is not, and is too well damped for probes to tell its modes apart.
        shift: where a solve would confirm it or break it up, if it is not credible.
    """

    ritz: RitzBlock
    estimate: float
    credible: bool
    blend: bool
    shift: complex


def _excited_part(projection: Projection, ritz: RitzBlock) -> RitzBlock:
    """Of a repeated Ritz value, the direction with the largest residue; other blocks as they are.

    The rest may be no mode at all: the mean of the members λ ± ikω of a family is λ again.
    """
    size = len(ritz.R)
    if size == 1 or np.linalg.norm(np.triu(ritz.R, 1)) > 10 * REPEATED * abs(ritz.value):
        return ritz
    inputs, outputs = ritz.ports(projection.inputs, projection.outputs)
    if not projection.system.time_invariant:
        inputs = harmonics.resized(inputs, 0)
    driven, observed = inputs.reshape(size, -1), outputs.reshape(size, -1)
    U, _, Vh = np.linalg.svd(observed.conj().T @ driven, full_matrices=False)
    right, left = driven @ Vh[:1].conj().T, observed @ U[:, :1]
    pairing = (left.conj().T @ right).item()
    if not abs(pairing) > 1e-8 * np.linalg.norm(left) * np.linalg.norm(right):
        return ritz
    R = np.array([[ritz.value]])
    return RitzBlock(R, ritz.right @ right / pairing, ritz.left @ left)


def peak_heights(
    projection: Projection, spectrum: Spectrum, noise: float = 0.0, floor_height: float = 0.0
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


def _dominance(projection: Projection, ritz: RitzBlock, decay: float, measure: str) -> float:
    inputs, outputs = ritz.ports(projection.inputs, projection.outputs)
    depth = max(harmonics.depth(inputs), harmonics.depth(outputs))
    outputs = harmonics.conjugated(harmonics.resized(outputs, depth)).swapaxes(0, 1)
    R = ritz.R.copy()
    np.fill_diagonal(R, (decay if ritz.value.real > 0 else -decay) + 1j * np.diagonal(R).imag)
    omega = projection.system.omega
    return port_dominance(R, harmonics.resized(inputs, depth), outputs, omega, measure)


def roughness_of(projection: Projection, spectrum: Spectrum, record: PoleRecord) -> Array:
    """Each block's relative residual, roughly: the geometric mean of the two sides, at most 1.

    A pole whose peak the true response has too counts as having none, though its functions may
    still be poor in states that the ports do not see.
    """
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
    return np.where(record.is_confirmed(spectrum.values), 0.0, np.minimum(np.sqrt(product), 1.0))


def candidates(
    projection: Projection, spectrum: Spectrum, findings: Findings, record: PoleRecord
) -> list[Candidate]:
    """The poles that might belong among the wanted modes, the most promising first."""
    if not spectrum.blocks:
        return []
    threshold, measure = findings.threshold, findings.request.measure
    finite = [unit.dominance for unit in findings.seen if unit.dominance < np.inf]
    floor = 1e-6 * max(finite, default=np.inf)
    strengths, decay = peak_heights(projection, spectrum, findings.noise, floor)
    roughness = roughness_of(projection, spectrum, record)
    damped = decay >= PEAKED * abs(spectrum.values)
    dense = damped & projection.system.time_invariant
    credible = roughness < np.where(dense, CREDIBLE_IF_DENSE, CREDIBLE)
    # A rough pole may lie near the axis by chance. If a mode is there, a probe will confirm it.
    tempering = decay / np.maximum(decay, roughness * abs(spectrum.values) / 2)
    # A repeated exponent is ranked as a whole, and its Ritz values coincide only in the end.
    crowd = (abs(spectrum.values[:, None] - spectrum.values) <= 0.01 * decay[:, None]) @ strengths
    # A family's input is spread over its members, so its strongest has at least this share.
    spread = np.sqrt(projection.ports.inputs.shape[-1])
    periodic = spread > 1 or projection.outputs.shape[-1] > 1
    blend = damped & ~credible
    margin = np.where(credible, DOUBT, np.where(blend & projection.may_cancel(), BLEND, 1.0))
    limits, sites = record.limited(spectrum.values, strengths)
    # A shift among dense modes would only pick off the nearest; one beside them splits them evenly.
    side = np.where(spectrum.values.imag < 0, -1j, 1j)
    aside = np.where(dense, side * np.clip(roughness / 2, 0.01, 0.3), 0.1) * decay
    shifts = np.where(blend, sites, spectrum.values) + aside
    tempering = np.where(blend & (limits < strengths), limits / (strengths + 1e-300), tempering)
    bounds = margin * np.where(credible, spread * crowd, tempering * strengths)
    result = []
    for i in np.flatnonzero((strengths > 0) & (bounds >= threshold)):
        ritz, value = spectrum.blocks[i], strengths[i]
        if len(ritz.R) > 1 or periodic:
            value = min(_dominance(projection, ritz, decay[i], measure), spread * value)
        priority = tempering[i] * min(value, strengths[i])
        estimate = value * crowd[i] / strengths[i] if credible[i] else priority
        if value > 0 and margin[i] * estimate >= threshold:
            part = _excited_part(projection, ritz)
            result.append((priority, Candidate(part, estimate, bool(credible[i]), bool(blend[i]), shifts[i])))
    return [candidate for _, candidate in sorted(result, key=lambda entry: -entry[0])]
