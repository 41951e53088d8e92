"""A matrix in a file, of which a rank reads only the window it needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltpfloq.errors import InputError
from ltpfloq.io.limits import MAX_SNAPSHOTS, require_at_most, require_memory, require_shape


@dataclass(frozen=True)
class StoredMatrix:
    """``window(rows, columns)`` gives that part, as a NumPy array or a SciPy sparse matrix."""

    label: str
    shape: tuple[int, int]
    window: Callable[[range, range], Any]

    def read(self, rows: range | None = None, columns: range | None = None) -> Any:
        """A window, by default everything, in double precision and checked to be finite."""
        rows = range(self.shape[0]) if rows is None else rows
        columns = range(self.shape[1]) if columns is None else columns
        part = self.window(rows, columns)
        part = sp.csr_matrix(part) if sp.issparse(part) else np.asarray(part)
        part = part.astype(complex if part.dtype.kind == "c" else float, copy=False)
        if not np.isfinite(part.data if sp.issparse(part) else part).all():
            entries = sp.coo_matrix(part)
            bad = np.flatnonzero(~np.isfinite(entries.data))[0]
            raise InputError(
                f"{self.label} holds {entries.data[bad]} in row {rows[entries.row[bad]] + 1}, "
                f"column {columns[entries.col[bad]] + 1} (counting from 1)"
            )
        return part

    def transposed(self) -> "StoredMatrix":
        """The transpose, without conjugation."""
        return StoredMatrix(self.label, self.shape[::-1], lambda i, j: self.read(j, i).T)

    def scaled(self, factor: float) -> "StoredMatrix":
        """A multiple of this matrix."""
        return replace(self, window=lambda i, j: factor * self.read(i, j))


def as_matrices(value: Any, label: str) -> list[StoredMatrix]:
    """One matrix, or the snapshots in a cell array or along the last of three axes."""
    if isinstance(value, np.ndarray) and value.ndim == 3:
        require_at_most(value.shape[2], MAX_SNAPSHOTS, f"{label}: the number of snapshots")
        value = [value[:, :, j] for j in range(value.shape[2])]
    if not isinstance(value, list):
        return [as_matrix(value, label)]
    require_at_most(len(value), MAX_SNAPSHOTS, f"{label}: the number of snapshots")
    return [as_matrix(item, f"{label}, snapshot {j + 1}") for j, item in enumerate(value)]


def as_matrix(value: Any, label: str) -> StoredMatrix:
    """Wrap what a reader returned. A vector becomes a column."""
    if isinstance(value, StoredMatrix):
        return value
    if sp.issparse(value):
        matrix = value
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.ndim <= 2:
        matrix = value if value.ndim == 2 else value.reshape(value.size, 1)
        require_memory(8 * matrix.size, label)
    else:
        raise InputError(f"{label} must be a matrix of numbers, but is {_described(value)}")

    def window(rows: range, columns: range) -> Any:
        if (len(rows), len(columns)) == matrix.shape:
            return matrix
        return matrix[rows.start : rows.stop, columns.start : columns.stop].copy()

    return StoredMatrix(label, matrix.shape, window)


def checked_sparse(form: str, parts: tuple[Any, Any, Any], shape: Any, label: str) -> Any:
    """A "csr" or "csc" matrix from (data, indices, pointers) that may be damaged.

    SciPy trusts the indices, and writes outside its arrays if they are wrong.
    """
    data, indices, pointers = (np.ravel(part) for part in parts)
    shape = (int(shape[0]), int(shape[1]))
    require_shape(shape, label)
    major, minor = shape if form == "csr" else shape[::-1]
    whole = indices.dtype.kind in "iu" and pointers.dtype.kind in "iu"
    if whole and len(pointers) == major + 1 and data.dtype.kind in "biufc":
        pointers = pointers.astype(np.int64)
        count = int(pointers[-1])
        indices = indices[:count].astype(np.int32 if indices.dtype == np.int32 else np.int64)
        ordered = pointers[0] == 0 and bool(np.all(pointers[1:] >= pointers[:-1]))
        inside = not len(indices) or (indices.min() >= 0 and indices.max() < minor)
        if ordered and inside and count <= min(len(data), len(indices)):
            values = data[:count].astype(complex if data.dtype.kind == "c" else float)
            make = sp.csr_matrix if form == "csr" else sp.csc_matrix
            return make((values, indices, pointers), shape=shape)
    raise InputError(f"{label} is damaged: its sparse indices do not fit its shape {shape}")


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    kinds: dict[type, str] = {str: "text", list: "a cell array", dict: "a structure"}
    return kinds.get(type(value), "an object; save its matrices as plain variables")
