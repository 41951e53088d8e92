"""Starting PETSc and SLEPc, and finding out whether they can serve. Imports without them."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

_PACKAGES = ("mumps", "superlu_dist", "hypre", "metis")


@dataclass(frozen=True)
class PetscFacts:
    """The PETSc that imports. `problem` says why it cannot be used and what to do, or is None."""

    problem: str | None
    version: str | None = None
    slepc_version: str | None = None
    scalar: str | None = None
    index_bits: int | None = None
    packages: tuple[str, ...] = ()


@cache
def petsc_facts() -> PetscFacts:
    """Import PETSc and SLEPc, once, and hand them our options from the command line."""
    try:
        # PETSc must not be the one to start MPI, or it would also end it too early.
        from mpi4py import MPI  # noqa: F401
        from petsc4py import PETSc
    except Exception as error:  # a broken build may raise anything
        return PetscFacts(f"PETSc does not import ({error}); install a complex petsc4py")
    scalar = np.dtype(PETSc.ScalarType)
    problem = slepc_version = None
    try:
        from slepc4py import SLEPc

        slepc_version = _dotted(SLEPc.Sys.getVersion())
    except Exception as error:
        problem = f"SLEPc does not import ({error}); install the slepc4py that matches petsc4py"
    if scalar != np.complex128:
        problem = (
            f"PETSc was built with {'real' if scalar.kind == 'f' else scalar.name} scalars, and "
            "shifts and harmonics need complex double precision; use a build configured "
            "--with-scalar-type=complex"
        )
    _read_command_line(PETSc, sys.argv[1:])
    return PetscFacts(
        problem,
        _dotted(PETSc.Sys.getVersion()),
        slepc_version,
        "complex" if scalar.kind == "c" else "real",
        8 * np.dtype(PETSc.IntType).itemsize,
        tuple(name for name in _PACKAGES if PETSc.Sys.hasExternalPackage(name)),
    )


def _read_command_line(petsc: Any, arguments: Sequence[str]) -> None:
    """Take our options from a script's arguments, which petsc4py does not read by itself."""
    database = petsc.Options()
    for name, after in zip(arguments, [*arguments[1:], "-end"], strict=False):
        if not name.startswith(("-ltp_", "-log_view")) or database.hasName(name):
            continue
        value = None if re.match(r"--?[A-Za-z]", after) else after
        if name == "-log_view":
            value = after if ":" in after else None  # a viewer, not the script's own argument
            petsc.Log.begin()
        database.setValue(name, value)


def _dotted(version: Any) -> str:
    return ".".join(map(str, version))
