"""Blocks that share an exponent: what is new in one, making one real, and splitting one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import (
    aligned,
    centred,
    family_spacing,
    nearest_branch,
    trimmed,
)
from ltpfloq.modes.verification import verified
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

# A pairing this small, where 1 means wholly new, is the noise of a mode found twice.
NEW = 1e-4


def stacked(blocks: Sequence[ModeBlock], depth: int = 0) -> tuple[Array, Array]:
    """The right and the left functions of all the blocks, in one window."""
    depth = max(depth, *(block.harmonics for block in blocks))
    wide = [block.resized(depth) for block in blocks]
    return np.concatenate([b.right for b in wide]), np.concatenate([b.left for b in wide])


def pairing(system: PeriodicSystem, left: Array, right: Array) -> Array:
    """The mean of Q(t)* E(t) P(t)."""
    return np.asarray(harmonics.inner(system.team, left, system.mass(right, harmonics.depth(left))))


def overlap(system: PeriodicSystem, first: ModeBlock, second: ModeBlock) -> float:
    """How many dimensions two blocks on one branch have in common: 0 for different modes."""
    there = pairing(system, first.left, second.right)
    return float(abs(np.trace(pairing(system, second.left, first.right) @ there)))


def _strongest(
    system: PeriodicSystem, right: Array, left: Array, count: int, frequency: float | None = None
) -> ModeBlock:
    """The block of the `count` directions in which the functions pair most strongly."""
    product = pairing(system, left, right)
    U, _, Vh = linalg.svd(product if frequency is None else product.real)
    right, left = combined(right, Vh[:count].conj().T), combined(left, U[:, :count])
    return verified(system, right, left, frequency)


def new_part(
    system: PeriodicSystem, block: ModeBlock, known: Sequence[ModeBlock], acceptable: float
) -> ModeBlock | None:
    """What the block adds to known blocks on its branch, or None if it adds nothing reliable."""
    P, Q = stacked(known, block.harmonics)
    wide = block.resized(harmonics.depth(P))
    along_right, along_left = pairing(system, Q, wide.right), pairing(system, wide.left, P)
    common = along_left @ along_right
    if max(abs(along_right).max(), abs(along_left).max()) < 1e-8:
        return block
    count = int((linalg.svdvals(np.eye(block.size) - common) > NEW).sum())
    if count == 0:
        return None
    right = wide.right - combined(P, along_right)
    left = wide.left - combined(Q, along_left.conj().T)
    part = replace(_strongest(system, right, left, count), scales=block.scales)
    if part.residual <= acceptable:
        return part
    return block if abs(common).max() < NEW else None


def real_branch(system: PeriodicSystem, exponent: complex) -> float:
    """The imaginary part, 0 or ω/2, of the nearest exponent that is its own conjugate."""
    omega = family_spacing(system)
    return omega / 2 if omega and round(2 * exponent.imag / omega) % 2 else 0.0


def made_real(system: PeriodicSystem, block: ModeBlock, acceptable: float) -> ModeBlock:
    """The block in a basis of real solutions, on the branch Im λ = 0 or ω/2.

    If the real and the imaginary parts are different modes, the result holds both.
    """
    frequency, omega = real_branch(system, block.exponent), family_spacing(system)
    block = aligned(block, 1j * frequency, omega)
    mirror = block.conjugated().shifted(1 if frequency else 0, omega)
    block = block.resized(mirror.harmonics)
    if block.size == 1 and (simple := _turned_real(system, block, mirror, frequency)):
        return simple
    right, left = (
        np.concatenate([(x + y) / 2, (x - y) / 2j])
        for x, y in ((block.right, mirror.right), (block.left, mirror.left))
    )
    count = int((linalg.svdvals(pairing(system, left, right).real) > NEW).sum())
    best = _strongest(system, right, left, max(count, block.size), frequency)
    if count > block.size and best.residual > acceptable:
        smaller = _strongest(system, right, left, block.size, frequency)
        best = min(best, smaller, key=lambda candidate: candidate.residual)
    return replace(best, scales=block.scales)


def _turned_real(
    system: PeriodicSystem, block: ModeBlock, mirror: ModeBlock, frequency: float
) -> ModeBlock | None:
    """A mode that is real but for its phase, turned; this keeps its residual and error."""
    turns = [
        harmonics.inner(system.team, y, x)[0, 0] / harmonics.norms(system.team, x)[0] ** 2
        for x, y in ((block.right, mirror.right), (block.left, mirror.left))
    ]
    noise = float(np.clip(10 * block.residual, 1e-6, 1e-2))
    if abs(abs(turns[0]) - 1) > noise**2 or abs(turns[1] - turns[0]) > noise:
        return None
    phase = np.sqrt(turns[0] / abs(turns[0]))
    return replace(
        block,
        R=block.R.real + 1j * frequency,
        right=(block.right / phase + mirror.right * phase) / 2,
        left=(block.left / phase + mirror.left * phase) / 2,
    )


def branches(
    system: PeriodicSystem, block: ModeBlock, real: bool
) -> list[tuple[int | None, Array, Array]]:
    """The mixtures of an eigenspace's right and left functions that are centred on one branch.

    Modes whose frequencies differ by a multiple of ω share their exponent, and any mixture of them
    is an eigenfunction. The modes are the mixtures that the harmonic number does not couple. Of a
    `real` eigenspace, those of no frequency get the branch None, and the negative are left out.
    """
    weighted, omega = system.mass(block.right), system.omega
    positions, mixtures = linalg.eig(
        harmonics.inner(system.team, block.left, weighted * harmonics.orders(block.harmonics)),
        harmonics.inner(system.team, block.left, weighted),
    )
    if not (np.isfinite(positions).all() and np.linalg.cond(mixtures) < 1 / NEW**2):
        return []
    base, duals = block.exponent.imag / omega, linalg.inv(mixtures).conj().T
    labels: list[int | None] = [nearest_branch(c, block.exponent, omega) for c in positions.real]
    if real:
        # A real mode in a tongue is half a positive and half a negative frequency.
        labels = [
            None if abs(base + c) < 0.25 or (k or 0) + base == 0 else k
            for k, c in zip(labels, positions.real, strict=True)
        ]
    parts = []
    for label in dict.fromkeys(labels):
        chosen = np.array([other == label for other in labels])
        if not real or label is None or base + positions.real[chosen].mean() > 0:
            parts.append((label, mixtures[:, chosen], duals[:, chosen]))
    return parts


def centred_members(
    system: PeriodicSystem, block: ModeBlock, real: bool, acceptable: float
) -> list[ModeBlock]:
    """The centred blocks that make up an eigenspace on one branch; `real` if made so."""
    omega = family_spacing(system)
    whole = [block if real else centred(system, block)]
    spread = np.linalg.norm(block.R - block.exponent * np.eye(block.size))
    if not omega or block.size == 1 or spread > 10 * (block.error - block.model_error):
        return whole
    members = []
    for branch, mixtures, duals in branches(system, block, real):
        if mixtures.shape[1] == block.size:
            return whole
        right, left = combined(block.right, mixtures), combined(block.left, duals)
        member = ModeBlock(block.exponent * np.eye(len(right)), right, left)
        if branch is not None:
            member = trimmed(system.team, member.shifted(branch, omega))
        member = replace(verified(system, member.right, member.left), scales=block.scales)
        if branch is None:
            members.append(made_real(system, member, acceptable))
        else:
            members += [member, member.conjugated()] if real else [member]
    sound = sum(m.size for m in members) == block.size
    return members if sound and max(m.residual for m in members) <= acceptable else whole
