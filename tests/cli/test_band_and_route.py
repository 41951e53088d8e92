"""`--max-frequency` and `--method`, and a structure from its files to its verdict."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from command_runs import complex_of, enter_folder, run, write
from scipy.integrate import solve_ivp

from ltpfloq.system.team import Team


@pytest.fixture(autouse=True)
def folder(shared_tmp, monkeypatch):
    enter_folder(shared_tmp, monkeypatch)
    # The fast mode grows, and dominates.
    damping, K = np.diag([0.2, -0.002]), np.diag([4.0, 900.0])
    write("two.mat", {"M": np.eye(2), "damping": damping, "K": K, "B": [1, 1], "C": [1, 1]})


def test_an_endless_band_is_null_in_json():
    record = run("stability two.mat --json").json()
    assert (record["verdict"], record["route"], record["max_frequency"]) == (
        "unstable",
        "dense",
        None,
    )


@pytest.mark.parametrize("command", ["modes", "stability"])
def test_the_band_limits_the_modes_and_the_claim(command):
    record = run(f"{command} two.mat --count 2 --max-frequency 10 --json").json()
    assert complex_of(record["exponents"]).real == pytest.approx([-0.1, -0.1])
    assert (record["max_frequency"], record["complete"]) == (10, True)
    assert "Complete up to 10 rad/s" in run(f"{command} two.mat --count 2 --max-frequency 10").out


def test_the_verdict_names_its_band():
    assert "Verdict: stable up to 10 rad/s" in run("stability two.mat --max-frequency 10").out


@pytest.mark.parametrize(
    ("line", "route"),
    [
        ("modes pulsed:8", "dense"),
        ("modes pulsed:8", "projection"),
        ("stability pulsed:8", "projection"),
        ("stability pulsed:8", "period-map"),
        ("stability plant.mat", "cayley"),
    ],
)
def test_a_route_can_be_forced(line, route):
    assert run(f"{line} --count 1 --method {route} --json").json()["route"] == route


def test_a_model_for_a_band():
    record = run("reduce plant.mat --error 1e-3 --max-frequency 3 --json").json()
    assert record["error_estimate"] <= 1e-3


@pytest.mark.parametrize(
    "line",
    [
        "modes two.mat --max-frequency 0",
        "modes two.mat --all --max-frequency 3",
        "stability two.mat --all --max-frequency 3",
        "reduce two.mat --diagnose --max-frequency 3",
    ],
)
def test_a_band_that_would_be_ignored_is_refused(line):
    done = run(line)
    assert done.code == 2
    assert "--max-frequency" in done.err


@pytest.mark.mpi
def test_a_string_in_its_first_tongue_from_matrix_market():
    n = 600
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) / (2 * np.sin(np.pi / (2 * n + 2))) ** 2
    Team.of().on_root(lambda: [scipy.io.mmwrite(*x) for x in (("K", K), ("M", sp.identity(n)))])
    write(
        "string.toml",
        'omega = 2.0\nM = "M.mtx"\ndamping = { file = "K.mtx", scale = 0.02 }\n'
        'K.terms = ["K.mtx", { file = "K.mtx", scale = 0.2, waveform = "cos" }]',
    )

    def first_mode(t, x):
        return np.r_[x[2:], -0.02 * x[2:] - (1 + 0.2 * np.cos(2 * t)) * x[:2]]

    end = solve_ivp(first_mode, (0, np.pi), [1, 0, 0, 1], rtol=1e-11, atol=1e-13).y[:, -1]
    growth = np.log(abs(np.linalg.eigvals(end.reshape(2, 2))).max()) / np.pi
    record = run("stability string.toml --count 1 --json").json()
    assert (record["verdict"], record["route"]) == ("unstable", "projection")
    assert record["exponents"][0][0] == pytest.approx(growth, rel=1e-6)
