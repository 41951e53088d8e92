"""Classical oscillating flows, by Galerkin's method in Legendre polynomials."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
from numpy.polynomial import legendre

from benchmarks.field.problem import Array, Flow

Profile = Callable[[Array], tuple[Array, Array]]  # y -> U, U''


def _orr_sommerfeld(
    profiles: dict[int, Profile],
    omega: float,
    wavenumber: float,
    viscosity: float,
    half_width: float,
    degrees: Array,
    depth: float,
) -> Flow:
    """A channel flow with these harmonics. The ports force and measure the stream function,
    over Gaussian strips at `depth` and at twice `depth` from one wall."""
    size = degrees[-1] + 5
    clamped, j = np.zeros((size, len(degrees))), degrees
    for offset, weight in ((0, 2 * j + 7), (2, -2 * (2 * j + 5)), (4, 2 * j + 3)):
        clamped[j + offset, np.arange(len(j))] = weight / (2 * j + 7)
    clamped /= np.sqrt(2 * (2 * j + 3) ** 2 * (2 * j + 5))
    nodes, weights = legendre.leggauss(size + 36)
    y, weights = half_width * nodes, half_width * weights
    shapes = legendre.legval(nodes, clamped).T
    curvature = legendre.legval(nodes, legendre.legder(clamped, 2)).T / half_width**2
    laplacian, test = curvature - wavenumber**2 * shapes, shapes.T * weights
    A = {0: -viscosity * (laplacian.T * weights) @ laplacian}
    for k, profile in profiles.items():
        U, bend = (values[:, None] for values in profile(y))
        A[k] = A.get(k, 0) + 1j * wavenumber * test @ (U * laplacian - bend * shapes)
    B, C = (test @ np.exp(-(((half_width - y - d) / depth) ** 2)) for d in (depth, 2 * depth))
    E = -test @ laplacian
    return Flow((E + E.T) / 2, A, B[:, None], C[None], omega)


def stokes(reynolds: float = 707.84, wavenumber: float = 0.38, size: int = 48) -> Flow:
    """Even modes between oscillating walls 32 Stokes lengths apart.

    The default is the neutral point of Blennerhassett and Bassom's half space.
    """
    half_width = 16.0

    def layer(q: complex) -> Profile:
        def profile(y: Array) -> tuple[Array, Array]:
            U = reynolds / 2 * np.cosh(q * y) / np.cosh(q * half_width)
            return U, q**2 * U

        return profile

    profiles = {1: layer(1 + 1j), -1: layer(1 - 1j)}
    return _orr_sommerfeld(profiles, 1.0, wavenumber, 0.5, half_width, 2 * np.arange(size), 1.0)


def pulsatile(
    reynolds: float = 7500.0, womersley: float = 18.0, pulse: float = 1.0, size: int = 64
) -> Flow:
    """Plane Poiseuille flow with the flow rate 1 + `pulse` cos ωt, at unit wavenumber."""

    def layer(q: complex) -> Profile:
        def profile(y: Array) -> tuple[Array, Array]:
            scale, wall = pulse / 3 / (1 - np.tanh(q) / q), np.cosh(q * y) / np.cosh(q)
            return scale * (1 - wall), -scale * q**2 * wall

        return profile

    q = womersley * np.sqrt(1j)
    profiles = {0: lambda y: (1 - y**2, np.full_like(y, -2)), 1: layer(q), -1: layer(q.conjugate())}
    omega = womersley**2 / reynolds
    return _orr_sommerfeld(profiles, omega, 1.0, 1 / reynolds, 1.0, np.arange(size), 0.2)


def faraday(shaking: float = 3.777, wavenumber: float = 32.5e3, size: int = 20) -> Flow:
    """Two viscous layers shaken at 100 Hz by `shaking` g, after Kumar and Tuckerman; SI units.

    The state is the vertical velocity in both layers, then the interface's height, which is the
    output. The input is a pressure on the interface.
    """
    depth, gravity, tension = 0.231e-3 / 2, 9.8066, 2.181e-6
    densities, viscosities = [519.933, 415.667], [3.908e-5, 3.124e-5]
    nodes, weights = legendre.leggauss(size + 2)

    def table(y: Array | float, derivative: int) -> Array:
        return legendre.legval(y, legendre.legder(np.eye(size), derivative)).T

    def gram(values: Array) -> Array:
        return depth / 2 * (values.T * weights) @ values

    conditions, nothing = [], np.zeros(size)
    for derivative in (0, 1):  # no slip on either wall, and a continuous velocity between them
        bottom, top = table(-1.0, derivative), table(1.0, derivative)
        conditions += [np.r_[bottom, nothing], np.r_[nothing, top], np.r_[top, -bottom]]
    basis = la.null_space(conditions)
    w, slope, curvature = (table(nodes, d) * (2 / depth) ** d for d in range(3))
    k2 = wavenumber**2
    inertia = np.kron(np.diag(densities), gram(slope) + k2 * gram(w))
    friction = np.kron(np.diag(viscosities), gram(curvature + k2 * w) + 4 * k2 * gram(slope))
    rise = np.append(np.r_[table(1.0, 0), nothing] @ basis, 0)[:, None]
    height = np.eye(1, len(rise), len(rise) - 1)
    weight = (densities[0] - densities[1]) * gravity
    mean = la.block_diag(-basis.T @ friction @ basis, 0) + height.T @ rise.T
    mean -= k2 * (weight + tension * k2) * rise @ height
    swing = k2 * weight * shaking / 2 * rise @ height
    E = la.block_diag(basis.T @ inertia @ basis, 1)
    return Flow((E + E.T) / 2, {0: mean, 1: swing, -1: swing}, k2 * rise, height, 200 * np.pi)
