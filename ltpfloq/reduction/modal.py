"""The port-isolated modal model: Theorem 2 of Bender and Beattie.

With L P = E P R and Q* E P = I, the partial Floquet transformation x ≈ P(t) z gives

    z' = R z + Q(t)* B(t) u,    y = C(t) P(t) z + D(t) u.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.analysis.feedthrough import Feedthrough
from ltpfloq.analysis.feedthrough import feedthrough as feedthrough_of
from ltpfloq.analysis.series import trimmed
from ltpfloq.errors import warn
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.dominance import modal_ports
from ltpfloq.reduction.bases import Bases
from ltpfloq.reduction.direct_sum import direct_sum
from ltpfloq.reduction.real_form import real_parts
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import to_samples
from ltpfloq.system.periodic import PeriodicSystem

if TYPE_CHECKING:
    from ltpfloq.modes.result import Modes

#: The harmonics that ports keep behind a jump. They fall like 1/k, so this allows about 2e-4.
MAX_PORT_DEPTH = 4096


def modal_model(
    system: PeriodicSystem,
    modes: Modes | Sequence[ModeBlock],
    *,
    keep_bases: bool = False,
    feedthrough: Feedthrough | None = None,
    deep: bool = False,
) -> ReducedModel:
    """The model that keeps exactly these modes; real if the system is. Collective.

    A `feedthrough` that is already known saves computing it, and warning of it, again. Where
    coefficients jump, `deep` ports go on to `MAX_PORT_DEPTH` harmonics.
    """
    B, C = system.require_ports("a reduced model")
    blocks = list(modes if isinstance(modes, Sequence) else modes._blocks)
    if feedthrough is None:
        feedthrough = feedthrough_of(system)
        if feedthrough.unbounded:
            warn(
                "the system's response grows without bound with frequency, because its algebraic "
                "part differentiates the input; the model leaves that part out"
            )
    nothing = np.zeros((0, system.layout.size, 1), complex)
    static = ReducedModel(
        R=np.zeros((0, 0)),
        B=np.zeros((0, B.count, 1)),
        C=np.zeros((C.count, 0, 1)),
        D=feedthrough.D,
        omega=system.omega,
        real=system.real,
        unbounded=feedthrough.unbounded,
        _bases=Bases(system.layout, nothing, nothing, system.fields) if keep_bases else None,
    )
    jumps = any(len(M.waveforms.jump_phases) for M in (system.A, system.E, B, C))
    reach = MAX_PORT_DEPTH if deep and jumps else None
    parts = [_block_model(system, block, keep_bases, reach) for block in blocks]
    return direct_sum([static, *(real_parts(system, blocks, parts) if system.real else parts)])


def _block_model(
    system: PeriodicSystem, block: ModeBlock, keep_bases: bool, reach: int | None
) -> ReducedModel:
    inputs, outputs = modal_ports(system, block, reach)
    # A residual may be far below the noise in a stiff mode, which its exponent's error shows.
    noise = min(block.error / (abs(block.exponent) + system.omega or 1.0) / 10, 1e-11)
    floor = float(np.clip(max(block.residual, noise), 1e-14, 1e-10)) * _overlap(outputs, inputs)
    bases = None
    if keep_bases:
        lifted = block.lifted()
        left = system.mass(lifted.left, block.harmonics + min(system.E.bandwidth, 64), adjoint=True)
        bases = Bases(system.layout, lifted.right, left, system.fields)
    return ReducedModel(
        R=block.R,
        B=trimmed(inputs, floor * np.abs(inputs).max(axis=(0, 2), keepdims=True)),
        C=trimmed(outputs, floor * np.abs(outputs).max(axis=(1, 2), keepdims=True)),
        omega=system.omega,
        exponents=block.exponents,
        own_exponents=np.ones(block.size, bool),
        _bases=bases,
    )


def _overlap(outputs: Array, inputs: Array) -> float:
    """Near 1 if the ports are large together; tiny if their small values are what matters."""
    count = 2 * max(outputs.shape[-1], inputs.shape[-1])
    c, b = (np.linalg.norm(to_samples(port, count), axis=(0, 1)) for port in (outputs, inputs))
    return float(np.mean(c * b) / (c.max() * b.max() or 1.0))
