"""A cheap stand-in for a PHV on the whole imaginary axis, from few shifted solves.

The PHV is fitted piecewise by rational functions. A piece is accepted only once it has predicted
new samples, taken where it is least sure and on each of its sharp poles. A resonance is felt far
beyond its own width, so a tight fit finds peaks that no grid would land on.
"""

from __future__ import annotations

import logging

import numpy as np
from numpy.typing import ArrayLike

from ltpfloq.analysis.rational import Rational, greedy_rational
from ltpfloq.analysis.series import stacked
from ltpfloq.analysis.transfer import Transfer, sizes
from ltpfloq.errors import ConvergenceError
from ltpfloq.system.arrays import Array

_PIECE_SAMPLES = 96
_MOST_SAMPLES = 20000


class ResponseFit:
    """The fitted PHV. Its `poles` are those of the fit: good hints, but not the system's."""

    def __init__(self, transfer: Transfer, samples: Samples, pieces: list[Piece]) -> None:
        self.omega, self.real = transfer.omega, transfer.real
        self.solves = len(samples.frequencies)
        #: Beyond this frequency the PHV is taken to approach its limit like 1/s.
        self.reach = float(samples.frequencies[-1])
        #: The largest error in the samples themselves.
        self.noise = float(samples.noise.max())
        self.poles = np.concatenate([piece.own_poles() for piece in pieces])
        if self.real:
            self.poles = np.r_[self.poles, self.poles.conj()]
        self._samples, self._pieces = samples, pieces

    def values(self, frequencies: Array) -> Array:
        """g(iν) as (len(frequencies), outputs, inputs, 2H+1)."""
        points = np.clip(frequencies, -self.reach, self.reach)
        values = self._within_reach(points)
        far = points != frequencies
        if far.any():
            slope = (self._within_reach(points[far] / 10) - values[far]) / 9
            values[far] += slope * (points[far] / frequencies[far] - 1)[:, None, None, None]
        return values

    def _within_reach(self, frequencies: Array) -> Array:
        points = np.abs(frequencies) if self.real else frequencies
        which = np.searchsorted([piece.high for piece in self._pieces[:-1]], points)
        values = np.empty((len(points), *self._samples.values.shape[1:]), complex)
        for i in np.unique(which):
            values[which == i] = self._pieces[i].predict(self._samples, points[which == i])
        if self.real:
            values[frequencies < 0] = values[frequencies < 0][..., ::-1].conj()
        return values


class Samples:
    """The PHV at sorted frequencies, and how closely a fit must follow it."""

    def __init__(self, transfer: Transfer, tol: float) -> None:
        self._transfer, self._tol, self.team = transfer, tol, transfer.team
        self.frequencies, self.noise = np.zeros(0), np.zeros(0)
        self.values = np.zeros((0, transfer.outputs, transfer.inputs, 1), complex)

    def add(self, frequencies: Array) -> None:
        """Solve at those of the frequencies that are new."""
        new = np.setdiff1d(frequencies, self.frequencies)
        if len(self.frequencies) + len(new) > _MOST_SAMPLES:
            raise ConvergenceError(
                f"the frequency response is not resolved by {_MOST_SAMPLES} solves; raise tol"
            )
        if new.size:
            values, noise = self._transfer.sample(new)
            order = np.argsort(np.r_[self.frequencies, new])
            self.frequencies = np.r_[self.frequencies, new][order]
            self.noise = np.r_[self.noise, noise][order]
            self.values = stacked([self.values, values], axis=0)[order]

    def index(self, frequencies: Array) -> Array:
        """Where sampled frequencies are stored."""
        return np.searchsorted(self.frequencies, frequencies)

    def allowed(self) -> Array:
        """The error allowed at each sample: harmless both to the peak and to the energy."""
        size, nu = sizes(self.values), self.frequencies
        energy = np.sum(np.minimum(size[1:], size[:-1]) ** 2 * np.diff(nu))
        with np.errstate(divide="ignore", invalid="ignore"):
            typical = np.fmin(size.max(), np.sqrt(energy / np.abs(nu)))
        noise = np.maximum(self.noise, self.noise.max() * typical / (size.max() or 1.0))
        return np.asarray(self._tol * np.maximum(size, typical) + noise + 1e-290)


class Piece:
    """One rational function, on the frequencies from `low` to `high`."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high
        self.fit = self.previous = Rational(np.array([low]), np.ones(1, complex))
        self.passes = 0

    def inside(self, samples: Samples) -> slice:
        """The samples on this piece."""
        first, last = samples.index(np.array([self.low, self.high]))
        return slice(first, last + 1)

    def predict(self, samples: Samples, frequencies: Array, fit: Rational | None = None) -> Array:
        """The fitted values."""
        fit = fit or self.fit
        support = samples.values[samples.index(fit.support)]
        return np.tensordot(fit.cardinals(frequencies), support, axes=1)

    def own_poles(self) -> Array:
        """The fit's poles, save those that lie close to the axis in another piece."""
        poles = self.fit.poles()
        outside = np.maximum(self.low - poles.imag, poles.imag - self.high)
        return np.asarray(poles[outside <= 10 * np.abs(poles.real)])

    def improve(self, samples: Samples) -> None:
        """Refit, then test the fit on new samples."""
        part = self.inside(samples)
        self.previous = self.fit
        self.fit = greedy_rational(
            samples.frequencies[part], samples.values[part], samples.allowed()[part] / 4
        )
        # Rank 0 decides, since ranks that rounded differently would ask for different solves.
        self.fit, tests = samples.team.broadcast((self.fit, self._test_frequencies(samples)))
        samples.add(tests)
        part = self.inside(samples)
        errors = sizes(self.predict(samples, samples.frequencies[part]) - samples.values[part])
        failed = samples.team.any((errors > samples.allowed()[part]).any())
        self.passes = 0 if failed else self.passes + 1

    def _test_frequencies(self, samples: Samples) -> Array:
        """Where the last two fits differ most, the widest gap, and unvisited sharp poles."""
        part = self.inside(samples)
        nu, allowed = samples.frequencies[part], samples.allowed()[part]
        middles = _between(nu[:-1], nu[1:])
        change = self.predict(samples, middles) - self.predict(samples, middles, self.previous)
        doubt = sizes(change) / np.minimum(allowed[:-1], allowed[1:])
        count = 2 if self.passes else 2 + len(nu) // 8
        gaps = np.diff(nu) / (np.abs(nu[:-1]) + np.abs(nu[1:])) * (nu[:-1] * nu[1:] > 0)
        poles = self.fit.poles()
        poles = poles[(poles.imag > self.low) & (poles.imag < self.high)]
        sharpness = np.abs(poles.imag[:, None] - nu).min(axis=1) / (np.abs(poles.real) + 1e-300)
        sharp = poles.imag[np.argsort(-sharpness)[: np.sum(sharpness > 3)]]
        return np.asarray(np.r_[middles[np.argsort(-doubt)[:count]], middles[gaps.argmax()], sharp])


def fit_response(transfer: Transfer, tol: float = 1e-7, poles: ArrayLike = ()) -> ResponseFit:
    """Fit g(iν) for all ν, to `tol` relative to its peak. `poles` are hints. Collective."""
    samples = Samples(transfer, tol)
    _sample_decades(transfer, samples, np.asarray(poles, complex).ravel())
    pending, pieces = [Piece(samples.frequencies[0], samples.frequencies[-1])], []
    while pending:
        piece = pending.pop()
        nu = samples.frequencies[piece.inside(samples)]
        if piece.passes == 2 or piece.high - piece.low < 1e-11 * abs(piece.high):
            pieces.append(piece)
        elif len(nu) > _PIECE_SAMPLES and not piece.passes:
            pending += [Piece(nu[len(nu) // 2], piece.high), Piece(piece.low, nu[len(nu) // 2])]
        else:
            piece.improve(samples)
            pending.append(piece)
    logging.getLogger("ltpfloq").info("response resolved by %d solves", len(samples.frequencies))
    return ResponseFit(transfer, samples, pieces)


def _sample_decades(transfer: Transfer, samples: Samples, hints: Array) -> None:
    """Sample each decade, down until the response is flat and up until it falls like 1/s."""
    signs = np.array([1.0] if transfer.real else [-1.0, 1.0])
    high = 100 * max(transfer.rate, transfer.omega, np.abs(hints).max(initial=0.0))
    low = high / 100
    samples.add(np.r_[0.0, np.outer(signs, [low, high / 10, high]).ravel()])

    def changes(*frequencies: float) -> Array:
        return sizes(np.diff(samples.values[samples.index(np.array(frequencies))], axis=0))

    for _ in range(20):
        at_rest = samples.index(np.zeros(1))
        flat = 0.1 * sizes(samples.values[at_rest]) + samples.allowed()[at_rest]
        if changes(0.0, low) <= flat and low <= (transfer.omega or np.inf):
            break
        low /= 10
        samples.add(signs * low)
    for _ in range(8):
        samples.add(signs * high * 10)
        before, last = changes(high / 10, high, high * 10)
        high *= 10
        if last <= 0.11 * before or last <= samples.allowed()[-1]:
            break
    sharp = hints[np.abs(hints.real) < 0.1 * np.abs(hints.imag)].imag
    samples.add(np.abs(sharp) if transfer.real else sharp)


def _between(left: Array, right: Array) -> Array:
    """Midpoints: geometric away from zero, and a decade down next to it."""
    geometric = np.sign(left) * np.sqrt(np.abs(left * right))
    return np.where(left * right > 0, geometric, (left + right) / 10)
