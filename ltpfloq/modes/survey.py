"""A rough list of all the slow modes of a projected system, from its period map.

The coefficients are held constant over each of a few dozen steps, whose exponentials are then
exact at any stiffness and any frequency. That is accurate enough to rank the modes, and to start
Newton's method on the leading ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ltpfloq.engines.scipy.dense_sweep import dense_terms, distinct_rows
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import aligned, centred, family_distance
from ltpfloq.modes.dominance import modal_ports, port_dominance
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# Eigenvalues of a product that are smaller than the largest by more than e^23 are rounding noise.
_RANGE = 23.0


@dataclass(frozen=True)
class Candidate:
    """A rough block and its dominance. ``count`` includes the conjugates, which are not listed."""

    block: ModeBlock
    dominance: float
    count: int


@dataclass(frozen=True)
class Survey:
    """The candidates, most dominant first. Modes that decay faster than ``horizon`` are unseen."""

    candidates: list[Candidate]
    horizon: float


def _step_values(coefficient: Coefficient, steps: int, sharpen: bool) -> Array:
    """Return the waveforms on each step, (steps, J), optionally matching their low harmonics."""
    k = harmonics.orders(steps // 2 - 1)
    series = coefficient.waveforms.fourier(steps // 2 - 1) * np.exp(1j * np.pi * k / steps)
    values = harmonics.to_samples(series * np.sinc(k / steps) ** (-1 if sharpen else 1), steps).T
    return values.real if coefficient.real else values


def _propagators(system: PeriodicSystem, steps: int, team: Team) -> tuple[list[Array], Array]:
    """Return each step's propagator, with a common factor taken out, and that factor's log."""
    A, E = dense_terms(system.A), dense_terms(system.E)
    a, e = _step_values(system.A, steps, system.E.constant), _step_values(system.E, steps, False)
    if system.E.constant and not system.unit_mass:
        A = np.linalg.solve(E[0], A)
    distinct, which = distinct_rows(np.hstack([a, e]))

    def propagator(j: int) -> tuple[Array, float]:
        generator = np.tensordot(a[j], A, 1)
        if not system.E.constant:
            generator = np.linalg.solve(np.tensordot(e[j], E, 1), generator)
        with np.errstate(over="raise", invalid="raise"):
            flow = scipy.linalg.expm(generator * (system.period / steps))
            size = float(np.abs(flow).max())
            return flow / size, float(np.log(size))

    flows = team.shared_map(propagator, list(distinct))
    return [flows[i][0] for i in which], np.array([flows[i][1] for i in which])


def _cyclic_eigenvectors(flows: list[Array], parts: int) -> tuple[Array, Array, Array, float]:
    """Return log multipliers, right and left vectors at the start of each part, and the floor.

    Cutting the period into parts and solving the block-cyclic eigenproblem gives the multipliers'
    roots, whose range is smaller.
    """
    m, length = len(flows[0]), len(flows) // parts
    cyclic = np.zeros((parts, m, parts, m), dtype=flows[0].dtype)
    logs = np.zeros(len(flows))
    for part in range(parts):
        total = np.eye(m)
        for j in range(part * length, (part + 1) * length):
            total = flows[j] @ total
            size = np.abs(total).max()
            total, logs[j] = total / size, np.log(size)
        cyclic[(part + 1) % parts, :, part] = total
    roots, left, right = scipy.linalg.eig(cyclic.reshape(parts * m, parts * m), left=True)
    floor = np.log(np.abs(roots).max()) - _RANGE
    # One root of each multiplier; the sector is turned a little, so that no real one is on its rim.
    angles = np.angle(roots * np.exp(-1e-7j)) if parts > 1 else np.zeros(len(roots))
    kept = (np.abs(roots) > np.exp(floor)) & (np.abs(angles) <= np.pi / parts)
    vectors = (v[:, kept].reshape(parts, m, -1) for v in (right, left))
    return parts * np.log(roots[kept]) + logs.sum(), *vectors, float(parts * floor + logs.sum())


def _eigenfunctions(
    flows: list[Array], scales: Array, rates: Array, starts: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Carry the vectors round the period, right ones forward and left ones back: (steps, m, k).

    Step j multiplies by ``flows[j] exp(scales[j] - rates)``. Each part begins afresh from its own
    eigenvector, scaled to fit, so that slower modes have no time to grow out of rounding errors.
    """
    steps, length = len(flows), len(flows) // len(starts[0])
    right = np.empty((steps, *starts[0].shape[1:]), dtype=complex)
    left = np.empty_like(right)
    x, y = starts[0][0], starts[1][0]
    for j in range(steps):
        if j % length == 0:
            fresh, dual = starts[0][j // length], starts[1][j // length]
            x = fresh * (np.sum(dual.conj() * x, axis=0) / np.sum(dual.conj() * fresh, axis=0))
        right[j] = x
        x = product(flows[j], x) * np.exp(scales[j] - rates)
    for j in reversed(range(steps)):
        y = starts[1][j // length] if j % length == 0 else product(hermitian(flows[j]), y)
        y = left[j] = y / np.sum(y * right[j].conj(), axis=0)
    return right, left


def _blocks(system: PeriodicSystem, exponents: Array, right: Array, left: Array) -> list[ModeBlock]:
    """Turn samples into harmonics, on the branch of each mode's physical frequency."""
    steps, omega = len(right), system.omega
    times = np.arange(steps) * system.period / steps
    power = np.zeros(len(exponents), dtype=complex)
    for j, t in enumerate(times):
        power += np.sum(left[j].conj() * _generator(system, t, right[j]), axis=0) / steps
        if not system.unit_mass:
            left[j] = np.linalg.solve(hermitian(system.E.apply_at(t, np.eye(system.n))), left[j])
    # The samples cannot tell a frequency from its aliases, but the Rayleigh quotient can.
    branches = np.round((power.imag - exponents.imag) / omega)
    turns = np.exp(-1j * omega * np.outer(times, branches))[:, None]
    P, Q = (harmonics.from_samples((f * turns).T, steps // 2 - 1) for f in (right, left))
    values = exponents + 1j * omega * branches
    return [
        centred(system, ModeBlock(np.array([[value]]), p[None], q[None]))
        for value, p, q in zip(values, P, Q, strict=True)
    ]


def _generator(system: PeriodicSystem, t: float, x: Array) -> Array:
    image = system.A.apply_at(t, x)
    if system.unit_mass:
        return image
    return np.asarray(np.linalg.solve(system.E.apply_at(t, np.eye(system.n)), image))


def _clusters(exponents: Array, directions: Array, omega: float) -> list[Array]:
    """Group modes that the survey cannot tell apart: nearly equal, or nearly defective."""
    gaps = np.array([family_distance(exponents, value, omega) for value in exponents])
    rates = np.minimum(np.abs(exponents), omega)
    rates = np.maximum.outer(rates, rates)
    unit = directions / np.linalg.norm(directions, axis=0)
    parallel = np.abs(hermitian(unit) @ unit) > 0.999
    linked = (gaps <= 1e-3 * rates) | (parallel & (gaps <= 0.02 * (rates + 0.1 * omega)))
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def joined(blocks: list[ModeBlock], omega: float) -> ModeBlock:
    """Return the blocks as one, on the branch of the first."""
    blocks = [aligned(block, blocks[0].exponent, omega) for block in blocks]
    blocks = [block.resized(max(other.harmonics for other in blocks)) for block in blocks]
    return ModeBlock(
        scipy.linalg.block_diag(*(block.R for block in blocks)),
        np.concatenate([block.right for block in blocks]),
        np.concatenate([block.left for block in blocks]),
    )


def rough_dominance(system: PeriodicSystem, block: ModeBlock, measure: str) -> float:
    """Return the dominance of a block as it stands, without asking whether it is neutral."""
    R, turn = scipy.linalg.schur(block.R, output="complex")
    growth = np.diag(R).real
    if growth.min() <= 0 <= growth.max():
        return np.inf
    block = ModeBlock(R, combined(block.right, turn), combined(block.left, turn))
    return port_dominance(R, *modal_ports(system, block), system.omega, measure)


def survey(system: PeriodicSystem, steps: int, parts: int, measure: str, team: Team) -> Survey:
    """Rank the modes of a small system that every rank of ``team`` holds. Collective."""
    flows, scales = _propagators(system, steps, team)
    omega, period = system.omega, system.period

    def ranking() -> Survey:
        logs, right, left, floor = _cyclic_eigenvectors(flows, parts)
        exponents = (logs + scales.sum()) / period
        clusters = _clusters(exponents, right[0], omega)
        counts = [len(cluster) for cluster in clusters]
        if system.real:
            # Keep the clusters on or above the real axis of the multipliers.
            heights = [np.sin(logs[cluster].imag) for cluster in clusters]
            counts = [
                len(h) * (2 if h.min() > 1e-9 else 0 if h.max() < -1e-9 else 1) for h in heights
            ]
        wanted = [(c, count) for c, count in zip(clusters, counts, strict=True) if count]
        used = np.concatenate([cluster for cluster, _ in wanted])
        starts = (right[..., used], left[..., used])
        samples = _eigenfunctions(flows, scales, exponents[used] * period / steps, starts)
        singles = dict(zip(used, _blocks(system, exponents[used], *samples), strict=True))
        blocks = [(joined([singles[i] for i in c], omega), count) for c, count in wanted]
        candidates = [Candidate(b, rough_dominance(system, b, measure), n) for b, n in blocks]
        candidates.sort(key=lambda candidate: -candidate.dominance)
        return Survey(candidates, -(floor + scales.sum()) / period)

    return team.on_root(ranking)
