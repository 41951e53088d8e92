"""The full Floquet transformation of a balanced model, which moves all periodicity to its ports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltpfloq.analysis.feedthrough import Feedthrough
from ltpfloq.analysis.series import doubled
from ltpfloq.dense.floquet import floquet_blocks
from ltpfloq.dense.magnus import Flow
from ltpfloq.dense.monodromy import monodromy_blocks
from ltpfloq.errors import LTPError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.reduction.balancing import Projection
from ltpfloq.reduction.dense_system import DenseSystem, matrix_product
from ltpfloq.reduction.modal import modal_model
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.reduction.transitions import stepped_exponents
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, orders, resized
from ltpfloq.system.periodic import PeriodicSystem

_MOST_WORK = 3e10
_QUICK_STEPS = 1024
_QUICK_WORK = 1e8  # steps times the cube of the order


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
        exponents=stepped_exponents(system) if periodic else None,  # type: ignore[arg-type]
        B=system.B,
        C=system.C,
        D=system.D,
        omega=_base_frequency(system),
        doubled=system.doubled,
        real=system.real,
    )
    return Realised(model, right, left)


def isolated(projection: Projection, negligible: float, tol: float, quick: bool) -> Realised | None:
    """The port-isolated form, if a stable one is found. Its error is the caller's to measure.

    Harmonics of the ports that add less than `negligible` to the PHV are dropped. A `quick` attempt
    takes one monodromy matrix; otherwise the modes are refined until they meet `tol`.
    """
    system = projection.system.periodic()
    try:
        if quick:
            blocks = _from_one_monodromy(system, tol)
        else:
            blocks = floquet_blocks(system, tol, most_work=_MOST_WORK).blocks
        if not blocks or any(block.exponents.real.max() >= 0 for block in blocks):
            return None
        found = _transformed(projection, system, blocks)
    except (LTPError, np.linalg.LinAlgError):
        return None
    return found and found._replace(model=_with_lean_ports(found.model, negligible))


def _base_frequency(system: DenseSystem) -> float:
    return system.omega * (2 if system.doubled else 1)


def _from_one_monodromy(system: PeriodicSystem, tol: float) -> list[ModeBlock]:
    flow = Flow(system)
    most = min(_QUICK_STEPS, _QUICK_WORK / system.n**3)
    if flow.fewest_steps() > most:
        return []
    # The steps must also hold the harmonics of the modes, which outnumber those of A.
    steps = max(flow.steps_for(tol), 4 * system.bandwidth + 32)
    return list(monodromy_blocks(flow, int(min(steps, most)), tol))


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


def _with_lean_ports(model: ReducedModel, negligible: float) -> ReducedModel:
    form = model._form
    if not form.diagonal:
        return model
    inputs, outputs = np.linalg.norm(form.B, axis=1), np.linalg.norm(form.C, axis=0)
    depths = []
    for own, other in ((inputs, outputs), (outputs, inputs)):
        heights = (np.linalg.norm(other, axis=1) / -form.eigenvalues.real) @ own
        tails = np.cumsum(np.bincount(np.abs(orders(depth(own))), heights**2)[::-1])
        depths.append(max(int(np.count_nonzero(tails > negligible**2)) - 1, 0))
    return model._replace(B=resized(model.B, depths[0]), C=resized(model.C, depths[1]))
