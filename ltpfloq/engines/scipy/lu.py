"""Complete and incomplete LU factors from SuperLU."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import identity
from scipy.sparse.linalg import spilu, splu

from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.factors import Factors, by_real_parts
from ltpfloq.engines.protocols import Array
from ltpfloq.errors import is_out_of_memory

# Diagonal pivots keep the fill of a symmetric ordering, half that of the default on a mesh.
DIAGONAL_PIVOTS = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 1e-3,
    "options": {"SymmetricMode": True},
    # In this mode, relaxed supernodes fill an unstructured mesh's factors with stored zeros.
    "relax": 1,
}
NO_PIVOTS = {**DIAGONAL_PIVOTS, "diag_pivot_thresh": 0.0}
PARTIAL_PIVOTS = {"permc_spec": "COLAMD", "diag_pivot_thresh": 1.0, "relax": 1}
INCOMPLETE = {**DIAGONAL_PIVOTS, "drop_tol": 1e-3, "fill_factor": 8}


def superlu(matrix: Any, settings: dict[str, Any]) -> Any:
    """SuperLU's factors, with its complaint about a zero pivot turned into ours."""
    light = matrix.shape[0] < 200_000 and matrix.nnz < 10 * matrix.shape[0]
    settings = {"panel_size": 4 if light else 12, **settings}
    try:
        return (spilu if "drop_tol" in settings else splu)(matrix.tocsc(), **settings)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        raise FactorError(f"SuperLU reports: {str(error).strip().lower()}") from None


def fill_reducing_order(matrix: Any) -> Array:
    """Minimum degree. SciPy offers it only with factors, so ask for factors that keep nothing."""
    nothing = {**NO_PIVOTS, "drop_tol": 1e30, "drop_rule": "basic", "panel_size": 1}
    pattern = abs(matrix).sign() + matrix.shape[0] * identity(matrix.shape[0])
    return np.argsort(superlu(pattern, nothing).perm_c)


def lu_settings(matrix: Any, hermitian: bool = False) -> list[dict[str, Any]]:
    """Ever more careful ways to a complete LU, of a Hermitian matrix or one with scaled rows."""
    diagonal = np.abs(matrix.diagonal())
    if not hermitian and np.count_nonzero(diagonal < 1e-3) <= 0.01 * len(diagonal):
        return [DIAGONAL_PIVOTS, PARTIAL_PIVOTS]
    # A second-order system has a small diagonal that serves well; a saddle point has none.
    return [NO_PIVOTS, PARTIAL_PIVOTS] if diagonal.all() else [PARTIAL_PIVOTS]


class SuperLU(Factors):
    """Factors of a whole matrix in this process."""

    def __init__(self, matrix: Any, settings: dict[str, Any]) -> None:
        self._lu = superlu(matrix, settings)
        self._real = not np.iscomplexobj(matrix.data)
        self.exact = "drop_tol" not in settings

    @cached_property
    def positive_pivots(self) -> bool | None:
        on_diagonal = self.exact and (self._lu.perm_r == self._lu.perm_c).all()
        return bool((self._lu.U.diagonal().real > 0).all()) if on_diagonal else None

    def solve(self, block: Array, adjoint: bool) -> Array:
        if not self._real:
            return np.asarray(self._lu.solve(block.astype(complex), "H" if adjoint else "N"))
        if np.iscomplexobj(block) and not block.imag.any():
            return self.solve(block.real, adjoint).astype(complex)
        return by_real_parts(lambda part: self._lu.solve(part, "T" if adjoint else "N"), block)
