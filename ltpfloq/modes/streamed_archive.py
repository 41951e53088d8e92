"""An .npz archive of distributed functions, which pass through rank 0 a few megabytes at a time.

So one file serves any number of ranks, only rank 0 needs to see it, and the zip format's
checksums cover every byte. Functions are stored as (count, n, 2N+1), with the n rows field by
field: all of q, then all of q'. Everything here is collective.
"""

import io
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.lib import format as npy

from ltpfloq.archive import PathLike, write_atomically
from ltpfloq.errors import InputError, LTPError
from ltpfloq.modes.fingerprint import field_layout
from ltpfloq.system.arrays import Array
from ltpfloq.system.layout import Layout
from ltpfloq.system.team import Team

CHUNK_BYTES = 2**23
_COMPLEX = np.dtype("<c16")
_T = TypeVar("_T")


def _windows(layout: Layout, fields: int, width: int) -> Iterator[tuple[slice, Array]]:
    """For each run of stored rows: this rank's rows in it, and where the ranks' shares begin."""
    part = field_layout(layout, fields)
    step = max(1, CHUNK_BYTES // (_COMPLEX.itemsize * width))
    for field in range(fields):
        for first in range(0, part.n, step):
            cuts = np.clip(part.offsets, first, first + step)
            start, stop = np.clip([first, first + step], part.start, part.stop) - part.start
            yield slice(field * part.size + start, field * part.size + stop), cuts - cuts[0]


class _Archive:
    """A zip file that is open on rank 0. A failure there is raised on every rank."""

    _zip: zipfile.ZipFile
    _member: IO[bytes]

    def __init__(self, team: Team, failure: str) -> None:
        self._team, self._failure = team, failure
        self._open = ExitStack()

    def on_root(self, work: Callable[..., _T], *arguments: Any) -> _T | None:
        """The result of ``work`` on rank 0, and None elsewhere."""
        with self._team.together(InputError):
            try:
                result = work(*arguments) if self._team.rank == 0 else None
            except LTPError:
                raise
            except Exception as error:
                cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
                raise InputError(f"{self._failure}: {cause}") from error
        return result


class ArchiveWriter(_Archive):
    """Adds arrays to a new archive."""

    def _create(self, path: PathLike) -> None:
        if Path(path).exists() and not Path(path).is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        temporary = self._open.enter_context(write_atomically(path))
        self._zip = self._open.enter_context(zipfile.ZipFile(temporary, "w"))

    def add(self, arrays: dict[str, Any]) -> None:
        """Add small arrays, as rank 0 has them."""

        def write() -> None:
            for name, value in arrays.items():
                with self._zip.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)

        self.on_root(write)

    def add_functions(
        self,
        name: str,
        columns: Iterable[Array],
        shape: tuple[int, int],
        layout: Layout,
        fields: int,
    ) -> None:
        """Add ``shape[0]`` functions of ``shape[1]`` harmonics, each as (local rows, harmonics)."""
        team = self._team

        def begin() -> None:
            member = self._zip.open(f"{name}.npy", "w", force_zip64=True)
            self._member = self._open.enter_context(member)
            stored = (shape[0], layout.n, shape[1])
            header = {"descr": _COMPLEX.str, "fortran_order": False, "shape": stored}
            npy.write_array_header_1_0(member, header)

        def write(pieces: list[Any]) -> None:
            for piece in pieces:
                self._member.write(np.asarray(piece, _COMPLEX).tobytes())

        def end() -> None:
            self._member.close()

        self.on_root(begin)
        source = iter(columns)
        for _ in range(shape[0]):
            with team.together(InputError):
                column = next(source)
            for rows, _ in _windows(layout, fields, shape[1]):
                self.on_root(write, team.alltoall([column[rows], *[None] * (team.size - 1)]))
        self.on_root(end)


@contextmanager
def archive_writer(path: PathLike, team: Team) -> Iterator[ArchiveWriter]:
    """Write an archive, which replaces ``path`` only once it is whole."""
    writer = ArchiveWriter(team, f"cannot write {os.fspath(path)}")
    with writer._open:
        writer.on_root(writer._create, path)
        yield writer
        writer.on_root(writer._open.close)


class ArchiveReader(_Archive):
    """Reads the arrays of an archive, checking their checksums."""

    def _start(self, path: PathLike) -> None:
        self._zip = self._open.enter_context(zipfile.ZipFile(path))
        size = Path(path).stat().st_size
        for info in self._zip.infolist():
            if info.file_size > size:
                raise ValueError(f"{info.filename} claims more bytes than the file has")

    def array(self, name: str) -> Array:
        """A small array, on every rank."""

        def read() -> Array:
            whole = io.BytesIO(self._zip.read(f"{name}.npy"))
            return np.asarray(npy.read_array(whole, allow_pickle=False))

        return np.asarray(self._team.broadcast(self.on_root(read)))

    def functions(self, name: str, shape: tuple[int, int], layout: Layout, fields: int) -> Array:
        """This rank's rows of stored functions, as (shape[0], local rows, shape[1])."""
        team, (count, width) = self._team, shape

        def begin() -> None:
            self._member = self._open.enter_context(self._zip.open(f"{name}.npy"))
            npy.read_magic(self._member)
            header = npy.read_array_header_1_0(self._member)
            size = self._zip.getinfo(f"{name}.npy").file_size - self._member.tell()
            expected = count * layout.n * width * _COMPLEX.itemsize
            if header != ((count, layout.n, width), False, _COMPLEX) or size != expected:
                raise ValueError(f"{name} does not have the shape that the record gives")

        def read(cuts: Array) -> list[Array]:
            data = self._member.read(int(cuts[-1]) * width * _COMPLEX.itemsize)
            return np.split(np.frombuffer(data, _COMPLEX).reshape(cuts[-1], width), cuts[1:-1])

        self.on_root(begin)
        with team.together(InputError):
            result = np.empty((count, layout.size, width), complex)
        for column in result:
            for rows, cuts in _windows(layout, fields, width):
                pieces: list[Any] = self.on_root(read, cuts) or [None] * team.size
                column[rows] = team.alltoall(pieces)[0]
        return result


@contextmanager
def archive_reader(path: PathLike, team: Team) -> Iterator[ArchiveReader]:
    """Open an archive."""
    reader = ArchiveReader(team, f"{os.fspath(path)} is damaged")
    with reader._open:
        reader.on_root(reader._start, path)
        yield reader
