"""The errors of answers against the truth of a case."""

import numpy as np

from benchmarks.field.problem import Array

Truth = dict[str, Array]
TIE = 0.02  # modes this close in dominance may come in either order


def _gaps(found: Array, expected: Array, omega: float) -> Array:
    """|found - expected| modulo iω: which member of a family is reported is not judged here."""
    gaps = found - expected
    return abs(gaps - 1j * omega * np.round(gaps.imag / omega))


def _missed(found: Array, expected: Array, omega: float) -> Array:
    """The distance of each expected exponent from one that was found; none serves twice."""
    gaps, distances = _gaps(np.asarray(found, complex), expected[:, None], omega), []
    for row in gaps:
        distances.append(row.min(initial=np.inf))
        if row.size:
            gaps[:, row.argmin()] = np.inf
    return np.array(distances)


def rightmost_error(found: Array, truth: Truth, count: int) -> float:
    """The worst relative error of the first `count` exponents, or of the growth rate.

    The growth rate's is relative to at most about ω, however fast its mode oscillates.
    """
    expected, omega = truth["exponents"][:count], float(truth["omega"])
    scale = min(abs(expected[0]), np.hypot(expected[0].real, omega))
    growth = abs(np.real(found).max(initial=-np.inf) - expected[0].real) / scale
    return float(max(growth, *_missed(found, expected, omega) / abs(expected)))


def dominant_error(found: Array, truth: Truth, count: int) -> float:
    """The worst relative error of the `count` dominant exponents, bar those tied with the next."""
    dominance = truth["dominance"]
    next_best = np.append(np.sort(dominance)[::-1], 0)[min(count, len(dominance))]
    expected = truth["exponents"][dominance > (1 + TIE) * next_best]
    return float(np.max(_missed(found, expected, float(truth["omega"])) / abs(expected)))


def sweep_error(growth: Array, truth: Truth) -> float:
    """Of the growth rate at each load, relative to the leading exponent at the problem's own."""
    return float(abs(growth - truth["sweep"].real).max() / abs(truth["exponents"][0]))


def relative_error(found: Array, expected: Array) -> float:
    return float(abs(found - expected).max() / abs(expected).max())
