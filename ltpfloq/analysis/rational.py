"""Rational fits of array-valued samples, with one denominator for all entries.

This is the AAA algorithm of Nakatsukasa, Sète and Trefethen in its set-valued form, with a
tolerance for each sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ltpfloq.system.arrays import Array

_SKETCH = 16


@dataclass(frozen=True, eq=False)
class Rational:
    """The barycentric form Σ w_j f_j / (ν - ν_j) over Σ w_j / (ν - ν_j), less its values f_j."""

    support: Array
    weights: Array

    def cardinals(self, frequencies: Array) -> Array:
        """The matrix that takes the values at the support to those at `frequencies`."""
        gaps = frequencies[:, None] - self.support
        exact = gaps == 0
        terms = self.weights / np.where(exact, 1.0, gaps)
        terms = np.where(exact.any(axis=1)[:, None], exact, terms)
        total = terms.sum(axis=1)[:, None]
        return np.asarray(terms / np.where(total == 0, 1e-200, total))

    def poles(self) -> Array:
        """The poles in the plane of s = iν."""
        count = len(self.support)
        if count == 1:
            return np.zeros(0, complex)
        root = np.sqrt(np.abs(self.weights)) + 1e-150
        arrow = np.diag(np.r_[0j, self.support])
        arrow[0, 1:], arrow[1:, 0] = self.weights / root, root
        top, bottom = scipy.linalg.eigvals(
            arrow, np.diag(np.r_[0.0, np.ones(count)]), homogeneous_eigvals=True
        )
        finite = np.abs(top) < 1e6 * np.abs(self.support).max() * np.abs(bottom)
        return 1j * self._polished(top[finite] / bottom[finite])

    def _polished(self, roots: Array) -> Array:
        """Newton steps on the denominator, for poles far smaller than the largest support."""
        with np.errstate(all="ignore"):
            for _ in range(3):
                inverse = 1 / (roots[:, None] - self.support)
                step = (inverse @ self.weights) / (inverse**2 @ self.weights)
                roots = np.where(np.abs(step * inverse.T).max(axis=0) < 0.3, roots + step, roots)
        return roots


def greedy_rational(frequencies: Array, values: Array, allowed: Array) -> Rational:
    """A fit of low degree within `allowed` of each sample, or the nearest the samples permit."""
    data = values.reshape(len(values), -1)
    if data.shape[1] > _SKETCH:
        # A few random combinations of the entries have all the poles of the whole.
        sketch = np.random.default_rng(0).standard_normal((data.shape[1], _SKETCH))
        data = data @ sketch / np.sqrt(_SKETCH)
    unit = np.abs(data).max() or 1.0
    data, allowed = data / unit, np.maximum(allowed / unit, 1e-30)
    chosen = np.zeros(len(data), bool)
    errors = np.linalg.norm(data, axis=1) / allowed
    best, least = Rational(frequencies[:1], np.ones(1, complex)), np.inf
    most = int(len(data) * (0.5 if data.shape[1] == 1 else 0.7))
    while least > 1 and chosen.sum() < most:
        for _ in range(1 + int(chosen.sum() > 8 and least > 1e3)):
            chosen[np.where(chosen, -1.0, errors).argmax()] = True
        fit = _least_squares(frequencies, data, allowed, chosen)
        errors = np.linalg.norm(fit.cardinals(frequencies) @ data[chosen] - data, axis=1) / allowed
        if errors.max() < least:
            best, least = fit, errors.max()
    return best


def _least_squares(frequencies: Array, data: Array, allowed: Array, chosen: Array) -> Rational:
    """Weights that fit the other samples; the second pass divides by the first's denominator."""
    support = frequencies[chosen]
    cauchy = 1 / (frequencies[~chosen, None] - support)
    loewner = (data[~chosen, :, None] - data[chosen].T) * cauchy[:, None, :]
    denominator = np.abs(cauchy).max(axis=1)
    for _ in range(2):
        matrix = (loewner / (allowed[~chosen] * denominator)[:, None, None]).reshape(
            -1, len(support)
        )
        columns = np.linalg.norm(matrix, axis=0)
        columns[columns == 0] = 1.0
        triangle = np.linalg.qr(matrix / columns, mode="r")
        weights = scipy.linalg.svd(triangle, lapack_driver="gesvd")[2][-1].conj() / columns
        weights /= np.abs(weights).max()
        denominator = np.abs(cauchy @ weights) + 1e-12 * (np.abs(cauchy) @ np.abs(weights))
    return Rational(support, weights)
