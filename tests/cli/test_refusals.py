"""Bad input ends with code 2 and one line that names the cause, on every rank."""

from pathlib import Path

import numpy as np
import pytest
from command_runs import FILES, enter_folder, run, write

from ltpfloq.cli.main import with_negative_values
from ltpfloq.cli.petsc_options import split_petsc_options
from ltpfloq.cli.spelling import in_terms_of_options

REFUSED = {
    "frobnicate": "invalid choice",
    "modes": "SYSTEM",
    "modes missing.mat": "missing.mat: no such file",
    "modes stired:3": "neither a file nor a built-in model",
    "modes stirred": "needs a size",
    "modes stirred:3 --period 2": "are for a system's files",
    "modes saddle.mat": "the command 'modes' needs the ports B and C",
    "modes nan.mat": "variable A holds nan in row 2",
    "stability timeless.mat": "pass --period or --omega",
    "modes plant.mat --count 0": "--count: must be a whole number of at least 1, found '0'",
    "modes plant.mat --cou 3": "unrecognized arguments",
    "modes plant.mat --tol nan": "--tol",
    "modes plant.mat --period -1": "--period: must be a positive number",
    "modes plant.mat --name E=M": "M",
    "modes plant.mat --solver magic": "found 'magic'",
    "modes plant.mat --all --shift 1": "--all takes no",
    "modes plant.mat --save plant.mat": "would overwrite an input",
    "modes plant.mat --save a.npz --checkpoint ./a.npz": "would overwrite the file of --save",
    "modes plant.mat --save nowhere/a.npz": "there is no folder nowhere",
    "modes plant.mat --plot a.jpeg": "--plot must end in",
    "modes plant.mat --paraview a": "give --grid or --mesh",
    "modes plant.mat --paraview a --grid 2x2": "4 points for 3 states",
    "modes plant.mat --engine scipy -ltp_ksp_type cg": "is an option of PETSc",
    "modes plant.mat -ltp_ksp_type=cg": "takes a value after a space",
    "reduce plant.mat": "give --order, --error or --modes",
    "reduce plant.mat --order 1 --error 0.1": "not allowed with",
    "reduce plant.mat --error 2": "between 0 and 1",
    "reduce plant.mat --modes pulse.mat": "not saved by ltpfloq",
    "simulate plant.mat": "needs --until",
    "simulate plant.mat --signal sine --until 1": "as in sine:2",
    "simulate plant.mat --signal v.csv": "there is no file 'v.csv'",
    "simulate plant.mat --until 1 --decimal ,": "are for a CSV file",
    "simulate plant.mat --until 1 --input 3": "from 1 to 2, or one of pitch, wind",
    "simulate plant.mat --signal u.csv": "has wind in the place of pitch",
    "simulate plant.mat --signal u.csv --until 5": "covers 0 to 1",
    "simulate pulse.mat --signal u.csv": "2 channels for 1 inputs",
    "simulate pulse.mat --signal vague.csv": "--decimal '.' or --decimal ','",
    "response saddle.mat": "B and C",
    "response plant.mat --from 2 --to 1": "--to must lie above --from",
    "response plant.mat --from -1 --to 1": "unless --linear",
    "response plant.mat --to -3": "--to must be positive",
}


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_bad_input(shared_tmp, monkeypatch):
    enter_folder(shared_tmp, monkeypatch)
    monkeypatch.setenv("PETSC_OPTIONS", "")
    write("nan.mat", {**FILES["plant.mat"], "A": np.diag([-1, np.nan, -1])})
    write("timeless.mat", {"A": -np.ones((1, 1, 4)) * np.arange(4)})
    write("u.csv", "t,wind,gust\n0,1,2\n1,1,2\n")
    write("vague.csv", "t;u\n0;1,500\n1;2,500\n")
    before = sorted(Path().iterdir())
    wrong = {}
    for line, cause in REFUSED.items():
        done = run(f"{line} --quiet")
        clean = done.err.startswith("ltpfloq: error: ") and done.err.count("\n") == 1
        if (done.code, done.out) != (2, "") or cause not in done.err or not clean:
            wrong[line] = done
    assert wrong == {}
    assert sorted(Path().iterdir()) == before


def test_a_saved_file_of_the_wrong_kind(tmp_path, monkeypatch):
    enter_folder(tmp_path, monkeypatch)
    write("swapped.mat", {**FILES["plant.mat"], "input_names": np.array(["wind", "pitch"], object)})
    run("modes plant.mat --save modes.npz")
    run("reduce plant.mat --modes modes.npz --output model.npz")
    for line, cause in {
        "stability modes.npz": "holds saved modes, and a system is needed",
        "modes model.npz": "holds a reduced model",
        "response modes.npz": "a system or a reduced model is needed",
        "reduce plant.mat --modes model.npz": "a file of modes is needed",
        "reduce pulse.mat --modes modes.npz": "belongs to another system",
        "response pulse.mat --compare model.npz": "has 2 inputs and 2 outputs",
        "response swapped.mat --compare model.npz": "channels in another order",
    }.items():
        done = run(line)
        assert (done.code, cause in done.err) == (2, True), done


def test_negative_numbers_are_values():
    words = ["--shift", "-1e-3+2j", "--all", "-q", "--from", "-.5"]
    assert with_negative_values(words) == ["--shift=-1e-3+2j", "--all", "-q", "--from=-.5"]


def test_options_of_petsc_are_told_from_ours():
    theirs = ["-ltp_ksp_monitor", "-ltp_pc_factor_shift_amount", "-1e-3", "-log_view"]
    words = ["modes", "a.mat", *theirs[:3], "-q", theirs[3], "--count", "3"]
    assert split_petsc_options(words) == (theirs, ["modes", "a.mat", "-q", "--count", "3"])


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("try method=\"modal\" or solver='lu'", "try --method modal or --solver lu"),
        ("give a larger harmonics=.", "give a larger --harmonics."),
        ("cannot read omega=2.mat or omega=.5", "cannot read omega=2.mat or omega=.5"),
        ("choose with names={'period': ...}", "choose with --name period=VARIABLE"),
    ],
)
def test_advice_names_options(message, expected):
    assert in_terms_of_options(message) == expected
