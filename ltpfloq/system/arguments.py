"""Checks of the scalar arguments that several functions share."""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from ltpfloq.errors import InputError


def positive_number(name: str, value: Any) -> float:
    """Return ``value`` as a float, if it is a finite number above zero."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if 0 < float(value) < math.inf:
                return float(value)
    raise InputError(f"{name} must be a positive, finite number, found {value!r:.60}")


def whole_number(name: str, value: Any, least: int) -> int:
    """Return ``value`` as an int, if it is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, found {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value``, if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, found {value!r}")
    return value


def base_frequency(omega: Any, period: Any) -> float:
    """Return omega from whichever of the two is given, or 0 if neither is."""
    for name, value in (("omega", omega), ("period", period)):
        if value is not None and not 1e-150 < positive_number(name, value) < 1e150:
            raise InputError(f"{name} = {value!r} is out of range: choose another unit of time")
    if period is None:
        return 0.0 if omega is None else positive_number("omega", omega)
    from_period = 2 * math.pi / positive_number("period", period)
    if omega is not None and not math.isclose(
        positive_number("omega", omega), from_period, rel_tol=1e-12
    ):
        raise InputError(f"omega = {omega!r} and period = {period!r} disagree: give only one")
    return from_period
