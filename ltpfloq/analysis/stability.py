"""Whether a response is stable, which its norms need to be finite."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from ltpfloq.analysis.difference import DifferenceTransfer, Operand
from ltpfloq.analysis.series import added
from ltpfloq.analysis.transfer import Transfer
from ltpfloq.errors import InputError, warn
from ltpfloq.modes.rightmost import rightmost_modes
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem

_KNOWN: WeakKeyDictionary[LTPSystem, tuple[Array, Array]] = WeakKeyDictionary()


def is_stable(operands: list[Operand], transfer: Transfer) -> bool:
    """Whether every exponent decays, apart from unstable ones that cancel in a difference."""
    found = [not_decaying(operand) for operand in operands]
    exponents, errors = (np.concatenate(parts) for parts in zip(*found, strict=True))
    if not exponents.size:
        return True
    neutral = np.abs(exponents.real) <= errors
    if isinstance(transfer, DifferenceTransfer) and len(found[0][0]) == len(found[1][0]):
        if neutral.any():
            raise InputError(
                f"both terms have a neutral exponent ({exponents[neutral][0]:.6g}), so their "
                "difference cannot be sampled; a model's error_estimate covers its stable part"
            )
        return all(_cancels(transfer, pole) for pole in exponents)
    if neutral.all() and errors.any():
        warn(
            f"the exponent {exponents[0]:.6g} is neutral within its error, so the norm is taken "
            "to be infinite"
        )
    return False


def not_decaying(operand: Operand) -> tuple[Array, Array]:
    """The exponents that are not known to decay, and their errors."""
    if not isinstance(operand, LTPSystem):
        exponents = operand.exponents[operand.exponents.real >= 0]
        return exponents, np.zeros(len(exponents))
    count = 1
    while operand not in _KNOWN:
        modes = rightmost_modes(operand, count=count)
        doubtful = modes.exponents.real >= -modes.errors
        if not doubtful.all() or len(doubtful) < count:
            _KNOWN[operand] = modes.exponents[doubtful], modes.errors[doubtful]
        count = 2 * len(doubtful) + 1
    return _KNOWN[operand]


def _cancels(transfer: DifferenceTransfer, pole: complex) -> bool:
    """Whether the two terms have the same residue at an unstable pole, and at its neighbours."""
    step = 1e-3 * pole.real
    gap = size = 0.0
    for centre in {pole + 1j * k * transfer.omega for k in (-1, 0, 1)}:
        first, second = (
            added(term.phv(centre + step), -term.phv(centre - step))
            for term in (transfer.first, transfer.second)
        )
        gap += float(np.linalg.norm(added(first, -second)))
        size += float(np.linalg.norm(first))
    return gap <= 1e-3 * size
