"""The full Floquet transformation of a balanced model, which moves all periodicity to its ports."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltpfloq.analysis.feedthrough import Feedthrough
from ltpfloq.analysis.series import Array, doubled
from ltpfloq.errors import LTPError
from ltpfloq.modes.floquet import Decomposition, floquet_blocks
from ltpfloq.reduction.balancing import Projection
from ltpfloq.reduction.dense_system import DenseSystem, matrix_product
from ltpfloq.reduction.error_meter import Response
from ltpfloq.reduction.modal import modal_model
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.reduction.transitions import stepped_exponents
from ltpfloq.system.harmonics import depth

_MOST_WORK = 3e11


class Isolated(NamedTuple):
    """A model, its error, and its bases (states, order, 2N+1) in harmonics like its own."""

    model: ReducedModel
    error: float
    right: Array
    left: Array


def isolated(
    projection: Projection, error: float, allowed: float, error_of: Callable[[Response], float]
) -> Isolated:
    """The port-isolated form if its error is within `allowed`, else the periodic form as it is."""
    system, right, left = projection[:3]
    omega = system.omega * (2 if system.doubled else 1)
    common = {"omega": omega, "doubled": system.doubled, "real": system.real}
    ports = {"B": system.B, "C": system.C, "D": system.D}
    if not depth(system.A):
        return Isolated(ReducedModel(R=system.mean, **ports, **common), error, right, left)
    found = _decomposition(system, float(np.clip(0.01 * error, 1e-11, 1e-7)))
    if found is None:
        exponents = stepped_exponents(system)
    else:
        exponents = np.concatenate([block.exponents for block in found.blocks])
        model = modal_model(
            found.collection.system,
            found.blocks,
            keep_bases=True,
            feedthrough=Feedthrough(system.D),
        )
        bases = model._bases
        if bases and model.order == system.order and not (model.doubled and system.doubled):
            if model.doubled:
                right, left, common["doubled"] = doubled(right), doubled(left), True
            model = model._replace(**common, own_exponents=None, _bases=None)
            if (new := error_of(model._transfer())) <= allowed:
                P, Q = bases.right.swapaxes(0, 1), bases.left.swapaxes(0, 1)
                return Isolated(model, new, matrix_product(right, P), matrix_product(left, Q))
    common["doubled"] = system.doubled
    model = ReducedModel(A=system.A, exponents=exponents, **ports, **common)
    return Isolated(model, error, *projection[1:3])


def _decomposition(system: DenseSystem, tol: float) -> Decomposition | None:
    """All the modes of a stable system, if they can be found and are stable too."""
    try:
        found = floquet_blocks(system.periodic(), tol, most_work=_MOST_WORK)
    except LTPError:
        return None
    stable = all(block.exponents.real.max() < 0 for block in found.blocks)
    return found if stable and found.collection.count == system.order else None
