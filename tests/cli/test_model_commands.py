"""`ltpfloq reduce`, `simulate` and `response`."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from command_runs import POLES, B, C, complex_of, enter_folder, pulse_output, pulse_phv, run, write
from scipy import linalg

import ltpfloq as lf
from reference_systems import assert_exponents

TIMES = np.linspace(0, 3, 7)


@pytest.fixture(autouse=True)
def folder(shared_tmp, monkeypatch):
    enter_folder(shared_tmp, monkeypatch)


def plant_response(frequencies):
    return (C / (1j * np.reshape(frequencies, (-1, 1, 1)) - POLES)) @ B


def plant_step(u):
    return (np.expm1(TIMES[:, None] * POLES) / POLES * (B @ u)) @ C.T


@pytest.mark.mpi
def test_the_error_that_is_asked_for_is_met():
    poles = -np.arange(1.0, 13.0)
    write("rod.mat", {"A": np.diag(poles), "B": np.ones(12), "C": np.ones(12)})
    record = run("reduce rod.mat --error 1e-3 --output rod.npz --json").json()
    s = 1j * np.r_[0, np.geomspace(1e-2, 1e3, 200)]
    exact = (1 / (s[:, None] - poles)).sum(axis=1)
    error = abs(lf.load("rod.npz").phv(s)[:, 0, 0, 0] - exact).max() / abs(exact).max()
    assert error <= 1e-3
    assert record["error_estimate"] == pytest.approx(error, rel=0.1)
    assert record["order"] < 6
    hankel = linalg.eigvalsh(-1 / np.add.outer(poles, poles))[::-1]
    assert record["hankel_values"][:3] == pytest.approx(hankel[:3], rel=1e-3)


def test_an_error_that_is_missed_still_gives_the_model():
    assert run("modes plant.mat --count 1 --save one.npz").code == 0
    done = run("reduce plant.mat --modes one.npz --method modal --error 1e-6 -o best.npz -q")
    assert done.code == 1
    assert "was not met" in done.err
    assert_exponents(lf.load("best.npz").exponents, [-1])


def test_export_to_matlab():
    done = run("reduce plant.mat --order 2 --method modal --output model.mat")
    assert done.out.count("yes") == 2
    assert_exponents(scipy.io.loadmat("model.mat")["exponents"].ravel(), [-1, -2])


def test_a_diagnosis_needs_no_order():
    assert "Modal truncation suits this system" in run("reduce plant.mat --diagnose").out
    record = run("reduce plant.mat --diagnose --json").json()["diagnosis"]
    assert record["peak"] == pytest.approx(np.linalg.norm(plant_response(0)[0], 2))


@pytest.mark.parametrize(
    ("signal", "u"),
    [
        pytest.param("step", lambda t: 1, marks=pytest.mark.mpi),
        ("sine:1.5", lambda t: np.sin(1.5 * t)),
        ("chirp:4", lambda t: np.sin(4 * t**2 / 6)),
        ("decay:2", lambda t: np.exp(-2 * t)),
    ],
)
def test_each_signal(signal, u):
    done = run(f"simulate pulse.mat --signal {signal} --until 3 --points 7 --tol 1e-6")
    assert done.column("t") == pytest.approx(TIMES)
    assert done.column("y1") == pytest.approx(pulse_output(u, TIMES), abs=1e-5)


@pytest.mark.mpi
def test_a_model_beside_its_system():
    assert run("reduce pulse.mat --order 2 --method modal --output model.npz").code == 0
    line = "pulse.mat --compare model.npz --json --points"
    record = run(f"simulate {line} 7 --until 3 --tol 1e-6").json()
    for key in ("y", "y_model"):
        assert np.ravel(record[key]) == pytest.approx(pulse_output(lambda t: 1, TIMES), abs=1e-5)
    record = run(f"response {line} 3 --from -1 --to 3 --linear --harmonics 2").json()
    exact = [[pulse_phv(frequency, k) for k in range(-2, 3)] for frequency in (-1, 1, 3)]
    for key in ("phv", "phv_model"):
        assert np.allclose(complex_of(record[key])[..., 0, 0], exact, rtol=0, atol=1e-7)


def test_a_corner_between_the_output_times_is_not_cut():
    write("kick.csv", "Kick\n\nZeit;u\n0;0\n0,1;0\n0,2;2,5\n0,3;0\n3;0\n")
    done = run("simulate pulse.mat --signal kick.csv --points 7")
    fine = np.union1d(TIMES, [0.1])[1:]
    exact = pulse_output(lambda t: np.interp(t, [0.1, 0.2, 0.3], [0, 2.5, 0]), fine)
    assert done.column("y1")[1:] == pytest.approx(exact[1:], abs=1e-6)


@pytest.mark.parametrize("source", ["plant.mat", "model.npz"])
@pytest.mark.parametrize(
    ("header", "row", "u", "remark"),
    [
        ("wind,pitch", "1,2", [2, 1], ""),
        ("Wind,PITCH", "1,2", [2, 1], ""),
        ("wind", "3", [0, 3], "no column for pitch"),
        ("gust", "3", [3, 0], "only the input pitch is driven"),
        ("a,b", "1,2", [1, 2], "a drives pitch, b drives wind"),
    ],
)
def test_columns_drive_the_inputs_that_they_name(source, header, row, u, remark):
    if source == "model.npz":
        assert run("reduce plant.mat --order 3 --method modal --output model.npz").code == 0
    write("u.csv", f"t,{header}\n0,{row}\n3,{row}\n")
    done = run(f"simulate {source} --signal u.csv --points 7 --quiet --tol 1e-6 --engine scipy")
    found = np.column_stack([done.column("'=power"), done.column("speed")])
    assert np.allclose(found, plant_step(u), rtol=0, atol=1e-5)
    assert remark in done.err
    assert bool(remark) == bool(done.err)


def test_a_complex_output_gets_two_columns():
    write("spin.mat", {"A": [[-1 + 5j]], "B": [1], "C": [1]})
    done = run("simulate spin.mat --until 3 --points 7 --engine scipy")
    found = done.column("Re y1") + 1j * done.column("Im y1")
    assert found == pytest.approx(np.expm1((-1 + 5j) * TIMES) / (-1 + 5j), abs=1e-6)


def test_a_response_table_names_its_channels():
    done = run("response plant.mat --from 0.1 --to 10 --points 3 --observe speed")
    assert list(done.table()["input"]) == ["pitch", "wind"] * 3
    assert set(done.table()["output"]) == {"speed"}
    exact = plant_response([0.1, 1, 10])[:, 1].ravel()
    assert done.column("real") + 1j * done.column("imag") == pytest.approx(exact)
    assert done.column("magnitude") == pytest.approx(abs(exact))


def test_the_default_frequencies_do_not_step_over_a_sharp_peak():
    assert run("reduce ring.mat --order 2 --method modal --output ring.npz").code == 0
    assert run("response ring.npz").column("magnitude").max() == pytest.approx(500, rel=1e-3)


@pytest.mark.mpi
def test_results_go_to_a_file_in_the_form_of_its_suffix():
    line = "response plant.mat --from 1 --to 2 --points 2 --input 2"
    assert (run(f"{line} -o g.csv").out, run(f"{line} -o g.json").out) == ("", "")
    assert Path("g.csv").read_text() == run(line).out
    found = complex_of(json.loads(Path("g.json").read_text())["phv"])
    assert np.allclose(found[:, 0], plant_response([1, 2])[..., 1:])


@pytest.mark.parametrize(
    ("line", "title"),
    [
        pytest.param("modes pulse.mat", "Floquet multipliers", marks=pytest.mark.mpi),
        ("reduce plant.mat --order 2", "From pitch to =power (balanced, order 2)"),
        ("reduce plant.mat --diagnose", "Modal truncation suits"),
        ("simulate plant.mat --until 1 --engine scipy", "Time response"),
        ("response plant.mat --points 5 --input wind --observe 2", "From wind to speed"),
    ],
)
def test_each_command_draws(line, title):
    pytest.importorskip("matplotlib")
    done = run(f"{line} --plot picture.svg")
    assert done.code == 0, done.err
    assert title in Path("picture.svg").read_text(encoding="utf-8")
