"""What a step of the period does to the state, the input and the output, as matrices.

Inputs and outputs are held as coefficients of Legendre polynomials that are orthonormal on the
step. These are exact Galerkin projections, however stiff the system is within the step.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from ltpfloq.dense.collocation import DEGREE, NODES, Source, Stepper, interpolation
from ltpfloq.dense.segments import Segment
from ltpfloq.errors import ConvergenceError
from ltpfloq.system.arrays import Array

#: Polynomials below this degree hold exp(st) to 1e-11 on a step with |s| h up to `REACH`.
MAX_DEGREE, REACH = 40, 28.0
_MAX_GROWTH = 8.0  # of Re λ h, for the frozen modes
_MAX_ENTRIES = 2**26  # of the steps of one period
_GAUSS, _WEIGHTS = legendre.leggauss((MAX_DEGREE + DEGREE) // 2)
_GAUSS, _WEIGHTS = (1 + _GAUSS) / 2, _WEIGHTS / 2
_AT_GAUSS = interpolation(_GAUSS)


class StepMap(NamedTuple):
    """x⁺ = propagator x + inputs u and y = outputs x + direct u; u and y are (degree, ports).

    Without input, the integral of |y|² over the step is |energy x|².
    """

    start: float
    length: float
    propagator: Array
    inputs: Array
    outputs: Array
    direct: Array
    energy: Array


def polynomials(x: Array, length: float, degree: int) -> Array:
    """Return the orthonormal polynomials at x in [0, 1], along a new last axis."""
    scales = np.sqrt((2 * np.arange(degree) + 1) / length)
    return np.asarray(legendre.legvander(2 * x - 1, degree)[..., :degree] * scales)


def exponential_series(exponents: Array, length: float, degree: int) -> Array:
    """Return the coefficients of exp(exponent t) on a step from 0, along a new last axis."""
    j, half = np.arange(degree), -0.5j * length * exponents[..., None]
    # The spherical Bessel functions have a parity, and SciPy's are best on the right half plane.
    sign = np.where(half.real < 0, -1, 1)
    bessel = scipy.special.spherical_jn(j, half * sign) * (1j * sign) ** j
    return np.asarray(np.exp(1j * half) * bessel * np.sqrt((2 * j + 1) * length))


def degree_for(reach: float) -> int:
    """Return how many polynomials hold exp(st) for |s| h ≤ reach, by Bessel functions' decay."""
    return min(MAX_DEGREE, int(reach / 2 + 8 * (reach / 2) ** (1 / 3) + 7))


def step_counts(parts: list[Segment], frequencies: Array, decay: float = 0.0) -> Array:
    """Return the steps of each segment that hold its frequency, and limit the modes' growth.

    Growth is measured beside exp(decay t).
    """
    lengths = np.array([part.stop - part.start for part in parts])
    growth = np.array([max(part.rates.real.max() - decay, 0.0) for part in parts])
    counts = np.ceil(lengths * np.maximum(frequencies / REACH, growth / _MAX_GROWTH))
    if counts.sum() * max(len(parts[0].V), MAX_DEGREE) ** 2 > _MAX_ENTRIES:
        raise ConvergenceError(
            f"this response needs {counts.sum():.0f} steps in each period, which is too many: it "
            "is too fast, or grows too quickly, for coefficients that jump or vary so strongly"
        )
    return np.asarray(np.maximum(counts, 1), int)


def step_maps(part: Segment, count: int, degrees: tuple[int, int], tol: float) -> list[StepMap]:
    """Return the maps of equal steps, with so many polynomials for the input and for the output.

    The steps of a constant segment share their matrices.
    """
    length = (part.stop - part.start) / count
    starts, stepper = part.start + length * np.arange(count), Stepper(part, tol, "samples")

    def step_map(start: float) -> StepMap:
        if part.exact and len(part.C.terms) == 1:
            free = part.propagator(length), *_free_outputs(part, length, degrees[1])
        else:
            unit = np.eye(len(part.V), dtype=part.V.dtype)
            end, moments, energy = _integrated(stepper, start, length, degrees[1], unit)
            free = end @ part.W, moments @ part.W, energy @ part.W
        inputs, direct = _forced(stepper, start, length, degrees)
        return StepMap(start, length, free[0], inputs, free[1], direct, free[2])

    if part.constant:
        first = step_map(part.start)
        return [first._replace(start=start) for start in starts]
    return [step_map(start) for start in starts]


def _forced(
    stepper: Stepper, start: float, length: float, degrees: tuple[int, int]
) -> tuple[Array, Array]:
    """Return the last state and the output's coefficients, for each polynomial input from rest."""
    part, degree = stepper.segment, degrees[0]
    unit = np.eye(part.B.terms.shape[2])
    # An input that these polynomials hold has little of the last ones, which so need fewer digits.
    shares = np.repeat(1e-6 ** (np.arange(degree) / max(degree, 1)) ** 3, len(unit))

    def source(starts: Array, lengths: Array) -> Array:
        values = polynomials((starts - start + NODES[:, None] * lengths) / length, length, degree)
        columns = np.einsum("nsd,ij->insdj", values, unit)
        return np.asarray(columns.reshape(*columns.shape[:3], -1) * shares)

    rest = np.zeros((len(part.V), len(shares)), part.V.dtype)
    end, moments, _ = _integrated(stepper, start, length, degrees[1], rest, source)
    return end / shares, moments / shares


def _integrated(
    stepper: Stepper,
    start: float,
    length: float,
    degree: int,
    r: Array,
    source: Source | None = None,
) -> tuple[Array, Array, Array]:
    """Return the last states, the output's coefficients, and without input its energy's factor."""
    part, edges = stepper.segment, np.array([start, start + length])
    z, columns, outputs = part.modal(r), r.shape[1], part.C.terms.shape[1]
    moments, energy = np.zeros((degree, outputs, columns)), np.zeros((0, columns))
    for times, weights, y, last in sampled(stepper, edges, z, source) if columns else ():
        tests = polynomials((times - start) / length, length, degree) * weights[:, None]
        moments, z = moments + np.tensordot(tests, y, (0, 0)), last
        if source is None:
            energy = _with_rows(energy, np.sqrt(weights)[:, None, None] * y)
    return part.V @ part.coordinates(z), moments.reshape(degree * outputs, columns), energy


def _with_rows(factor: Array, rows: Array) -> Array:
    """Append rows to a factor of a Gram matrix, and keep it short."""
    factor = np.vstack([factor, rows.reshape(-1, factor.shape[1])])
    return (
        np.asarray(np.linalg.qr(factor, mode="r")) if len(factor) > 2 * factor.shape[1] else factor
    )


def sampled(
    stepper: Stepper, edges: Array, z: Array, source: Source | None = None
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield Gauss points, their weights, y (points, outputs, columns), and the last state."""
    for window in stepper.windows(edges, z, source):
        y = np.tensordot(_AT_GAUSS, stepper.outputs(window), (1, 1)).swapaxes(1, 2)
        times = window.starts + _GAUSS[:, None] * window.lengths
        weights = np.outer(_WEIGHTS, window.lengths)
        yield times.ravel(), weights.ravel(), y.reshape(-1, *y.shape[2:]), window.z[:, -1, -1]


def graded_rule(rates: Array, length: float, least: int = 1) -> Iterator[tuple[Array, Array]]:
    """Yield Gauss points and weights on [0, length] for the products of these exponentials."""
    edges, speeds = [0.0], np.abs(rates) + 1e-300
    while edges[-1] < length:
        alive = speeds[rates.real * edges[-1] > -30].max(initial=1e-300)
        edges.append(min(length, edges[-1] + min(24 / alive, length / least)))
        if len(edges) > 16 or edges[-1] == length:
            widths = np.diff(edges)[:, None]
            yield (np.c_[edges[:-1]] + widths * _GAUSS).ravel(), (widths * _WEIGHTS).ravel()
            edges = edges[-1:]


def _free_outputs(part: Segment, length: float, degree: int) -> tuple[Array, Array]:
    """Return the ``outputs`` and the ``energy`` of a step on which the modes do not interact."""
    rates, _, back = part.eigenvectors
    seen, count = part.C.terms[0] @ back, len(part.rates)
    # Of a conjugate pair, one mode with twice its weight gives the real part.
    seen = seen[:, :count] * (1 + (np.arange(count) < len(rates) - count))
    moments, energy = np.zeros((degree, len(seen), len(rates))), np.zeros((0, len(rates)))
    for times, weights in graded_rule(part.rates, length, 1 + degree // 5):
        rows = seen.T[:, None] * np.exp(np.outer(part.rates, times))[..., None]
        rows = part.coordinates(rows.conj()).real if part.real else rows
        tests = polynomials(times / length, length, degree) * weights[:, None]
        moments = moments + np.tensordot(tests, rows, (0, 1)).swapaxes(1, 2)
        energy = _with_rows(energy, np.moveaxis(np.sqrt(weights)[:, None] * rows, 0, -1))
    return moments.reshape(-1, len(rates)) @ part.W, energy @ part.W
