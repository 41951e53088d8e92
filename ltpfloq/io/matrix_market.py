"""Matrix Market files, streamed, so that a rank keeps only its own entries.

SciPy's ``mmread`` needs the whole matrix in memory, and stops reading a number at the first
character it does not know. So it gets one chunk at a time, and only of lines that it reads rightly.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io import limits, text
from ltpfloq.io.stored_matrix import StoredMatrix

_FORM = "a Matrix Market file"
_CHUNK = 2**22
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
BANNER = re.compile(r"\s*%+\s*MatrixMarket\b", re.IGNORECASE)
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_PLAIN_LINE = re.compile(rb" *0{1,10} +0{1,10} +-?0+(\.0*)?([eE][+-]?0{1,3})? *")
# Older readers are slower than NumPy's, or lack an argument that newer ones ask for.
_QUICK_MMREAD = np.lib.NumpyVersion(scipy.__version__) >= "1.15.0"

Entries = tuple[NDArray[np.int32], NDArray[np.int32], NDArray[Any]]


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    count: int
    indexed: bool
    values: int
    symmetry: str
    lines: int

    @property
    def width(self) -> int:
        return 2 * self.indexed + self.values


def open_matrix_market(path: Path) -> StoredMatrix:
    """Read and check the header; the entries are read on demand."""
    with text.reading(path, _FORM), text.open_text(path) as file:
        header = _header(file, path)
        room = path.stat().st_size * (limits.MAX_INFLATION if text.is_gzipped(path) else 1)
    if 2 * header.width * header.count > room:
        raise InputError(
            f"{path} is truncated: its header claims {header.count} entries, "
            f"more than its {path.stat().st_size} bytes can hold"
        )
    return StoredMatrix(str(path), header.shape, partial(_window, path))


def _header(file: IO[str], path: Path) -> _Header:
    banner: list[str] = []
    for number, raw in enumerate(iter(partial(file.readline, limits.MAX_LINE_LENGTH), ""), 1):
        line = text.without_invisible(raw).strip()
        if not banner and (match := BANNER.match(line)):
            banner = line[match.end() :].lower().split() + [""] * 4
        elif line and not line.startswith("%"):
            return _checked_header(banner, line, number, path)
    raise InputError(f"{path} is truncated: it ends before the line that gives its size")


def _checked_header(banner: list[str], sizes: str, line: int, path: Path) -> _Header:
    if not banner:
        raise InputError(f"{path}, line {line}: the %%MatrixMarket banner must come first")
    kind, layout, field, symmetry = banner[:4]
    choices = (["matrix"], ["coordinate", "array"], list(_VALUES), list(_SYMMETRIES))
    for word, allowed in zip((kind, layout, field, symmetry), choices, strict=True):
        if word not in allowed:
            raise InputError(
                f"{path}: the banner has {text.quoted(word)} where {' or '.join(allowed)} belongs"
            )
    indexed = layout == "coordinate"
    words = sizes.partition("%")[0].split()
    if len(words) != 2 + indexed or not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
        expected = "rows, columns and entries" if indexed else "rows and columns"
        raise InputError(f"{path}, line {line}: expected {expected}, found {text.quoted(sizes)}")
    rows, columns = int(words[0]), int(words[1])
    limits.require_shape((rows, columns), str(path))
    if (symmetry != "general" and rows != columns) or (field == "pattern" and not indexed):
        raise InputError(f"{path}: a {rows} x {columns} {layout} cannot be {field} {symmetry}")
    if indexed:
        count = int(words[2])
    elif symmetry == "general":
        count = rows * columns
    else:
        count = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    return _Header((rows, columns), count, indexed, _VALUES[field], symmetry, line)


def _window(path: Path, rows: range, columns: range) -> Any:
    kept: list[Entries] = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))]
    with text.reading(path, _FORM), text.open_text(path) as file:
        header = _header(file, path)
        share = len(rows) * len(columns) / max(header.shape[0] * header.shape[1], 1)
        limits.require_memory(int(24 * share * header.count), str(path))
        for i, j, values in _entries(file, header, path):
            mine = (i >= rows.start) & (i < rows.stop) & (j >= columns.start) & (j < columns.stop)
            kept.append((i[mine] - rows.start, j[mine] - columns.start, values[mine]))
    i, j, values = (np.concatenate(part) for part in zip(*kept, strict=True))
    return sp.coo_matrix((values, (i, j)), shape=(len(rows), len(columns)))


def _entries(file: IO[str], header: _Header, path: Path) -> Iterator[Entries]:
    """Rows, columns and values, chunk by chunk, with the mirror image of a symmetric matrix."""
    count = 0
    sides: set[bool] = set()
    for line, chunk in _chunks(file, header, path):
        table = _plain_numbers(chunk, header)
        if table is None:
            table = _numbers(chunk, line, header, path)
        if count + len(table) > header.count:
            raise InputError(f"{path} has more than the {header.count} entries its header claims")
        if header.indexed:
            i, j = (table[:, :2].astype(np.int32) - 1).T
        else:
            i, j = _places(np.arange(count, count + len(table)), header)
        count += len(table)
        values = table[:, -1] if header.values else np.ones(len(table))
        if header.values == 2:
            values = table[:, -2] + 1j * values
        yield i, j, values
        if header.symmetry != "general":
            off = i != j
            sides.update(side for side, where in ((True, i > j), (False, i < j)) if where.any())
            image = values[off].conj() if header.symmetry == "hermitian" else values[off]
            yield j[off], i[off], -image if header.symmetry == "skew-symmetric" else image
    if count < header.count:
        raise InputError(f"{path} is truncated: it has {count} of its {header.count} entries")
    if len(sides) > 1:
        raise InputError(
            f"{path} is called {header.symmetry} but has entries on both sides of the diagonal, "
            "which could count twice: store one triangle, or call it general"
        )


def _places(index: NDArray[np.int64], header: _Header) -> tuple[Any, Any]:
    """Where the values of an array lie: column by column, the lower triangle if symmetric."""
    rows = header.shape[0]
    if header.symmetry == "general":
        return index % max(rows, 1), index // max(rows, 1)
    below = int(header.symmetry == "skew-symmetric")
    starts = np.concatenate([[0], np.cumsum(np.arange(rows - below, 0, -1))])
    column = np.searchsorted(starts, index, side="right") - 1
    return index - starts[column] + column + below, column


def _chunks(file: IO[str], header: _Header, path: Path) -> Iterator[tuple[int, str]]:
    """Runs of whole lines, each with the number of its first line."""
    line = header.lines + 1
    while chunk := file.read(_CHUNK):
        rest = file.readline(limits.MAX_LINE_LENGTH)
        chunk += rest
        if len(rest) == limits.MAX_LINE_LENGTH:
            raise InputError(f"{path} has a line longer than {len(rest)} characters")
        if not chunk[-1].isspace():
            ends = [row.split()[-1] for row in chunk[-4096:].split("\n")[-21:] if row.split()]
            if len(ends) > 2 and text.is_cut_short(ends[-1], ends[:-1]):
                raise InputError(f"{path} is truncated inside its last number, {ends[-1]!r}")
        yield line, chunk
        line += chunk.count("\n")


def _plain_numbers(chunk: str, header: _Header) -> NDArray[np.float64] | None:
    """The table in a chunk, if every line is two indices and a real number in plain notation."""
    if not (_QUICK_MMREAD and header.indexed and header.values == 1 and chunk.isascii()):
        return None
    data = chunk.encode().rstrip(b"\n")
    # With all digits made alike, few different lines are left to check.
    lines = data.translate(_ZEROS).split(b"\n")
    if not all(map(_PLAIN_LINE.fullmatch, set(lines))):
        return None
    head = b"%%%%MatrixMarket matrix coordinate real general\n%d %d %d\n"
    try:
        source = io.BytesIO(head % (*header.shape, len(lines)) + data + b"\n")
        entries = scipy.io.mmread(source, spmatrix=False)
    except (ValueError, OverflowError):  # such as an index outside the matrix
        return None
    table = np.array([entries.row + 1, entries.col + 1, entries.data]).T
    return table if np.isfinite(entries.data).all() else None


def _numbers(chunk: str, line: int, header: _Header, path: Path) -> NDArray[np.float64]:
    """The table in a chunk: by NumPy if it is clean, else line by line to name the fault."""
    plain = chunk.replace("D", "E").replace("d", "e")
    if re.search(r"(?m)^[ \t]*[0-9+\-.]", plain):
        try:
            table = np.loadtxt(io.StringIO(plain), comments="%", ndmin=2)
        except ValueError:
            table = np.zeros((0, 0))
        sound = table.shape[1] == header.width and np.isfinite(table).all()
        if sound and (not header.indexed or _is_inside(table[:, :2], header.shape)):
            return table
    rows = []
    for number, row in enumerate(text.without_invisible(chunk).split("\n"), line):
        if words := row.partition("%")[0].split():
            where = f"{path}, line {number}"
            values = [text.number_at(word, where) for word in words]
            if len(words) != header.width:
                raise InputError(f"{where}: expected {header.width} numbers, found {len(words)}")
            if header.indexed and not _is_inside(np.array(values[:2]), header.shape):
                raise InputError(
                    f"{where}: ({words[0]}, {words[1]}) is no entry of a {header.shape[0]} x "
                    f"{header.shape[1]} matrix; rows and columns count from 1"
                )
            rows.append(values)
    return np.array(rows).reshape(-1, header.width)


def _is_inside(places: NDArray[np.float64], shape: tuple[int, int]) -> bool:
    return bool(np.all((places >= 1) & (places <= shape) & (places == np.floor(places))))
