"""MATLAB version 7.3 files, which are HDF5, read by h5py.

MATLAB stores arrays with their axes reversed, a sparse matrix as a group of ``data``, ``ir``
and ``jc``, and a cell array as references to its items.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.io import limits
from ltpfloq.io.stored_matrix import checked_sparse
from ltpfloq.io.text import reading
from ltpfloq.io.variables import Variable, Variables, label_of

_FORM = "a MATLAB v7.3 file"
_MAX_ITEMS = 100_000


def matlab_hdf5_variables(path: Path) -> Variables:
    """List the variables of a version 7.3 file."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path} is a MATLAB v7.3 file, which needs h5py: "
            "pip install h5py, or save it in MATLAB with '-v7'"
        ) from None

    def load(name: str) -> Any:
        with reading(path, _FORM), h5py.File(path, "r", locking=False) as file:
            return _Reader(h5py, label_of(path, name)).value(file[name])

    with reading(path, _FORM), h5py.File(path, "r", locking=False) as file:
        return {
            name: Variable(label_of(path, name), partial(load, name), _class(node) == "struct")
            for name, node in _members(h5py, file).items()
        }


def _members(h5py: Any, group: Any) -> dict[str, Any]:
    """A group's own members. Links, which MATLAB never writes, could lead to other files."""
    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: group[name] for name in own if not name.startswith("#")}


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", b"")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


class _Reader:
    """Reads one variable, and counts its items, since references can form loops."""

    def __init__(self, h5py: Any, label: str) -> None:
        self._h5py, self._label = h5py, label
        self._items = 0

    def value(self, node: Any, depth: int = 0) -> Any:
        self._items += 1
        limits.require_at_most(self._items, _MAX_ITEMS, f"{self._label}: the number of items")
        limits.require_at_most(depth, limits.MAX_NESTING, f"{self._label}: the depth of nesting")
        kind = _class(node)
        if "MATLAB_object_decode" in node.attrs:
            return None
        if isinstance(node, self._h5py.Group):
            members = _members(self._h5py, node)
            if "MATLAB_sparse" in node.attrs:
                return self._sparse(members, int(node.attrs["MATLAB_sparse"]))
            return {name: self.value(item, depth + 1) for name, item in members.items()}
        if node.attrs.get("MATLAB_empty", 0):
            return "" if kind == "char" else np.zeros((0, 0))
        array = self._array(node)
        if array.dtype.kind == "O":
            return [self.value(node.file[item], depth + 1) for item in array.ravel()]
        if kind == "char":
            rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in array.T]
            return rows if len(rows) > 1 else "".join(rows)
        return array.T

    def _array(self, dataset: Any) -> Any:
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{self._label} keeps its values in another file")
        size = max(dataset.dtype.itemsize, 8) * int(np.prod(dataset.shape, dtype=object))
        limits.require_memory(size, f"{self._label}, of shape {dataset.shape[::-1]},")
        array = np.asarray(dataset[()])
        if array.dtype.names == ("real", "imag"):
            return array["real"].astype(float) + 1j * array["imag"].astype(float)
        return array

    def _sparse(self, members: dict[str, Any], rows: int) -> Any:
        pointers = self._array(members["jc"]).ravel()
        # An all-zero matrix has neither values nor row indices.
        data = self._array(members["data"]) if "data" in members else np.zeros(0)
        indices = self._array(members["ir"]) if "ir" in members else np.zeros(0, dtype=int)
        shape = (rows, len(pointers) - 1)
        return checked_sparse("csc", (data, indices, pointers), shape, self._label)
