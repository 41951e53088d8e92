"""The full Floquet transformation of a balanced model, which moves all periodicity to its ports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltpfloq.analysis.feedthrough import Feedthrough
from ltpfloq.analysis.series import doubled
from ltpfloq.dense.floquet import floquet_blocks
from ltpfloq.errors import ConvergenceError, LTPError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.reduction.balancing import Projection
from ltpfloq.reduction.dense_system import DenseSystem, matrix_product
from ltpfloq.reduction.modal import modal_model
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.reduction.sidebands import Sidebands
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth
from ltpfloq.system.periodic import PeriodicSystem

_MAX_WORK = 3e10


class Realised(NamedTuple):
    """A model, and its bases (states, order, 2N+1) in harmonics like its own."""

    model: ReducedModel
    right: Array
    left: Array


def as_it_is(projection: Projection) -> Realised:
    """The model with the projection's own A, periodic or not."""
    system, right, left = projection[:3]
    periodic = bool(depth(system.A))
    model = ReducedModel(
        R=None if periodic else system.mean,
        A=system.A if periodic else None,
        exponents=_exponents(system) if periodic else None,  # type: ignore[arg-type]
        B=system.B,
        C=system.C,
        D=system.D,
        omega=_base_frequency(system),
        doubled=system.doubled,
        real=system.real,
    )
    return Realised(model, right, left)


def isolated(projection: Projection, negligible: float, tol: float) -> Realised | None:
    """The port-isolated form, if a stable one is found. Its error is the caller's to measure.

    Harmonics of the ports that add less than `negligible` to the PHV are dropped.
    """
    system = projection.system.periodic()
    try:
        blocks = floquet_blocks(system, tol, most_work=_MAX_WORK).blocks
        if not blocks or any(block.exponents.real.max() >= 0 for block in blocks):
            return None
        found = _transformed(projection, system, blocks)
    except (LTPError, np.linalg.LinAlgError):
        return None
    return found and found._replace(model=Sidebands(found.model).lean(negligible))


def _exponents(system: DenseSystem) -> Array:
    blocks = floquet_blocks(system.periodic().with_ports(None, None), 1e-6).blocks
    exponents = np.concatenate([block.exponents for block in blocks])
    if len(exponents) != system.order:
        raise ConvergenceError("the exponents of the balanced model could not be told apart")
    return exponents


def _base_frequency(system: DenseSystem) -> float:
    return system.omega * (2 if system.doubled else 1)


def _transformed(
    projection: Projection, small: PeriodicSystem, blocks: Sequence[ModeBlock]
) -> Realised | None:
    system, right, left = projection[:3]
    model = modal_model(small, blocks, keep_bases=True, feedthrough=Feedthrough(system.D))
    bases = model._bases
    if not bases or model.order != system.order or (model.doubled and system.doubled):
        return None
    if model.doubled:
        right, left = doubled(right), doubled(left)
    model = model._replace(
        omega=_base_frequency(system),
        doubled=model.doubled or system.doubled,
        real=system.real,
        own_exponents=None,
        _bases=None,
    )
    P, Q = bases.right.swapaxes(0, 1), bases.left.swapaxes(0, 1)
    return Realised(model, matrix_product(right, P), matrix_product(left, Q))
