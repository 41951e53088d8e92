"""Bringing a sum of matrices times waveforms to its standard form: mean first, real if it is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.matrices import combined_rows
from ltpfloq.system.team import Team
from ltpfloq.system.waveforms import Waveforms

_ROUNDING = 1e-13


@dataclass(frozen=True)
class Expansion:
    """sum_j f_j(t) M_j, with this rank's rows of each M_j."""

    terms: list[Sparse]
    waveforms: Waveforms

    def __add__(self, other: Expansion) -> Expansion:
        """Return the sum."""
        waveforms = Waveforms.stacked([self.waveforms, other.waveforms])
        return Expansion(self.terms + other.terms, waveforms)

    def standard(self, team: Team) -> Expansion:
        """Return the same function with the mean first and independent waveforms. Collective."""
        if len(self.terms) == 1 and self.waveforms.features().tolist() == [[1]]:
            return self
        is_real = self._imaginary_part_vanishes(team)
        source = (self._real_part() if is_real else self)._without_zeros(team)
        waveforms = source.waveforms
        mean = _combined(waveforms.fourier(0)[:, 0], source.terms)
        chosen, weights = independent(waveforms.without_mean(), is_real)
        terms = [mean] + [_combined(row, source.terms) for row in weights]
        varying = waveforms.without_mean().mixed(np.eye(len(waveforms))[chosen])
        result = Expansion(terms, Waveforms.stacked([Waveforms.one(waveforms.omega), varying]))
        result = result._without_zeros(team)
        if len(result.terms) == 1:
            return Expansion(result.terms, Waveforms.one(waveforms.omega))
        return result

    def _real_part(self) -> Expansion:
        """Return Re M(t) = sum_j Re f_j Re M_j + Re(i f_j) Im M_j."""
        mixed = [j for j, term in enumerate(self.terms) if np.iscomplexobj(term)]
        terms = [_with_data(t, t.data.real) if np.iscomplexobj(t) else t for t in self.terms]
        terms += [_with_data(self.terms[j], self.terms[j].data.imag) for j in mixed]
        unit = np.eye(len(self.terms))
        return Expansion(
            terms, self.waveforms.mixed(np.vstack([unit, 1j * unit[mixed]])).real_part()
        )

    def _imaginary_part_vanishes(self, team: Team) -> bool:
        own = self._times(-1j).waveforms.real_part().features()
        amplitudes = np.abs(self.waveforms.features()).sum(axis=1)
        real_terms = not team.any(any(np.iscomplexobj(term) for term in self.terms))
        if real_terms and (np.abs(own).sum(axis=1) <= _ROUNDING * amplitudes).all():
            return True
        # Random combinations of the waveforms' features stand for all times at once.
        imaginary = self._times(-1j)._real_part()
        features = imaginary.waveforms.features()
        probes = features @ np.random.default_rng(0).standard_normal(features.shape[1])
        size = sum(a * _row_sums(t) for a, t in zip(amplitudes, self.terms, strict=True))
        excess = any(
            (_row_sums(combined_rows(weights, imaginary.terms)) > _ROUNDING * size).any()
            for weights in (probes.real, probes.imag)
        )
        return not team.any(excess)

    def _times(self, factor: complex) -> Expansion:
        return replace(self, waveforms=self.waveforms.mixed(factor * np.eye(len(self.terms))))

    def _without_zeros(self, team: Team) -> Expansion:
        used = team.max(np.array([_has_entries(term) for term in self.terms])).astype(bool)
        used &= self.waveforms.features().any(axis=1)
        used[0] = True
        terms = [term for term, keep in zip(self.terms, used, strict=True) if keep]
        return Expansion(terms, self.waveforms.mixed(np.eye(len(used))[used]))


def _combined(weights: Array, terms: list[Sparse]) -> Sparse:
    """Return the weighted sum, which is no copy if it is just one of the terms."""
    used = np.flatnonzero(weights)
    alike = len({term.dtype for term in terms}) == 1
    if alike and len(used) == 1 and weights[used[0]] == 1:
        return terms[used[0]]
    return combined_rows(weights, terms)


def _has_entries(term: Sparse) -> bool:
    return bool(term.nnz and (term.data[0] != 0 or term.data.any()))


def _with_data(term: Sparse, data: Array) -> Sparse:
    result = sp.csr_matrix((data, term.indices, term.indptr), shape=term.shape, copy=True)
    result.eliminate_zeros()
    return result


def _row_sums(term: Sparse) -> Array:
    sums, filled = np.zeros(term.shape[0]), np.flatnonzero(np.diff(term.indptr))
    sums[filled] = np.add.reduceat(np.abs(term.data[: term.nnz]), term.indptr[filled])
    return sums


def independent(waveforms: Waveforms, real: bool) -> tuple[Array, Array]:
    """Choose independent waveforms, and return them with the weights that give all from them."""
    features = waveforms.features()
    features = np.hstack([features.real, features.imag]) if real else features
    sizes = np.linalg.norm(features, axis=1)
    varying = np.flatnonzero(sizes)
    if not len(varying):
        return varying, np.zeros((0, len(sizes)))
    unit = features[varying] / sizes[varying, None]
    _, triangle, order = scipy.linalg.qr(unit.T, mode="economic", pivoting=True)
    # Only plain repeats are merged: a near dependence would trade a term for huge weights.
    rank = int(np.sum(np.abs(np.diag(triangle)) > _ROUNDING))
    order = varying[order]
    weights = np.zeros((rank, len(sizes)), dtype=triangle.dtype)
    weights[:, order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    weights[:, order[:rank]] = np.eye(rank)
    weights[np.abs(weights) < _ROUNDING] = 0
    return order[:rank], weights * sizes / sizes[order[:rank], None]
