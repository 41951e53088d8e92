"""The four ways to get a Python for ltpfloq, best first. Each finder gives a Lane, or None."""

from __future__ import annotations

import json
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass, field
from pathlib import Path

DEBIAN_PYTHON = "/usr/bin/python3"
DEBIAN_PACKAGES = [
    "python3-petsc4py-complex",
    "python3-slepc4py-complex",
    "python3-mpi4py",
    "python3-scipy",
    "python3-venv",
    "openmpi-bin",
    "libopenblas0-pthread",
]

# Fails without a complex PETSc; otherwise prints where it is found and what it was built against.
PETSC_PROBE = """
import json, os, subprocess, sys
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
import mpi4py, numpy
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc
assert isinstance(PETSc.ScalarType(0), complex), "this PETSc is a real build"
pins = ["numpy==" + numpy.__version__, "mpi4py==" + mpi4py.__version__]
try:
    import scipy
    pins.append("scipy==" + scipy.__version__)
except ImportError:
    pass
bare = [sys.executable, "-I", "-S", "-c", "import sys; print(*sys.path, sep=chr(10))"]
standard = subprocess.check_output(bare, text=True).splitlines()
print(json.dumps({"paths": [p for p in sys.path if p and p not in standard], "pins": pins}))
"""


@dataclass
class Lane:
    name: str
    summary: str
    python: str
    mpiexec: str | None = None  # None: the environment brings its own, or has none
    paths: list[str] = field(default_factory=list)  # borrowed from outside the environment
    pins: list[str] = field(default_factory=list)  # what pip must not replace


def output_of(*command: str, env: dict[str, str] | None = None) -> str | None:
    """The last line that a command prints, or None if it fails."""
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, env=env, timeout=120, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.strip().rpartition("\n")[2]


def version_of(python: str) -> tuple[int, ...]:
    text = output_of(python, "-c", "import sys; print('%d %d' % sys.version_info[:2])")
    return tuple(map(int, text.split())) if text else (0, 0)


def find_python(oldest: tuple[int, int]) -> str | None:
    """The running Python if it is new enough, else the oldest one that is."""
    if sys.version_info >= oldest:
        return sys.executable
    pyenv = Path(output_of("pyenv", "root") or Path.home() / ".pyenv")
    for minor in range(oldest[1], 15):
        installed = map(str, sorted(pyenv.glob(f"versions/3.{minor}.*/bin/python3")))
        for python in [*installed, shutil.which(f"python3.{minor}")]:
            if python and version_of(python) >= oldest:
                return python
    return None


def own() -> Lane | None:
    found = version_of(sys.executable) >= (3, 11) and output_of(sys.executable, "-c", PETSC_PROBE)
    if not found:
        return None
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    summary = f"the complex PETSc that {sys.executable} already imports"
    mpiexec = shutil.which("mpiexec", path=search)
    return Lane("own", summary, sys.executable, mpiexec, **json.loads(found))


def wheel() -> Lane | None:
    libc, version = platform.libc_ver()
    if sysconfig.get_platform() != "linux-x86_64" or libc != "glibc":
        return None
    python = tuple(map(int, version.split(".")[:2])) >= (2, 34) and find_python((3, 12))
    summary = "dolfinx-solver-complex, a third party's build of complex PETSc, SLEPc and MPICH"
    return Lane("wheel", summary, python) if python else None


def _install_debian_packages() -> bool:
    states = [output_of("dpkg-query", "-Wf", "${db:Status-Status}", p) for p in DEBIAN_PACKAGES]
    if all(state == "installed" for state in states):
        return True
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if sudo and not shutil.which("sudo"):
        return False
    print("Installing with apt:", *DEBIAN_PACKAGES, file=sys.stderr)
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    subprocess.run([*apt, "update"], check=False)  # one stale source need not stop the install
    install = [*apt, "install", "-y", "--no-install-recommends", *DEBIAN_PACKAGES]
    return subprocess.run(install, stdout=subprocess.DEVNULL, check=False).returncode == 0


def debian() -> Lane | None:
    if not shutil.which("apt-get") or version_of(DEBIAN_PYTHON) < (3, 11):
        return None
    if not _install_debian_packages():
        return None
    # The complex builds lie off Python's default path.
    folders = [
        str(folder)
        for name in ("petsc", "slepc")
        for folder in sorted(Path("/usr/lib").glob(f"{name}dir/*/*-complex/lib/python3/dist-*"))[
            -1:
        ]
    ]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(folders)}
    found = output_of(DEBIAN_PYTHON, "-s", "-c", PETSC_PROBE, env=env)
    if not found:
        return None
    summary = "Debian's complex PETSc and SLEPc, with Open MPI"
    mpiexec = shutil.which("mpiexec.openmpi") or "/usr/bin/mpiexec"
    return Lane("debian", summary, DEBIAN_PYTHON, mpiexec, **json.loads(found))


def scipy() -> Lane | None:
    python = find_python((3, 11))
    summary = "NO PETSc, so the serial SciPy engine (docs/clusters.md says how to get PETSc)"
    return Lane("scipy", summary, python) if python else None


FINDERS = {"own": own, "wheel": wheel, "debian": debian, "scipy": scipy}
