"""Complete and incomplete LU factors from SuperLU."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import spilu, splu

from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.factors import Factors, by_real_parts
from ltpfloq.engines.protocols import Array

# Diagonal pivots keep the fill of a symmetric ordering, half that of the default on a mesh.
DIAGONAL_PIVOTS = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 1e-3,
    "options": {"SymmetricMode": True},
}
PARTIAL_PIVOTS = {"permc_spec": "COLAMD", "diag_pivot_thresh": 1.0}
INCOMPLETE = {**DIAGONAL_PIVOTS, "drop_tol": 1e-3, "fill_factor": 8}


def superlu(matrix: Any, settings: dict[str, Any]) -> Any:
    """SuperLU's factors, with its complaint about a zero pivot turned into ours."""
    try:
        return (spilu if "drop_tol" in settings else splu)(matrix.tocsc(), **settings)
    except RuntimeError as error:
        raise FactorError(f"SuperLU reports: {str(error).strip().lower()}") from None


def has_usable_diagonal(matrix: Any) -> bool:
    """Could a matrix with scaled rows mostly pivot on its diagonal? A saddle point cannot."""
    weak = np.count_nonzero(np.abs(matrix.diagonal()) < 1e-3)
    return bool(weak <= 0.01 * matrix.shape[0])


class SuperLU(Factors):
    """Factors of a whole matrix in this process."""

    def __init__(self, matrix: Any, settings: dict[str, Any]) -> None:
        self._lu = superlu(matrix, settings)
        self._real = not np.iscomplexobj(matrix.data)
        self.exact = "drop_tol" not in settings

    def solve(self, block: Array, adjoint: bool) -> Array:
        if not self._real:
            return np.asarray(self._lu.solve(block.astype(complex), "H" if adjoint else "N"))
        if np.iscomplexobj(block) and not block.imag.any():
            return self.solve(block.real, adjoint).astype(complex)
        return by_real_parts(lambda part: self._lu.solve(part, "T" if adjoint else "N"), block)
