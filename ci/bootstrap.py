"""Build the virtual environment, once: `ci/bootstrap.py [--lane L] [--venv DIR] [EXTRA...]`.

It needs only the standard library, and finds a newer Python itself if this one is too old.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import shlex
import shutil
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from lanes import FINDERS, PETSC_PROBE, Lane, output_of

ROOT = Path(__file__).resolve().parents[1]
CONSTRAINTS = ROOT / "ci" / "constraints"
RECORD = "ltpfloq-setup.json"
# Started without mpiexec, Open MPI launches a daemon, which is slow and fails without ssh.
NO_MPI_DAEMON = "import os; os.environ.setdefault('OMPI_MCA_ess_singleton_isolated', '1')"

MPIEXEC = """#!/bin/sh
# mpiexec that also runs as root, and with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
command -v ssh >/dev/null || export OMPI_MCA_plm_rsh_agent=false
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export PATH={bin}:$PATH
exec {launcher} "$@"
"""


def say(message: str) -> None:
    print(f"set-up: {message}", file=sys.stderr, flush=True)


def run(*command: object) -> None:
    """Run quietly; the output is shown only if the command fails."""
    words = [str(word) for word in command]
    subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True)


def fingerprint() -> str:
    """Changes whenever the environment may be out of date."""
    files = [ROOT / "pyproject.toml", Path(__file__), *sorted(CONSTRAINTS.iterdir())]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def create(venv: Path, lane: Lane) -> None:
    shutil.rmtree(venv, ignore_errors=True)
    venv.mkdir(parents=True)
    (venv / RECORD).write_text("{}")  # ours, but unfinished
    run(lane.python, "-m", "venv", venv)
    (site,) = venv.glob("lib/python3*/site-packages")
    lines = [*lane.paths, NO_MPI_DAEMON] if lane.name == "debian" else lane.paths
    (site / "borrowed.pth").write_text("".join(f"{line}\n" for line in lines))
    (venv / "pins.txt").write_text("".join(f"{pin}\n" for pin in lane.pins))


def install(venv: Path, lane: Lane, extras: list[str]) -> None:
    python = venv / "bin" / "python"
    pip = [python, "-m", "pip", "install"]
    if lane.name == "wheel":
        run(*pip, "--no-deps", "--require-hashes", "-r", CONSTRAINTS / "petsc-wheel.txt")
        extras = [*extras, "petsc"]
    files = [venv / "pins.txt", CONSTRAINTS / "common.txt", CONSTRAINTS / f"{lane.name}.txt"]
    constraints = [word for file in files if file.exists() for word in ("-c", file)]
    run(*pip, *constraints, "-e", f"{ROOT}[{','.join(extras)}]")
    launcher = venv / "bin" / "mpiexec.hydra" if lane.name == "wheel" else lane.mpiexec
    if launcher:
        script = venv / "bin" / "mpiexec"
        script.unlink(missing_ok=True)
        paths = {"bin": shlex.quote(str(venv / "bin")), "launcher": shlex.quote(str(launcher))}
        script.write_text(MPIEXEC.format(**paths))
        script.chmod(0o755)
    if lane.name != "scipy":
        run(python, "-c", PETSC_PROBE)
    record = {"lane": asdict(lane), "extras": extras, "place": [str(ROOT), str(venv)]}
    (venv / RECORD).write_text(json.dumps({**record, "fingerprint": fingerprint()}))


def build(venv: Path, names: list[str], extras: list[str]) -> None:
    """Set up the first of the named lanes that applies and works."""
    for name in names:
        lane = FINDERS[name]()
        if lane is None:
            continue
        say(f"building {venv.name} on the {name} lane: {lane.summary}")
        try:
            create(venv, lane)
            install(venv, lane, extras)
        except subprocess.CalledProcessError as error:
            say(f"the {name} lane failed:\n{error.stdout[-3000:]}")
        else:
            return
    sys.exit(f"set-up: no lane works here (tried {', '.join(names)}); see docs/getting-started.md")


def finished_record(venv: Path) -> dict | None:
    """What an earlier set-up left, if it finished and has not been moved or broken since."""
    if not (venv / RECORD).exists():
        if venv.exists() and any(venv.iterdir()):
            sys.exit(f"set-up: {venv} was not made by this script; move it, or pass VENV=folder")
        return None
    record = json.loads((venv / RECORD).read_text())
    works = output_of(str(venv / "bin" / "python"), "-c", "pass") is not None
    return record if works and record.get("place") == [str(ROOT), str(venv)] else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lane", choices=["auto", *FINDERS], default="auto")
    parser.add_argument("--venv", type=Path, default=ROOT / ".venv")
    parser.add_argument("extras", nargs="*")
    options = parser.parse_args()
    venv, extras = options.venv.resolve(), sorted({"plots", "hdf5", *options.extras})
    record = finished_record(venv)
    if record is None or options.lane not in ("auto", record["lane"]["name"]):
        build(venv, list(FINDERS) if options.lane == "auto" else [options.lane], extras)
        return
    lane = Lane(**record["lane"])
    say(f"{venv.name} is on the {lane.name} lane: {lane.summary}")
    if record["fingerprint"] != fingerprint() or not set(extras) <= set(record["extras"]):
        say(f"installing the extras {', '.join(extras)}")
        try:
            install(venv, lane, sorted({*extras, *record["extras"]}))
        except subprocess.CalledProcessError as error:
            sys.exit(f"set-up failed:\n{error.stdout[-3000:]}")


if __name__ == "__main__":
    main()
