"""What functions in a spatial basis leave of the full equations, with no vector of length n.

A residual is a combination of the columns of M U, for the terms M of A and E, and of the ports.
It is held as the weights of that combination, its *factors*, and measured in the row sketch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltpfloq.dense.sweep import dense_terms
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.spatial_basis import SpatialBasis
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.coefficient import Port
from ltpfloq.system.periodic import PeriodicSystem


class Leftover(NamedTuple):
    """The part of a residual that lies outside the basis.

    ``factors`` and ``sketch`` are (rows, functions, harmonics). ``points`` are the places s + ikω
    in the complex plane at which those harmonics act.
    """

    factors: Array
    sketch: Array
    points: Array

    @property
    def size(self) -> float:
        """Its norm, with each row divided by the square root of its mass."""
        return float(np.linalg.norm(self.sketch))

    def part(self, chosen: Array) -> Leftover:
        """Return the columns that a mask of the shape of ``points`` picks."""
        return Leftover(self.factors[:, chosen], self.sketch[:, chosen], self.points[chosen])

    def times(self, scale: float | Array) -> Leftover:
        """Return it multiplied by a number, or by one for each harmonic."""
        return Leftover(self.factors * scale, self.sketch * scale, self.points)


class BasisResiduals:
    """Residuals for one state of a basis. Only ``lifted`` communicates, once this is built."""

    def __init__(self, basis: SpatialBasis, small: PeriodicSystem) -> None:
        self._basis, self._small, system = basis, small, basis.system
        self._mass = slice(len(small.A.terms) * small.n, (len(small.A.terms) + 1) * small.n)
        terms = [*dense_terms(small.A), *dense_terms(small.E)]
        self._inside, self._outside = [], []
        for side, (port, projected) in enumerate([(system.B, small.B), (system.C, small.C)]):
            inside = [hermitian(term) if side else term for term in terms]
            ports = [system.team.sum(basis.sketches[side].local(p)) for p in self._columns(port)]
            coordinates = np.hstack([*inside, *self._columns(projected)])
            if not small.unit_mass:
                coordinates = np.linalg.solve(inside[len(small.A.terms)], coordinates)
            # What E0 U can represent is the small problem's own business, and is taken out.
            images = np.hstack([*basis.images[side], *ports])
            self._inside.append(coordinates)
            self._outside.append(images - images[:, self._mass] @ coordinates)

    def _columns(self, port: Port | None) -> list[Array]:
        """Return a port's terms; real ones if the basis is real, so that factors can be too."""
        if port is None:
            return []
        split = self._basis.real and np.iscomplexobj(port.terms)
        return [*port.terms.real, *port.terms.imag] if split else list(port.terms)

    def of_block(self, block: ModeBlock, adjoint: bool) -> Leftover:
        """Return the residual of a block's right or left functions, relative to λ E p."""
        x, R = (block.left, hermitian(block.R)) if adjoint else (block.right, block.R)
        factors = self._basis.residual_factors(x, combined(x, R), adjoint)
        mass = self._basis.images[int(adjoint), len(self._small.A.terms)]
        weighted = product(mass, np.hstack(list(x)))
        leftover = self._leftover(factors, None, block.exponents, adjoint)
        return leftover.times(1 / (mode_rate(self._small, R) * float(np.linalg.norm(weighted))))

    def of_response(self, s: complex, x: Array, direction: Array, adjoint: bool) -> Leftover:
        """Return the residual of x, (size, 2N + 1), as the response at s to a mix of the ports."""
        shifted = x * (np.conj(s) if adjoint else s)
        factors = self._basis.residual_factors(x[None], shifted[None], adjoint)
        port = self._small.require_ports("a response")[adjoint]
        waves = port.waveforms.fourier(harmonics.depth(factors))
        forcing = (waves[:, None] * direction[:, None]).reshape(-1, waves.shape[1])
        if len(self._columns(port)) > len(waves):
            forcing = np.vstack([forcing, 1j * forcing])
        return self._leftover(factors, forcing, np.array([s]), adjoint)

    def _leftover(
        self, factors: Array, forcing: Array | None, shifts: Array, adjoint: bool
    ) -> Leftover:
        outside = self._outside[adjoint]
        flat = np.zeros((outside.shape[1], factors.shape[2]), complex)
        count = factors.shape[0] * factors.shape[1]
        flat[:count] = factors.reshape(count, -1)
        if forcing is not None:
            flat[count:] = forcing
        numbers = harmonics.orders(factors.shape[2] // len(shifts) // 2)
        points = np.add.outer(shifts, 1j * self._small.omega * numbers)
        factors, sketch = (x.reshape(len(x), *points.shape) for x in (flat, product(outside, flat)))
        return Leftover(factors, sketch, points)

    def lifted(self, factors: Array, adjoint: bool) -> Array:
        """Return the residuals with these factors as local columns. Collective."""
        factors = factors.astype(np.result_type(factors, self._inside[adjoint]))
        factors[self._mass] -= product(self._inside[adjoint], factors)
        system, size = self._basis.system, self._small.n
        count = self._basis.images.shape[1] * size
        total = self._basis.combine(factors[:count].reshape(-1, size, factors.shape[1]), adjoint)
        if factors[count:].any():
            total += np.hstack(self._columns(system.C if adjoint else system.B)) @ factors[count:]
        return total


def strongest_factors(leftovers: Sequence[Leftover], real: bool, floor: float, most: int) -> Array:
    """Return the factors of the leading singular directions of all the columns, down to ``floor``.

    There is at least one direction. If ``real``, they are those of the real and imaginary parts.
    """
    sketch = np.hstack([part.sketch.reshape(len(part.sketch), -1) for part in leftovers])
    factors = np.hstack([part.factors.reshape(len(part.factors), -1) for part in leftovers])
    if real:
        sketch, factors = (np.ascontiguousarray(part).view(float) for part in (sketch, factors))
    # One step of subspace iteration from the longest columns finds them well enough.
    longest = np.argsort(-np.linalg.norm(sketch, axis=0), kind="stable")[: 2 * most]
    space = np.linalg.qr(sketch @ (hermitian(sketch) @ np.linalg.qr(sketch[:, longest])[0]))[0]
    _, strengths, turns = np.linalg.svd(hermitian(space) @ sketch, full_matrices=False)
    count = int(np.clip(np.count_nonzero(strengths > floor), 1, most))
    return np.asarray(factors @ hermitian(turns[:count]))
