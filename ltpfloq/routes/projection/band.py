"""The band of frequencies in which a mode of a structure could grow, or decay slowly.

The energy changes at the rate ½ q* K' q + ½ q'* M' q' - q'* damping q', plus the power of the skew
part of K. So a motion in the undamped modes above the frequency w decays at least at the rate

    (α + β w²) / 2 - (variation of log K and log M) / 4T - η w / 2,

if damping ≥ α M + β K and the skew part is at most η K. These bounds have to hold only on the
complement of the lowest modes, where a few Lanczos steps give them. That leaves out rigid motions,
and a load that buckles the structure for part of the period.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ltpfloq.routes.projection.basis import lifted, restricted
from ltpfloq.routes.projection.equations import diagonal_of
from ltpfloq.routes.projection.loop import Projection
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian

# Lanczos steps. The size of a term needs few; the least damping lies beside many dashpots.
_STEPS, _DAMPING_STEPS = 6, 16
_NEGLIGIBLE_GROWTH = 1e-8  # of ω: a resonance this weak is lost in the error of an exponent


class Range(NamedTuple):
    """Bounds on the Rayleigh quotients of a matrix, and the Ritz pairs that they come from."""

    low: float
    high: float
    values: Array = np.zeros(0)
    vectors: Array = np.zeros((0, 0))

    def times(self, factors: Array) -> Array:
        """The bounds (2, len(factors)) of its multiples."""
        return np.sort(np.outer([self.low, self.high], factors), axis=0)


@dataclass(frozen=True)
class EnergyBounds:
    """What holds above the lowest modes. Frequencies are those of the pencil that was factored.

    Attributes:
        alpha, beta, eta, pumping: the terms of the decay rate.
        stiffness: the least and the largest K(t) / M(t), relative to that pencil's.
        mean: the least mean of that.
        reach: the highest frequency that a resonance can feed; infinite with jumps, and where the
            modulation does more than vary a Hermitian K and M.
        relaxation: the largest damping / K, whose inverse is the rate of a creeping mode.
    """

    alpha: float
    beta: float
    eta: float
    pumping: float
    stiffness: tuple[float, float]
    mean: float
    reach: float
    relaxation: Range = field(repr=False)

    def decay(self, w: Array) -> Array:
        """The least decay rate of a mode of this frequency."""
        return np.asarray((self.alpha + (self.beta * w - self.eta) * w) / 2 - self.pumping)

    def edge(self, rate: float) -> float:
        """The frequency above which every mode decays at least so fast; infinite if none is."""
        if self.beta < 0 or self.beta * (rate + self.pumping) >= self.stiffness[0]:
            return np.inf  # an overdamped mode creeps back at the rate K / damping
        excess = 2 * (rate + self.pumping) - self.alpha
        if not self.beta:
            return np.inf if excess > 0 or self.eta else 0.0
        root = np.sqrt(max(self.eta**2 + 4 * self.beta * excess, 0.0))
        return float((self.eta + root) / (2 * self.beta))


class Complement:
    """Ranges of combinations of generators, beyond some lowest modes. All is collective."""

    def __init__(self, projection: Projection, modes: Array, frequency: float) -> None:
        """`modes` are their coordinates, and `frequency` is that of the next one."""
        self._projection, self._modes, self._square = projection, modes, frequency**2
        self._span, self._team = projection.span, projection.team
        self._hermitian = projection.projected.hermitian_part
        self._mass = self._hermitian(self._span.padded(projection.mass))
        self._stiffness = self._hermitian(self._span.padded(projection.stiffness))

    def parts(self, weights: Array, steps: int = _STEPS) -> tuple[float, Range]:
        """α and a range, such that the Hermitian part is α M plus a multiple of K in that range."""
        weights = self._hermitian(weights)
        alpha, beta = (float((weights[g] / known[g]).real) for g, known in self._references())
        rest = weights - alpha * self._mass - beta * self._stiffness
        rest[np.abs(rest) <= 1e-12 * np.abs(weights)] = 0
        found = self._range(rest, self._stiffness, steps)
        return alpha, Range(beta + found.low, beta + found.high, beta + found.values, found.vectors)

    def _references(self) -> list[tuple[int, Array]]:
        own = (self._projection.mass, self._projection.stiffness)
        known = (self._mass, self._stiffness)
        return [(int(np.flatnonzero(w)[-1]), k) for w, k in zip(own, known, strict=True)]

    def against_stiffness(self, weights: Array) -> Range:
        alpha, found = self.parts(weights)
        share = alpha / self._square
        return Range(found.low + min(share, 0.0), found.high + max(share, 0.0))

    def against_mass(self, weights: Array) -> Range:
        return self._range(self._hermitian(weights), self._mass, _DAMPING_STEPS)

    def skew(self, weights: Array) -> float:
        """The size of the skew part, relative to K."""
        rest = weights - self._hermitian(weights)
        rest[np.abs(rest) <= 1e-12 * np.abs(weights)] = 0
        found = self._range(rest, self._stiffness, _STEPS, skew=True)
        return max(-found.low, found.high)

    def _range(self, weights: Array, reference: Array, steps: int, skew: bool = False) -> Range:
        if not weights.any():
            return Range(0.0, 0.0)
        # A sweep meets multiples of the same terms, and what held beyond fewer modes still holds.
        used = np.flatnonzero(weights)
        scale = float(np.copysign(np.abs(weights[used[-1]]), weights[used[-1]].real))
        key = reference is self._mass, steps, *(f"{g} {weights[g] / scale:.9g}" for g in used)
        count, found = self._projection.memo.get(key, (-1, None))
        if found is None or not count <= self._modes.shape[1] < 2 * count + 1:
            found = self._lanczos(weights / scale, reference, steps, skew)
            self._projection.memo[key] = self._modes.shape[1], found
        low, high = found.times(np.array([scale]))[:, 0]
        return Range(float(low), float(high), scale * found.values, found.vectors)

    def _lanczos(self, weights: Array, reference: Array, steps: int, skew: bool) -> Range:
        """The extreme Ritz values against the reference, each widened by its residual."""
        span, team = self._span, self._team
        inverse, vector = self._start(reference is self._stiffness)
        vectors: list[Array] = []
        energies: list[Array] = []
        images = []
        length = 0.0
        for step in range(steps + 1):
            energy = span.combination(reference, vector)
            before = np.sqrt(abs(team.sum(np.vdot(vector, energy))))
            for _ in range(2 if vectors else 0):
                vector = vector - np.hstack(vectors) @ team.sum(
                    hermitian(np.hstack(energies)) @ vector
                )
            if vectors:  # an updated product would gather the errors of each cancellation
                energy = span.combination(reference, vector)
            length = np.sqrt(abs(team.sum(np.vdot(vector, energy))))
            if step == steps or not length > 1e-5 * before:
                break
            vectors.append(vector / length)
            energies.append(energy / length)
            images.append(span.combination(weights, vectors[-1]))
            vector = inverse(images[-1])
        if not vectors:
            return Range(0.0, 0.0)
        ritz = team.sum(hermitian(np.hstack(vectors)) @ np.hstack(images)) * (1j if skew else 1)
        values, turns = team.broadcast(scipy.linalg.eigh((ritz + hermitian(ritz)) / 2))
        slack = length * np.abs(turns[-1])
        low, high = values[0] - slack[0], values[-1] + slack[-1]
        # Rounding and the breakdown above leave this share of the whole range in doubt.
        low = (
            0.0
            if abs(low) <= max(1e-5 * abs(high), 2 * slack[0]) and values[0] >= -slack[0]
            else low
        )
        return Range(low, high, values, np.hstack(vectors) @ turns)

    def _start(self, stiff: bool) -> tuple[Callable[[Array], Array], Array]:
        """The reference's inverse on the complement, and a start that is both rough and smooth."""
        projection, span = self._projection, self._span
        noise = span.layout.random(1, seed=5)
        if not stiff:
            return (lambda block: block), noise  # the scaled mass has a unit diagonal
        basis, factors = projection.basis, projection.preconditioners

        def deflated(block: Array) -> Array:
            along = self._team.sum(restricted(basis.vectors, span.combination(self._mass, block)))
            return block - lifted(basis.vectors, self._modes @ (hermitian(self._modes) @ along))

        def inverse(block: Array) -> Array:
            return deflated(factors.apply(factors.energy, block))

        mean = projection.equations.coefficients[0].terms[0]
        roots = np.sqrt(np.abs(diagonal_of(mean)) * span.rows**2 + self._square)[:, None]
        rough, smooth = deflated(noise / roots), inverse(noise * roots)
        energies = [np.vdot(x, span.combination(self._stiffness, x)) for x in (rough, smooth)]
        lengths = np.sqrt(np.abs(self._team.sum(np.array(energies)))) + 1e-300
        return inverse, rough / lengths[0] + smooth / lengths[1]


def _real_terms(projection: Projection, derivative: int) -> list[tuple[Array, Array]]:
    """A coefficient as weights of generators times real functions, sampled over the period."""
    coefficient = projection.equations.coefficients[derivative]
    system = projection.equations.system
    count = int(np.clip(16 * system.bandwidth, 64, 4096))
    times = (np.arange(count) + 0.5) * (system.period / count if system.omega else 0.0)
    if system.rough:  # so that no short piece is missed
        jumps = np.union1d(system.A.waveforms.jumps, system.E.waveforms.jumps)
        times = np.union1d(times, jumps + 1e-9 * system.period)
    pairs = zip(projection.projected.weights[derivative], coefficient.weights(times), strict=True)
    parts = [
        (w * unit, f(values)) for w, values in pairs for unit, f in ((1, np.real), (1j, np.imag))
    ]
    return [(weights, values) for weights, values in parts if values.any() and weights.any()]


def _variation(ranges: Sequence[Range], values: Sequence[Array], least: Array) -> float:
    """A bound on the total variation of the logarithm over the period."""
    steps = sum(
        max(-r.low, r.high) * np.abs(f - np.roll(f, 1)) for r, f in zip(ranges, values, strict=True)
    )
    return float(np.sum(steps / np.minimum(least, np.roll(least, 1))))


def energy_bounds(projection: Projection, complement: Complement) -> EnergyBounds | None:
    """The bounds; None if K(t) or M(t) is not definite on this complement. Collective."""
    system = projection.equations.system
    stiffness, damping, mass = (_real_terms(projection, d) for d in range(3))
    of_K = [complement.against_stiffness(weights) for weights, _ in stiffness]
    of_M = [Range(1.0, 1.0), *(complement.against_mass(weights) for weights, _ in mass[1:])]
    if not stiffness:
        return None
    K, M = (
        np.sum([r.times(f) for r, (_, f) in zip(ranges, terms, strict=True)], axis=0)
        for ranges, terms in ((of_K, stiffness), (of_M, mass))
    )
    if min(K[0].min(), M[0].min()) <= 0:
        return None
    variation = _variation(of_K, [f for _, f in stiffness], K[0])
    variation += _variation(of_M, [f for _, f in mass], M[0])
    alpha, beta, relaxation, steady = 0.0, 0.0, Range(0.0, 0.0), True
    for j, (weights, values) in enumerate(damping):
        share, found = complement.parts(weights, _DAMPING_STEPS)
        alpha += float(np.mean(share * values / M[1]))
        beta += float(np.mean(found.times(values)[0] / M[1]))
        relaxation = relaxation if j else found
        steady &= not np.ptp(values)
    eta = sum(complement.skew(w) * np.abs(f).mean() for w, f in stiffness) / np.sqrt(K[0].min())
    eta *= eta > _NEGLIGIBLE_GROWTH
    reach = np.inf
    if steady and not eta and not system.rough:
        coefficients = projection.equations.coefficients
        reach = max(
            _reach(ranges[1:], [f for _, f in terms[1:]], C.bandwidth) * system.omega
            for ranges, terms, C in (
                (of_K, stiffness, coefficients[0]),
                (of_M, mass, coefficients[2]),
            )
        )
    return EnergyBounds(
        alpha,
        beta,
        float(eta),
        variation / (4 * system.period),
        (float((K[0] / M[1]).min()), float((K[1] / M[0]).max())),
        of_K[0].low,
        reach,
        relaxation,
    )


def _reach(ranges: Sequence[Range], values: Sequence[Array], bandwidth: int) -> float:
    """The highest order of a resonance that matters.

    A definite energy lets modes grow only where two frequencies add up to kω. A harmonic h of
    relative size ε reaches that resonance in k / h steps, with a growth rate of about ε^(k / h).
    """
    if not ranges:
        return 0.0
    sizes = sum(
        max(-r.low, r.high) * 2 * np.abs(harmonics.from_samples(f, bandwidth)[bandwidth + 1 :])
        for r, f in zip(ranges, values, strict=True)
    )
    sizes = np.clip(sizes, 1e-300, 0.9)
    steps = np.floor(np.log(_NEGLIGIBLE_GROWTH) / np.log(sizes))
    return float((np.arange(1, bandwidth + 1) * steps).max())
