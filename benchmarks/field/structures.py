"""Steel structures and rotors under parametric excitation, in SI units."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.field.cache import cached
from benchmarks.field.problem import Array, Structure, Waveform

YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0
PLATE = (1.0, 0.2, 0.02)
FINE_CELLS = (60, 12, 2)  # 45,000 unknowns
HUGE_CELLS = (116, 24, 4)  # 306,936 unknowns


def cosine(rate: float) -> Waveform:
    return lambda t: np.cos(rate * t)


def sine(rate: float) -> Waveform:
    return lambda t: np.sin(rate * t)


def ports(n: int, source: int, probe: int) -> tuple[Array, Array]:
    """B and C for a force on one unknown, and the displacement of another."""
    return np.eye(n, 1, -source), np.eye(1, n, probe)


def factored(K: Any) -> Callable[[Array], Array]:
    """K⁻¹ by banded Cholesky, which on these slender meshes takes a quarter of SuperLU's time."""
    lower = sp.tril(K, format="coo")
    band = np.zeros(((lower.row - lower.col).max() + 1, K.shape[0]), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    factor = la.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
    return partial(la.cho_solve_banded, (factor, True), check_finite=False)


def lowest_modes(
    K: Any, M: Any, count: int, solve: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Undamped frequencies and shapes, given K⁻¹."""
    start = np.random.default_rng(0).standard_normal(K.shape[0])
    inverse = LinearOperator(K.shape, solve, dtype=float)
    squares, shapes = eigsh(K, count, M, sigma=0, OPinv=inverse, v0=start, tol=1e-10)
    order = np.argsort(squares)
    return np.sqrt(squares[order]), shapes[:, order]


def hermite_element(h: float) -> tuple[Array, Array, Array]:
    """∫ w v, ∫ w' v' and ∫ w'' v'' on a cubic beam element; unknowns w, w' at each end."""
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    slope = [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    scale = np.outer([1, h, 1, h], [1, h, 1, h])
    return scale * mass * h / 420, scale * slope / (30 * h), scale * bending / h**3


def chain(element: Array, count: int, where: Iterable[int] | None = None) -> Any:
    """Assemble `count` elements in a row, each two unknowns after the last; or only some."""
    size = len(element)
    first = 2 * np.array(list(range(count) if where is None else where))
    unknowns = first[:, None] + np.arange(size)
    positions = np.repeat(unknowns, size, axis=1).ravel(), np.tile(unknowns, size).ravel()
    n = 2 * (count - 1) + size
    return sp.csr_array((np.tile(element.ravel(), len(first)), positions), shape=(n, n))


def column(ratio: float = 1.0, elements: int = 200, load: float = 0.2) -> Structure:
    """Bolotin's pinned column, 2 m × 20 mm × 20 mm, under (0.2 + load cos ωt) Euler loads.

    ω is `ratio` times twice the first loaded frequency, so 1 is the middle of the main tongue.
    Rayleigh damping is 0.5% in modes 1 and 3.
    """
    length, rigidity, line_mass, preload = 2.0, YOUNG * 0.02**4 / 12, DENSITY * 0.02**2, 0.2
    n = 2 * elements
    free = np.delete(np.arange(n + 2), [0, n])
    mass, slope, bending = (
        chain(element, elements)[free][:, free] for element in hermite_element(length / elements)
    )
    M, K, G = line_mass * mass, rigidity * bending, rigidity * (np.pi / length) ** 2 * slope
    first = (np.pi / length) ** 2 * np.sqrt(rigidity / line_mass)
    damping = 0.005 * (1.8 * first * M + 0.2 / first * K)
    omega = float(2 * ratio * first * np.sqrt(1 - preload))
    B, C = ports(n, 2 * round(0.3 * elements) - 1, 2 * round(0.45 * elements) - 1)
    return Structure([M], [damping], [K - preload * G, (-load * G, cosine(omega))], B, C, omega)


def _quadratic_line(length: float, cells: int) -> list[list[Any]]:
    """Entry [a][b] is ∫ u⁽ᵃ⁾ v⁽ᵇ⁾, on a line of three-node elements."""
    h = length / cells
    mass = np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) * h / 30
    mixed = np.array([[-3, 4, -1], [-4, 0, 4], [1, -4, 3]]) / 6
    slope = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / (3 * h)
    return [[chain(element, cells) for element in row] for row in ((mass, mixed), (mixed.T, slope))]


def plate_matrices(cells: tuple[int, int, int]) -> tuple[Any, Any, Any]:
    """M, K, and the stiffness of a unit axial stress, for 27-node bricks clamped at x = 0.

    The mesh is a tensor product, so each matrix is a sum of Kronecker products. The unknowns are
    ordered by x, y, z and then component.
    """
    x, y, z = map(_quadratic_line, PLATE, cells)
    shear = YOUNG / (2 * (1 + POISSON))
    lame, one = 2 * shear * POISSON / (1 - 2 * POISSON), np.eye(3)

    def section(i: int, j: int, components: Array) -> Any:
        """The y and z factors of ∫ ∂u/∂x_i ∂v/∂x_j."""
        return sp.kron(sp.kron(y[i == 1][j == 1], z[i == 2][j == 2]), sp.csr_array(components))

    def along(a: int, b: int, across: Any) -> Any:
        return sp.csr_array(sp.kron(x[a][b][1:, 1:], across, format="csr"))

    def elasticity(i: int, j: int) -> Array:
        pair = np.outer(one[i], one[j])
        return lame * pair + shear * (pair.T + one[i, j] * one)

    directions = ((1, 2), (0,))  # those that leave the x factor alone, and that differentiate it
    K = sum(
        along(a, b, sum(section(i, j, elasticity(i, j)) for i in rows for j in columns))
        for a, rows in enumerate(directions)
        for b, columns in enumerate(directions)
    )
    area = section(0, 0, one)
    return DENSITY * along(0, 0, area), (K + K.T) / 2, along(1, 1, area)


def _write_plate(cells: tuple[int, int, int], path: Path) -> None:
    M, K, G = plate_matrices(cells)
    if np.prod(cells) > np.prod(FINE_CELLS):  # too large to factor; that mesh is within 0.1%
        frequencies = _plate(FINE_CELLS)[-1]
    else:
        frequencies = lowest_modes(K, M, 6, factored(K))[0]
    arrays = {"frequencies": frequencies}
    for name, matrix in zip("MKG", (M, K, G), strict=True):
        arrays[f"{name}_data"] = matrix.data
        for part in ("indices", "indptr"):
            arrays[f"{name}_{part}"] = getattr(matrix, part).astype(np.int32)
    np.savez(path, **arrays)


def _plate(cells: tuple[int, int, int]) -> tuple[Any, Any, Any, Array]:
    name = "plate-{}x{}x{}.npz".format(*cells)
    with np.load(cached(name, ["structures"], partial(_write_plate, cells))) as file:
        M, K, G = (
            sp.csr_array(tuple(file[f"{matrix}_{part}"] for part in ("data", "indices", "indptr")))
            for matrix in "MKG"
        )
        return M, K, G, file["frequencies"]


def solid(
    cells: tuple[int, int, int] = (24, 5, 1), ratio: float = 1.0, load: float = 0.2
) -> Structure:
    """A cantilever plate, 1 × 0.2 × 0.02 m, under an axial stress of `load` cos ωt Euler loads.

    The default mesh has 4,752 unknowns. ω is `ratio` times twice the first frequency. Rayleigh
    damping is 1% in modes 1 and 6. A force acts on the middle of one long edge, and the far corner
    is observed.
    """
    M, K, G, w = _plate(cells)
    damping = 2 * 0.01 / (w[0] + w[5]) * (w[0] * w[5] * M + K)
    stress = load * np.pi**2 * YOUNG * PLATE[2] ** 2 / 12 / (2 * PLATE[0]) ** 2
    omega, n = float(2 * ratio * w[0]), M.shape[0]
    grid = (2 * cells[0], 2 * cells[1] + 1, 2 * cells[2] + 1, 3)
    B, C = ports(n, int(np.ravel_multi_index((cells[0] - 1, 0, grid[2] - 1, 2), grid)), n - 1)
    return Structure([M], [damping], [K, (-stress * G, cosine(omega))], B, C, omega)


def rotor(speed: float = 170.0, kind: str = "asymmetric", elements: int = 40) -> Structure:
    """A shaft, 1 m × 30 mm, with a 12 kg disc, on anisotropic bearings that alone damp it.

    It is seen from the fixed frame. An "asymmetric" shaft's principal stiffnesses are ±15% off
    their mean. A "crack" between 0.45 and 0.5 m breathes as in Mayes' model.
    """
    area, inertia, depth = np.pi * 0.03**2 / 4, np.pi * 0.03**4 / 64, 0.15
    mass, slope, bending = hermite_element(1 / elements)
    n, disc = 2 * elements + 2, 2 * round(0.4 * elements)

    def lumped(values: dict[int, float]) -> Any:
        return sp.csr_array((list(values.values()), (list(values), list(values))), shape=(n, n))

    def planes(pattern: Any, matrix: Any) -> Any:
        return sp.csr_array(sp.kron(sp.csr_array(np.array(pattern, float)), matrix))

    M = DENSITY * chain(area * mass + inertia * slope, elements)
    M = M + lumped({disc: 12, disc + 1: 0.045})
    gyroscopic = DENSITY * chain(2 * inertia * slope, elements) + lumped({disc + 1: 0.09})
    shaft, ends = YOUNG * inertia * chain(bending, elements), lumped({0: 1, n - 2: 1})
    same, opposite, crossed = np.eye(2), np.diag([1, -1]), [[0, 1], [1, 0]]
    K = [planes(same, shaft) + planes(np.diag([2e6, 5e6]), ends)]
    cos2, sin2 = cosine(2 * speed), sine(2 * speed)
    if kind == "asymmetric":
        K += [(planes(opposite, depth * shaft), cos2), (planes(crossed, depth * shaft), sin2)]
    elif kind == "crack":
        cracked = range(round(0.45 * elements), round(0.5 * elements))
        loss = -depth * YOUNG * inertia * chain(bending, elements, cracked)

        def opening(t: float) -> float:
            return (1 - np.cos(speed * t)) / 2

        K += [
            (planes(2 * same, loss), opening),
            (planes(opposite, loss), lambda t: opening(t) * cos2(t)),
            (planes(crossed, loss), lambda t: opening(t) * sin2(t)),
        ]
    else:
        raise ValueError(f"kind must be 'asymmetric' or 'crack', found {kind!r}")
    damping = planes(500 * same, ends) + planes([[0, speed], [-speed, 0]], gyroscopic)
    B, C = ports(2 * n, disc, 2 * round(0.7 * elements))
    return Structure([planes(same, M)], [damping], K, B, C, float(speed))


def hammond(rpm: float = 255.0, failed: bool = True, hub_unit: float = 1.0) -> Structure:
    """Hammond's ground resonance: four lag angles, then the hub's x and y, which are the ports.

    One lag damper has `failed`. The hub is measured in `hub_unit` metres.
    """
    speed = rpm * np.pi / 30
    blade, moment, inertia, hinge = 94.9, 289.1, 1084.7, 0.3048
    units = np.array([1, 1, 1, 1, hub_unit, hub_unit])
    M = [np.diag(units**2 * ([inertia] * 4 + [8026.6 + 4 * blade, 3283.6 + 4 * blade]))]
    damping = [np.diag(units**2 * [0 if failed else 4067.5, *[4067.5] * 3, 51078.7, 25539.3])]
    K = [np.diag(units**2 * ([hinge * moment * speed**2] * 4 + [1240481.8] * 2))]
    radial = np.array([[1, 0, -1, 0], [0, 1, 0, -1]])  # from the hub to each blade, at t = 0
    tangent = np.array([[0, -1], [1, 0]]) @ radial

    def on_hub(block: Array) -> Array:
        return np.pad(hub_unit * moment * block, ((4, 0), (0, 2)))

    for wave, out, ahead in ((cosine(speed), radial, tangent), (sine(speed), tangent, -radial)):
        M.append((on_hub(ahead) + on_hub(ahead).T, wave))
        damping.append((on_hub(-2 * speed * out), wave))
        K.append((on_hub(-(speed**2) * ahead), wave))
    hub = np.diag(units)[4:]
    return Structure(M, damping, K, hub.T, hub, speed)
