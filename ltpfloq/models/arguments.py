"""Checks on the arguments of the built-in models."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

from ltpfloq.errors import InputError
from ltpfloq.system.layout import Layout
from ltpfloq.system.team import Team

# Assembly takes about 500 bytes a row, so this is already 25 GB on one rank.
MAX_ROWS_PER_RANK = 50_000_000


def real_number(name: str, value: object) -> float:
    """Return `value` as a float, if it is real and finite."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite real number, found {value!r}")
    return float(value)


def shared_rows(name: str, value: int, rows: int, comm: Any) -> Layout:
    """Share `rows` evenly among the ranks, refusing a size that they cannot hold."""
    team = Team.of(comm)
    if rows > MAX_ROWS_PER_RANK * team.size:
        raise InputError(
            f"{name} = {value} gives {rows:,} rows on {team.size} rank(s), and the limit is "
            f"{MAX_ROWS_PER_RANK:,} a rank: use a smaller {name} or more ranks"
        )
    return Layout.even(team, rows)
