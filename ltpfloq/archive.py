"""Files that are written whole or not at all, and versioned archives of arrays."""

from __future__ import annotations

import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltpfloq.errors import InputError

PathLike = str | os.PathLike[str]
_KIND, _VERSION = "ltpfloq_kind", "format_version"
_DAMAGE = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError, MemoryError)


@contextmanager
def write_atomically(path: PathLike) -> Iterator[Path]:
    """Give a temporary path with the same suffix, and move it onto ``path`` if all goes well."""
    if "\0" in os.fspath(path):
        raise InputError(f"cannot write {os.fspath(path)!r}: the name holds a null character")
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{target.stem[:40]}.{uuid.uuid4().hex[:8]}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # no old file, or a file system without permissions
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_archive(path: PathLike, kind: str, version: int, arrays: Mapping[str, Any]) -> None:
    """Write ``arrays`` as an .npz file, at exactly this path, marked with a kind and a version."""
    entries: dict[str, Any] = {**arrays, _KIND: kind, _VERSION: version}
    with write_atomically(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **entries)


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} was not saved by ltpfloq, or is damaged: it is no .npz archive")
    try:
        with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if _KIND not in archive or _VERSION not in archive:
                raise InputError(f"{path} was not saved by ltpfloq: it has no format version")
            yield archive
    except InputError:
        raise
    except (*_DAMAGE, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def archive_kind(path: PathLike) -> str:
    """Say what kind of result an archive holds."""
    with _opened(path) as archive:
        return str(archive[_KIND])


def read_archive(path: PathLike, kind: str, newest_version: int) -> dict[str, NDArray[Any]]:
    """Read every array of an archive. Its version is the entry ``format_version``."""
    with _opened(path) as archive:
        if str(archive[_KIND]) != kind:
            raise InputError(f"{path} holds {str(archive[_KIND])!r}, not {kind!r}")
        version = int(archive[_VERSION])
        if version > newest_version:
            raise InputError(
                f"{path} has format version {version}, and this ltpfloq reads up to version "
                f"{newest_version}: upgrade ltpfloq"
            )
        return {name: archive[name] for name in archive.files}
