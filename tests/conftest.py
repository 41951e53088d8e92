"""Fixtures of the whole suite, and the hooks that make it safe to run under mpiexec."""

import gc
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parents[1]
NO_PETSC = "needs a complex PETSc"
NO_DATA = "needs the public test data (set LTPFLOQ_TEST_DATA)"
GRACE_SECONDS = float(os.environ.get("LTPFLOQ_TEST_GRACE", "30"))

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "ltpfloq",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("ltpfloq")


def _own_world():
    """A communicator that no test uses, so the hooks never match a test's collective."""
    try:
        from mpi4py import MPI
    except ImportError:
        return None
    return MPI.COMM_WORLD.Dup() if MPI.COMM_WORLD.size > 1 else None


def _has_complex_petsc():
    try:
        from petsc4py import PETSc
        from slepc4py import SLEPc  # noqa: F401
    except ImportError:
        return False
    return isinstance(PETSc.ScalarType(0), complex)


def _hide_own_mpi_from_children():
    """Open MPI marks the C environment as inside a job, and mpiexec then refuses to start."""
    for entry in subprocess.check_output(["env"], text=True, errors="replace").splitlines():
        name = entry.partition("=")[0]
        if name.startswith(("OMPI_", "ORTE_", "PMIX_")) and name not in os.environ:
            os.unsetenv(name)


WORLD = _own_world()  # None on one rank; mpi4py must be imported before petsc4py
HAS_PETSC = _has_complex_petsc()
if HAS_PETSC and WORLD is None:
    _hide_own_mpi_from_children()


@pytest.fixture
def petsc():
    """The `petsc4py.PETSc` module; skips the test without a complex build."""
    if not HAS_PETSC:
        pytest.skip(NO_PETSC)
    from petsc4py import PETSc

    return PETSc


@pytest.fixture(params=["petsc", "scipy"])
def engine(request):
    """The name of each engine that can run here."""
    if request.param == "petsc" and not HAS_PETSC:
        pytest.skip(NO_PETSC)
    if request.param == "scipy" and WORLD is not None:
        pytest.skip("the SciPy engine is serial")
    return request.param


@pytest.fixture(scope="session")
def data():
    """The folder of public test models."""
    folder = Path(os.environ.get("LTPFLOQ_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(NO_DATA)
    return folder.resolve()


@pytest.fixture
def shared_tmp(tmp_path):
    """An empty folder that is the same on all ranks."""
    return tmp_path if WORLD is None else WORLD.bcast(tmp_path)


@pytest.fixture(scope="session")
def run_python():
    """`run_python(*arguments, ranks=1, cwd=None, env=None)`: a fresh interpreter, finished."""

    def run(*arguments, ranks=1, cwd=None, env=None, timeout=300):
        if WORLD is not None:
            pytest.skip("starts its own processes")
        command = [sys.executable, *map(str, arguments)]
        if ranks > 1:
            if not HAS_PETSC:
                pytest.skip(NO_PETSC)
            beside_python = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
            command = [shutil.which("mpiexec", path=beside_python), "-n", str(ranks), *command]
        variables = {**os.environ, **(env or {})}
        with subprocess.Popen(
            command,
            cwd=cwd,
            env=variables,
            text=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as process:
            try:
                stdout, stderr = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                process.terminate()  # mpiexec passes this on to its ranks; it cannot pass on a kill
                raise
        return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)

    return run


def _all_ranks_arrive(seconds):
    request, deadline = WORLD.Ibarrier(), time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Keep the ranks in step, and end the run if a failure has left some in a collective."""
    report = yield
    if WORLD is None:
        return report
    arrived = _all_ranks_arrive(GRACE_SECONDS if report.failed else float("inf"))
    if report.failed and (WORLD.rank > 0 or not arrived):
        with item.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\nFAILED on rank {WORLD.rank}: {item.nodeid}", file=sys.stderr)
            print(report.longreprtext, file=sys.stderr, flush=True)
            if not arrived:
                time.sleep(1)  # let mpiexec forward the report
                WORLD.Abort(1)
    if WORLD.allreduce(int(report.failed)) and not report.failed:
        report.outcome, report.longrepr = "failed", "failed on another rank"
    if call.when == "teardown":
        gc.collect()  # PETSc objects are destroyed collectively
        WORLD.Barrier()
    return report


@pytest.hookimpl(tryfirst=True, specname="pytest_configure")
def pytest_configure_own_folder(config):
    """Ranks that share pytest's temporary root race to prune it on exit, and one then fails."""
    if WORLD is not None:
        config.option.basetemp = folder = tempfile.mkdtemp(prefix=f"pytest-rank{WORLD.rank}-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if WORLD is not None and WORLD.rank > 0:
        silent = Path(os.devnull).open("w")  # noqa: SIM115
        config.add_cleanup(silent.close)
        config.get_terminal_writer()._file = silent


def pytest_collection_finish():
    gc.freeze()  # spares each later collection a walk through every imported module


def _petsc_is_missed():
    return not HAS_PETSC and bool(os.environ.get("CI"))


def pytest_sessionfinish(session):
    if _petsc_is_missed() and session.exitstatus == pytest.ExitCode.OK:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    reasons = [str(report.longrepr) for report in terminalreporter.stats.get("skipped", [])]
    if without_data := sum(NO_DATA in reason for reason in reasons):
        terminalreporter.line(f"{without_data} tests were skipped: each {NO_DATA}.", yellow=True)
    if not HAS_PETSC:
        skipped = sum("petsc" in reason.lower() for reason in reasons)
        terminalreporter.section("NO COMPLEX PETSc", sep="!", red=True, bold=True)
        terminalreporter.line(
            f"{skipped} tests were skipped: the PETSc engine and MPI were NOT tested. "
            "`ltpfloq doctor` says how to get PETSc."
        )
    if _petsc_is_missed():
        terminalreporter.line("In CI that is a failure.", red=True)
