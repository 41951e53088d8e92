"""From modes of the projected system to modes of the full one, judged by their true residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ltpfloq.dense.spectral_blocks import spectral_blocks
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.collection import ModeCollection, are_conjugate
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.triangular import eigenvalue_movement
from ltpfloq.modes.verification import verified
from ltpfloq.routes.projection.basis import lifted, restricted
from ltpfloq.routes.projection.candidate import Candidate, mode_residuals
from ltpfloq.routes.projection.loop import Projection
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.routes.projection.residual import ROUNDINGS
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# Seven standard deviations of a length in a sketch, which turn its estimate into a bound.
_SKETCH_MARGIN = 1.25
# An error this many times what the residual accounts for is mostly rounding.
_ROUNDED = 1e3


def judged(
    projected: Projected, candidate: Candidate, tol: float, compliance: float
) -> list[ModeBlock]:
    """A candidate's exponents, as blocks of the small system with the full system's accuracy."""
    small, block = projected.system, candidate.block
    collection = ModeCollection(small, tol)
    if candidate.accuracy:
        accuracy = max(candidate.estimate, block.residual)
        noise = (accuracy**1.5 + 1e-10) * mode_rate(small, block.R)
        for part in spectral_blocks(block.R, noise):
            right, left = combined(block.right, part.right), combined(block.left, part.left)
            collection.add(verified(small, right, left))
    blocks = collection.blocks if candidate.accuracy else [block, block.conjugated()]
    blocks = blocks if candidate.accuracy else blocks[: candidate.count // block.size]
    if not blocks:
        raise ConvergenceError("a mode's left and right functions cannot be paired")
    found: list[ModeBlock] = []
    for block in blocks:
        mirror = found and small.real and are_conjugate(found[-1], block)
        found.append(
            found[-1].conjugated() if mirror else _with_outside(projected, block, compliance)
        )
    return found


def _with_outside(projected: Projected, block: ModeBlock, compliance: float) -> ModeBlock:
    """Add the residuals outside the basis, as the second sketch measures them.

    Each is orthogonal to the other side's functions. So where the `compliance` outside the basis
    is bounded, the exponent moves only by their product.
    """
    sides = mode_residuals(projected, block)
    outside = max(
        _SKETCH_MARGIN * max(r.check - _SKETCH_MARGIN * ROUNDINGS * r.rounding, 0.0) for r in sides
    )
    right, left = (
        float(np.linalg.norm(projected.coordinates(functions, bool(side))[0]))
        for side, functions in enumerate((block.right, block.left))
    )
    inertia = projected.inertia(block)
    felt = outside and outside * min(1.0, outside * inertia * compliance)
    force = (felt + 2 * max(r.rounding for r in sides)) * inertia
    numerical = eigenvalue_movement(block.R, force * right * left / block.size)
    residual = float(np.hypot(block.residual, outside))
    return replace(block, residual=residual, error=block.error + numerical)


def sharpened(system: PeriodicSystem, blocks: Sequence[ModeBlock], tol: float) -> list[ModeBlock]:
    """Take exponents that rounding keeps from `tol` as Rayleigh quotients in the full system.

    Projecting spreads the rounding of the fastest rates over all entries of the small system. The
    quotient feels it only through the product of the two functions' errors. Collective.
    """
    found: list[ModeBlock] = []
    for index, block in enumerate(blocks):
        exponent = block.exponent
        rounded = block.error > max(tol, _ROUNDED * block.residual) * abs(exponent)
        better = block
        if index and system.real and are_conjugate(blocks[index - 1], block):
            better = replace(block, R=found[-1].R.conj())
        elif rounded and block.size == 1 and block.pieces is None:
            whole = block.lifted()
            change = verified(system, whole.right, whole.left).exponent - exponent
            if system.real and exponent.imag in (0, system.omega / 2, -system.omega / 2):
                change = change.real  # it is its own conjugate
            if abs(change) <= block.error:
                better = replace(block, R=block.R + change)
        found.append(better)
    return found


class Frame:
    """For each field of the state, the sets of long vectors in which it has coordinates."""

    def __init__(self, team: Team, fields: Sequence[Sequence[Array]]) -> None:
        self._team, self._fields = team, fields

    def lift(self, coordinates: Array) -> Array:
        """Map axis -2 from coordinates to this rank's rows."""
        moved = np.moveaxis(coordinates, -2, 0)
        flat = moved.reshape(len(moved), int(np.prod(moved.shape[1:])))
        parts = iter(np.split(flat, sum(map(len, self._fields))))
        fields = [sum(lifted(rows, next(parts)) for rows in field) for field in self._fields]
        local = np.vstack(fields) if len(fields) > 1 else np.asarray(fields[0])
        return np.moveaxis(local.reshape(len(local), *moved.shape[1:]), 0, -2)

    def adjoint(self, local: Array) -> Array:
        """Map axis -2 from this rank's rows to coordinates. Collective."""
        moved = np.moveaxis(local, -2, 0)
        flat = moved.reshape(len(moved), int(np.prod(moved.shape[1:])))
        pairs = zip(self._fields, np.split(flat, len(self._fields)), strict=True)
        whole = np.vstack([restricted(rows, part) for field, part in pairs for rows in field])
        whole = np.asarray(self._team.sum(whole))
        return np.moveaxis(whole.reshape(len(whole), *moved.shape[1:]), 0, -2)


class Lifting:
    """Takes functions of the projected system's states to the full system's. Not collective.

    The left function of a structure is (D* y + λ̄ M* y - (M* y)', y), so its first half has
    coordinates in the images of the basis.
    """

    def __init__(self, projection: Projection) -> None:
        self._projected = projected = projection.projected
        span, basis, team = projection.span, projection.basis, projection.team
        self._basis = basis
        U, self.scales = basis.vectors, (span.rows, span.columns)
        self.right = self.left = Frame(team, [[U]])
        if projected.order == 2:
            self._rate = rate = projected.slowest  # in which both halves are of one size
            weights = np.vstack(projected.weights[1:]).conj() @ projected.adjoints
            self._used = np.flatnonzero(weights.any(axis=0))
            self.right = Frame(team, [[U], [U]])
            self.left = Frame(team, [[basis.images[g].array for g in self._used], [U]])
            rows = np.r_[rate / span.columns, span.rows]
            self.scales = rows, np.r_[span.columns, rate * span.columns]

    def right_coordinates(self, states: Array) -> Array:
        """Those in the frame `right`, of small states along axis -2."""
        parts = self._projected.coordinates(states)
        return (
            parts[0] if len(parts) == 1 else np.concatenate([parts[0], parts[1] / self._rate], -2)
        )

    def _left_coordinates(self, states: Array) -> Array:
        projected = self._projected
        (y,), velocities = projected.coordinates(states, True), projected.left_velocities(states)
        damping, mass = (
            weights[0].conj() @ projected.adjoints for weights in projected.weights[1:]
        )
        momenta = [(damping[g] * y + mass[g] * velocities) / self._rate for g in self._used]
        return np.concatenate([*momenta, y], axis=-2)

    def block(self, block: ModeBlock) -> ModeBlock:
        """The block with coordinates in the frames, which `attached` then gives it."""
        projected = self._projected
        if projected.order == 1:
            return block
        if projected.takes_pieces:
            return block.mapped(self.right_coordinates, self._left_coordinates)
        _, damping, mass = projected.equations.coefficients
        N = block.harmonics + min(max(damping.bandwidth, mass.bandwidth), max(block.harmonics, 32))
        (y,) = projected.coordinates(block.left, left=True)
        momenta = projected.adjoint_factors(y, block.R, N, lowest=1)[self._used] / self._rate
        left = np.concatenate([*momenta, harmonics.resized(y, N)], axis=-2)
        right = harmonics.resized(self.right_coordinates(block.right), N)
        return replace(block, right=right, left=left)

    def rows(self, states: Array, left: bool) -> Array:
        """This rank's rows of the right or left functions (k, states, 2N + 1).

        A left one is that of the projection's test space. In a structure its first half,
        which tests q' = v, lies in the span of M U.
        """
        projected = self._projected
        if projected.order == 1 or not left:
            frame, scales = (self.left, self.scales[0]) if left else (self.right, self.scales[1])
            return np.asarray(frame.lift(self.right_coordinates(states)) * scales[:, None])
        mass, U = projected.weights[2][0], self._basis.vectors
        first, second = projected.test_coordinates(states)
        images = [self._basis.images[g].array for g in np.flatnonzero(mass)]
        momenta = [mass[g] * first / self._rate for g in np.flatnonzero(mass)]
        frame = Frame(self._basis.layout.team, [images, [U]])
        return np.asarray(
            frame.lift(np.concatenate([*momenta, second], -2)) * self.scales[0][:, None]
        )

    def attached(self, block: ModeBlock) -> ModeBlock:
        return replace(block, basis=self.right, left_basis=self.left, scales=self.scales)
