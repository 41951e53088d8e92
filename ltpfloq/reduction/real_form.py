"""Real coordinates for the modes of a real system.

A conjugate pair becomes a real block twice its size. A block that is its own conjugate has
exponents near a multiple of iω/2; moved onto the real axis, it has a real basis. For an odd
multiple, which is a negative multiplier, that basis has the period 2T.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ltpfloq.analysis import series
from ltpfloq.modes.block import ModeBlock
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import conjugated, inner, shifted
from ltpfloq.system.periodic import PeriodicSystem


def real_parts(
    system: PeriodicSystem, blocks: Sequence[ModeBlock], parts: Sequence[ReducedModel]
) -> list[ReducedModel]:
    """Real models with the same sum as `parts`, the blocks' own models. Collective."""
    turns = [round(2 * b.exponent.imag / system.omega) if system.omega else 0 for b in blocks]
    mirrors = [_mirror(system, block, k) for block, k in zip(blocks, turns, strict=True)]
    unpaired = [i for i, mirror in enumerate(mirrors) if mirror is None]
    real = []
    for i, (part, mirror) in enumerate(zip(parts, mirrors, strict=True)):
        if mirror is not None:
            real.append(_self_conjugate(part, mirror, turns[i]))
        elif i in unpaired:
            unpaired.remove(i)
            partner = _partner(blocks, i, unpaired, system.omega)
            unpaired = [j for j in unpaired if j != partner]
            real.append(_pair(part))
    return real


def _mirror(system: PeriodicSystem, block: ModeBlock, turns: int) -> Array | None:
    """S with conj(P) exp(-i turns ωt) = P S, if the block is its own conjugate."""
    offset = abs(block.exponent.imag - turns * system.omega / 2)
    spread = float(np.abs(block.R - block.exponent * np.eye(block.size)).max())
    error = 10 * block.error if np.isfinite(block.error) else 0.0
    if offset > 1e-5 * max(abs(block.exponent), system.omega) + spread + error:
        return None
    lifted = block.lifted()
    image = shifted(conjugated(lifted.right), -turns)
    # Behind a jump the harmonics are only the first of many, and Q* E P falls short of I.
    pairing, S = (
        inner(system.team, lifted.left, system.mass(P, block.harmonics))
        for P in (lifted.right, image)
    )
    S = np.linalg.solve(pairing, S)
    defect = np.abs(S @ S.conj() - np.eye(block.size)).max()
    return S if defect < 1e-3 else None


def _self_conjugate(part: ReducedModel, mirror: Array, turns: int) -> ReducedModel:
    """Change to the real basis P X exp(i turns ωt / 2), with X = αI + conj(α) S."""
    identity, odd = np.eye(part.order), bool(turns % 2)
    angles = np.exp(1j * np.pi * np.arange(2 * part.order + 2) / (2 * part.order + 2))
    choices = [(angle * identity + angle.conjugate() * mirror) / 2 for angle in angles]
    X = max(choices, key=lambda choice: float(np.linalg.norm(choice, -2)))
    inverse = np.linalg.inv(X)

    def moved(harmonics: Array, sign: int) -> Array:
        if odd:
            return _real(shifted(series.doubled(harmonics), sign * turns))
        return _real(shifted(harmonics, sign * turns // 2))

    bases = part._bases and replace(
        part._bases,
        right=moved(np.tensordot(X.T, part._bases.right, 1), 1),
        left=moved(np.tensordot(inverse.conj(), part._bases.left, 1), 1),
    )
    return part._replace(
        R=(inverse @ part._constant_R() @ X).real,
        B=moved(np.tensordot(inverse, part.B, 1), -1),
        C=moved(np.einsum("pik,ij->pjk", part.C, X), 1),
        doubled=odd,
        real=True,
        _bases=bases,
    )


def _pair(part: ReducedModel) -> ReducedModel:
    """The block and its conjugate, in the coordinates √2 (Re z, Im z)."""
    R = part._constant_R()

    def split(harmonics: Array, sign: int, axis: int) -> Array:
        halves = [_real(harmonics), sign * _real(-1j * harmonics)]
        return np.asarray(np.sqrt(2) * np.concatenate(halves, axis))

    bases = part._bases and replace(
        part._bases, right=split(part._bases.right, -1, 0), left=split(part._bases.left, -1, 0)
    )
    return part._replace(
        R=np.block([[R.real, -R.imag], [R.imag, R.real]]),
        B=split(part.B, 1, 0),
        C=split(part.C, -1, 1),
        real=True,
        exponents=np.r_[part.exponents, part.exponents.conj()],
        own_exponents=np.r_[part.own_exponents, part.own_exponents],
        _bases=bases,
    )


def _partner(blocks: Sequence[ModeBlock], i: int, others: list[int], omega: float) -> int | None:
    """Which of the other blocks is the conjugate of block i, if it is among them."""

    def distance(j: int) -> float:
        gap = blocks[j].exponent - blocks[i].exponent.conjugate()
        return abs(gap - 1j * omega * round(gap.imag / omega) if omega else gap)

    nearest = min(
        (j for j in others if blocks[j].size == blocks[i].size), key=distance, default=None
    )
    if nearest is None:
        return None
    error = blocks[i].error + blocks[nearest].error
    allowed = 1e-6 * max(abs(blocks[i].exponent), omega) + (10 * error if error < np.inf else 0.0)
    return nearest if distance(nearest) <= allowed else None


def _real(harmonics: Array) -> Array:
    return np.asarray((harmonics + conjugated(harmonics)) / 2)
