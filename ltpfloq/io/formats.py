"""Telling a file's format from its first bytes, and listing what it holds."""

import re
from enum import Enum, auto
from pathlib import Path
from typing import Any

from ltpfloq.errors import InputError
from ltpfloq.io import matlab, numpy_files, petsc_binary, text
from ltpfloq.io.matlab_hdf5 import matlab_hdf5_variables
from ltpfloq.io.matrix_market import BANNER, open_matrix_market
from ltpfloq.io.variables import Variables, held


class Format(Enum):
    """The kinds of file that can describe a system or a part of one."""

    MATLAB = auto()
    MATLAB_4 = auto()
    MATLAB_HDF5 = auto()
    NPZ = auto()
    NPY = auto()
    MATRIX_MARKET = auto()
    PETSC = auto()
    FAST_6 = auto()
    OPENFAST = auto()
    MANIFEST = auto()


def file_format(path: Path) -> Format:
    """The format, from the contents; only a manifest and MATLAB 4 need their suffix."""
    text.require_file(path)
    with text.reading(path, "a readable file"), text.open_bytes(path) as file:
        start = file.read(2**14)
        binary = _binary_format(start)
        if binary and text.is_gzipped(path):
            raise InputError(f"{path} is a gzipped binary file: unpack it first")
    if binary:
        return binary
    suffix = path.suffix.lower()
    if suffix == ".toml":
        return Format.MANIFEST
    head = text.without_invisible(start.decode(text.marked_encoding(start[:256]), "replace"))
    if any(BANNER.match(line) for line in head.splitlines()):
        return Format.MATRIX_MARKET
    if re.search(r"Simulation\s+information:|Linearized\s+model:", head):
        return Format.OPENFAST
    if re.search(r"Some\s+Useful\s+Information|This\s+linearized\s+model\s+file", head):
        return Format.FAST_6
    if suffix == ".mat" and 0 in start[:4]:
        return Format.MATLAB_4
    raise InputError(f"{path} is in no format that is read: {_diagnosis(start, head)}")


def _binary_format(start: bytes) -> Format | None:
    if start.startswith(b"MATLAB 7.3") or start[512:520] == b"\x89HDF\r\n\x1a\n":
        return Format.MATLAB_HDF5
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return Format.MATLAB
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Format.NPZ
    if start.startswith(b"\x93NUMPY"):
        return Format.NPY
    return Format.PETSC if petsc_binary.index_type(start) is not None else None


def _diagnosis(start: bytes, head: str) -> str:
    if start.startswith(b"MATLAB"):
        return "it is a MATLAB file whose header is truncated or damaged"
    if start.startswith(b"\x89HDF") or head.startswith("# Created by Octave"):
        return "it is plain HDF5 or Octave's own format; in Octave, save it with -v7"
    if head.startswith("version https://git-lfs"):
        return "it is a Git LFS pointer; fetch the file with git lfs pull"
    return (
        f"it starts with {text.quoted(head.lstrip())}. Expected MATLAB, NumPy, PETSc binary, "
        "Matrix Market (with its %%MatrixMarket banner), a FAST .lin file or a .toml manifest"
    )


def open_variables(path: Path, name: str) -> Variables:
    """What a file of matrices holds. A lone matrix is called ``name``."""
    form = file_format(path)
    lone: Any
    if form is Format.MATLAB:
        return matlab.matlab_variables(path)
    if form is Format.MATLAB_4:
        return matlab.matlab4_variables(path)
    if form is Format.MATLAB_HDF5:
        return matlab_hdf5_variables(path)
    if form is Format.NPZ:
        variables = numpy_files.npz_variables(path)
        # A saved model has entries A, B and C too, but they are harmonics, not snapshots.
        if "ltpfloq_kind" in variables:
            raise InputError(f"{path} is a result that ltpfloq saved, not a system: use load")
        if not numpy_files.is_sparse_archive(variables):
            return variables
        lone = numpy_files.read_sparse_archive(variables, path)
    elif form is Format.NPY:
        lone = numpy_files.read_npy(path)
    elif form is Format.MATRIX_MARKET:
        lone = open_matrix_market(path)
    elif form is Format.PETSC:
        objects = petsc_binary.open_petsc_binary(path)
        if len(objects) > 1:
            return {str(k): held(item.label, item) for k, item in enumerate(objects, 1)}
        lone = objects[0]
    else:
        raise InputError(f"{path} describes a whole system, so it cannot be joined to other files")
    return {name: held(str(path), lone)}
