"""The program as a whole: help, the doctor, the demo, and how a real process ends."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from command_runs import complex_of, printed_exponents, run

import ltpfloq as lf
from ltpfloq.cli.main import COMMANDS
from ltpfloq.system.team import Team
from reference_systems import REFERENCES, assert_exponents, paper_exponents

WITHOUT = "import sys; sys.modules.update(dict.fromkeys({!r}.split()))\n"
MAIN = "import sys; from ltpfloq.cli.main import main; sys.exit(main())"


@pytest.mark.mpi
def test_help_is_printed_once():
    for name in ["", *(module.__name__.rpartition(".")[2] for module in COMMANDS)]:
        done = run(f"{name} --help" if name else "")
        assert (done.code, done.out.count("usage: ltpfloq")) == (0, 1)
    assert run("--version").out == f"ltpfloq {lf.__version__}\n"


@pytest.mark.mpi
def test_the_doctor_with_petsc(petsc):
    record = run("doctor --json").json()
    assert (record["engine"], record["scalar"], record["problem"]) == ("petsc", "complex", None)
    assert record["petsc"] == ".".join(map(str, petsc.Sys.getVersion()))
    assert record["ranks"] == Team.of().size
    assert "Ready." in run("doctor").out


@pytest.mark.slow
def test_the_doctor_says_how_to_get_what_is_missing(run_python):
    done = run_python("-c", WITHOUT.format("mpi4py petsc4py slepc4py h5py") + MAIN, "doctor")
    assert done.returncode == 0, done.stderr
    assert ["engine", "scipy"] in [line.split() for line in done.stdout.splitlines()]
    assert "conda install" in done.stdout
    assert "pip install h5py" in done.stdout


def test_a_plot_without_matplotlib_is_refused_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    done = run(f"modes stirred:3 --plot {tmp_path}/a.png")
    assert (done.code, done.out, "pip install matplotlib" in done.err) == (2, "", True)


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [
        (KeyboardInterrupt, 130, "interrupted"),
        (MemoryError, 1, "out of memory"),
        (ZeroDivisionError, 3, "Traceback"),
    ],
)
def test_other_endings(monkeypatch, error, code, words):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr("ltpfloq.modes.dominant.dominant_modes", fail)
    done = run("modes stirred:2")
    assert (done.code, words in done.err, "Traceback" in done.err) == (code, True, code == 3)


@pytest.mark.slow
def test_options_reach_petsc_and_its_output_spares_the_json(run_python, petsc):
    line = "modes paper:40 --count 1 --method sadpa --shift -0.1 --solver lu --json -q"
    options = "-ltp_ksp_type bcgs -ltp_ksp_view -log_view"
    done = run_python("-m", "ltpfloq", *line.split(), *options.split(), ranks=2)
    assert done.returncode == 0, done.stderr
    assert_exponents(complex_of(json.loads(done.stdout)["exponents"]), paper_exponents(40)[:1])
    assert "type: bcgs" in done.stderr
    assert "PETSc Performance Summary" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prelude", "arguments", "cause"),
    [
        ("", "missing.mat", "no such file"),
        ("", "stirred:3 --engine scipy", "runs in one process"),
        (WITHOUT.format("petsc4py slepc4py"), "stirred:3", "PETSc"),
    ],
)
def test_refusals_under_mpiexec_come_once(run_python, prelude, arguments, cause):
    done = run_python("-c", prelude + MAIN, "modes", *arguments.split(), ranks=2, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("ltpfloq: error:") == 1
    assert cause in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_the_demo(run_python, tmp_path):
    pytest.importorskip("matplotlib")
    done = run_python("-m", "ltpfloq", "demo", "--size", 16, ranks=2, cwd=tmp_path, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    assert_exponents(printed_exponents(done.stdout), REFERENCES["stirred16"].exponents[:11])
    lines = done.stdout.splitlines()
    errors = np.array([line.split()[-2:] for line in lines if line.startswith("relative")], float)
    assert errors.shape == (2, 2)
    assert (errors[:, 0] > 1e-2).all()
    assert (errors[:, 1] < 2e-5).all()
    assert Path(tmp_path, "ltpfloq-demo.png").read_bytes().startswith(b"\x89PNG")
    _, *advice = shlex.split(lines[-1].removeprefix("Next, try: "))
    assert len(run_python(*advice, cwd=tmp_path).stdout.splitlines()) == 202
