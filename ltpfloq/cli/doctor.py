"""Report the engine, the versions and the ranks, and say what to do about anything missing."""

import argparse
import platform
import sys
from importlib import import_module
from typing import Any

import ltpfloq
from ltpfloq.cli.console import Console, aligned
from ltpfloq.engines.choice import solver_names
from ltpfloq.engines.selection import EngineFacts, engine_facts

LIBRARIES = ("numpy", "scipy", "mpi4py", "matplotlib", "h5py")
EXTRAS = {"matplotlib": "plots", "h5py": "MATLAB v7.3 files"}
GETTING_PETSC = (
    "To run on several ranks, get a complex PETSc and SLEPc in one of these ways:",
    "  Linux x86_64, Python 3.12 or later: pip install '.[petsc]' in the source folder",
    "  conda-forge: conda install 'petsc=*=complex*' petsc4py slepc4py mpi4py",
    "  Debian or Ubuntu: make setup LANE=debian in the source folder",
    "  a cluster: load a module built --with-scalar-type=complex",
)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace, console: Console) -> int:
    """Exit with 1 if no command could run as it was started."""
    facts, team = engine_facts(), console.team
    hosts = sorted(set(team.allgather(platform.node())))
    record: dict[str, Any] = {
        "ltpfloq": ltpfloq.__version__,
        "python": f"{platform.python_version()} ({sys.executable})",
        "engine": facts.engine,
        "ranks": team.size,
        "hosts": len(hosts),
        "mpi": None if team.comm is None else _mpi_library(),
        "petsc": facts.petsc.version,
        "slepc": facts.petsc.slepc_version,
        "scalar": facts.petsc.scalar,
        "index_bits": facts.petsc.index_bits,
        "packages": facts.petsc.packages,
        "solvers": solver_names(),
        **{name: _version(name) for name in LIBRARIES},
    }
    problem = facts.problem
    if problem is None and facts.ranks != team.size:
        problem = (
            f"{facts.ranks} ranks were started, but MPI sees {team.size}: use the mpiexec of the "
            f"MPI that mpi4py was built with ({record['mpi']})"
        )
    advice = _advice(facts, record)
    if options.json:
        console.say(console.json({**record, "problem": problem, "advice": advice}))
    else:
        table = aligned([(name.replace("_", " "), _text(x)) for name, x in record.items()], left=2)
        console.say(
            "\n".join([table, "", f"Problem: {problem}." if problem else "Ready.", *advice])
        )
    return int(problem is not None)


def _advice(facts: EngineFacts, record: dict[str, Any]) -> list[str]:
    advice = [f"{facts.petsc.problem}.", *GETTING_PETSC] if facts.petsc.problem else []
    if facts.engine == "petsc" and not {"mumps", "superlu_dist"} & set(facts.petsc.packages):
        advice.append("For a parallel LU, use a PETSc configured with MUMPS or SuperLU_DIST.")
    return advice + [
        f"For {use}: pip install {name}" for name, use in EXTRAS.items() if record[name] is None
    ]


def _version(library: str) -> str | None:
    try:
        return str(import_module(library).__version__)
    except Exception:  # a broken build may raise anything
        return None


def _mpi_library() -> str:
    name, version = import_module("mpi4py.MPI").get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _text(value: Any) -> str:
    text = ", ".join(value) if isinstance(value, list | tuple) else value
    return str(text or "none")
