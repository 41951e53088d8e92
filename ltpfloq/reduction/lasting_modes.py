"""The unstable and neutral modes, which every reduced model keeps."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from ltpfloq.errors import AccuracyWarning, warn
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import family_distance
from ltpfloq.modes.dominance import is_neutral
from ltpfloq.modes.rightmost import rightmost_modes
from ltpfloq.routes.dissipation import is_dissipative
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.periodic import PeriodicSystem

MODE_TOLERANCE = 1e-8
# Enough to show that the rightmost mode decays; one that may not is then found in full.
_VERDICT_TOLERANCE = 1e-5
# The square root of the tolerance: how far it lets a defective pair's exponents move.
_SAME_EXPONENT = 1e-4


def is_lasting(system: PeriodicSystem, block: ModeBlock) -> bool:
    """Whether the block grows, or decays too slowly to tell."""
    scale = max(abs(block.exponent), 0.0 if system.time_invariant else system.omega)
    return bool(block.exponents.real.max() >= -1e-8 * scale) or is_neutral(block, system.omega)


def in_band(block: ModeBlock, band: float) -> bool:
    """Whether the block has a frequency of at most `band`."""
    return bool(np.abs(block.exponents.imag).min() <= band)


def lasting_blocks(
    system: PeriodicSystem,
    solver: object,
    band: float,
    all_blocks: Callable[[], list[ModeBlock] | None],
) -> list[ModeBlock]:
    """Every mode in the band that does not decay, whether or not the ports see it. Collective.

    `all_blocks` gives all the modes, where that is cheap.
    """
    if is_dissipative(system, may_factor=solver is None):
        return []
    if system.time_invariant and (everything := all_blocks()) is not None:
        return [b for b in everything if is_lasting(system, b) and in_band(b, band)]
    count, tol, public = 1, _VERDICT_TOLERANCE, LTPSystem._of(system)
    limit = band if band < np.inf else None
    while True:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", AccuracyWarning)
            modes = rightmost_modes(public, count, tol=tol, solver=solver, max_frequency=limit)
        lasting = [block for block in modes._blocks if is_lasting(system, block)]
        found = sum(block.size for block in lasting)
        if found and (everything := all_blocks()) is not None:  # they are the more accurate
            lasting = [b for b in everything if is_lasting(system, b) and in_band(b, band)]
            break
        last = found < count or found < len(modes) or found == system.n
        if not found or (last and tol == MODE_TOLERANCE):
            break
        count, tol = min(2 * found + 1, system.n), MODE_TOLERANCE
    # The last search repeats whatever was said of the earlier ones and still holds. The accuracy
    # of modes that are not kept is of no concern.
    for item in said:
        if not issubclass(item.category, AccuracyWarning):
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
        elif lasting or not modes.complete:
            warn(str(item.message))
    return lasting


def counterparts(
    blocks: Sequence[ModeBlock], wanted: Sequence[ModeBlock], omega: float
) -> list[ModeBlock]:
    """Those blocks of a small system that stand for the `wanted` blocks of the full one."""
    own = [(z, block) for block in blocks for z in block.exponents]
    given = [(z, block) for block in wanted for z in block.exponents]
    if not (own and given):
        return []
    exponents = np.array([z for z, _ in own])
    gaps = np.array([family_distance(exponents, z, omega) for z, _ in given])
    matched = []
    for i, j in zip(*linear_sum_assignment(gaps), strict=True):
        (z, block), match = given[i], own[j][1]
        errors = sum(error for error in (block.error, match.error) if error < np.inf)
        if gaps[i, j] <= _SAME_EXPONENT * (abs(z) + omega) + 10 * errors:
            matched.append(match)
    return [block for block in blocks if block in matched]
