"""Comparing lists of exponents."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def with_conjugates(*values):
    """The values as an array, each complex one followed by its conjugate."""
    return np.array([z for v in values for z in ([v, np.conj(v)] if np.imag(v) else [v])], complex)


def distances(found, expected, omega=None, absolute=False):
    """Relative distances (expected x found); absolute from a zero; modulo i omega if given."""
    expected = np.asarray(expected, complex)[:, None]
    gaps = np.asarray(found, complex)[None, :] - expected
    if omega:
        gaps = gaps - 1j * omega * np.round(gaps.imag / omega)
    return abs(gaps) / (1 if absolute else np.where(expected == 0, 1, abs(expected)))


def exponent_errors(found, expected, omega=None, absolute=False):
    """The error of each expected exponent under the best one-to-one match; inf if unmatched."""
    table = distances(found, expected, omega, absolute)
    # The logarithm keeps one missing exponent from displacing a chain of good matches.
    rows, columns = linear_sum_assignment(np.log(np.nan_to_num(table, nan=1e300) + 1e-300))
    errors = np.full(len(table), np.inf)
    errors[rows] = table[rows, columns]
    return errors


def assert_exponents(found, expected, tol=1e-6, *, omega=None, absolute=False, ordered=True):
    """Assert that `found` begins with `expected`; a conjugate pair may come either way round.

    With `ordered=False` they may be anywhere in `found`. With `omega` they agree modulo i omega.
    """
    found, expected = np.asarray(found, complex), np.asarray(expected, complex)
    message = f"expected\n{expected}\nfound\n{found}"
    assert len(found) >= len(expected), message
    leading = found[: len(expected)] if ordered else found
    errors = exponent_errors(leading, expected, omega, absolute)
    assert errors.max() <= tol, f"errors {errors} exceed {tol}: {message}"
    if ordered:
        either = [
            np.diag(distances(z, expected, omega, absolute)) for z in (leading, leading.conj())
        ]
        assert np.minimum(*either).max() <= tol, f"wrong order: {message}"


def biorthogonality_error(modes, times=(0.0, 0.37, 1.9), mass=None, comm=None):
    """The largest entry of Q(t)* E(t) P(t) - I. `mass(t)` gives E(t), on one rank only.

    On several ranks pass the mpi4py communicator.
    """
    worst = 0.0
    for t in times:
        P = modes.P(t)
        product = modes.Q(t).conj().T @ (P if mass is None else mass(t) @ P)
        if comm is not None:
            product = comm.allreduce(product)
        worst = max(worst, abs(product - np.eye(len(product))).max())
    return worst
