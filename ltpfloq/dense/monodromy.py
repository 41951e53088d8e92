"""All modes of a small system from its monodromy matrix, which is kept as a product of factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, linalg

from ltpfloq.dense.magnus import Flow, Steps
from ltpfloq.dense.periodic_product import Cycle, cycles
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.residual import mode_rate, residual_of, squares
from ltpfloq.modes.triangular import eigenvalue_movement
from ltpfloq.modes.verification import coefficient_error
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array, product
from ltpfloq.system.periodic import PeriodicSystem

# Steps are multiplied into one factor while the fastest rate times its length stays below this.
LONGEST_FACTOR = 4.0
# A Fourier series cannot hold an eigenfunction whose size varies by more over the period.
WIDEST_RANGE = 1e12


@dataclass(frozen=True)
class _Samples:
    """Solutions at the start of each step, (steps + 1, n, n), those of a block side by side.

    They are `vectors` times exp(`growth`) and have had exp(Rt) taken out. `defects` is the size
    of the jump that each makes at the end of each step, relative to `vectors` there.
    """

    vectors: Array
    growth: Array
    defects: Array


def _followed(steps: Steps, length: int, found: list[Cycle]) -> _Samples:
    """Fill in the solutions between the ends of the factors, which are `length` steps long."""
    count, n = steps.matrices.shape[:2]
    sizes = [len(cycle.logarithm) for cycle in found]
    edges = np.cumsum([0, *sizes[:-1]])
    rates = np.repeat([np.trace(c.logarithm).real / len(c.logarithm) for c in found], sizes) / count
    turn = linalg.block_diag(
        *(
            linalg.expm(rate * np.eye(len(cycle.logarithm)) - cycle.logarithm / count)
            for cycle, rate in zip(found, rates[edges], strict=True)
        )
    )
    is_diagonal = not np.triu(turn, 1).any()
    anchors = np.concatenate([cycle.vectors for cycle in found], axis=2)
    anchor_growth = np.repeat([cycle.growth for cycle in found], sizes, axis=0).T
    vectors = np.empty((count + 1, n, n), complex)
    growth, defects = np.zeros((count + 1, n)), np.zeros((count, n))

    def turned(x: Array, by: Array) -> Array:
        return np.asarray(x * np.diagonal(by) if is_diagonal else x @ by)

    def store(j: int, x: Array, level: Array) -> None:
        size = np.repeat(np.maximum.reduceat(abs(x).max(axis=0), edges), sizes)
        vectors[j], growth[j] = x / size, level + np.log(size)

    store(0, anchors[0], anchor_growth[0])
    turns = np.eye(n, dtype=complex)
    for j, matrix in enumerate(steps.matrices, start=1):
        turns = turned(turns, turn)
        store(j, turned(product(matrix, vectors[j - 1]), turn), growth[j - 1] - rates)
        if j % length and j < count:
            continue
        arrived, level, i = vectors[j].copy(), growth[j].copy(), -(-j // length)
        if j < count:
            store(j, turned(anchors[i], turns), anchor_growth[i] - j * rates)
        else:
            vectors[j], growth[j] = vectors[0], growth[0]
        jump = arrived * np.exp(np.minimum(level - growth[j], 50)) - vectors[j]
        defects[j - 1] = linalg.norm(jump, axis=0)
    return _Samples(vectors, growth, defects)


def monodromy_blocks(
    flow: Flow, count: int, tol: float, depth: int | None = None
) -> Iterator[ModeBlock]:
    """The blocks from `count` steps, with N = `depth` if given; one of each conjugate pair.

    The errors of the exponents come from the steps, so they are small even for a mode whose
    eigenfunctions the harmonics cannot hold. The residuals are those of the harmonics.
    """
    system, period = flow.system, flow.period
    steps = flow.steps(count)
    length = max(1, int(LONGEST_FACTOR * count / max(period * flow.rate, LONGEST_FACTOR)))
    factors = [
        reduce(lambda total, step: step @ total, steps.matrices[j : j + length])
        for j in range(0, count, length)
    ]
    # An estimate for the largest entries; a solution that decays fastest feels it more.
    step_errors = 4 * np.exp(min(period * flow.rate / count, 2.0)) * (steps.errors + EPSILON)
    found = cycles(factors, float(steps.errors.sum() + count * EPSILON))
    samples = _followed(steps, length, found)
    del steps, factors
    duals = np.linalg.inv(samples.vectors[:-1])
    conditions = np.roll(np.linalg.norm(duals, axis=2), -1, axis=0)
    lengths = np.linalg.norm(samples.vectors[1:], axis=1)
    movement = (conditions * (samples.defects + step_errors[:, None] * lengths)).sum(
        axis=0
    ) / period
    duals = _as_left_functions(flow, duals)

    stop = 0
    for cycle in found:
        R, columns = cycle.logarithm / period, slice(stop, stop := stop + len(cycle.logarithm))
        if system.real and _is_lower_conjugate(cycle.logarithm):
            continue
        envelope = samples.growth[:-1, columns.start] - samples.growth[:-1, columns.start].mean()
        envelope = np.exp(envelope * (np.ptp(envelope) < np.log(WIDEST_RANGE)))
        right = samples.vectors[:-1, :, columns].T * flow.scales[:, None] * envelope
        left = duals[:, :, columns].T / envelope
        block = _in_harmonics(system, ModeBlock(R, right, left), flow.rate, tol, depth)
        yield _judged(system, block, float(movement[columns].sum()))


def _as_left_functions(flow: Flow, inverses: Array) -> Array:
    """Q with Q* E P = I, from the inverses of the balanced P."""
    duals = inverses.conj().swapaxes(1, 2) / flow.scales[:, None]
    if flow.system.unit_mass:
        return np.asarray(duals)
    masses = flow.mass(np.arange(len(duals)) * (flow.period / len(duals)))
    return np.linalg.solve(masses.conj().swapaxes(1, 2), duals)


def _is_lower_conjugate(logarithm: Array) -> bool:
    return bool(np.sin(np.diagonal(logarithm).imag).max() < -1e-6)


def _in_harmonics(
    system: PeriodicSystem, sampled: ModeBlock, rate: float, tol: float, depth: int | None
) -> ModeBlock:
    """Turn a block that holds samples into one that holds centred harmonics."""
    count = sampled.right.shape[-1]
    right, left = (fft.fft(x, norm="forward") for x in (sampled.right, sampled.left))
    numbers, energy = fft.fftfreq(count, 1 / count), squares(right).sum(axis=0)
    centre = round(numbers @ energy / energy.sum())
    R = sampled.R + 1j * centre * system.omega * np.eye(sampled.size)
    kept = (centre + harmonics.orders(count // 2 - 1)) % count
    right, left = right[..., kept], left[..., kept]
    if depth is None:
        own = mode_rate(system, R)
        condition = linalg.norm(right.ravel()) * linalg.norm(
            system.mass(left, adjoint=True).ravel()
        )
        negligible = 1e-2 * tol * own / (rate + own) / condition
        depth = max(_needed_depth(x, negligible) for x in (right, left))
    right, left = (np.ascontiguousarray(harmonics.resized(x, depth)) for x in (right, left))
    return ModeBlock(R, right, left)


def _needed_depth(functions: Array, negligible: float) -> int:
    """The last harmonic that is neither negligible nor down at the level of the outermost."""
    sizes = np.sqrt(squares(functions).sum(axis=0))
    numbers = abs(harmonics.orders(harmonics.depth(functions)))
    plateau = min(3 * sizes[numbers >= 0.85 * numbers.max()].max(), sizes.max() / 2)
    level = max(max(negligible, EPSILON) * linalg.norm(sizes), plateau)
    return int(numbers[sizes > level].max(initial=0))


def _judged(system: PeriodicSystem, block: ModeBlock, perturbation: float) -> ModeBlock:
    R, right, left = block.R, block.right, block.left
    sides = residual_of(system, R, right), residual_of(system, R, left, adjoint=True)
    weighted = system.mass(right, block.harmonics + min(system.E.bandwidth, block.harmonics + 32))
    pairing = harmonics.pointwise_inner(system.team, left, weighted)
    pairing[..., harmonics.depth(pairing)] -= np.eye(block.size)
    # A small residual proves little where the functions are too small for their harmonics.
    residual = max(*(side.total for side in sides), 1e-2 * linalg.norm(pairing.ravel()))
    numerical = eigenvalue_movement(R, perturbation)
    error = eigenvalue_movement(R, perturbation + coefficient_error(system, R, right, left))
    outside = max(side.outside for side in sides)
    return ModeBlock(R, right, left, residual, error, None, outside, max(error - numerical, 0.0))
