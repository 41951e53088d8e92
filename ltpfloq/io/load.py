"""`load`: the results that ltpfloq saved."""

import os
from typing import Any

from ltpfloq.archive import archive_kind
from ltpfloq.errors import InputError
from ltpfloq.io.sources import as_path
from ltpfloq.modes import storage
from ltpfloq.modes.result import Modes
from ltpfloq.reduction.reduced_model import ReducedModel, load_model
from ltpfloq.system.ltp_system import LTPSystem, core_of
from ltpfloq.system.team import Team


def load(
    path: str | os.PathLike[str], *, system: LTPSystem | None = None, comm: Any = None
) -> ReducedModel | Modes:
    """Read a saved reduced model, saved modes or a checkpoint, whichever the file holds.

    A model is read by the calling rank alone. Modes are read by all ranks together.

    Args:
        path: The file.
        system: For modes: the system they must belong to, whose distribution of rows they take.
        comm: For modes without a system: the ranks to spread them evenly over.
    """
    file = as_path(path)
    core = None if system is None else core_of(system)
    if core is None and comm is None:
        # Asking for the world would start MPI, and would wait for ranks that read no model.
        kind = archive_kind(file)
        team = Team.of() if kind == storage.KIND else Team.alone()
    else:
        team = Team.of(comm) if core is None else core.team
        kind = team.on_root(lambda: archive_kind(file))
    if kind == storage.KIND:
        return storage.load_modes(file, team, core)
    with team.together(InputError):
        return load_model(file)


def is_saved(path: str | os.PathLike[str]) -> bool:
    """Whether a file is one that ltpfloq saved, rather than a description of a system."""
    try:
        archive_kind(as_path(path))
    except (InputError, OSError):
        return False
    return True
