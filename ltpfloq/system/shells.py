"""Matrices known only by their action: PETSc shells, and sums that hold one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import Matrix

_PROBES = 8


class _Unassembled:
    assembled = False
    layout: Layout

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        raise NotImplementedError

    def rows(self) -> Sparse:
        raise InputError(
            "this needs the entries of a matrix that was given as a shell: "
            "assemble it, or pass your own preconditioner as solver="
        )

    def sizes(self, adjoint: bool = False) -> Array:
        images = self.apply(self.layout.random(_PROBES), adjoint)
        return np.asarray(np.sqrt(3 * np.mean(np.abs(images) ** 2, axis=1)))


class ShellMatrix(_Unassembled):
    """A caller's PETSc ``Mat`` that offers ``mult`` and ``multTranspose`` only."""

    def __init__(self, layout: Layout, mat: Any, name: str) -> None:
        self.layout = layout
        self.real = False
        self._mat, self._name = mat, name
        probe = layout.random(1)
        images = [self.apply(probe, adjoint) for adjoint in (False, True)]
        if layout.team.any(not np.isfinite(images).all()):
            raise InputError(f"{name} is a shell matrix whose product holds NaN or infinity")
        self.real = not layout.team.any(images[0].imag.any())

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (local rows,) or (local rows, k). Collective."""
        block = x[:, None] if x.ndim == 1 else x
        result = np.empty(block.shape, dtype=complex)
        source, image = self._mat.createVecs()
        try:
            for j in range(block.shape[1]):
                source.array[:] = block[:, j].conj() if adjoint else block[:, j]
                with self.layout.team.together():
                    (self._mat.multTranspose if adjoint else self._mat.mult)(source, image)
                result[:, j] = image.array_r.conj() if adjoint else image.array_r
        finally:
            source.destroy()
            image.destroy()
        return (result.real if self.real and np.isrealobj(x) else result).reshape(x.shape)


class Combination(_Unassembled):
    """A weighted sum of matrices, of which at least one is a shell."""

    def __init__(self, weights: Array, terms: Sequence[Matrix]) -> None:
        self.layout = terms[0].layout
        self._weights = weights if weights.imag.any() else weights.real
        self._terms = terms
        self.real = np.isrealobj(self._weights) and all(term.real for term in terms)

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (local rows,) or (local rows, k). Collective."""
        weights = self._weights.conj() if adjoint else self._weights
        pairs = zip(weights, self._terms, strict=True)
        return np.asarray(sum(weight * term.apply(x, adjoint) for weight, term in pairs))
