"""Choosing the engine, and the facts behind the choice."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from ltpfloq.engines.petsc.library import PetscFacts, petsc_facts
from ltpfloq.engines.protocols import Engine
from ltpfloq.engines.scipy.engine import ScipyEngine
from ltpfloq.errors import InputError

if TYPE_CHECKING:
    from ltpfloq.system.periodic import PeriodicSystem

ENGINES = ("petsc", "scipy")
# Set by Open MPI, by MPICH and Intel MPI, by MVAPICH, and by srun for one job step.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


@dataclass(frozen=True)
class EngineFacts:
    """What `ltpfloq doctor` prints. `engine` is None, and `problem` says why, if none can run."""

    engine: str | None
    problem: str | None
    ranks: int
    petsc: PetscFacts


def select_engine(system: PeriodicSystem, name: str | None = None) -> Engine:
    """The engine named, else the system's own, else PETSc if a complex one imports."""
    team = system.team
    if _choose(name or system.engine, team.size, team.comm is not None) == "scipy":
        return ScipyEngine()
    from ltpfloq.engines.petsc.engine import PetscEngine

    return PetscEngine()


def engine_facts() -> EngineFacts:
    """The engine that a system on all ranks would get, and the state of PETSc."""
    world = _world_size()
    ranks = max(world or 1, launched_ranks())
    try:
        return EngineFacts(_choose(None, world or 1, world is not None), None, ranks, petsc_facts())
    except InputError as error:
        return EngineFacts(None, str(error), ranks, petsc_facts())


def launched_ranks() -> int:
    """How many copies of this process an MPI launcher says it started."""
    sizes = (os.environ.get(variable, "") for variable in _SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdecimal()), 1)


@cache
def _world_size() -> int | None:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the latter if it finds no MPI library
        return None
    return int(MPI.COMM_WORLD.size)


def _choose(name: str | None, ranks: int, has_mpi: bool) -> str:
    if name is not None and name not in ENGINES:
        raise InputError(f"engine must be 'petsc', 'scipy' or None; found {name!r}")
    if not has_mpi and launched_ranks() > 1 and _world_size() is None:
        raise InputError(
            f"this was started on {launched_ranks()} ranks, but mpi4py does not import, so each "
            "would repeat the whole work; run on one rank, or install mpi4py and a complex PETSc"
        )
    if name == "scipy":
        if ranks > 1:
            raise InputError(
                f"engine='scipy' runs in one process, but the system is spread over {ranks} "
                "ranks; run on one rank, or use engine='petsc'"
            )
        return name
    facts = petsc_facts()
    if facts.problem is None:
        return "petsc"
    if name == "petsc":
        raise InputError(f"engine='petsc' cannot be used: {facts.problem}")
    if ranks > 1:
        raise InputError(
            f"{ranks} ranks need the PETSc engine, since the SciPy engine runs in one process, "
            f"but {facts.problem}"
        )
    if facts.scalar == "real":
        _mention_once(f"{facts.problem}. Using the SciPy engine.")
    return "scipy"


@cache
def _mention_once(message: str) -> None:
    logging.getLogger("ltpfloq").warning(message)
