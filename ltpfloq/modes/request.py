"""What a search for modes is asked to do, with its arguments checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.system.arguments import one_of, positive_number, whole_number
from ltpfloq.system.periodic import PeriodicSystem

if TYPE_CHECKING:
    from ltpfloq.modes.collection import ModeCollection

MEASURES = ("energy", "hext", "phv")
# Residuals cannot be told from rounding below this.
TIGHTEST_TOLERANCE = 1e-13
MOST_HARMONICS = 4096


def checked_tolerance(tol: Any) -> float:
    if not isinstance(tol, Real) or not TIGHTEST_TOLERANCE <= float(tol) < 1:
        raise InputError(f"tol must be a number in [{TIGHTEST_TOLERANCE:g}, 1), found {tol!r}")
    return float(tol)


def checked_harmonics(harmonics: Any) -> int | None:
    """The fixed number of harmonics, or None if it is to be chosen automatically."""
    if harmonics is None or (isinstance(harmonics, str) and harmonics == "auto"):
        return None
    whole = isinstance(harmonics, Integral) and not isinstance(harmonics, bool)
    if not whole or not 0 <= int(harmonics) <= MOST_HARMONICS:
        raise InputError(
            f'harmonics must be "auto" or an integer from 0 to {MOST_HARMONICS}, '
            f"found {harmonics!r}"
        )
    return int(harmonics)


def checked_frequency(max_frequency: Any) -> float:
    """The limit on |Im λ|; infinite if there is none."""
    if max_frequency is None or (isinstance(max_frequency, float) and max_frequency == np.inf):
        return np.inf
    return positive_number("max_frequency", max_frequency)


def checked_shifts(shifts: Any) -> tuple[complex, ...]:
    if shifts is None:
        return ()
    problem = f"shifts must be a finite number or a list of them, found {shifts!r}"
    try:
        values = np.atleast_1d(np.asarray(shifts))
    except ValueError as error:
        raise InputError(problem) from error
    if values.dtype.kind not in "iufc" or values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(problem)
    return tuple(complex(value) for value in values)


@dataclass(frozen=True)
class SearchRequest:
    """The arguments of a search, checked and in one form.

    Attributes:
        count: how many modes are wanted.
        tol: the residual that a mode must reach, left and right.
        harmonics: a fixed N, or None to choose it. "auto" is accepted and becomes None.
        measure: the measure of dominance.
        shifts: where to start; becomes a tuple, empty if there are none.
        solver: the linear solver, passed on to the engine.
        max_iterations: the iteration limit, or None for the method's own.
        known: blocks of this system that have already converged.
        guesses: blocks of a nearby system, to start from.
        on_converged: called on every rank with the collection, each time it grows.
        max_frequency: only modes up to this |Im λ| are wanted. None becomes infinite.
        earlier: the system that the guesses come from, whose basis and factors may serve again.
    """

    count: int = 10
    tol: float = 1e-8
    harmonics: int | None = None
    measure: str = "energy"
    shifts: Sequence[complex] = ()
    solver: Any = None
    max_iterations: int | None = None
    known: Sequence[ModeBlock] = ()
    guesses: Sequence[ModeBlock] = ()
    on_converged: Callable[["ModeCollection"], None] | None = None
    max_frequency: float = np.inf
    earlier: PeriodicSystem | None = None

    def __post_init__(self) -> None:
        checked = {
            "count": whole_number("count", self.count, 1),
            "tol": checked_tolerance(self.tol),
            "harmonics": checked_harmonics(self.harmonics),
            "measure": one_of("dominance", self.measure, MEASURES),
            "shifts": checked_shifts(self.shifts),
            "max_frequency": checked_frequency(self.max_frequency),
            "known": tuple(self.known or ()),
            "guesses": tuple(self.guesses or ()),
        }
        if self.max_iterations is not None:
            checked["max_iterations"] = whole_number("max_iterations", self.max_iterations, 1)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
