"""A file beside a checkpoint that keeps the projection's basis while it grows.

Modes in one basis all converge near the end, so until then the basis is the work to save.
"""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ltpfloq.errors import InputError, warn
from ltpfloq.modes.fingerprint import field_layout
from ltpfloq.modes.storage import Origin
from ltpfloq.modes.streamed_archive import archive_reader, archive_writer
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

KIND = "basis"
VERSION = 1
_WIDTH = 16  # complex columns in a stored piece
_PAUSE = 10.0  # the work between two saves, in durations of the last save


class BasisCheckpoint:
    """Vectors that only speed a search up: no result rests on them. Every method is collective."""

    def __init__(self, path: Path, system: PeriodicSystem, origin: Origin) -> None:
        self.path, self._system, self._origin = path, system, origin
        self._layout = field_layout(system.layout, system.fields)
        self._count, self._due = 0, 0.0
        self._ours = False

    def load(self) -> list[Array]:
        """Blocks of local columns that span the saved vectors; none if there is no file.

        Those of a real basis lie in the real and the imaginary parts.
        """
        team = self._system.team
        if not team.on_root(self.path.exists):
            return []
        try:
            pieces = self._read()
        except (InputError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"checkpoint: {self.path} is no basis of this search; move or delete it ({error})"
            ) from error
        self._ours = True
        logging.getLogger("ltpfloq").info("resuming with the basis in %s", self.path)
        return list(pieces)

    def _read(self) -> Array:
        with archive_reader(self.path, self._system.team) as archive:
            if str(archive.array("ltpfloq_kind")) != KIND:
                raise InputError("it holds another kind of result")
            if int(archive.array("format_version")) > VERSION:
                raise InputError("it has a newer format version")
            record = json.loads(str(archive.array("record")))
            Origin(**record["system"]).require(self._system, "it")
            return archive.functions("vectors", (int(record["pieces"]), _WIDTH), self._layout, 1)

    def offer(self, vectors: Array, scales: Array) -> None:
        """Save (count, local rows of one field) vectors times scales, unless that costs much."""
        started = time.monotonic()
        if len(vectors) <= self._count or not self._system.team.broadcast(started >= self._due):
            return
        try:
            self._write(vectors, scales)
            self._count, self._ours = len(vectors), True
        except InputError as error:
            warn(f"the checkpoint was not updated: {error}")
        ended = time.monotonic()
        self._due = ended + _PAUSE * (ended - started)

    def _write(self, vectors: Array, scales: Array) -> None:
        step = _WIDTH if np.iscomplexobj(vectors) else 2 * _WIDTH
        firsts = range(0, len(vectors), step)

        def pieces() -> Iterator[Array]:
            for first in firsts:
                some = vectors[first : first + step]
                piece = np.zeros((vectors.shape[1], step), vectors.dtype)
                piece[:, : len(some)] = (some * scales).T
                yield piece.view(complex)

        record = {"system": asdict(self._origin), "pieces": len(firsts)}
        with archive_writer(self.path, self._system.team) as archive:
            marks = {"ltpfloq_kind": KIND, "format_version": VERSION}
            archive.add({**marks, "record": json.dumps(record)})
            archive.add_functions("vectors", pieces(), (len(firsts), _WIDTH), self._layout, 1)

    def discard(self) -> None:
        """Delete the file, once the search has ended and its modes are saved."""

        def delete() -> None:
            with suppress(OSError):
                self.path.unlink()

        if self._ours:
            self._system.team.on_root(delete)
