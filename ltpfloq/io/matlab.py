"""MATLAB files up to version 7, read by SciPy one variable at a time.

SciPy's reader trusts the tags in a file, and a damaged one can crash the process. So each
variable is inflated and its tags are walked here first.
"""

import inspect
import io
import math
import struct
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ltpfloq.errors import InputError
from ltpfloq.io import limits
from ltpfloq.io.stored_matrix import checked_sparse
from ltpfloq.io.text import reading
from ltpfloq.io.variables import Variable, Variables, label_of

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 15, 17
_COMPLEX = 0x800
_FORM = "a MATLAB file"


def matlab_variables(path: Path) -> Variables:
    """List the variables of a version 5, 6 or 7 file, checking that the file holds them whole."""
    variables = {}
    with reading(path, _FORM), path.open("rb") as file:
        order = "<" if file.read(_HEADER)[126:] == b"IM" else ">"
        size, start = path.stat().st_size, _HEADER
        while start < size:
            file.seek(start)
            _, length = struct.unpack(order + "II", file.read(8))
            if start + 8 + length > size:
                raise InputError(
                    f"{path} is truncated: a variable ends at byte {start + 8 + length} of {size}"
                )
            name, kind = _name_and_class(_element(file, start, order, 1024), order)
            if name:
                load = partial(_load, path, start, order, name)
                variables[name] = Variable(label_of(path, name), load, kind == _STRUCT)
            start += 8 + length
    return variables


def matlab4_variables(path: Path) -> Variables:
    """List the variables of a version 4 file, which has no header and no compression."""

    def load(name: str) -> Any:
        with reading(path, _FORM):
            return _plain(_loadmat(str(path), variable_names=[name])[name], label_of(path, name))

    variables = {}
    with reading(path, _FORM):
        for name, shape, kind in scipy.io.whosmat(str(path), appendmat=False):
            limits.require_shape(shape, label_of(path, name))
            if kind != "sparse" and math.prod(shape) > path.stat().st_size:
                raise ValueError(f"{name} claims the shape {shape}")
            variables[name] = Variable(label_of(path, name), partial(load, name))
    return variables


def _element(file: IO[bytes], start: int, order: str, most: int | None = None) -> bytes:
    """The top-level element at ``start`` with its tag, inflated; or its first ``most`` bytes."""
    file.seek(start)
    tag = file.read(8)
    kind, length = struct.unpack(order + "II", tag)
    if kind == _MATRIX:
        return tag + file.read(min(length, most or length))
    if kind != _COMPRESSED:
        raise ValueError(f"an element of unknown type {kind} at byte {start}")
    if most:
        return zlib.decompressobj().decompress(file.read(min(length, 4 * most)), most)
    packed = file.read(length)
    claimed = 8 + struct.unpack(order + "II", zlib.decompressobj().decompress(packed, 8))[1]
    limits.require_memory(2 * claimed, f"{file.name}: the variable at byte {start}")
    inflater = zlib.decompressobj()
    element = inflater.decompress(packed, claimed + 8)
    if not inflater.eof:
        raise ValueError(f"the compressed variable at byte {start} does not end")
    return element


def _split(data: memoryview, order: str) -> tuple[int, memoryview, memoryview]:
    """The type and contents of the first element, and what follows it."""
    kind, length = struct.unpack_from(order + "II", data)
    if kind >> 16:  # up to four bytes are packed into the tag
        return kind & 0xFFFF, data[4 : 4 + min(kind >> 16, 4)], data[8:]
    if 8 + length > len(data):
        raise ValueError(f"an element claims {length} bytes where {len(data) - 8} remain")
    return kind, data[8 : 8 + length], data[8 + length + -length % 8 :]


def _name_and_class(element: bytes, order: str) -> tuple[str, int]:
    _, flags, rest = _split(memoryview(element)[8:], order)
    kind = struct.unpack_from(order + "I", flags)[0] & 0xFF
    if kind != _OPAQUE:
        _, _, rest = _split(rest, order)
    return bytes(_split(rest, order)[1]).decode("latin-1"), kind


def _is_readable(array: memoryview, order: str, label: str, depth: int = 0) -> bool:
    """Check an array's tags against its class and shape. False if it is an object."""
    limits.require_at_most(depth, limits.MAX_NESTING, f"{label}: the depth of nesting")
    parts = []
    while len(array):
        kind, contents, array = _split(array, order)
        parts.append((kind, contents))
    if not parts:
        return depth > 0
    flags = struct.unpack(order + "II", parts[0][1])[0]
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT) and not _CHAR <= kind <= _LAST_NUMERIC:
        return False
    shape = tuple(int(length) for length in np.frombuffer(parts[1][1], order + "i4"))
    limits.require_shape(shape, label)
    count = math.prod(shape)
    if kind in (_CELL, _STRUCT):
        plain = 3 if kind == _CELL else 5
        if kind == _STRUCT:
            limits.require_at_most(count, 2**24, f"{label}: the length of the structure")
            count *= len(parts[4][1]) // struct.unpack(order + "i", parts[3][1])[0]
        fits = len(parts) == plain + count
    else:
        plain = (6 if kind == _SPARSE else 4) + (kind != _CHAR and bool(flags & _COMPLEX))
        fits = len(parts) == plain and (kind == _SPARSE or count <= max(len(parts[3][1]), 1))
    types = [part[0] for part in parts]
    sound = set(types[:plain]) <= _PLAIN_TYPES and set(types[plain:]) <= {_MATRIX}
    if not (fits and sound and len(shape) >= 2):
        raise InputError(f"{label} is damaged: its contents do not fit its shape {shape}")
    for _, contents in parts[plain:]:
        if not _is_readable(contents, order, label, depth + 1) and len(contents):
            _blank(contents, order)
    return True


def _blank(array: memoryview, order: str) -> None:
    """Overwrite an object inside a structure with bytes, so that its neighbours can be read."""
    length = len(array) - 48
    if length < 0:
        raise ValueError("an array of unknown class")
    flags, shape, name = (6, 8, 9, 0), (5, 8, 1, length), (1, 0)
    array[:48] = struct.pack(order + "12I", *flags, *shape, *name, 2, length)


def _load(path: Path, start: int, order: str, name: str) -> Any:
    label = label_of(path, name)
    with reading(path, _FORM), path.open("rb") as file:
        alone = bytearray(file.read(_HEADER)) + _element(file, start, order)
        kind, array, _ = _split(memoryview(alone)[_HEADER:], order)
        if kind != _MATRIX or not _is_readable(array, order, label):
            return None
        return _plain(_loadmat(io.BytesIO(alone))[name], label)


def _loadmat(source: Any, **options: Any) -> dict[str, Any]:
    if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters:
        options["spmatrix"] = False
    return dict(scipy.io.loadmat(source, appendmat=False, **options))


def _plain(value: Any, label: str) -> Any:
    """SciPy's nest of arrays as matrices, strings, lists and dicts."""
    if sp.issparse(value):
        if value.format != "csc":
            limits.require_memory(8 * value.shape[1], label)
            value = value.tocsc()
        return checked_sparse("csc", (value.data, value.indices, value.indptr), value.shape, label)
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        if value.size != 1:
            return None
        return {key: _plain(value.flat[0][key], f"{label}.{key}") for key in value.dtype.names}
    if value.dtype.kind == "O":
        return [_plain(item, label) for item in value.ravel(order="F")]
    if value.dtype.kind == "U":
        rows = [str(row) for row in value.ravel()]
        return rows if len(rows) > 1 else "".join(rows)
    return value
