"""Each example runs, reports a number that outside truth confirms, and draws its picture."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest

from reference_systems import PAPER

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "needs", "ranks", "pattern", "bound"),
    [
        ("skfem_heat", "skfem", 1, r"reduced to 10: output error (\S+)", 2e-3),
        (
            "dolfinx_heat",
            "dolfinx",
            2,
            r"on 2 rank\(s\): error against the closed form (\S+)",
            1e-3,
        ),
        ("brusselator", "scipy", 1, r"neutral multiplier is 1 to (\S+)", 1e-6),
        ("mathieu_chart", "scipy", 1, r"(\d+) disagree", 0),
    ],
)
def test_example(name, needs, ranks, pattern, bound, run_python, tmp_path):
    for module in (needs, "matplotlib"):
        if find_spec(module) is None:
            pytest.skip(f"needs {module}")
    result = run_python(EXAMPLES / f"{name}.py", ranks=ranks, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "AccuracyWarning" not in result.stderr
    assert float(re.search(pattern, result.stdout)[1]) <= bound
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_figures_of_the_paper(run_python, tmp_path):
    pytest.importorskip("matplotlib")
    result = run_python(EXAMPLES / "paper.py", tmp_path)
    assert result.returncode == 0, result.stderr
    assert int(re.search(r"10 modes after (\d+)", result.stdout)[1]) <= PAPER["iterations"][10]
    modal, balanced = map(float, re.search(r"modal (\S+), balanced (\S+)", result.stdout).groups())
    assert modal == pytest.approx(PAPER["ten_mode_error"], rel=1e-3)
    assert 0.5 * modal < balanced <= modal
    outputs = re.search(r"y\(5\): (\S+) .* (\S+) \(modal", result.stdout).groups()
    listed = [PAPER[name][1] for name in ("full_output", "ten_mode_output")]
    assert [float(y) for y in outputs] == pytest.approx(listed, rel=1e-5)
    for name in ("convergence", "errors"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
