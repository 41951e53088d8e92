"""How dominant a mode that a spatial basis has missed could be.

Take the responses to B and to C* in the basis, at a frequency that it was not built for. A mode
outside the basis leaves all of its b = q* B in the first residual, and all of its c = C p in the
second. So its residue is at most the product of the two residuals' norms, times its condition
number.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Port

_SPACING = 3.0  # ratio of neighbouring frequencies
_DAMPING = 0.2  # how far right of the axis the probes lie, relative to their frequency
_COLUMNS = 3


@dataclass(frozen=True)
class Probes:
    """Points near the axis, the residues that could hide near each, and sketches of the two residuals.

    The sketches are (local rows, points, columns), with unit norm at each point.
    """

    points: Array
    hidden_residues: Array
    sketches: tuple[Array, Array]


def _sketch(growth: BasisGrowth, points: Array, depth: int, adjoint: bool) -> tuple[Array, Array]:
    """Return sketches of the residuals of the responses at some points, and their norms."""
    system, basis = growth.system, growth.basis
    full = system.require_ports("probing")[adjoint]
    small = growth.small.require_ports("probing")[adjoint]
    # One random combination of the ports at each point; its mean square is the sum over ports.
    directions = growth.random.choice([-1.0, 1.0], (len(points), full.count))
    forcing = np.tensordot(directions, small.harmonics(depth), 1)
    responses = system.team.shared_map(
        lambda i: growth.dense.approximate(points[i], forcing[i], 1e-3, adjoint), range(len(points))
    )
    factors, forced = [], []
    for s, x, direction in zip(points, responses, directions, strict=True):
        unmixed = basis.residual_factors(
            x[None], x[None] * (s.conjugate() if adjoint else s), adjoint
        )
        mixer = growth.mixer(unmixed.shape[2], _COLUMNS)
        factors.append(unmixed @ mixer)
        forced.append(_mixed_port(full, direction, harmonics.depth(unmixed), mixer))
    residuals = growth.outside(np.concatenate(factors, axis=2), adjoint, np.hstack(forced))
    masses = system.E.column_sizes if adjoint else system.E.row_sizes
    residuals = residuals.reshape(len(residuals), len(points), _COLUMNS)
    squares = (residuals.real**2 + residuals.imag**2).sum(axis=2)
    plain, weighted = np.sqrt(
        system.team.sum(np.array([squares.sum(axis=0), (1 / masses) @ squares]))
    )
    return residuals / np.where(plain > 0, plain, 1)[:, None], weighted


def _mixed_port(port: Port, direction: Array, depth: int, mixer: Array) -> Array:
    return np.asarray((port.terms @ direction).T @ (port.waveforms.fourier(depth) @ mixer))


def probe(growth: BasisGrowth, slowest: float, highest: float, depth: int) -> Probes:
    """Probe at new frequencies from ``slowest`` to ``highest``, with N = ``depth``. Collective."""
    count = max(2, int(np.ceil(np.log(highest / slowest) / np.log(_SPACING))))
    frequencies = slowest * _SPACING ** (np.arange(count) + growth.random.random(count))
    sides = np.ones(count) if growth.system.real else growth.random.choice([-1, 1], count)
    points = frequencies * (_DAMPING + 1j * sides)
    (right, driven), (left, observed) = (_sketch(growth, points, depth, a) for a in (False, True))
    # In a second-order system the two norms overstate a residue by the mode's frequency.
    residues = driven * observed / frequencies ** (growth.system.fields - 1)
    return Probes(points, residues, (right, left))
