"""Running the command line inside the test's process, and small systems with known answers."""

import csv
import io
import json
import shlex
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

import numpy as np
import scipy.io
from scipy.integrate import solve_ivp
from scipy.special import jv

from ltpfloq.cli.main import main
from ltpfloq.system.team import Team

POLES = np.array([-1.0, -2.0, -5.0])
B = np.array([[1.0, 0], [0, 1], [1, 1]])
C = np.array([[1.0, 1, 0], [0, 1, 1]])
FILES = {
    "plant.mat": {
        "A": np.diag(POLES),
        "B": B,
        "C": C,
        "input_names": np.array(["pitch", "wind"], object),
        "output_names": np.array(["=power", "speed"], object),
    },
    # x' = (pole + cos 2t) x + u for the poles -1 and -2, and y is their sum.
    "pulse.mat": {"A0": np.diag(POLES[:2]), "Ac1": np.eye(2), "B": [1, 1], "C": [1, 1], "omega": 2},
    "saddle.mat": {"A": np.diag([-2.0, 0.5])},
    "ring.mat": {"A": [[-1e-3, 7], [-7, -1e-3]], "B": [1, 0], "C": [1, 0]},
}


@dataclass
class Run:
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def table(self):
        assert self.code == 0, self.err
        header, *rows = csv.reader(io.StringIO(self.out))
        return dict(zip(header, map(np.array, zip(*rows, strict=True)), strict=True))

    def column(self, name):
        return self.table()[name].astype(float)


def run(line):
    """What rank 0 printed. The other ranks must stay silent, and end with the same code."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
    first, *others = Team.of().allgather(Run(code, out.getvalue(), err.getvalue()))
    assert others == [Run(first.code, "", "")] * len(others)
    return first


def write(name, contents):
    """A text file, or a MATLAB file from a dict."""

    def work():
        if isinstance(contents, dict):
            scipy.io.savemat(name, contents)
        else:
            with open(name, "w", encoding="utf-8") as file:  # noqa: PTH123
                file.write(contents)

    Team.of().on_root(work)


def enter_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)
    for name, contents in FILES.items():
        write(name, contents)


def complex_of(pairs):
    return np.array(pairs) @ [1, 1j]


def printed_exponents(text):
    rows = [line.split() for line in text.splitlines()]
    rows = [row for row in rows if len(row) > 3 and row[0].isdecimal() and row[1][-1].isdigit()]
    return np.array([complex(float(row[1]), float(row[2])) for row in rows])


def pulse_output(u, times):
    def rate(t, x):
        return (POLES[:2] + np.cos(2 * t)) * x + u(t)

    ends = times[[0, -1]]
    return solve_ivp(rate, ends, [0, 0], "DOP853", times, rtol=1e-11, atol=1e-13).y.sum(axis=0)


def pulse_phv(frequency, k):
    """From exp(±sin(2t) / 2) = Σ J_m(∓i/2) exp(2imt)."""
    m = np.arange(-12, 13)[:, None]
    terms = jv(k - m, -0.5j) * jv(m, 0.5j) / (1j * (frequency + 2 * m) - POLES[:2])
    return terms.sum()
