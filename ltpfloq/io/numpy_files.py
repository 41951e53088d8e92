"""NumPy's ``.npz`` and ``.npy`` files, and SciPy's sparse ``.npz``. Nothing is unpickled."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from ltpfloq.errors import InputError
from ltpfloq.io import limits
from ltpfloq.io.stored_matrix import checked_sparse
from ltpfloq.io.text import reading
from ltpfloq.io.variables import Variable, Variables, label_of

_FORM = "a NumPy file"


def npz_variables(path: Path) -> Variables:
    """List the arrays of an archive."""

    def load(member: str) -> Any:
        with reading(path, _FORM), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            size = min(
                archive.getinfo(member).file_size, limits.MAX_INFLATION * path.stat().st_size
            )
            array = _array(file, size, label_of(path, member[:-4]))
            file.read(1)  # the checksum is verified on reaching the end
            return array

    with reading(path, _FORM), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: Variable(label_of(path, name[:-4]), partial(load, name)) for name in members}


def read_npy(path: Path) -> Any:
    """The one array of a ``.npy`` file."""
    with reading(path, _FORM), path.open("rb") as file:
        return _array(file, path.stat().st_size, str(path))


def is_sparse_archive(variables: Variables) -> bool:
    """Whether the archive is one matrix from ``scipy.sparse.save_npz``."""
    return {"format", "shape", "data"} <= variables.keys()


def read_sparse_archive(variables: Variables, path: Path) -> Any:
    """The matrix that ``scipy.sparse.save_npz`` wrote."""
    with reading(path, "a sparse matrix from SciPy"):
        form = variables["format"].value
        shape = tuple(int(length) for length in variables["shape"].value)
        limits.require_shape(shape, str(path))
        limits.require_memory(8 * max(shape), f"{path}, of shape {shape},")
        data = variables["data"].value
        if form in ("csr", "csc"):
            parts = (data, variables["indices"].value, variables["indptr"].value)
            return checked_sparse(form, parts, shape, str(path))
        if form == "coo" and "row" in variables:
            places = (variables["row"].value, variables["col"].value)
            return sp.coo_matrix((data.astype(np.result_type(data, float)), places), shape).tocsr()
        if form == "dia":
            return sp.dia_matrix((data, variables["offsets"].value), shape).tocsr()
    raise InputError(f"{path} holds a sparse matrix in the form {form!r}: save it as CSR")


def _array(file: IO[bytes], size: int, label: str) -> Any:
    read_header: Any = npy.read_array_header_1_0
    if npy.read_magic(file) != (1, 0):
        read_header = npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{label} is a pickled object, which is never loaded. numpy.savez pickles a sparse "
            "matrix: write each one to a file of its own with scipy.sparse.save_npz"
        )
    limits.require_shape(shape, label)
    claimed = math.prod(shape) * max(dtype.itemsize, 1)
    if claimed > size:
        raise InputError(f"{label} claims the shape {shape}, which is more than the file holds")
    limits.require_memory(claimed, label)
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    if array.dtype.kind in "SU":
        return array.astype(str).ravel().tolist() if array.ndim else str(array.astype(str))
    return array
