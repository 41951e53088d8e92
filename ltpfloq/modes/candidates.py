"""Which poles of the projected system could be dominant modes."""

from dataclasses import dataclass, replace

import numpy as np

from ltpfloq.modes.dominance import port_dominance
from ltpfloq.modes.findings import Findings
from ltpfloq.modes.pole_table import PoleTable
from ltpfloq.modes.projection import Projection
from ltpfloq.modes.ritz import REPEATED, RitzBlock, Spectrum
from ltpfloq.system import harmonics

# An unconverged pole's dominance is trusted to be no more than this factor too small.
DOUBT = 3.0
# A mode in a blend may be this much stronger than the blend, which shares it with the next one.
BLEND = 2.0
# The same in a sweep, whose work grows in proportion.
SWEPT_BLEND = 1.5


@dataclass(frozen=True)
class Candidate:
    """A pole of the projected, deflated system.

    Attributes:
        estimate: its dominance by the measure asked for, with that of poles it nearly repeats.
        ceiling: the most that it can reach if it is damped less than it seems.
        outsider: whether it is in the running only by that, or as a blend that falls short.
        credible: whether its residual is small enough to take it for one mode.
        blend: whether it is not, and is too well damped for probes to tell its modes apart.
        shift: where a solve would confirm it or break it up, if it is not credible.
    """

    ritz: RitzBlock
    estimate: float
    ceiling: float
    outsider: bool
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


def _dominance(projection: Projection, ritz: RitzBlock, decay: float, measure: str) -> float:
    inputs, outputs = ritz.ports(projection.inputs, projection.outputs)
    depth = max(harmonics.depth(inputs), harmonics.depth(outputs))
    outputs = harmonics.conjugated(harmonics.resized(outputs, depth)).swapaxes(0, 1)
    R = ritz.R.copy()
    np.fill_diagonal(R, (decay if ritz.value.real > 0 else -decay) + 1j * np.diagonal(R).imag)
    omega = projection.system.omega
    return port_dominance(R, harmonics.resized(inputs, depth), outputs, omega, measure)


def candidates(
    projection: Projection,
    spectrum: Spectrum,
    table: PoleTable,
    findings: Findings,
) -> list[Candidate]:
    """The poles that might belong among the wanted modes, the most promising first."""
    threshold, measure = findings.threshold, findings.request.measure
    values, strengths, credible = table.values, table.strengths, table.credible
    tempering = table.tempering
    # A repeated exponent is ranked as a whole, and its Ritz values coincide only in the end.
    crowd = (abs(values[:, None] - values) <= 0.01 * table.decay[:, None]) @ strengths
    # A family's input is spread over its members, so its strongest has at least this share.
    spread = np.sqrt(projection.ports.inputs.shape[-1])
    periodic = spread > 1 or projection.outputs.shape[-1] > 1
    margin = np.where(credible, DOUBT, np.where(table.blend, BLEND, 1.0))
    bounds = margin * np.where(credible, spread * crowd, tempering * strengths)
    result = []
    for i in np.flatnonzero((strengths > 0) & (np.maximum(bounds, table.ceiling) >= threshold)):
        ritz, value = spectrum.blocks[i], strengths[i]
        if len(ritz.R) > 1 or periodic:
            value = min(_dominance(projection, ritz, table.decay[i], measure), spread * value)
        priority = tempering[i] * min(value, strengths[i])
        estimate = value * crowd[i] / strengths[i] if credible[i] else priority
        ceiling = table.ceiling[i] * min(value / strengths[i], 1.0)
        if value > 0 and max(margin[i] * estimate, ceiling) >= threshold:
            outsider = (DOUBT if credible[i] else 1.0) * estimate < threshold
            kind = bool(outsider), bool(credible[i]), bool(table.blend[i])
            part, shift = _excited_part(projection, ritz), complex(values[i] + table.aside[i])
            result.append((priority, Candidate(part, estimate, ceiling, *kind, shift)))
    return [candidate for _, candidate in sorted(result, key=lambda entry: -entry[0])]


def in_sweep_order(found: list[Candidate], frontier: float, threshold: float) -> list[Candidate]:
    """The same with the blends last, slowest first, and none of those behind the frontier.

    A sweep does not come back, so it takes the blends that fall short as it passes them.
    """
    blends = [c for c in found if c.blend and SWEPT_BLEND * c.estimate >= threshold]
    ahead = [c for c in blends if abs(c.ritz.value.real) >= frontier]
    ahead.sort(key=lambda candidate: abs(candidate.ritz.value.real))
    return [c for c in found if not c.blend] + [replace(c, outsider=False) for c in ahead]
