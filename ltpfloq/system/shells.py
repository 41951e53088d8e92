"""Matrices known only by their action: PETSc shells, and sums that hold one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ltpfloq.errors import ConvergenceError, InputError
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
        self.real = not layout.team.any(self._checked_image().imag.any())

    def _checked_image(self) -> Array:
        """Return a random real vector's image, once both products have been seen to be sound."""
        team, name = self.layout.team, self._name
        x, y = self.layout.random(2).T
        try:
            forward, backward = self.apply(x), self.apply(y, adjoint=True)
        except ConvergenceError as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(
                f"{name} is a shell matrix, which needs mult and multTranspose; one failed: {cause}"
            ) from error
        if team.any(not np.isfinite([forward, backward]).all()):
            raise InputError(f"{name} is a shell matrix whose product holds NaN or infinity")
        size = np.linalg.norm(y * forward) ** 2 + np.linalg.norm(x * backward) ** 2
        gap, size = team.sum(np.array([y @ forward - backward.conj() @ x, size]))
        # Loose, since a shell may difference a nonlinear function or iterate inside.
        if abs(gap) > 1e-5 * np.sqrt(size.real):
            raise InputError(
                f"{name} is a shell matrix whose multTranspose is not the transpose of its mult "
                "(it must not conjugate)"
            )
        return forward

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Multiply (local rows,) or (local rows, k). Collective."""
        if not self._mat:
            raise InputError(f"{self._name} is a shell matrix that has since been destroyed")
        block = x[:, None] if x.ndim == 1 else x
        result = np.empty(block.shape, dtype=complex)
        source, image = self._mat.createVecs()

        def times(column: Array) -> Array:
            source.array[:] = column
            with self.layout.team.together():
                (self._mat.multTranspose if adjoint else self._mat.mult)(source, image)
            return np.array(image.array_r)

        try:
            # A PETSc with real scalars would drop the imaginary part.
            in_parts = np.iscomplexobj(block) and np.isrealobj(source.array_r)
            for j, column in enumerate((block.conj() if adjoint else block).T):
                found = times(column.real) + 1j * times(column.imag) if in_parts else times(column)
                result[:, j] = found.conj() if adjoint else found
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
