"""`ltpfloq modes` and `ltpfloq stability`."""

from pathlib import Path

import numpy as np
import pytest
from command_runs import complex_of, enter_folder, printed_exponents, run, write

import ltpfloq as lf
from reference_systems import REFERENCES, assert_exponents, paper_exponents


@pytest.fixture(autouse=True)
def folder(shared_tmp, monkeypatch):
    enter_folder(shared_tmp, monkeypatch)


@pytest.mark.mpi
def test_json_is_one_object_with_the_modes(engine):
    done = run(f"modes plant.mat --count 2 --json --engine {engine}")
    record = done.json()
    assert_exponents(complex_of(record["exponents"]), [-1, -2])
    # The norm of the residue over the decay rate.
    assert record["dominance"] == pytest.approx([1, np.sqrt(2) / 2])
    assert max(record["residuals"]) < 1e-8
    assert (record["n"], record["omega"], record["warnings"]) == (3, None, [])
    assert f"{engine} engine" in done.err


@pytest.mark.mpi
def test_the_table_is_printed_again_from_saved_modes():
    done = run("modes pulse.mat --save modes.npz --quiet")
    assert_exponents(printed_exponents(done.out), [-1, -2])
    assert f"{np.exp(-np.pi):.6g}" in done.out
    assert done.err == ""
    assert run("modes modes.npz").out == done.out
    assert "--count steers a search" in run("modes modes.npz --count 1").err


def test_frequency_and_damping_ratio():
    write("spring.mat", {"M": [[1.0]], "damping": [[2 * 0.1 * 5]], "K": [[25.0]]})
    record = run("stability spring.mat --json").json()
    assert record["frequencies_hz"] == pytest.approx([5 * np.sqrt(0.99) / (2 * np.pi)] * 2)
    assert record["damping_ratios"] == pytest.approx([0.1, 0.1])
    assert record["dominance"] == [None, None]


@pytest.mark.parametrize("option", ["", "--all"])
@pytest.mark.parametrize(
    ("pole", "verdict"), [(0.5, "unstable"), (-0.5, "stable"), (0.0, "marginal within the error")]
)
def test_the_verdict_and_the_rightmost_mode_first(pole, verdict, option):
    write("case.mat", {"A": np.diag([-2.0, pole]), "B": [1, 1e-3], "C": [1, 1]})
    done = run(f"stability case.mat {option}")
    assert done.code == 0
    assert_exponents(printed_exponents(done.out), [pole, -2])
    assert f"Verdict: {verdict}." in done.out


def test_a_failed_stability_search_gives_no_verdict_of_stable(monkeypatch):
    found = lf.all_modes(lf.LTPSystem([[-1.0]]))

    def fail(*arguments, **options):
        raise lf.ConvergenceError("no luck", found)

    monkeypatch.setattr("ltpfloq.modes.rightmost.rightmost_modes", fail)
    done = run("stability saddle.mat")
    assert (done.code, "Verdict: undecided" in done.out) == (1, True)


@pytest.mark.mpi
def test_a_search_that_gives_up_delivers_what_converged():
    done = run("modes paper:40 --method sadpa --shift -1e-1 --max-iterations 14 --save part.npz -q")
    assert done.code == 1
    assert done.err.splitlines()[-1].startswith("ltpfloq: error: the limit of 14 iterations")
    assert "--max-iterations" in done.err
    found = printed_exponents(done.out)
    assert 0 < len(found) == len(lf.load("part.npz")) < 10
    assert_exponents(paper_exponents(40), found, ordered=False)


def test_progress_and_resuming():
    first = run("modes paper:40 --method sadpa --shift -0.1 --count 2 --checkpoint run.npz")
    assert any("modes found" in line and "residual" in line for line in first.err.splitlines())
    more = run("modes paper:40 --method sadpa --shift -0.1 --count 3 --checkpoint run.npz")
    assert "resuming with" in more.err
    assert_exponents(printed_exponents(more.out), paper_exponents(40)[:3])


def test_a_warning_reaches_both_streams_and_its_advice_works():
    write("heavy.mat", {"A": -np.eye(1), "M": 4 * np.eye(1)})
    done = run("stability heavy.mat --json --quiet")
    (warning,) = done.json()["warnings"]
    assert done.err == f"warning: {warning}\n"
    assert "give --name E=M; otherwise --name E=" in warning
    for advice, pole in [("E=M", -0.25), ("E=", -1)]:
        record = run(f"stability heavy.mat --json --name {advice}").json()
        assert (record["exponents"], record["warnings"]) == ([[pytest.approx(pole), 0]], [])


def test_ports_that_see_nothing():
    write("blind.mat", {"A": np.diag([-1.0, -2]), "B": [1, 0], "C": [0, 1]})
    done = run("modes blind.mat --paraview shapes --grid 2")
    assert (done.code, done.out.splitlines()[0]) == (0, "No mode was found.")


@pytest.mark.mpi
def test_mode_shapes_of_a_built_in_model_need_no_grid():
    assert run("modes pulsed:2 --count 1 --paraview shapes").code == 0
    assert Path("shapes.pvd").read_text().count("<DataSet") == 24


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (np.arange(3.0), None),
        (np.arange(4.0), "4 points for 3 states"),
        (np.array([None]), "mesh.npz is truncated, damaged or not a mesh"),
    ],
)
def test_a_mesh_is_checked_before_the_search(points, cause):
    np.savez("mesh.npz", points=points)
    done = run("modes plant.mat --paraview shapes --mesh mesh.npz")
    assert Path("shapes.pvd").exists() == bool(done.out) == (cause is None)
    assert (cause or "") in done.err


@pytest.mark.parametrize("name", ["test01.lin", "Filetest01.mat"])
def test_the_turbine(data, name):
    done = run(f"stability {data}/ltp/cart3/{name} --count 10")
    assert done.code == 0
    assert_exponents(
        printed_exponents(done.out), REFERENCES["cart3"].exponents, 1e-3, absolute=True
    )


@pytest.mark.slow
def test_the_rail_on_two_ranks(data, run_python):
    arguments = ["modes", data / "lti/rail_5177.mat", "--count", 10]
    done = run_python("-m", "ltpfloq", *arguments, ranks=2, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "petsc engine, 2 ranks" in done.stderr
    found = printed_exponents(done.stdout)
    assert len(found) == 10
    assert_exponents(found, REFERENCES["rail_5177"].exponents)
