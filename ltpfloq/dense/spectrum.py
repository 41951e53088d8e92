"""A rough ranking of all the slow modes of a projected system, from its stepped flow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.csgraph import connected_components

from ltpfloq.dense.graded_modes import GradedModes
from ltpfloq.dense.stepped_flow import LeadingModes, SteppedFlow
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import aligned, centred, family_distance
from ltpfloq.modes.dominance import modal_ports, port_dominance
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team


class Cluster(NamedTuple):
    """Modes that the survey cannot tell apart, as indices into its arrays.

    ``size`` includes the conjugates, which are not listed. ``strength`` is about the sum of the
    modes' dominance, and so at least that of the cluster as a whole.
    """

    members: Array
    size: int
    strength: float


class CoarseSpectrum:
    """The modes down to ``horizon``, one of each conjugate pair.

    Attributes:
        exponents: Each on the branch of the mode's physical frequency.
        conditions: Their condition numbers.
        purities: The share of each right function that its strongest harmonic holds.
        clusters: The strongest first.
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
        """Hold the modes down to the decay rate `horizon`. All ranks of `team` hold the system."""
        self._system = system
        flow = SteppedFlow(system, steps, team or Team.alone())
        modes: LeadingModes | GradedModes = LeadingModes(flow)
        if modes.horizon < horizon:
            modes = GradedModes(flow)
        self.horizon = modes.horizon
        groups = list(_groups(system, modes.exponents, modes.directions))
        used = np.concatenate([members for members, _ in groups])
        right, left = modes.eigenfunctions(used)
        self.conditions = np.sum(np.abs(right * left), axis=1).min(axis=0)
        times = np.arange(flow.steps) * system.period / flow.steps
        left = _without_mass(system, times, left)
        # The samples cannot tell a frequency from its aliases, but the Rayleigh quotient can.
        flat = right.swapaxes(0, 1).reshape(system.n, -1)
        quotients = sum(
            weights
            @ np.einsum(
                "tik,itk->tk", left.conj(), product(term, flat).reshape(-1, *right.shape[::2])
            )
            for weights, term in zip(system.A.weights(times), dense_terms(system.A), strict=True)
        )
        gaps = np.imag(quotients / flow.steps - modes.exponents[used])
        frequencies = system.omega * np.round(gaps / system.omega)
        self.exponents = modes.exponents[used] + 1j * frequencies
        turns = np.exp(-1j * np.outer(times, frequencies))[:, None]
        self._right, self._left = right * turns, left * turns
        energies = _power(np.fft.fft(self._right, axis=0))
        self.purities = energies.max(axis=0) / energies.sum(axis=0)

        strengths = (
            self._strengths(measure) if len(system.ports) == 2 else np.full(len(used), np.nan)
        )
        places = np.split(np.arange(len(used)), np.cumsum([len(m) for m, _ in groups])[:-1])
        pairs = zip(places, groups, strict=True)
        self.clusters = [Cluster(m, count, float(strengths[m].sum())) for m, (_, count) in pairs]
        self.clusters.sort(key=lambda cluster: -self.exponents[cluster.members].real.max())
        if len(system.ports) == 2:
            self.clusters.sort(key=lambda cluster: -cluster.strength)

    def _strengths(self, measure: str) -> Array:
        """Return each mode's "energy" by the trapezoid rule, or a bound on the other measures."""
        steps, rates = len(self._right), self.exponents.real
        driven, observed = (
            _power(harmonics.to_samples(port.harmonics(), steps).transpose(2, 0, 1).conj() @ f)
            for port, f in zip(self._system.ports, (self._left, self._right), strict=True)
        )
        squares = driven.mean(axis=0) * observed.mean(axis=0)
        if measure == "energy":
            first, second = np.where(rates < 0, (driven, observed), (observed, driven))
            lags = np.arange(steps + 1)
            later = sliding_window_view(np.vstack([second, second]), steps, axis=0)
            echoes = np.einsum("tk,lkt->lk", first, later) / steps
            weights = np.exp(-2 * np.outer(lags, np.abs(rates)) * self._system.period / steps)
            weights[[0, -1]] /= 2
            squares = np.sum(weights * echoes, axis=0) / weights.sum(axis=0)
        strengths = np.full(len(rates), np.inf)
        np.divide(np.sqrt(squares), np.abs(rates), strengths, where=rates != 0)
        return strengths

    def block(self, cluster: Cluster) -> ModeBlock:
        """Return a cluster's functions as harmonics."""
        N, blocks = len(self._right) // 2 - 1, []
        for i in cluster.members:
            p, q = (harmonics.from_samples(f[..., i].T, N)[None] for f in (self._right, self._left))
            blocks.append(centred(self._system, ModeBlock(self.exponents[i].reshape(1, 1), p, q)))
        return joined(blocks, self._system.omega)


def _power(samples: Array) -> Array:
    """Return the squared norms along the middle axis."""
    return np.asarray(sum(np.einsum("tik,tik->tk", x, x) for x in (samples.real, samples.imag)))


def _without_mass(system: PeriodicSystem, times: Array, weighted: Array) -> Array:
    """Return q from the samples of E* q."""
    if system.unit_mass:
        return weighted
    E = dense_terms(system.E)
    if system.E.constant:
        return np.asarray(hermitian(np.linalg.inv(E[0])) @ weighted)
    masses = np.tensordot(system.E.weights(times).T, E, 1)
    return np.linalg.solve(masses.conj().swapaxes(1, 2), weighted)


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
