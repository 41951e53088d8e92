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

from ltpfloq.dense.collocation import NODES, Source, Stepper, interpolation
from ltpfloq.dense.segments import Segment
from ltpfloq.errors import ConvergenceError
from ltpfloq.system.arrays import Array

#: Polynomials below this degree hold exp(st) to 1e-11 on a step with |s| h up to `REACH`.
MAX_DEGREE, REACH = 40, 28.0
_MAX_GROWTH = 8.0  # of Re λ h, for the frozen modes
_MAX_ENTRIES = 2**26  # of the steps of one period
_GAUSS, _WEIGHTS = legendre.leggauss(20)
_GAUSS, _WEIGHTS = (1 + _GAUSS) / 2, _WEIGHTS / 2
_AT_GAUSS = interpolation(_GAUSS)


class StepMap(NamedTuple):
    """x⁺ = propagator x + inputs u and y = outputs x + direct u; u and y are (degree, ports).

    Without input, the integral of |y|² over the step is |energy x|².
    """

    segment: Segment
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


def step_maps(part: Segment, count: int, degree: int, tol: float) -> list[StepMap]:
    """Return the maps of so many equal steps. Those of a constant segment share their matrices."""
    length = (part.stop - part.start) / count
    starts, stepper = part.start + length * np.arange(count), Stepper(part, tol, "samples")
    if part.constant:
        first = _step_map(stepper, part.start, length, degree)
        return [first._replace(start=start) for start in starts]
    return [_step_map(stepper, start, length, degree) for start in starts]


def _step_map(stepper: Stepper, start: float, length: float, degree: int) -> StepMap:
    part = stepper.segment
    n, ports, driven = len(part.V), part.C.terms.shape[1], degree * part.B.terms.shape[2]
    free = 0 if part.exact and len(part.C.terms) == 1 else n

    def source(starts: Array, lengths: Array) -> Array:
        values = polynomials((starts - start + NODES[:, None] * lengths) / length, length, degree)
        unit = np.eye(part.B.terms.shape[2])
        columns = np.einsum("nsd,ij->insdj", values, unit).reshape(len(unit), *values.shape[:2], -1)
        return np.pad(columns, ((0, 0), (0, 0), (0, 0), (free, 0)))

    z = part.modal(np.eye(n, free + driven, dtype=part.V.dtype) * (free > 0))
    moments, energy = np.zeros((degree, ports, free + driven)), np.zeros((0, n))
    edges = np.array([start, start + length])
    runs = sampled(stepper, edges, z, source if driven else None, free) if z.size else ()
    for times, weights, y, z in runs:  # noqa: B007 - the last state is the one wanted
        tests = polynomials((times - start) / length, length, degree) * weights[:, None]
        moments = moments + np.tensordot(tests, y, (0, 0))
        if free:
            rows = (np.sqrt(weights)[:, None, None] * y[..., :free]).reshape(-1, n)
            energy = np.linalg.qr(np.vstack([energy, rows]), mode="r")
    end, moments = part.V @ part.coordinates(z), moments.reshape(degree * ports, free + driven)
    if free:
        propagator, outputs = end[:, :n] @ part.W, moments[:, :n] @ part.W
        energy = energy @ part.W
    else:
        propagator, (outputs, energy) = part.propagator(length), _free_outputs(part, length, degree)
    return StepMap(
        part, start, length, propagator, end[:, free:], outputs, moments[:, free:], energy
    )


def sampled(
    stepper: Stepper, edges: Array, z: Array, source: Source | None = None, split: int = 0
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield Gauss points, their weights, y (points, outputs, columns), and the last state."""
    for window in stepper.windows(edges, z, source, split):
        y = np.tensordot(_AT_GAUSS, stepper.outputs(window), (1, 1)).swapaxes(1, 2)
        times = window.starts + _GAUSS[:, None] * window.lengths
        weights = np.outer(_WEIGHTS, window.lengths)
        yield times.ravel(), weights.ravel(), y.reshape(-1, *y.shape[2:]), window.z[:, -1, -1]


def graded_rule(rates: Array, length: float, least: int = 1) -> Iterator[tuple[Array, Array]]:
    """Yield Gauss points and weights on [0, length] for the products of these exponentials."""
    edges, speeds = [0.0], np.abs(rates) + 1e-300
    while edges[-1] < length:
        alive = speeds[rates.real * edges[-1] > -30].max(initial=1e-300)
        edges.append(min(length, edges[-1] + min(16 / alive, length / least)))
        if len(edges) > 16 or edges[-1] == length:
            widths = np.diff(edges)[:, None]
            yield (np.c_[edges[:-1]] + widths * _GAUSS).ravel(), (widths * _WEIGHTS).ravel()
            edges = edges[-1:]


def _free_outputs(part: Segment, length: float, degree: int) -> tuple[Array, Array]:
    """Return the ``outputs`` and the ``energy`` of a step on which the modes do not interact."""
    rates, into, back = part.eigenvectors
    seen, count = part.C.terms[0] @ back, len(part.rates)
    # Of a conjugate pair, one mode with twice its weight gives the real part.
    seen = seen[:, :count] * (1 + (np.arange(count) < len(rates) - count))
    moments, energy = np.zeros((degree, len(seen), len(rates))), np.zeros((0, len(rates)))
    for times, weights in graded_rule(part.rates, length, 1 + degree // 2):
        rows = seen.T[:, None] * np.exp(np.outer(part.rates, times))[..., None]
        rows = part.coordinates(rows.conj()).real if part.real else rows
        tests = polynomials(times / length, length, degree) * weights[:, None]
        moments = moments + np.tensordot(tests, rows, (0, 1)).swapaxes(1, 2)
        rows = (np.sqrt(weights)[:, None] * rows).reshape(len(into), -1).T
        energy = np.vstack([energy, rows])
        energy = np.linalg.qr(energy, mode="r") if len(energy) > 2 * len(rates) else energy
    return moments.reshape(-1, len(rates)) @ part.W, energy @ part.W
