"""The periodic response of a small system to exp(st), solved in time.

A segment with constant coefficients has closed forms, for any s and any harmonic. Any other is cut
into steps on which polynomials hold the input; their maps serve every s that they resolve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltpfloq.dense.cycle import Cycle
from ltpfloq.dense.segments import Segment
from ltpfloq.dense.step_maps import StepMap, degree_for, exponential_series, step_counts, step_maps
from ltpfloq.system.arrays import Array, product
from ltpfloq.system.harmonics import orders

_WORK = 2**21  # entries of a work array
_CIRCLE = 0.5 * np.exp(2j * np.pi * (np.arange(14) + 0.5) / 14)


def _phi(z: Array) -> Array:
    """Return (exp(z) - 1) / z."""
    return np.asarray(np.where(z == 0, 1, np.expm1(z) / np.where(z == 0, 1, z)))


class _ConstantStep(NamedTuple):
    """States and outputs are those of the periodic function x(t) exp(-st), here and below."""

    segment: Segment
    start: float
    length: float
    propagator: Array

    def _modes(self, points: Array) -> tuple[Array, Array]:
        """Return (λ - s) h as (modes, points, 1), and h B as (modes, 1, inputs)."""
        rates, into, _ = self.segment.eigenvectors
        driven = self.length * into @ self.segment.B.terms[0]
        return self.length * (rates[:, None] - points)[..., None], driven[:, None]

    def forced(self, points: Array) -> Array:
        """Return the state (n, points, inputs) that the step reaches from rest."""
        gaps, driven = self._modes(points)
        z = _phi(gaps) * driven
        r = self.segment.eigenvectors[2] @ z.reshape(len(z), -1)
        return product(self.segment.V, r).reshape(z.shape)

    def transform(self, points: Array, x: Array, frequencies: Array) -> Array:
        """Return ∫ y exp(-i frequency t) from the step's start, as (outputs, points, inputs, k)."""
        _, into, back = self.segment.eigenvectors
        z = (into @ product(self.segment.W, x.reshape(len(x), -1))).reshape(x.shape)[..., None]
        gaps, driven = (part[..., None] for part in self._modes(points))
        turns = -1j * frequencies * self.length

        def integral(gaps: Array, z: Array, driven: Array, turns: Array) -> Array:
            """The transform of the differential equation gives that of its solution."""
            end = np.exp(gaps) * z + _phi(gaps) * driven
            return np.asarray((end * np.exp(turns) - z - driven * _phi(turns)) / (gaps + turns))

        with np.errstate(divide="ignore", invalid="ignore"):
            values = integral(gaps, z, driven, turns)
        # Where that cancels, take the mean on a circle, since the function is entire.
        close = np.nonzero(np.broadcast_to(np.abs(gaps + turns) < 0.05, values.shape))
        gap, *rest = (
            np.broadcast_to(a, values.shape)[close][:, None] for a in (gaps, z, driven, turns)
        )
        values[close] = integral(gap + _CIRCLE, *rest).mean(axis=1)
        return np.tensordot(self.length * self.segment.C.terms[0] @ back, values, 1)


class _PolynomialStep:
    """The same, from the Galerkin maps of a step."""

    def __init__(self, maps: StepMap, degrees: tuple[int, int]) -> None:
        self._maps, self._degrees = maps, degrees
        self.start, self.length, self.propagator = maps.start, maps.length, maps.propagator

    def _driven(self, matrix: Array, points: Array) -> Array:
        series = exponential_series(points, self.length, self._degrees[0])
        return np.asarray(series @ matrix.reshape(len(matrix), self._degrees[0], -1))

    def forced(self, points: Array) -> Array:
        """Return the state that the step reaches from rest."""
        return np.asarray(
            self._driven(self._maps.inputs, points) * np.exp(-points * self.length)[:, None]
        )

    def transform(self, points: Array, x: Array, frequencies: Array) -> Array:
        """Return ∫ y exp(-i frequency t) from the step's start."""
        y = np.tensordot(self._maps.outputs, x, 1) + self._driven(self._maps.direct, points)
        y = y.reshape(self._degrees[1], -1, *y.shape[1:])
        tests = exponential_series(
            -points[:, None] - 1j * frequencies, self.length, self._degrees[1]
        )
        return np.asarray(np.moveaxis(y, 0, -1) @ tests.swapaxes(1, 2))


class SteppedResponse:
    """The harmonics of the output, for the segments of one period."""

    def __init__(self, parts: list[Segment], omega: float, tol: float) -> None:
        self._parts, self._omega, self._period, self._tol = parts, omega, 2 * np.pi / omega, tol
        self._reach, self._counts = np.full(2, -1.0), np.zeros(len(parts), int)
        self._steps: list[_ConstantStep | _PolynomialStep] = []
        self._cycle: tuple[float, Cycle] | None = None

    def values(self, points: Array, depth: int) -> tuple[Array, Array]:
        """Return (points, outputs, inputs, 2 depth + 1), and each |exp(sT) / multiplier - 1|.

        That is for the nearest multiplier. A value at a pole is not finite, or means nothing.
        """
        n, (_, outputs, _), inputs = (
            len(self._parts[0].V),
            self._parts[0].C.terms.shape,
            self._parts[0].B.terms.shape[2],
        )
        values = np.empty((len(points), outputs, inputs, 2 * depth + 1), complex)
        clearances = np.empty(len(points))
        # Points of like Re s share a cycle, whose states then differ little from the periodic.
        decays = np.round(points.real * self._period / 4) * 4 / self._period
        self._resolve(
            np.abs(points).max() + np.array([0, depth * self._omega]), float(decays.min())
        )
        for decay in np.unique(decays):
            if self._cycle is None or self._cycle[0] != decay:
                scaled = [step.propagator * np.exp(-decay * step.length) for step in self._steps]
                self._cycle = decay, Cycle(scaled)
            chosen = np.flatnonzero(decays == decay)
            width = max(n, 40) * inputs * (2 * depth + 1 + len(self._steps))
            for part in np.array_split(chosen, min(len(chosen), 1 + len(chosen) * width // _WORK)):
                with np.errstate(divide="ignore", invalid="ignore", under="ignore"):
                    values[part], clearances[part] = self._solved(points[part], depth, *self._cycle)
        return values, clearances

    def _resolve(self, reach: Array, decay: float) -> None:
        """Have steps that hold these frequencies of the input and the output, with some room."""
        parts, varying = self._parts, np.array([not part.constant for part in self._parts])
        held = (reach <= self._reach).all() or not varying.any()
        reach = self._reach if held else np.maximum(1.5 * reach, self._reach)
        counts = step_counts(parts, reach[1] * varying, decay)
        if held and (counts <= self._counts).all():
            return
        self._reach, self._counts, self._steps, self._cycle = reach, counts, [], None
        for part, count in zip(parts, counts, strict=True):
            length = (part.stop - part.start) / count
            if part.constant:
                propagator, starts = part.propagator(length), part.start + length * np.arange(count)
                self._steps += [_ConstantStep(part, t, length, propagator) for t in starts]
            else:
                degrees = degree_for(reach[0] * length), degree_for(reach[1] * length)
                maps = step_maps(part, count, degrees, self._tol)
                self._steps += [_PolynomialStep(one, degrees) for one in maps]

    def _solved(self, points: Array, depth: int, decay: float, cycle: Cycle) -> tuple[Array, Array]:
        steps, frequencies = self._steps, self._omega * orders(depth)
        elapsed = np.cumsum([0.0] + [step.length for step in steps])
        turns = np.exp(np.outer(elapsed, points - decay))[:, None, :, None]
        forcing = np.array([step.forced(points) for step in steps]) * turns[1:]
        last = turns[-1].ravel()
        x = cycle.solve(np.repeat(last, forcing.shape[3]), forcing.reshape(*forcing.shape[:2], -1))
        total = sum(
            step.transform(points, start, frequencies) * np.exp(-1j * frequencies * step.start)
            for step, start in zip(steps, x[:-1].reshape(forcing.shape) / turns[:-1], strict=True)
        )
        return np.swapaxes(total, 0, 1) / self._period, cycle.clearance(last)
