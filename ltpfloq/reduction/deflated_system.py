"""Taking modes out of a small system, so that what is left can be balanced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ltpfloq.analysis.series import added, trimmed
from ltpfloq.modes.block import ModeBlock
from ltpfloq.reduction.dense_image import DenseImage
from ltpfloq.reduction.dense_system import DenseSystem, adjoint, conjugate_transpose, matrix_product
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import conjugated, depth

_NEGLIGIBLE = 1e-13


class DenseBlock(NamedTuple):
    """R, and the harmonics (states, r, 2N+1) of P and Q, with Q* P = I."""

    R: Array
    right: Array
    left: Array


def without(system: DenseSystem, blocks: Sequence[DenseBlock], rate: float = 0.0) -> DenseSystem:
    """The system whose ports neither drive nor see these modes.

    With a `rate`, the modes are also moved to decay at least so fast, which changes no response.
    """
    A, B, C = system.A, system.B, system.C
    for R, right, left in blocks:
        tests = conjugate_transpose(left)
        B = added(B, -matrix_product(right, matrix_product(tests, system.B)))
        C = added(C, -matrix_product(matrix_product(system.C, right), tests))
        if rate:
            exponents = np.diag(R)
            distance = exponents.real.max() + max(rate, np.abs(exponents.real).max())
            A = added(A, -distance * matrix_product(right, tests))
    if not blocks:
        return system
    pairs = zip((A, B, C), (system.A, system.B, system.C), strict=True)
    A, B, C = (_tidied(new, old, system.real) for new, old in pairs)
    return replace(system, A=A, B=B, C=C)


def _tidied(series: Array, before: Array, real: bool) -> Array:
    series = (series + conjugated(series)) / 2 if real else series
    floor = _NEGLIGIBLE * np.abs(before).max(initial=0.0)
    return trimmed(series, floor) if np.abs(series).max(initial=0.0) > floor else 0 * before


def dense_blocks(image: DenseImage, blocks: Sequence[ModeBlock]) -> list[DenseBlock]:
    """Blocks of the full system in the states of its image. Collective."""
    return [DenseBlock(block.R, *image.functions(block)) for block in blocks]


def stable_image(image: DenseImage, lasting: Sequence[ModeBlock], exact: bool) -> DenseImage:
    """The image without the lasting modes. Collective.

    A projection that is not `exact` may have growing modes of its own. If it is time-invariant,
    those are dropped too; they fade from its response as the basis grows.
    """
    system, blocks = image.system, dense_blocks(image, lasting)
    rate = system.rate if system.time_invariant else system.omega
    noise = 100 * max((min(block.residual, 1e-8) for block in lasting), default=0.0)

    def work() -> tuple[DenseSystem, Array | None, Array | None]:
        whole = image.dense
        dense = without(whole, blocks, rate)
        ports = ((dense.B, whole.B), (dense.C, whole.C))
        unseen = any(np.linalg.norm(new) <= noise * np.linalg.norm(old) for new, old in ports)
        if unseen or sum(block.size for block in lasting) == dense.order:
            nothing = np.zeros((dense.order, 0))
            empty = replace(dense, A=dense.A[:0, :0, :1], B=dense.B[:0], C=dense.C[:, :0])
            return empty, nothing, nothing
        if exact or depth(dense.A) or dense.mean_eigenvalues.real.max() < 0:
            return dense, None, None
        return _decaying_part(dense)

    dense, right, left = system.team.on_root(work)
    if right is None or left is None:
        return replace(image, dense=dense)
    return image.restricted(dense, right[..., None], left[..., None])


def _decaying_part(system: DenseSystem) -> tuple[DenseSystem, Array, Array]:
    """The stable part of a system with a constant A, and its right and left bases."""
    T, Q, count = scipy.linalg.schur(system.mean, sort="lhp")
    first, second = slice(count), slice(count, None)
    coupling = np.zeros((count, len(T) - count))
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(
            T[first, first], -T[second, second], T[first, second]
        )
    right, left = Q[:, first], Q[:, first] + Q[:, second] @ adjoint(coupling)
    B, C = np.tensordot(adjoint(left), system.B, 1), matrix_product(system.C, right[..., None])
    return replace(system, A=T[first, first, None] + 0j, B=B, C=C), right, left
