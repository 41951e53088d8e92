"""Counting what is wrong with a list of exponents."""

import numpy as np
from scipy.sparse.linalg import splu

import reference_systems as ref
from reference_systems.comparison import distances

FAULTS = ("false", "repeated", "missed", "misordered")
TIE = 1e-4  # modes this close in rank may come in either order


def nearest_pole(plain, guess):
    """The pole of a time-invariant system nearest `guess`, by inverse iteration with SciPy."""
    shift, E = guess * (1 + 1e-9), plain.mass[0]
    factor = splu((plain.A[0] - shift * E).astype(complex).tocsc())
    x = np.random.default_rng(0).normal(size=plain.n) + 0j
    for _ in range(4):
        previous = x / np.linalg.norm(x)
        x = factor.solve(E @ previous)
    return shift + 1 / np.vdot(previous, x)


def score(found, truth, count, *, omega=0.0, tol=1e-6, absolute=False, is_pole=None):
    """Count the faults in `found`, given true exponents in order and the values they are ranked by.

    `is_pole(z)` confirms an exponent that `truth` does not list. The errors of those that it does
    list are returned too, NaN for the others.
    """
    found = np.asarray(found, complex)
    table = distances(found, truth.exponents, omega, absolute)
    nearest = table.argmin(axis=0)
    errors = table[nearest, np.arange(len(found))]
    listed = errors <= tol
    strays = found[~listed]
    confirmed = np.array([z for z in strays if is_pole is not None and is_pole(z)], complex)
    twins = np.triu(distances(confirmed, confirmed) <= tol, 1).any(axis=0)
    ranks = truth.dominance
    clear = ranks[:count] - ranks[count] > TIE * abs(ranks[count]) if len(ranks) > count else True
    absent = ref.exponent_errors(found, truth.exponents[:count], omega, absolute) > tol
    in_order = ranks[nearest[listed]]
    faults = {
        "false": len(strays) - len(confirmed),
        "repeated": listed.sum() - len(set(nearest[listed])) + twins.sum(),
        "missed": np.sum(absent & clear),
        "misordered": np.sum(np.diff(in_order) > TIE * abs(in_order[1:])),
    }
    scale = 1 if absolute else abs(truth.exponents[nearest])
    return {k: int(v) for k, v in faults.items()}, np.where(listed, errors * scale, np.nan)
