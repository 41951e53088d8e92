"""Two structures that are kept out of all tuning, to see whether its gains carry over."""

from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.field.problem import Structure
from benchmarks.field.structures import cosine, factored, lowest_modes, ports, sine


def _linear_line(length: float, cells: int) -> tuple[Any, Any]:
    """Values and slopes of linear elements at their midpoints, times the root of the weight."""
    h, left, right = length / cells, sp.eye(cells, cells + 1), sp.eye(cells, cells + 1, 1)
    return np.sqrt(h) * (left + right) / 2, (right - left) / np.sqrt(h)


def first(cells: tuple[int, int] = (100, 70)) -> Structure:
    """An aluminium Mindlin panel, 600 × 420 × 3 mm, in mm, tonnes and seconds, of MITC4 elements.

    Two adjacent edges are clamped. It carries a lumped mass and three dashpots, and its own
    damping is slight. An in-plane shear pulses at the sum of the first two frequencies.
    """
    young, poisson, density, thickness = 70e3, 0.33, 2.7e-9, 3.0
    (mid_x, slope_x), (mid_y, slope_y) = map(_linear_line, (600.0, 420.0), cells)
    # On a cell, ∫ u v = h (u v + h² u' v' / 12) at the midpoint.
    full_x = sp.vstack([mid_x, 600.0 / cells[0] / np.sqrt(12) * slope_x])
    full_y = sp.vstack([mid_y, 420.0 / cells[1] / np.sqrt(12) * slope_y])
    grad_x, grad_y = (sp.vstack([slope, 0 * slope]) for slope in (slope_x, slope_y))

    def table(along_x: Any, along_y: Any, component: int) -> Any:
        """From the free unknowns (w and two rotations at each node) to the quadrature points."""
        nodes = sp.kron(sp.csr_array(along_x)[:, 1:], sp.csr_array(along_y)[:, 1:])
        return sp.csr_array(sp.kron(nodes, sp.eye(1, 3, component)))

    def square(strain: Any) -> Any:
        return sp.csr_array(strain.T @ strain)

    values, dx, dy = (
        [table(*pair, component) for component in range(3)]
        for pair in ((full_x, full_y), (grad_x, full_y), (full_x, grad_y))
    )
    rigidity = young * thickness**3 / 12 / (1 - poisson**2)
    K = rigidity * poisson * square(dx[1] + dy[2])
    K += rigidity * (1 - poisson) * (square(dx[1]) + square(dy[2]) + square(dy[1] + dx[2]) / 2)
    K += (5 / 12 * young * thickness / (1 + poisson)) * (
        square(table(slope_x, full_y, 0) - table(mid_x, full_y, 1))
        + square(table(full_x, slope_y, 0) - table(full_x, mid_y, 2))
    )
    rotary = thickness**2 / 12 * (square(values[1]) + square(values[2]))
    n = K.shape[0]

    def deflection(x: float, y: float) -> int:
        return 3 * ((round(x * cells[0]) - 1) * cells[1] + round(y * cells[1]) - 1)

    def lumped(size: float, *places: tuple[float, float]) -> Any:
        where = [deflection(*place) for place in places]
        return sp.csr_array(([size] * len(where), (where, where)), shape=(n, n))

    M = density * thickness * (square(values[0]) + rotary) + lumped(1.5e-4, (0.6, 0.7))
    damping = 2e-6 * K + lumped(4e-4, (1.0, 0.5), (0.4, 1.0), (0.8, 0.8))
    omega = float(lowest_modes(K, M, 2, factored(K))[0].sum())
    shear = sp.csr_array(dx[0].T @ dy[0] + dy[0].T @ dx[0])
    B, C = ports(n, deflection(0.3, 0.8), deflection(0.9, 0.4))
    return Structure([M], [damping], [K, (1.5 * shear, cosine(omega))], B, C, omega)


def second(bays: tuple[int, int, int] = (90, 8, 6)) -> Structure:
    """A cantilevered titanium space truss of 6 inch bays, in inches, pounds and seconds.

    A thrust follows the slope of its tip, where a tank's mass swings by a third. The diagonals
    alone are viscoelastic. There are two inputs and two outputs.
    """
    young, density, pitch = 16.5e6, 0.16 / 386.09, 6.0
    shape = tuple(count + 1 for count in bays)
    nodes = np.arange(np.prod(shape)).reshape(shape)
    clamped, total = 3 * nodes[0].size, 3 * nodes.size
    n = total - clamped

    def selection(which: Any, direction: Any) -> Any:
        """The displacement of each of these nodes along a direction."""
        picked = sp.eye(nodes.size, format="csr")[np.ravel(which)]
        return sp.csr_array(sp.kron(picked, sp.csr_array([direction])))[:, clamped:]

    M, K, damping = (sp.csr_array((n, n)) for _ in range(3))
    thrust, axes = 600.0, np.eye(3)
    geometric = sp.csr_array((n, n))
    for offset in list(product((0, 1), repeat=3))[1:-1]:
        starts = nodes[tuple(slice(size - o) for size, o in zip(shape, offset, strict=True))]
        ends = nodes[tuple(slice(o, None) for o in offset)]
        length, diagonal = pitch * np.linalg.norm(offset), sum(offset) > 1
        area, along = 0.02 if diagonal else 0.05, pitch * np.array(offset) / length
        stretch = selection(ends, along) - selection(starts, along)
        stiffness = young * area / length * (stretch.T @ stretch)
        K, damping = K + stiffness, damping + (4e-4 if diagonal else 0) * stiffness
        for axis in axes:
            a, b = selection(starts, axis), selection(ends, axis)
            M = M + density * area * length / 6 * (a.T @ a + b.T @ b + (a + b).T @ (a + b))
            if offset == (1, 0, 0) and not axis[0]:
                geometric = geometric - thrust / nodes[0].size / length * ((b - a).T @ (b - a))
    tip, behind = nodes[-1], nodes[-2]
    for axis in axes[1:]:
        turn = (selection(tip, axis) - selection(behind, axis)) / pitch
        geometric = geometric + thrust / tip.size * (selection(tip, axis).T @ turn)
    tank = sum(selection(tip, axis).T @ selection(tip, axis) for axis in axes)
    tank = sp.csr_array(60 / 386.09 / tip.size * tank)
    M, K = sp.csr_array(M + tank), sp.csr_array(K)
    omega = float(2 * lowest_modes(K, M, 1, factored(K))[0][0])
    B = sp.vstack([selection(nodes[bays[0] // 2, 0, 0], axis) for axis in axes[1:]]).T.toarray()
    C = sp.vstack([selection(nodes[-1, -1, 0], axis) for axis in axes[1:]]).toarray()
    stiffness = [sp.csr_array(K + geometric)]
    return Structure(
        [M, (tank / 3, sine(omega))], [sp.csr_array(damping)], stiffness, B, C, omega, K
    )
