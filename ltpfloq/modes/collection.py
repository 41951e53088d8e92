"""The modes found so far: centred, each family once, and closed under conjugation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ltpfloq.modes import eigenspaces
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import aligned, branch_offset, centred, family_distance, family_spacing
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.verification import verified
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

# Exponents that agree to this share are one repeated exponent, however small their errors.
REPEATED = 1e-9
# Blocks this close are compared by their eigenfunctions.
NEARBY = 1e-4


@dataclass(frozen=True, eq=False)
class _Eigenspace:
    """All that is known of one exponent, on one branch, and the centred blocks it consists of.

    If `mirrored`, its conjugate is a different eigenspace, whose blocks are among the members too.
    """

    block: ModeBlock
    members: Sequence[ModeBlock]
    mirrored: bool


def are_conjugate(first: ModeBlock, second: ModeBlock) -> bool:
    """Whether two blocks of a real system are a conjugate pair, as a collection makes them."""
    return bool(first.exponent.imag) and np.array_equal(first.exponents.conj(), second.exponents)


class ModeCollection:
    """Converged blocks of one system. `add` is collective."""

    def __init__(self, system: PeriodicSystem, tol: float) -> None:
        self.system = system
        self.tol = tol
        self._omega = family_spacing(system)
        self._spaces: list[_Eigenspace] = []
        self._count = 0
        self._centres = np.zeros(0, complex)
        self._reaches = np.zeros(0)

    @classmethod
    def of(
        cls, system: PeriodicSystem, tol: float, blocks: Iterable[ModeBlock]
    ) -> "ModeCollection":
        """Adopt, unchecked, the blocks of another collection after scaling or lifting them."""
        collection = cls(system, tol)
        collection._hold([_Eigenspace(block, [block], False) for block in blocks])
        return collection

    def unscaled(self, system: PeriodicSystem, rows: Array, columns: Array) -> "ModeCollection":
        """The same blocks, in order, as those of `system`, which these scales had equilibrated."""
        blocks: list[ModeBlock] = []
        before = None
        for block in self.blocks:
            if system.real and before is not None and are_conjugate(before, block):
                blocks.append(blocks[-1].conjugated())
                before = None
                continue
            before, block = block, block.scaled(rows, columns)
            if block.basis is None:
                block = normalised(self.system, block)
            blocks.append(block)
        return ModeCollection.of(system, self.tol, blocks)

    @property
    def blocks(self) -> list[ModeBlock]:
        """The blocks; the two of a conjugate pair are neighbours."""
        return [member for space in self._spaces for member in space.members]

    @property
    def count(self) -> int:
        """The number of modes, a conjugate pair counting as two."""
        return self._count

    def add(self, block: ModeBlock) -> bool:
        """Add a verified block, and its conjugate. False if it holds no new mode.

        Blocks held before may be replaced, when the new one repeats their exponent.
        """
        if not np.isfinite(block.residual):
            return False
        system = self.system
        if block.pieces is not None:
            return self._add_pieces(block.lifted())
        block = centred(system, block.lifted())
        acceptable = max(self.tol, 10 * block.residual)
        near = self._near(block)
        if near:
            acceptable *= self._leniency([space.block for space, _ in near], block.exponent)
            part = eigenspaces.new_part(system, block, [known for _, known in near], acceptable)
            if part is None:
                return False
            near = [(space, known) for space, known in near if self._repeats(known, part, block)]
            block = part
        if near:
            parts = [*(known for _, known in near), block]
            acceptable = max(acceptable, *(10 * part.residual for part in parts))
            merged = verified(system, *eigenspaces.stacked(parts))
            if merged.residual <= acceptable:
                block = replace(merged, scales=block.scales)
                absorbed = [space for space, _ in near]
                self._hold([space for space in self._spaces if space not in absorbed])
        self._append(self._completed(block, acceptable))
        return True

    def _add_pieces(self, block: ModeBlock) -> bool:
        """Its harmonics serve to recognise it, but are too rough to be recombined."""
        system = self.system
        if any(eigenspaces.overlap(system, known, block) > 0.5 for _, known in self._near(block)):
            return False
        mirrored = system.real and not self._is_own_conjugate(block)
        block = normalised(
            self.system, block.conjugated() if mirrored and block.exponent.imag < 0 else block
        )
        self._append(
            _Eigenspace(block, [block, block.conjugated()] if mirrored else [block], mirrored)
        )
        return True

    def _append(self, space: _Eigenspace) -> None:
        self._spaces.append(space)
        self._count += sum(member.size for member in space.members)
        self._centres = np.append(self._centres, space.block.exponent)
        self._reaches = np.append(self._reaches, self._reach(space.block))

    def _hold(self, spaces: list[_Eigenspace]) -> None:
        self._spaces = spaces
        self._count = sum(block.size for block in self.blocks)
        self._centres = np.array([space.block.exponent for space in spaces], complex)
        self._reaches = np.array([self._reach(space.block) for space in spaces])

    def _radius(self, block: ModeBlock) -> float:
        """How far from the block's mean exponent another may lie and be the same one."""
        scale = abs(block.exponent) + self._omega
        error = block.error - block.model_error
        if block.residual > self.tol:
            error = min(error, 1e-6 * scale)
        spread = abs(block.exponents - block.exponent).max()
        return float(error + spread + REPEATED * abs(block.exponent))

    def _reach(self, block: ModeBlock) -> float:
        rate = mode_rate(self.system, block.R)
        doubt = min(block.error - block.model_error, 1e-2 * (rate + self._omega))
        return 3 * (self._radius(block) + doubt) + NEARBY * rate

    def _near(self, block: ModeBlock) -> list[tuple[_Eigenspace, ModeBlock]]:
        """The known eigenspaces, and conjugates of them, near the block and on its branch."""
        reaches, near = self._reaches + self._reach(block), []
        for mirror in (False, True):
            centres = self._centres.conj() if mirror else self._centres
            for i in np.flatnonzero(
                family_distance(centres, block.exponent, self._omega) <= reaches
            ):
                space = self._spaces[i]
                if (space.mirrored or not mirror) and self._can_meet(
                    centres[i], space.block, block
                ):
                    known = space.block.conjugated() if mirror else space.block
                    near.append((space, aligned(known.lifted(), block.exponent, self._omega)))
        return near

    def _can_meet(self, exponent: complex, known: ModeBlock, block: ModeBlock) -> bool:
        """Whether any harmonics overlap on one branch. If none do, they are different modes."""
        offset = abs(branch_offset(exponent, block.exponent, self._omega))
        return bool(offset <= known.harmonics + block.harmonics + min(self.system.E.bandwidth, 8))

    def _leniency(self, blocks: Sequence[ModeBlock], exponent: complex) -> float:
        """How much relative residuals grow merely by moving to the branch of `exponent`."""
        if not self._omega:
            return 1.0
        before = max(mode_rate(self.system, block.R) for block in blocks)
        return max(1.0, before / mode_rate(self.system, exponent))

    def _repeats(self, known: ModeBlock, part: ModeBlock, whole: ModeBlock) -> bool:
        """Whether a known block has the exponent of `part`, the new part of `whole`."""
        if abs(known.exponent - part.exponent) <= self._radius(known) + self._radius(part):
            return True
        return part.size < whole.size and eigenspaces.overlap(self.system, known, whole) > 0.5

    def _is_own_conjugate(self, block: ModeBlock) -> bool:
        mirror = block.exponent.conjugate()
        if not self._can_meet(mirror, block, block):
            return False
        distance = family_distance(mirror, block.exponent, self._omega)
        if distance <= 2 * self._radius(block):
            return True
        if distance > 2 * self._reach(block):
            return False
        conjugate = aligned(block.conjugated(), block.exponent, self._omega)
        return eigenspaces.overlap(self.system, block, conjugate) > 0.5

    def _completed(self, block: ModeBlock, acceptable: float) -> _Eigenspace:
        system = self.system
        real = system.real and self._is_own_conjugate(block)
        if real:
            frequency = eigenspaces.real_branch(system, block.exponent)
            acceptable *= self._leniency([block], complex(block.exponent.real, frequency))
            block = eigenspaces.made_real(system, block, acceptable)
        elif system.real and block.exponent.imag < 0:
            block = block.conjugated()
        block = normalised(self.system, block)
        members = eigenspaces.centred_members(system, block, real, acceptable)
        mirrored = system.real and not real
        if mirrored:
            members = [one for member in members for one in (member, member.conjugated())]
        return _Eigenspace(block, members, mirrored)


def normalised(system: PeriodicSystem, block: ModeBlock) -> ModeBlock:
    """Right functions of unit norm, with a phase independent of how they were found."""
    team, layout = system.team, system.layout
    probe = np.cos(np.arange(layout.start, layout.stop) ** 1.5)
    values = team.sum(block.right.sum(axis=-1) @ probe)
    factors = np.exp(-1j * np.angle(values)) / harmonics.norms(team, block.right)
    # A real function must stay real, so rounding may not turn it.
    factors = np.where(abs(factors.imag) < 1e-6 * abs(factors), factors.real, factors)
    if np.allclose(factors, 1, rtol=0, atol=1e-14):
        return block
    R = np.diag(block.exponents) + np.triu(block.R, 1) * factors / factors[:, None]
    factors = factors[:, None, None]
    return replace(block.mapped(lambda P: P * factors, lambda Q: Q / factors.conj()), R=R)
