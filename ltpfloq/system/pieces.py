"""A coefficient that is constant between switching times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltpfloq.errors import InputError
from ltpfloq.system.arrays import Array
from ltpfloq.system.waveforms import Waveforms

MAX_PIECES = 1024


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The pieces of a coefficient, as ``piecewise`` returns them."""

    _matrices: tuple[Any, ...]
    _starts: Array


def piecewise(matrices: Iterable[Any], starts: Any) -> Piecewise:
    """Give a coefficient that is ``matrices[j]`` from ``starts[j]`` until the next start.

    Args:
        matrices: The value on each piece: a sequence of matrices, or an array with time first.
        starts: Increasing times that span less than a period. The last piece lasts until the
            first starts again, one period on.
    """
    if sp.issparse(matrices) or isinstance(matrices, Mapping | Set) or not np.iterable(matrices):
        raise InputError(f"piecewise needs a sequence of matrices, found {type(matrices).__name__}")
    values = tuple(matrices)
    if not 1 <= len(values) <= MAX_PIECES:
        raise InputError(f"piecewise needs 1 to {MAX_PIECES} matrices, found {len(values)}")
    try:
        times = np.asarray(starts).ravel()
    except ValueError:  # ragged
        times = np.array([None])
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise InputError(f"starts must be finite real numbers, found {starts!r:.60}")
    if len(times) != len(values):
        raise InputError(f"starts has {len(times)} entries for {len(values)} matrices")
    times = times.astype(float)
    if (np.diff(times) <= 0).any():
        raise InputError(f"starts must increase, found {starts!r:.60}")
    return Piecewise(values, times)


def switching(name: str, given: Piecewise, values: Array, omega: float) -> Waveforms:
    """Return the functions that take these values, (functions, pieces), on the pieces."""
    period, starts = 2 * np.pi / omega, given._starts
    shares = np.diff(starts, append=starts[0] + period) / period
    if shares[-1] <= 1e-12:
        raise InputError(
            f"the starts of {name} must span less than the period {period:.9g}, found "
            f"{starts[0]:.9g} to {starts[-1]:.9g}: give the start of each piece, and not the end "
            "of the last"
        )
    steps = (values - np.roll(values, 1, axis=1)).astype(complex)
    used = steps.any(axis=0)
    if not used.any():
        return Waveforms.exact(omega, values[:, :1])
    means = (values @ shares).astype(complex)[:, None]
    phases = starts[used] / period % 1.0
    return Waveforms(omega, means, np.zeros(len(values)), True, phases, steps[:, used])
