"""A rough ranking of all the slow modes of a small system, from a few dozen constant steps.

The steps' exponentials are exact at any stiffness and any frequency. The modes of that flow are
accurate enough to be ranked, and to start Newton's method. A step longer than a mode's own period
aliases the modulation, so only a residual can accept one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.csgraph import connected_components

from ltpfloq.dense.periodic_schur import REPEATED, Multipliers, PeriodicSchur, logarithm
from ltpfloq.dense.spectral_blocks import Spectrum
from ltpfloq.dense.steps import exponentials
from ltpfloq.dense.sweep import dense_terms, distinct_rows
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import aligned, centred, family_distance
from ltpfloq.modes.dominance import modal_ports, port_dominance
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# Eigenvalues of a product that are smaller than the largest by more than e^23 are rounding noise.
_RANGE = 23.0
# Every mode is followed at this many phases at least; only those that are asked for, at all.
_PHASES = 8


def _step_values(coefficient: Coefficient, steps: int, sharpen: bool) -> Array:
    """Return the waveforms on each step, (steps, J), optionally matching their low harmonics."""
    k = harmonics.orders(steps // 2 - 1)
    series = coefficient.waveforms.fourier(steps // 2 - 1)
    values = harmonics.to_samples(series * np.sinc(k / steps) ** (-1 if sharpen else 1), steps).T
    return values.real if coefficient.real else values


class _ConstantSteps:
    """Step j has its middle at jT / steps. Stiff states are in balance with A(t) only there.

    `halves` and `wholes` lack the factors exp(`logs` / 2) and exp(`logs`).
    """

    def __init__(self, system: PeriodicSystem, steps: int, team: Team) -> None:
        self._A, self._E = dense_terms(system.A), dense_terms(system.E)
        self._a = _step_values(system.A, steps, system.E.constant)
        self._e = _step_values(system.E, steps, False)
        self._inverse = None
        if system.E.constant and not system.unit_mass:
            self._inverse = np.linalg.inv(self._E[0])
            self._A = self._inverse @ self._A
        distinct, which = distinct_rows(np.hstack([self._a, self._e]))

        def exponential(j: int) -> tuple[Array, Array, float]:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                half = exponentials(self.generator(j) * (system.period / steps / 2))[0]
                size = float(np.abs(half).max())
                half /= size
                return half, half @ half, 2 * float(np.log(size))

        taken = team.shared_map(exponential, list(distinct))
        self.halves, self.wholes, logs = zip(*(taken[i] for i in which), strict=True)
        self.logs = np.array(logs)

    def generator(self, j: int) -> Array:
        A = np.tensordot(self._a[j], self._A, 1)
        return A if len(self._E) == 1 else self.without_mass(j, A)

    def without_mass(self, j: int, x: Array, adjoint: bool = False) -> Array:
        """Return E⁻¹ x, or E⁻* x, on step j."""
        if len(self._E) > 1:
            mass = np.tensordot(self._e[j], self._E, 1)
            return np.linalg.solve(hermitian(mass) if adjoint else mass, x)
        if self._inverse is None:
            return x
        return product(hermitian(self._inverse) if adjoint else self._inverse, x)


class Cluster(NamedTuple):
    """Modes that the coarse spectrum cannot tell apart, as indices into its arrays.

    ``size`` includes the conjugates, which are not listed. ``strength`` is about the sum of the
    modes' dominance, and so at least that of the cluster as a whole.
    """

    members: Array
    size: int
    strength: float


class CoarseSpectrum:
    """The modes down to the decay rate ``horizon``, one of each conjugate pair.

    Attributes:
        exponents: Each near the branch of the mode's physical frequency.
        conditions: Their condition numbers, in the units of the states that suit them best.
        purities: The share of each right function that its strongest harmonic holds.
        horizon: The decay rate beyond which modes are missing.
        clusters: The strongest first; without ports the rightmost, and their strength is NaN.
    """

    def __init__(
        self,
        system: PeriodicSystem,
        steps: int,
        *,
        measure: str = "energy",
        horizon: float = 0.0,
        team: Team | None = None,
    ) -> None:
        """Share the exponentials out over ``team``, whose ranks all hold the system."""
        self._system, self._length = system, system.period / steps
        self._steps = _ConstantSteps(system, steps, team or Team.alone())
        # Each segment of steps must hold the horizon above its rounding.
        count = _PHASES * 2 ** np.ceil(np.log2(max(horizon * system.period / _PHASES / 16, 1)))
        self._edges = np.linspace(0, steps, int(min(count, steps)) + 1).round().astype(int)
        groups = self._solve(horizon)
        self._describe()
        ported = len(system.ports) == 2
        strengths = self._strengths(measure) if ported else np.full(len(self.exponents), np.nan)
        places = np.split(np.arange(len(strengths)), np.cumsum([len(m) for m, _ in groups])[:-1])
        pairs = zip(places, groups, strict=True)
        self.clusters = [Cluster(m, size, float(strengths[m].sum())) for m, (_, size) in pairs]
        self.clusters.sort(
            key=lambda c: -c.strength if ported else -self.exponents[c.members].real.max()
        )

    def _solve(self, horizon: float) -> list[tuple[Array, int]]:
        """Find p at the start of each segment and E* q at its end, and return their groups."""
        system, steps, T = self._system, self._steps, self._system.period
        factors, logs = zip(
            *(_scaled_product(steps.wholes[a:b]) for a, b in pairwise(self._edges)), strict=True
        )
        scales = np.array(logs) + np.add.reduceat(steps.logs, self._edges[:-1])
        total, scale = _scaled_product(factors)
        # The largest multiplier is at most the norm, so this horizon is the least that it gives.
        self.horizon = (_RANGE - scale - scales.sum() - np.log(np.linalg.norm(total, 1))) / T
        schur = None
        if horizon <= self.horizon:
            clusters, floor = _leading_clusters(total)
            offset = scale + scales.sum()
        else:
            offset = scales.sum()
            schur = PeriodicSchur(factors, system.n, width=30.0, floor=-horizon * T - offset - 5)
            clusters, floor = schur.clusters, schur.floor
        self.horizon, sizes = -(floor + offset) / T, [len(c.logarithm) for c in clusters]
        means = np.repeat([cluster.mean for cluster in clusters], sizes)
        exponents, directions = (means + offset) / T, np.hstack([c.right for c in clusters])
        groups = list(_groups(system, exponents, directions))
        used = np.concatenate([members for members, _ in groups])
        couplings = scipy.linalg.block_diag(*(c.logarithm for c in clusters)) - np.diag(means)
        self._couplings = couplings[np.ix_(used, used)] / T
        if schur is None:
            starts, ends = [directions[:, used]], [np.hstack([c.left for c in clusters])[:, used]]
            ends[0] = ends[0] @ hermitian(_exponential(-self._couplings * T))
            for forward, backward in zip(factors[:-1], factors[:0:-1], strict=True):
                starts.append(_unit(product(forward, starts[-1])))
                ends.insert(0, _unit(product(hermitian(backward), ends[0])))
        else:
            kept = np.isin(np.cumsum(sizes) - 1, used)
            solutions = schur.solutions([c for c, keep in zip(clusters, kept, strict=True) if keep])
            columns = np.searchsorted(np.sort(used), used)
            starts, ends = (
                list(solutions.right[..., columns]),
                list(solutions.left_ends[..., columns]),
            )
        self._aliases = exponents[used]
        self._right, self._left = np.array(starts, complex), np.array(ends, complex)
        # The factors that make p continuous from one segment to the next, and q* E p = 1.
        for s, (a, b) in enumerate(pairwise(self._edges)):
            image = product(factors[s], self._right[s])
            image *= np.exp(scales[s] - self._aliases * (b - a) * self._length)
            self._left[s] /= np.sum(image.conj() * self._left[s], axis=0)
            if s + 1 < len(factors):
                following = self._right[s + 1]
                following *= np.sum(following.conj() * image, axis=0) / _power(following)
        return groups

    def _describe(self) -> None:
        """The samples cannot tell a frequency from its aliases, but the Rayleigh quotient can."""
        omega, right = self._system.omega, self._right[:: max(len(self._right) // _PHASES, 1)]
        left = np.roll(self._left, 1, axis=0)
        left[0] = left[0] @ hermitian(_exponential(self._couplings * self._system.period))
        left = left[:: len(self._right) // len(right)]
        starts = self._edges[: -1 : len(self._right) // len(right)]
        quotients, conditions = [], []
        for j, x, y in zip(starts, right, left, strict=False):
            terms = y.conj() * x
            conditions.append(np.abs(terms).sum(axis=0) / np.abs(terms.sum(axis=0)))
            quotients.append(np.sum(y.conj() * product(self._steps.generator(j), x), axis=0))
        gaps = np.imag(np.mean(quotients, axis=0) - self._aliases)
        self.exponents = self._aliases + 1j * omega * np.round(gaps / omega)
        self.conditions = np.min(conditions, axis=0)
        energies = _power(np.fft.fft(right, axis=0))
        self.purities = energies.max(axis=0) / energies.sum(axis=0)

    def _seen(self, left: bool) -> Array:
        """Return |q* B|² or |C p|² in the middle of each step, by stepping the ports instead."""
        steps, port = self._steps, self._system.ports[not left]
        count = len(steps.logs)
        columns = harmonics.to_samples(port.harmonics(count // 2 - 1), count).T
        columns = columns.real if port.real else columns
        rates = steps.logs[:, None] - self._aliases.real * self._length
        result = np.empty(rates.shape)
        for s, (a, b) in enumerate(pairwise(self._edges)):
            order = np.arange(a, b) if left else np.arange(b - 1, a - 1, -1)
            carried = np.zeros((self._system.n, 0))
            for j in order:
                half, whole = (
                    F if left else hermitian(F) for F in (steps.halves[j], steps.wholes[j])
                )
                new = steps.without_mass(j, columns[j]) if left else columns[j]
                carried = np.hstack([product(whole, carried), product(half, new)])
            values = product(hermitian(carried), (self._left if left else self._right)[s])
            growth = np.cumsum(rates[order][::-1], axis=0)[::-1] - rates[order] / 2
            result[order] = _power(values.reshape(b - a, port.count, -1)) * np.exp(2 * growth)
        return result

    def _strengths(self, measure: str) -> Array:
        """Return each mode's "energy" by the trapezoid rule, or a bound on the other measures."""
        driven, observed = self._seen(True), self._seen(False)
        steps, rates = len(driven), self.exponents.real
        squares = driven.mean(axis=0) * observed.mean(axis=0)
        if measure == "energy":
            first, second = np.where(rates < 0, (driven, observed), (observed, driven))
            lags = np.arange(steps + 1)
            later = sliding_window_view(np.vstack([second, second]), steps, axis=0)
            echoes = np.einsum("tk,lkt->lk", first, later) / steps
            weights = np.exp(-2 * np.outer(lags, np.abs(rates)) * self._length)
            weights[[0, -1]] /= 2
            squares = np.sum(weights * echoes, axis=0) / weights.sum(axis=0)
        strengths = np.full(len(rates), np.inf)
        np.divide(np.sqrt(squares), np.abs(rates), strengths, where=rates != 0)
        return strengths

    def block(self, cluster: Cluster) -> ModeBlock:
        """Return a cluster's functions as harmonics."""
        system, steps, aliases = self._system, self._steps, self._aliases[cluster.members]
        count = len(steps.logs)
        gains = np.exp((steps.logs[:, None] - aliases * self._length) / 2)
        right, left = np.empty((2, count, system.n, len(aliases)), complex)
        for s, (a, b) in enumerate(pairwise(self._edges)):
            x, y = self._right[s][:, cluster.members], self._left[s][:, cluster.members]
            for j, i in zip(range(a, b), range(b - 1, a - 1, -1), strict=True):
                right[j] = product(steps.halves[j], x) * gains[j]
                x = product(steps.halves[j], right[j]) * gains[j]
                back = hermitian(steps.halves[i])
                middle = product(back, y) * gains[i].conj()
                left[i], y = (
                    steps.without_mass(i, middle, True),
                    product(back, middle) * gains[i].conj(),
                )
        times, blocks = np.arange(count) * self._length, []
        # A Jordan block has a basis of its subspace in the place of its parallel eigenvectors.
        if (couplings := self._couplings[np.ix_(cluster.members, cluster.members)]).any():
            turns = scipy.linalg.expm((times + self._length / 2)[:, None, None] * couplings)
            right, left = right @ np.linalg.inv(turns), left @ turns.conj().swapaxes(1, 2)
        for p, q, alias in zip(right.T, left.T, aliases, strict=True):
            terms = zip(system.A.weights(times), system.A.terms, strict=True)
            quotient = sum(f @ np.sum(q.conj() * term.apply(p), axis=0) for f, term in terms)
            frequency = system.omega * np.round(np.imag(quotient / count - alias) / system.omega)
            turn = np.exp(-1j * frequency * times)
            P, Q = (harmonics.from_samples(f * turn, count // 2 - 1)[None] for f in (p, q))
            blocks.append(centred(system, ModeBlock(np.array([[alias + 1j * frequency]]), P, Q)))
        block = joined(blocks, system.omega)
        return replace(block, R=block.R + couplings)


def _power(x: Array) -> Array:
    """Return the squared norms of the columns."""
    return np.asarray(sum(np.einsum("...ik,...ik->...k", y, y) for y in (x.real, x.imag)))


def _unit(x: Array) -> Array:
    return np.asarray(x / np.sqrt(_power(x)))


def _scaled_product(factors: tuple[Array, ...]) -> tuple[Array, float]:
    """Return factors[-1] ... factors[0] at unit size, and the logarithm of what was taken out."""
    total, growth = factors[0], 0.0
    for factor in factors[1:]:
        total = factor @ total
        size = np.abs(total).max()
        total, growth = total / size, growth + np.log(size)
    return total, growth


def _leading_clusters(period_map: Array) -> tuple[list[Multipliers], float]:
    """Return the multipliers that the product itself holds, and the logarithm of their bound.

    LAPACK's balancing ruins the vectors where uncoupled states leave entries far below rounding,
    so those entries are raised to just below it.
    """
    noise = np.random.default_rng(0).standard_normal(period_map.shape)
    spectrum = Spectrum(period_map + noise * (0.01 * EPSILON * np.abs(period_map).max()))
    sizes = np.abs(spectrum.values)
    floor = float(np.log(sizes.max()) - _RANGE)
    kept = np.flatnonzero(sizes > np.exp(floor))
    spaces = spectrum.subspaces(kept, lambda _: False, REPEATED * sizes[kept])
    return [Multipliers(0, logarithm(s.T), s.right, s.left, False) for s in spaces], floor


def _exponential(couplings: Array) -> Array:
    """Return exp of a matrix of which only a few rows and columns are not zero."""
    result = np.eye(len(couplings), dtype=complex)
    if len(used := np.flatnonzero(couplings.any(axis=0) | couplings.any(axis=1))):
        result[np.ix_(used, used)] = scipy.linalg.expm(couplings[np.ix_(used, used)])
    return result


def _groups(
    system: PeriodicSystem, exponents: Array, directions: Array
) -> Iterator[tuple[Array, int]]:
    """Group modes that are nearly equal or nearly defective, and count them with conjugates."""
    omega = system.omega
    gaps = family_distance(exponents[:, None] - exponents, 0.0, omega)
    rates = np.minimum(np.abs(exponents), omega)
    rates = np.maximum.outer(rates, rates)
    unit = directions / np.linalg.norm(directions, axis=0)
    parallel = np.abs(hermitian(unit) @ unit) > 0.999
    linked = (gaps <= 1e-3 * rates) | (parallel & (gaps <= 0.02 * (rates + 0.1 * omega)))
    count, labels = connected_components(linked, directed=False)
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        # A real system keeps the groups on or above the real axis of the multipliers.
        heights = np.sin(exponents[members].imag * system.period) * system.real
        if heights.max() >= -1e-9:
            yield members, len(members) * (2 if heights.min() > 1e-9 else 1)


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
