"""Checks of the arguments that responses and norms share."""

from __future__ import annotations

import numbers

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.system.arrays import Array
from ltpfloq.system.layout import Layout

MOST_HARMONICS = 1024


def numeric_array(name: str, value: object, *, real: bool = False) -> Array:
    """A finite float or complex copy of `value`."""
    kind = "real numbers" if real else "numbers"
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of {kind}: {error}") from None
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        raise InputError(f"{name} must hold {kind}, found {type(value).__name__} of {array.dtype}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, found NaN or infinity")
    return array.astype(complex if array.dtype.kind == "c" else float)


def checked_points(s: object) -> Array:
    """One complex frequency, or an array of them."""
    points = numeric_array("s", s).astype(complex)
    if points.size == 0:
        raise InputError("s must hold at least one point, found none")
    return points


def checked_harmonics(harmonics: object) -> int:
    """The number H of harmonics on each side of zero."""
    if isinstance(harmonics, bool) or not isinstance(harmonics, numbers.Integral):
        raise InputError(f"harmonics must be an integer, found {harmonics!r}")
    if not 0 <= int(harmonics) <= MOST_HARMONICS:
        raise InputError(f"harmonics must lie between 0 and {MOST_HARMONICS}, found {harmonics}")
    return int(harmonics)


def checked_tolerance(tol: object, least: float = 1e-13) -> float:
    """A relative tolerance."""
    if not isinstance(tol, numbers.Real) or not least <= float(tol) < 1:
        raise InputError(f"tol must be at least {least:g} and below 1, found {tol!r}")
    return float(tol)


def checked_times(t: object) -> Array:
    """Strictly increasing times."""
    times = numeric_array("t", t, real=True)
    if times.ndim != 1 or times.size == 0:
        raise InputError(f"t must be a 1-D array of at least one time, found shape {times.shape}")
    backward = np.flatnonzero(np.diff(times) <= 0)
    if backward.size:
        i = backward[0]
        raise InputError(
            f"t must increase strictly, found t[{i}] = {times[i]:g} and "
            f"t[{i + 1}] = {times[i + 1]:g}"
        )
    return times


def local_state(layout: Layout, fields: int, x0: object) -> Array:
    """This rank's rows of a state given whole or by rows. Collective."""
    with layout.team.together():
        x = numeric_array("x0", x0)
        if x.shape == (layout.n,):
            x = x.reshape(fields, -1)[:, layout.start // fields : layout.stop // fields].ravel()
        elif x.shape != (layout.size,):
            raise InputError(f"x0 must have shape ({layout.n},), found {x.shape}")
    return x.astype(complex) if layout.team.max(int(np.iscomplexobj(x))) else x
