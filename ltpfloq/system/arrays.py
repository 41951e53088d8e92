"""The array types of the package, and products that keep real factors real."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_matrix

EPSILON = float(np.finfo(float).eps)


def product(matrix: Array | Sparse, x: Array) -> Array:
    """Return ``matrix @ x`` for a vector or a block, at real cost if only ``x`` is complex."""
    if np.iscomplexobj(x) and not np.iscomplexobj(matrix):
        block = np.ascontiguousarray(x[:, None] if x.ndim == 1 else x, dtype=complex)
        result = np.ascontiguousarray(matrix @ block.view(float)).view(complex)
        return result[:, 0] if x.ndim == 1 else result
    return np.asarray(matrix @ x)


def hermitian(matrix: Array | Sparse) -> Any:
    """Return the conjugate transpose, without a copy if the matrix is real."""
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T
