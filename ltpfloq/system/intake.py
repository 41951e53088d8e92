"""Taking this rank's rows from a caller's matrix, as a checked copy in double precision."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ltpfloq.errors import InputError
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import Rows
from ltpfloq.system.team import Team

MAX_PORTS = 4096
Role = Literal["square", "input", "output", "feedthrough"]


def is_petsc(matrix: Any) -> bool:
    """Say whether this is a PETSc Mat or Vec, without importing PETSc."""
    return hasattr(matrix, "getOwnershipRange")


def is_live(matrix: Any) -> bool:
    """Say whether this is a PETSc Mat or Vec that can be asked its size without a crash."""
    return is_petsc(matrix) and bool(matrix) and bool(matrix.getType())


def _is_vec(matrix: Any) -> bool:
    return is_petsc(matrix) and not hasattr(matrix, "getValuesCSR")


def is_shell(matrix: Any) -> bool:
    """Say whether this is a PETSc Mat that does not store its entries."""
    if not is_live(matrix) or _is_vec(matrix):
        return False
    return not any(kind in matrix.getType() for kind in ("aij", "dense", "nest", "sell", "diag"))


def near_null_space(matrix: Any) -> Array | None:
    """Return this rank's rows of the near null space of a PETSc Mat, if it has one."""
    if not is_live(matrix) or _is_vec(matrix) or not (space := matrix.getNearNullSpace()):
        return None
    constant = [np.ones(matrix.getLocalSize()[0])] if space.hasConstant() else []
    columns = constant + [vector.array_r for vector in space.getVecs()]
    return np.column_stack(columns) if columns else None


def _numeric(name: str, matrix: Any) -> Any:
    if isinstance(matrix, LinearOperator):
        raise InputError(f"{name} is a LinearOperator: give its entries, or a PETSc shell matrix")
    if np.ma.isMaskedArray(matrix) and np.ma.is_masked(matrix):
        raise InputError(f"{name} has masked entries: fill them in")
    given = matrix
    if not sp.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError as error:
            raise InputError(f"{name} is not a matrix: its rows differ in length") from error
    if matrix.dtype.kind not in "biufc":
        found = f"entries of type {matrix.dtype}" if matrix.ndim else type(given).__name__
        raise InputError(f"{name} must be a matrix of numbers, found {found}")
    if matrix.ndim > 2:
        raise InputError(
            f"{name} must be a matrix, found shape {matrix.shape}; "
            "give snapshots over the period as samples([...])"
        )
    return matrix


def shape_of(name: str, matrix: Any) -> tuple[int, ...]:
    """Return the global shape of any kind of matrix or vector."""
    if isinstance(matrix, Rows):
        return tuple(matrix.shape[::-1] if matrix.transposed else matrix.shape)
    if is_petsc(matrix):
        if not is_live(matrix):
            raise InputError(f"{name} is a PETSc object that was destroyed or never set up")
        return (matrix.getSize(),) if _is_vec(matrix) else tuple(matrix.getSize())
    return tuple(_numeric(name, matrix).shape)


def local_size(matrix: Any, role: Role) -> int | None:
    """Return how many states a distributed matrix puts on this rank; None if it is whole."""
    if isinstance(matrix, Rows):
        return int(np.shape(matrix.local_rows)[0])
    if not is_live(matrix):
        return None
    return int(
        matrix.getLocalSize() if _is_vec(matrix) else matrix.getLocalSize()[role == "output"]
    )


def _csr(name: str, matrix: Any, shape: tuple[int, int], rows: slice, transpose: bool) -> Sparse:
    """Copy some rows of a NumPy or SciPy matrix, or of its transpose."""
    matrix = _numeric(name, matrix)
    dtype = complex if matrix.dtype.kind == "c" else float
    if not sp.issparse(matrix):
        whole = matrix.reshape(shape)
        return sp.csr_matrix((whole.T if transpose else whole)[rows].astype(dtype))
    # SciPy's conversions sort the caller's arrays in place, and add duplicate entries in their
    # own integer type, so the arrays are taken by hand.
    if matrix.format == "csr" and matrix.shape == shape and not transpose:
        return _csr_slice(name, matrix, *rows.indices(shape[0])[:2], dtype)
    entries = matrix.copy().reshape(shape).tocoo()
    i, j = (entries.col, entries.row) if transpose else (entries.row, entries.col)
    height, width = shape[::-1] if transpose else shape
    start, stop, _ = rows.indices(height)
    own = (i >= start) & (i < stop)
    data = entries.data[own].astype(dtype)
    return sp.csr_matrix((data, (i[own] - start, j[own])), shape=(stop - start, width))


def _csr_slice(name: str, matrix: Sparse, start: int, stop: int, dtype: type) -> Sparse:
    pointers = matrix.indptr[start : stop + 1]
    own = slice(pointers[0], pointers[-1])
    arrays = (matrix.data[own].astype(dtype), matrix.indices[own].copy(), pointers - pointers[0])
    try:
        rows = sp.csr_matrix(arrays, shape=(stop - start, matrix.shape[1]))
        rows.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"{name} is a damaged sparse matrix: {error}") from error
    rows.sum_duplicates()
    return rows


def _checksum(matrix: Any) -> float:
    """Sum the entries' sizes, to tell whether the ranks were given the same matrix."""
    if sp.issparse(matrix):
        matrix = matrix.data if matrix.format in ("csr", "csc", "coo") else matrix.tocoo().data
    with np.errstate(over="ignore"):
        return float(np.abs(matrix).sum(dtype=float))


def _petsc_rows(name: str, matrix: Any) -> Sparse:
    if _is_vec(matrix):
        return sp.csr_matrix(np.array(matrix.array_r)[:, None])
    if is_shell(matrix):
        raise InputError(
            f"{name} is a shell matrix ({matrix.getType()}), which can stand only in A and E of a "
            "first-order system, alone, among harmonics or in a sum of terms"
        )
    if not matrix.isAssembled():
        raise InputError(f"{name} is a PETSc Mat that is not assembled: call its assemble()")
    plain = matrix.getType() in ("seqaij", "mpiaij")
    source = matrix if plain else matrix.convert("aij", type(matrix)())
    pointers, columns, values = source.getValuesCSR()
    if not plain:
        source.destroy()
    return sp.csr_matrix(
        (values, columns, pointers), shape=(len(pointers) - 1, matrix.getSize()[1])
    )


@dataclass
class Intake:
    """Reads the matrices of one coefficient, and checks that they agree in shape.

    Rows are states, so C comes out transposed; D comes out whole. ``shape`` is that of the caller's
    matrices, and a port's first matrix settles its open side.
    """

    name: str
    role: Role
    layout: Layout
    shape: tuple[int | None, int | None]

    @property
    def team(self) -> Team:
        """The ranks that share the result's rows."""
        return Team.alone() if self.role == "feedthrough" else self.layout.team

    def checked_shape(self, matrix: Any) -> tuple[int, int]:
        """Return the matrix's shape, with a vector taken as one input or one output."""
        found = shape_of(self.name, matrix)
        shape = (*found, 1, 1)[:2]
        if len(found) == 1 and (self.role == "output" or self.shape[0] == 1):
            shape = shape[::-1]
        if any(want not in (None, got) for want, got in zip(self.shape, shape, strict=True)):
            wanted = f"({self.shape[0] or 'outputs'}, {self.shape[1] or 'inputs'})"
            raise InputError(f"{self.name} must have shape {wanted}, found {found}")
        ports = shape[self.role == "input"]
        if self.role in ("input", "output") and not 1 <= ports <= MAX_PORTS:
            raise InputError(f"{self.name} must have 1 to {MAX_PORTS} {self.role}s, found {ports}")
        self.shape = (shape[0], shape[1])
        return shape[0], shape[1]

    def rows(self, matrix: Any) -> Sparse:
        """Return this rank's rows; real on all ranks, or complex on all. Collective."""
        team, transpose = self.layout.team, self.role == "output"
        distributed = isinstance(matrix, Rows) or is_petsc(matrix)
        checksum = 0.0
        with team.together(InputError):
            shape = self.checked_shape(matrix)
            if not distributed:
                own = slice(self.layout.start, self.layout.stop)
                own = slice(None) if self.role == "feedthrough" else own
                rows = _csr(self.name, matrix, shape, own, transpose)
                checksum = _checksum(matrix) if team.size > 1 else 0.0
        if distributed:
            rows = self._distributed_rows(matrix, shape)
        complex_here = np.iscomplexobj(rows) and rows.data.imag.any()
        findings = [not np.isfinite(rows.data).all(), complex_here, checksum, -checksum]
        bad, imaginary, largest, least = team.max(np.nan_to_num(findings)) * [1, 1, 1, -1]
        if bad:
            raise InputError(f"{self.name} must be finite, found NaN or infinity among its entries")
        if largest - least > 1e-9 * largest:
            raise InputError(
                f"{self.name} differs from rank to rank: a NumPy or SciPy matrix must be the whole "
                "matrix on every rank. Give a PETSc Mat to distribute it, or comm=MPI.COMM_SELF "
                "for one system on each rank"
            )
        if np.iscomplexobj(rows) and not imaginary:
            real = np.ascontiguousarray(rows.data.real)
            rows = sp.csr_matrix((real, rows.indices, rows.indptr), shape=rows.shape)
        rows = rows.astype(complex if imaginary else float, copy=False)
        if (rows.data == 0).any():
            rows.eliminate_zeros()
        return rows

    def _distributed_rows(self, matrix: Any, shape: tuple[int, int]) -> Sparse:
        team = self.layout.team
        with team.together(InputError):
            if isinstance(matrix, Rows):
                size = (*np.shape(matrix.local_rows), 1)
                piece = _csr(self.name, matrix.local_rows, (size[0], size[1]), slice(None), False)
                by_columns = matrix.transposed
            else:
                piece, by_columns = _petsc_rows(self.name, matrix), False
        if len(shape_of(self.name, matrix)) == 1:
            by_columns = self.role == "output"
        source = Layout.of_sizes(team, piece.shape[0])
        if source.n != shape[by_columns]:
            raise InputError(
                f"{self.name} is not distributed over the system's {team.size} ranks: they hold "
                f"{source.n} rows of its {shape[by_columns]}; pass the communicator it lives on"
            )
        if self.role == "feedthrough":
            return sp.vstack(team.allgather(piece), format="csr")
        if by_columns != (self.role == "output"):
            cuts = self.layout.offsets
            parts = [piece[:, cuts[r] : cuts[r + 1]].T for r in range(team.size)]
            return sp.hstack(team.alltoall(parts), format="csr")
        if np.array_equal(source.offsets, self.layout.offsets):
            return piece
        return self.layout.collect(piece, source.start)
