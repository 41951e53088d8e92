"""What the package promises about itself, and the suite's own safety under MPI."""

import shutil
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

import ltpfloq as lf

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_version_is_stated_alike():
    assert PROJECT["version"] == lf.__version__


def test_the_script_exists():
    module, _, function = PROJECT["scripts"]["ltpfloq"].partition(":")
    assert callable(getattr(import_module(module), function))


def test_the_extra_names_the_wheel_whose_hash_is_pinned():
    (requirement,) = PROJECT["optional-dependencies"]["petsc"]
    pinned = (ROOT / "ci/constraints/petsc-wheel.txt").read_text()
    assert f"{requirement.partition(';')[0]} \\\n    --hash=sha256:" in pinned


def test_every_folder_of_sources_is_a_package():
    folders = {file.parent for file in (ROOT / "ltpfloq").rglob("*.py")}
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []


def test_every_public_name_imports_with_the_required_dependencies_alone(run_python):
    hidden = "mpi4py petsc4py slepc4py matplotlib h5py pymor control pyamg"
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({hidden!r}.split()))\n"
        "from ltpfloq import *\n"
        "print(all_modes(LTPSystem([[-2.0]])).exponents[0].real)"
    )
    done = run_python("-c", code, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(-2)


@pytest.mark.slow
def test_a_failure_on_one_rank_ends_the_run(run_python, tmp_path):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_parting.py").write_text(
        "from mpi4py import MPI\n"
        "def test_parting():\n"
        "    assert MPI.COMM_WORLD.rank == 0\n"
        "    MPI.COMM_WORLD.Barrier()\n"
    )
    done = run_python("-m", "pytest", ranks=2, cwd=tmp_path, env={"LTPFLOQ_TEST_GRACE": "1"})
    assert done.returncode != 0
    assert "FAILED on rank 1: test_parting.py::test_parting" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("in_ci", "code"), [("", 0), ("true", 1)])
def test_a_missing_petsc_is_reported_and_fails_ci(run_python, tmp_path, in_ci, code):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "petsc4py.py").write_text("raise ImportError")
    (tmp_path / "test_engines.py").write_text("def test_both(engine):\n    assert engine\n")
    done = run_python("-m", "pytest", cwd=tmp_path, env={"CI": in_ci})
    assert done.returncode == code
    assert "1 tests were skipped: the PETSc engine and MPI were NOT tested" in done.stdout
