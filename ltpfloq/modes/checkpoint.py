"""A file that keeps a search's modes as they converge, so that a killed run can resume."""

import logging
import math
import os
import re
from contextlib import suppress
from pathlib import Path

from ltpfloq.archive import PathLike
from ltpfloq.errors import InputError, warn
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.result import Modes
from ltpfloq.modes.storage import Origin, checked_path, load_modes, save_modes
from ltpfloq.routes.projection.checkpoint import BasisCheckpoint
from ltpfloq.system.periodic import PeriodicSystem


class Checkpoint:
    """An ordinary file of modes, replaced atomically at each save. Every method is collective.

    The blocks that go in and come out are those of ``system``, in its own scaling.

    Attributes:
        basis: The file beside it, for a search that grows a spatial basis.
    """

    def __init__(self, path: PathLike, system: PeriodicSystem) -> None:
        self._path = Path(checked_path("checkpoint", path))
        self._system = system
        beside = Path(f"{self._path}.basis")
        system.team.on_root(lambda: _prepare(self._path))
        system.team.on_root(lambda: _prepare(beside))
        self._origin = Origin.of(system)
        self.basis = BasisCheckpoint(beside, system, self._origin)
        self._saved: list[ModeBlock] = []

    def load(self) -> list[ModeBlock]:
        """The blocks saved so far, with both of a conjugate pair; none if there is no file yet."""
        team = self._system.team
        if not team.on_root(lambda: self._path.exists() and self._path.stat().st_size > 0):
            return []
        modes = load_modes(self._path, team, self._system)
        logging.getLogger("ltpfloq").info("resuming with %d modes from %s", len(modes), self._path)
        self._saved = modes._blocks
        return list(modes._blocks)

    def save(self, collection: ModeCollection) -> None:
        """Write the collection if it has changed. A full disk warns, and the search goes on."""
        blocks = collection.blocks
        if list(map(id, blocks)) == list(map(id, self._saved)):
            return
        modes = Modes(
            sorted(blocks, key=lambda block: -block.exponent.real),
            [math.nan] * len(blocks),
            omega=self._system.omega,
            system=self._system,
            order="real",
            evidence="This is a checkpoint, which holds the modes found so far.",
        )
        try:
            save_modes(modes, self._path, self._origin)
        except InputError as error:
            warn(f"the checkpoint was not updated: {error}")
        else:
            self._saved = blocks


def _prepare(path: Path) -> None:
    """Find out now, not after the first mode, that the file cannot be written."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"checkpoint: cannot write in the folder {target.parent}")
    if target.exists() and not target.is_file():
        raise InputError(f"checkpoint: {path} is not a regular file")
    # A run that was killed while it saved leaves a temporary file, which may be large.
    stem, suffix = re.escape(target.stem[:100]), re.escape(target.suffix)
    with suppress(OSError):
        for sibling in target.parent.iterdir():
            if re.fullmatch(rf"\.{stem}\.[0-9a-f]{{8}}{suffix}", sibling.name):
                sibling.unlink()
