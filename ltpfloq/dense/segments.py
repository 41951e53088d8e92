"""The period of a small system, cut into segments on which one eigenbasis nearly diagonalises it.

Segments end at every jump. On each, z' = rates z + R(t) z + B(t) u and y = C(t) z, where the
remainder R is small beside the rates, and is absent if A and E are constant there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ltpfloq.dense.mean_modes import diagonalised
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.errors import ConvergenceError
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.waveforms import Waveforms

_MAX_CONDITION = 1e5  # of the eigenvectors: each step then rounds to about 1e-11
# The share of a stiff mode's rate that R may reach: an iteration on R then gains half a digit.
_MAX_STRENGTH = 0.3
_MAX_BISECTIONS = 12
_WINDOWS = 8  # in a segment, if the iteration needs them short
_PROBES = (np.arange(48) + np.modf(np.arange(48) * 0.618034)[0]) / 48  # uneven, against aliasing
_CHEBYSHEV = chebyshev.chebpts1(20)


class Affine(NamedTuple):
    """A matrix function, as the sum of ``terms`` (J, rows, columns) times ``weights(t)``."""

    terms: Array
    weights: Callable[[Array], Array]

    def at(self, times: Array) -> Array:
        """Return the values, with time as the first axis."""
        return np.tensordot(self.weights(times), self.terms, (0, 0))

    def multiplier(self, times: Array, k: int) -> Callable[[Array], Array]:
        """Return the map that multiplies x (columns, len(times), k) by the matrix of each time."""
        count, rows, _ = self.terms.shape
        if count > 1 and (k > 4 or rows < 4):
            matrices = self.at(times)
            return lambda x: (matrices @ x.swapaxes(0, 1)).swapaxes(0, 1)
        weights, terms = self.weights(times)[:, None, :, None], np.hstack(list(self.terms))

        def apply(x: Array) -> Array:
            weighted = np.multiply(weights, x, order="C").reshape(count * len(x), -1)
            return np.asarray(terms @ weighted).reshape(rows, *x.shape[1:])

        return apply

    def centred(self, times: Array) -> tuple[Array, Affine]:
        """Return the mean over these times, and the terms that vary about it."""
        values = self.weights(times)
        means = values.mean(axis=1)
        varies = np.abs(values - means[:, None]).max(axis=1) > 1e-12 * np.abs(values).max()
        rest = Affine(self.terms[varies], lambda t: (self.weights(t) - means[:, None])[varies])
        return np.tensordot(means, self.terms, 1), rest

    def plus(self, constant: Array) -> Affine:
        """Return the sum with a constant matrix, which becomes the first term."""
        terms = np.concatenate([constant[None], self.terms])
        if len(terms) == 1:
            return Affine(terms, lambda t: np.ones((1, len(t))))
        return Affine(terms, lambda t: np.vstack([np.ones(len(t)), self.weights(t)]))


class Segment:
    """A stretch of the period in the eigenvectors of its mean, x = V r.

    A real system has real coordinates r, and keeps one mode z of each conjugate pair.
    """

    def __init__(self, start: float, stop: float, A: Affine, B: Affine, C: Affine, real: bool):
        self.start, self.stop, self.real = start, stop, real
        self._times = times = start + (stop - start) * _PROBES
        mean, varying = A.centred(times)
        W, V, _, poles, rest = diagonalised(
            mean if real else mean + 0j, _MAX_CONDITION, 1 / (stop - start)
        )
        upper = np.flatnonzero((poles.imag > 0) & real)
        single = np.flatnonzero((poles.imag == 0) | (not real))
        order, self._pairs = np.r_[upper, single, upper + 1], len(upper)
        self.rates = np.r_[poles[upper + 1], poles[single]]
        self.rates = self.rates.real if real and not self._pairs else self.rates
        sizes = np.linalg.norm(V, axis=0)
        sizes[upper] = sizes[upper + 1] = np.hypot(sizes[upper], sizes[upper + 1])
        self.V, self.W = (V / sizes)[:, order], (W * sizes[:, None])[order]
        self.R = varying._replace(terms=self.W @ varying.terms @ self.V)
        if rest.any():
            self.R = self.R.plus((rest * sizes[:, None] / sizes)[np.ix_(order, order)])
        B, C = (rest.plus(mean) for mean, rest in (B.centred(times), C.centred(times)))
        self.B, self.C = B._replace(terms=self.W @ B.terms), C._replace(terms=C.terms @ self.V)

    @property
    def exact(self) -> bool:
        """Whether the modes do not interact, so that exponentials are exact."""
        return not len(self.R.terms)

    @property
    def constant(self) -> bool:
        """Whether the ports are constant too."""
        return self.exact and len(self.B.terms) == len(self.C.terms) == 1

    def modal(self, r: Array) -> Array:
        """Return z, given r along the first axis."""
        if not self._pairs:
            return r
        z = r[: len(self.rates)].astype(complex)
        z.imag[: self._pairs] = r[len(self.rates) :]
        return z

    def coordinates(self, z: Array) -> Array:
        """Return r."""
        return np.concatenate([z.real, z.imag[: self._pairs]]) if self._pairs else z

    def propagator(self, length: float) -> Array:
        """Return the map of the states x over this time, if the segment is exact."""
        growth = np.exp(self.rates * length)[:, None]
        return np.asarray(self.V @ self.coordinates(growth * self.modal(self.W)))

    @cached_property
    def eigenvectors(self) -> tuple[Array, Array, Array]:
        """Every eigenvalue, and the matrices that take r to all the modes and back."""
        into = self.modal(np.eye(len(self.V))) + 0j
        into = np.vstack([into, into[: self._pairs].conj()])
        back = into.conj().T / np.sum(np.abs(into) ** 2, axis=1)
        return np.r_[self.rates, self.rates[: self._pairs].conj()] + 0j, into, back

    def strength(self, floor: float) -> float:
        """Estimate the largest spectral radius of R(t) / (|rates| + floor), by power iteration."""
        if self.exact:
            return 0.0
        gains = 1 / (np.abs(np.r_[self.rates, self.rates[: self._pairs]]) + floor)[:, None, None]
        x = np.random.default_rng(0).standard_normal((len(gains), len(self._times), 1))
        remainder = self.R.multiplier(self._times, 1)
        logs: list[Array] = []
        for _ in range(12):
            x = remainder(x)
            # A mode's own response turns the phase of a force, and so swaps the two of a pair.
            x = gains * (self.coordinates(self.modal(x) * self._turns) if self._pairs else x)
            sizes = np.linalg.norm(x, axis=0) + 1e-300
            x, logs = x / sizes, [*logs, np.log(sizes)]
        return float(np.exp(np.mean(logs[4:], axis=0).max()))

    @cached_property
    def _turns(self) -> Array:
        return np.asarray(np.exp(-1j * np.angle(self.rates))[:, None, None])

    @cached_property
    def fast_ringing(self) -> Array:
        """Which modes ring, interact, and are so fast that `strength` holds for static ones."""
        fast = np.abs(self.rates) > 8 * _WINDOWS / (self.stop - self.start)
        return np.asarray(fast & (4 * -self.rates.real < np.abs(self.rates)) & (not self.exact))

    @cached_property
    def _seen(self) -> Array:
        return np.abs(self.modal(np.abs(self.C.at(self._times)).max(axis=(0, 1), initial=0.0)))

    @property
    def output_gain(self) -> float:
        """The most output that a mode of size 1 gives."""
        return float(self._seen.max() or 1.0)

    @cached_property
    def visibility(self) -> tuple[Array, Array]:
        """How much of each mode is in the output, and how much an error in it can show there.

        An error shows directly, through a mode that is not much slower, or as a static force.
        """
        count, speeds, own = len(self.rates), np.abs(self.rates), self._seen
        if not own.any():
            return np.ones(count), np.ones(count)
        shown = np.where(speeds >= speeds[:, None] / 2, own, 0).max(axis=1)
        if not self.exact:
            sizes = np.abs(self.R.weights(self._times)).max(axis=1)
            coupling = np.abs(self.modal(np.tensordot(sizes, np.abs(self.R.terms), 1)))
            fed = np.abs(self.modal((shown[:, None] * coupling).max(axis=0)))
            shown = np.maximum(shown, fed / (speeds + 1 / (self.stop - self.start)))
        return own / own.max(), np.minimum(shown / own.max(), 1.0)


def _waveforms(system: PeriodicSystem) -> list[Waveforms]:
    return [system.A.waveforms, system.E.waveforms, *(port.waveforms for port in system.ports)]


def jump_times(system: PeriodicSystem) -> Array:
    """Return the times in [0, T) at which any of A, E, B and C jumps."""
    times = np.unique(np.concatenate([f.jumps for f in _waveforms(system)]))
    # Each coefficient's jumps were located on their own, and so differ by rounding.
    return np.asarray(
        times[np.diff(times, append=times[:1] + system.period) > 1e-11 * system.period]
    )


def segments(system: PeriodicSystem, momentum: bool = False) -> list[Segment]:
    """Cut one period, from its first jump on. A constant system has one segment, of any length.

    With ``momentum``, the equation is (E x)' = A x + B u, and the state is E x.
    """
    period, jumps = system.period if system.omega else 1.0, jump_times(system)
    edges = np.r_[jumps, jumps[0] + period] if len(jumps) else np.array([0.0, period])
    found: list[Segment] = []
    # No series needs to follow a coefficient more closely than its waveforms are known.
    waveforms = _waveforms(system)
    sizes = [np.abs(f.features()).max(axis=1) + 1e-300 for f in waveforms]
    noise = max(
        1e-13, *(4 * (f.error / size).max() for f, size in zip(waveforms, sizes, strict=True))
    )

    def add(start: float, stop: float, form: tuple[Affine, ...], depth: int) -> None:
        A, B, C = form
        real = system.A.real and system.E.real and all(port.real for port in system.ports)
        segment = Segment(start, stop, A, B, C, real)
        # Slower modes than this converge by the shortness of a window.
        if depth < _MAX_BISECTIONS and segment.strength(_WINDOWS / (stop - start)) > _MAX_STRENGTH:
            add(start, (start + stop) / 2, form, depth + 1)
            add((start + stop) / 2, stop, form, depth + 1)
        else:
            found.append(segment)

    for start, stop in pairwise(edges):
        margin = 2e-11 * period if len(jumps) else -np.inf
        parts = _coefficients(system, start + margin, stop - margin)
        try:
            for low, high, form in _standard_forms(parts, start, stop, momentum, noise):
                add(low, high, form, 0)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(f"E of a small system is singular: {error}") from error
    return found


def growth_of(parts: list[Segment]) -> float:
    """Estimate the logarithm of the growth that comes and goes within the period."""
    rates = np.maximum([part.rates.real.max() for part in parts], 0)
    return float((rates - rates.min()) @ [part.stop - part.start for part in parts])


def step_tolerance(parts: list[Segment], tol: float) -> float:
    """Return the error of a step that is still below ``tol`` if it grows and the solution not."""
    # A change of basis rounds by up to the floor, so shorter steps would gain nothing.
    return max(tol * float(np.exp(-growth_of(parts))), min(tol, EPSILON * _MAX_CONDITION))


def _coefficients(system: PeriodicSystem, low: float, high: float) -> list[Affine]:
    """Return E, A, B and C between two jumps; at the jumps they take their limits from inside."""

    def inside(part: Coefficient | Port | None, adjoint: bool = False) -> Affine:
        if part is None:
            return Affine(np.zeros((1, 1, system.n) if adjoint else (1, system.n, 1)), _one)
        terms = dense_terms(part) if isinstance(part, Coefficient) else part.terms
        waveforms = part.waveforms.conjugated() if adjoint else part.waveforms

        def weights(t: Array) -> Array:
            values = waveforms.at(t if waveforms.steps is None else np.clip(t, low, high))
            return values.real if part.real else values

        return Affine(terms.conj().swapaxes(1, 2) if adjoint else terms, weights)

    return [inside(system.E), inside(system.A), inside(system.B), inside(system.C, True)]


def _one(t: Array) -> Array:
    return np.ones((1, len(t)))


def _standard_forms(
    parts: list[Affine], start: float, stop: float, momentum: bool, noise: float, depth: int = 0
) -> Iterator[tuple[float, float, tuple[Affine, ...]]]:
    """Divide by E. If it varies, bisect until Chebyshev series hold the quotients to rounding."""

    def divided(E: Array, A: Array, B: Array, C: Array) -> list[Array]:
        inverse = np.linalg.inv(E)
        return [A @ inverse, B, C @ inverse] if momentum else [inverse @ A, inverse @ B, C]

    mean, varying = parts[0].centred(start + (stop - start) * _PROBES)
    if not len(varying.terms):
        unit = np.array_equal(mean, np.eye(len(mean)))
        terms = [part.terms for part in parts[1:]]
        terms = terms if unit else divided(mean, *terms)
        yield start, stop, tuple(p._replace(terms=t) for p, t in zip(parts[1:], terms, strict=True))
        return
    times, degree = start + (stop - start) * (1 + _CHEBYSHEV) / 2, len(_CHEBYSHEV) - 1
    fit = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, degree))
    values = [part.at(times) for part in parts]
    series = [np.tensordot(fit, v, 1) for v in divided(*values)]
    tails = [np.abs(s).max(axis=(1, 2)) / (np.abs(s).max() or 1.0) for s in series]
    if max(tail[-2:].max() for tail in tails) > noise and depth < _MAX_BISECTIONS:
        # The inverse has rounding errors of its own, which no bisection removes.
        spread = np.abs(np.linalg.inv(values[0][0])) @ np.abs(values[0][0])
        if max(tail[-2:].max() for tail in tails) > 1e-15 * np.abs(np.linalg.eigvals(spread)).max():
            yield from _standard_forms(parts, start, (start + stop) / 2, momentum, noise, depth + 1)
            yield from _standard_forms(parts, (start + stop) / 2, stop, momentum, noise, depth + 1)
            return

    def affine(terms: Array, tail: Array) -> Affine:
        last = int(np.flatnonzero(tail > 1e-14).max(initial=0))
        scale = 2 / (stop - start)
        return Affine(
            terms[: last + 1], lambda t: chebyshev.chebvander((t - start) * scale - 1, last).T
        )

    yield start, stop, tuple(map(affine, series, tails))
