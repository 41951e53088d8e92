"""The command line of release 0.1.0 still stands. Add to it freely, but do not edit these lists."""

import json
import re
from functools import cache

import pytest

from ltpfloq.cli.main import build_parser, main

# Each flag, with values that it must accept, between bars.
SYSTEM = {
    "--name": "E=M|E=",
    "--period": "2.5",
    "--omega": "2.5",
    "--engine": "petsc|scipy",
    "--json": "",
    "--quiet": "",
    "--plot": "a.png|a.pdf|a.svg",
}
SEARCH = SYSTEM | {
    "--solver": "lu",
    "--count": "3",
    "--all": "",
    "--tol": "1e-6",
    "--harmonics": "auto|4",
    "--save": "modes.npz",
    "--paraview": "modes.pvd",
    "--grid": "100x80",
    "--mesh": "mesh.npz",
}
CURVES = SYSTEM | {
    "--output": "a.csv|a.json",
    "--compare": "model.npz",
    "--input": "1|heater",
    "--points": "20",
}
FLAGS = {
    "stability": SEARCH,
    "modes": SEARCH
    | {
        "--dominance": "energy|hext|phv",
        "--method": "auto|sadpa|dpa|hill|monodromy",
        "--shift": "-0.1+2i",
        "--max-iterations": "50",
        "--checkpoint": "run.npz",
    },
    "reduce": SYSTEM
    | {
        "--solver": "lu",
        "--order": "4",
        "--error": "1e-4",
        "--method": "auto|modal|balanced|hybrid",
        "--modes": "modes.npz",
        "--diagnose": "",
        "--output": "model.npz|model.mat",
    },
    "simulate": CURVES
    | {
        "--signal": "step|sine:2|chirp:2|decay:1|measured.csv",
        "--until": "10",
        "--tol": "1e-6",
        "--decimal": ",",
        "--encoding": "cp1252",
    },
    "response": CURVES
    | {
        "--solver": "lu",
        "--from": "0.1",
        "--to": "10",
        "--linear": "",
        "--harmonics": "2",
        "--observe": "1|probe",
    },
    "demo": {"--folder": "figures", "--size": "12", "--quiet": ""},
    "doctor": {"--json": "", "--quiet": ""},
}
MODES_KEYS = """n omega exponents errors multipliers frequencies_hz damping_ratios dominance
    residuals harmonics iterations solves complete evidence"""
JSON_KEYS = {
    "modes": MODES_KEYS,
    "stability": f"{MODES_KEYS} verdict",
    "reduce --order 2 --diagnose": """n omega method order error_estimate tail_bound exponents
        own_exponents hankel_values diagnosis""",
    "simulate --until 0.1 --points 3 --tol 1e-4": "t outputs y",
    "response --from 1 --to 2 --points 2": "frequencies harmonics omega inputs outputs phv",
}


parser = cache(build_parser)


def parsed(command, *words):
    system = [] if command in ("demo", "doctor") else ["pulsed:2"]
    return vars(parser().parse_args([command, *system, *words]))


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FLAGS[command]) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    for flag, values in FLAGS[command].items():
        results = [parsed(command, f"{flag}={v}" if v else flag) for v in values.split("|")]
        assert any(result != parsed(command) for result in results), flag


@pytest.mark.parametrize(
    ("command", "default"),
    [
        ("modes", "--count=10"),
        ("modes", "--harmonics=auto"),
        ("modes", "--dominance=energy"),
        ("modes", "--method=auto"),
        ("stability", "--count=6"),
        ("stability", "--harmonics=auto"),
        ("reduce", "--method=auto"),
        ("simulate", "--signal=step"),
        ("demo", "--size=100"),
    ],
)
def test_a_flag_keeps_its_default(command, default):
    assert parsed(command, default) == parsed(command)


@pytest.mark.parametrize("command", ["modes", "stability", "simulate"])
def test_the_tolerance_keeps_its_default_or_leaves_it_to_the_library(command):
    assert parsed(command)["tol"] in (1e-8, None)


@pytest.mark.parametrize("line", JSON_KEYS)
def test_a_report_keeps_its_keys(line, capsys):
    command, *words = line.split()
    assert main([command, "pulsed:2", *words, "--json", "--quiet"]) == 0
    assert {"warnings", *JSON_KEYS[line].split()} <= set(json.loads(capsys.readouterr().out))


def test_bad_input_keeps_its_exit_code(capsys):
    assert main(["modes", "pulsed:2", "--count", "0"]) == 2
    assert "count" in capsys.readouterr().err
