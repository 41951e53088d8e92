"""PETSc binary files. Each rank reads only its own rows, and needs no PETSc to do it.

A file is a run of big-endian objects. A Vec is its class id, its length and its values. A Mat
is its class id, rows, columns and nonzeros, then the row lengths, column indices and values;
a dense one has -1 for the nonzeros, then its values row by row. The file does not say whether
values are real or complex, and PETSc's own viewer can only read those of its build.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io import limits
from ltpfloq.io.stored_matrix import StoredMatrix, checked_sparse
from ltpfloq.io.text import reading

_MAT, _VEC, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1
_CHUNK = 2**20
_FORM = "a PETSc binary file"


def index_type(start: bytes) -> np.dtype[Any] | None:
    """The integer type of the build that wrote a file, or None if it is not a PETSc file."""
    for size in (4, 8):
        if len(start) >= size and int.from_bytes(start[:size], "big") in (_MAT, _VEC, _INDEX_SET):
            return np.dtype(f">i{size}")
    return None


def _read(file: IO[bytes], offset: int, dtype: np.dtype[Any], first: int, count: int) -> Any:
    file.seek(offset + first * dtype.itemsize)
    values = np.frombuffer(file.read(count * dtype.itemsize), dtype, count)
    return values.astype(dtype.newbyteorder("="))


@dataclass(frozen=True)
class _Object:
    path: Path
    shape: tuple[int, int]
    nonzeros: int
    start: int
    index: np.dtype[Any]
    scalar: np.dtype[Any]

    @property
    def values_start(self) -> int:
        indices = 0 if self.nonzeros == _DENSE else self.shape[0] + self.nonzeros
        return self.start + indices * self.index.itemsize

    @property
    def end(self) -> int:
        count = self.shape[0] * self.shape[1] if self.nonzeros == _DENSE else self.nonzeros
        return self.values_start + count * self.scalar.itemsize

    def window(self, rows: range, columns: range) -> Any:
        with reading(self.path, _FORM), self.path.open("rb") as file:
            if self.nonzeros == _DENSE:
                return self._dense(file, rows, columns)
            return self._sparse(file, rows, columns)

    def _dense(self, file: IO[bytes], rows: range, columns: range) -> NDArray[Any]:
        limits.require_memory(len(rows) * len(columns) * self.scalar.itemsize, str(self.path))
        width = self.shape[1]
        runs = [(rows.start * width, len(rows) * width)]
        if len(columns) < width:
            runs = [(row * width + columns.start, len(columns)) for row in rows]
        parts = [_read(file, self.values_start, self.scalar, *run) for run in runs]
        return np.concatenate([np.zeros(0), *parts]).reshape(len(rows), len(columns))

    def _row_lengths(self, file: IO[bytes], rows: range) -> Iterator[NDArray[np.int64]]:
        for first in rows[::_CHUNK]:
            lengths = _read(file, self.start, self.index, first, min(_CHUNK, rows.stop - first))
            if lengths.min() < 0 or lengths.max() > self.nonzeros:
                raise ValueError("a row length is out of range")
            yield lengths.astype(np.int64)

    def _sparse(self, file: IO[bytes], rows: range, columns: range) -> Any:
        before, after = (
            sum(int(lengths.sum()) for lengths in self._row_lengths(file, others))
            for others in (range(rows.start), range(rows.stop, self.shape[0]))
        )
        pointers = np.cumsum(np.concatenate([[0], *self._row_lengths(file, rows)]))
        count = int(pointers[-1])
        if before + count + after != self.nonzeros:
            raise ValueError(f"its row lengths do not add up to its {self.nonzeros} nonzeros")
        indices_start = self.start + self.shape[0] * self.index.itemsize

        def entries(first: int, stop: int) -> Any:
            parts = (
                _read(file, self.values_start, self.scalar, before + first, stop - first),
                _read(file, indices_start, self.index, before + first, stop - first),
                np.clip(pointers, first, stop) - first,
            )
            return checked_sparse("csr", parts, (len(rows), self.shape[1]), str(self.path))

        if len(columns) == self.shape[1]:
            limits.require_memory(count * (8 + self.scalar.itemsize), str(self.path))
            return entries(0, count)
        # The few long rows of an output matrix: pass over them, and keep this rank's columns.
        part = sp.csr_matrix((len(rows), len(columns)))
        for first in range(0, count, _CHUNK):
            part += entries(first, min(first + _CHUNK, count))[:, columns.start : columns.stop]
        return part


def open_petsc_binary(path: Path) -> list[StoredMatrix]:
    """The matrices and vectors in a file, in order. Vectors are columns."""
    with reading(path, _FORM), path.open("rb") as file:
        index = index_type(file.read(8))
        for scalar in (">f8", ">c16"):
            objects = None if index is None else _objects(file, path, index, np.dtype(scalar))
            if objects:
                break
        else:
            raise InputError(
                f"{path} is truncated or damaged: its headers do not fit its "
                f"{path.stat().st_size} bytes, in real or in complex double precision"
            )
    labels = [f"{path}: object {k}" for k in range(1, len(objects) + 1)]
    for item, label in zip(objects, labels, strict=True):
        limits.require_shape(item.shape, label)
    return [
        StoredMatrix(label if len(objects) > 1 else str(path), item.shape, item.window)
        for item, label in zip(objects, labels, strict=True)
    ]


def _objects(
    file: IO[bytes], path: Path, index: np.dtype[Any], scalar: np.dtype[Any]
) -> list[_Object] | None:
    """The objects, if with this scalar type each one ends where the next or the file's end is."""
    objects = []
    size, start = path.stat().st_size, 0
    while (words := min(4, (size - start) // index.itemsize)) >= 2:
        header = _read(file, start, index, 0, words).tolist()
        if header[0] == _MAT and words == 4 and min(header[1:3]) >= 0 and header[3] >= _DENSE:
            shape, nonzeros, length = (header[1], header[2]), header[3], 4
        elif header[0] == _VEC and header[1] >= 0:
            shape, nonzeros, length = (header[1], 1), _DENSE, 2
        elif header[0] == _INDEX_SET and header[1] >= 0:
            start += (2 + header[1]) * index.itemsize
            continue
        else:
            return None
        objects.append(
            _Object(path, shape, nonzeros, start + length * index.itemsize, index, scalar)
        )
        start = objects[-1].end
        limits.require_at_most(len(objects), limits.MAX_SNAPSHOTS, f"{path}: the number of objects")
    return objects if start == size else None
