"""The field suite's truth and scripts give known answers, and it judges others correctly."""

import json

import numpy as np
import pytest

from benchmarks import ROOT
from benchmarks.field import circuits, flows, marks, scoring, scripts, structures, truth
from benchmarks.field.cases import CASES, QUICK
from benchmarks.field.problem import Dense

TRUTH = {
    "omega": 3.0,
    "exponents": np.array([-1, -2 + 1j, -2 - 1j, -3, -4]),
    "dominance": np.array([1, 5, 5, 9, 0.999]),
}


@pytest.mark.parametrize(
    ("build", "leading"),
    [
        (structures.hammond, 0.3257842 + 8.043461j),
        (lambda: structures.hammond(hub_unit=1e-3), 0.3257842 + 8.043461j),
        (circuits.bridge, -3861.626 + 17955.176j),
        (flows.faraday, -0.0354234 + 314.15927j),
        *(
            pytest.param(build, leading, marks=pytest.mark.slow)
            for build, leading in [
                (structures.column, 3.74301351 + 65.902052j),
                (structures.solid, 3.7906866 + 106.40727j),
                (structures.rotor, 9.1006181),
                (lambda: structures.rotor(300, "crack"), -0.066953 + 164.92306j),
                (circuits.buck, -3294.1746 + 17938.46j),
                (flows.pulsatile, -0.0376791 - 0.899721j),
            ]
        ),
    ],
)
def test_the_truth_has_the_listed_exponent(build, leading):
    found = truth.Collocation(truth.small_form(build()), 200).modes.exponents[0]
    assert min(abs(found - leading), abs(found.conjugate() - leading)) < 1e-6 * abs(leading)


def test_the_truth_of_a_scalar_system_is_its_closed_form():
    """x' = -2 x + (1 + cos t) u, and a growing state beside it."""
    A, C = np.diag([-2.0, 0.25]), np.ones((1, 2))
    system = Dense(lambda t: A, lambda t: np.array([[1 + np.cos(t)], [1]]), C, 2 * np.pi)
    found = truth.answers(system, 200, 1)
    s = 1j * found["frequencies"][:, None]
    stable = np.array([0.5, 1, 0.5]) / (s + 2 + 1j * np.arange(-1, 2))
    assert np.allclose(found["exponents"], [0.25, -2])
    assert np.allclose(found["dominance"], [4, np.sqrt(1.5) / 2])
    assert np.allclose(found["phv"][..., 0, 0], stable + [0, 1, 0] / (s - 0.25), atol=1e-6)
    assert found["stable_peak"] == pytest.approx(np.linalg.norm(stable, axis=1).max())


@pytest.mark.parametrize("name", ["hammond", "bridge", "faraday"])
def test_the_scripts_agree_with_the_truth(name):
    case, problem = CASES[name], CASES[name].build()
    expected = truth.answers(truth.small_form(problem), case.steps, 1)
    exponents = scripts.exponents(problem, **case.stability_script[-1])
    assert scoring.rightmost_error(exponents, expected, 6) < 1e-8
    outputs = scripts.simulation(problem, **case.simulation_script[-1])
    assert scoring.relative_error(outputs, expected["simulation"]) < 1e-6


def test_the_plate_is_the_one_that_scikit_fem_assembles():
    skfem = pytest.importorskip("skfem")
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    cells = (3, 2, 1)
    axes = (np.linspace(0, side, n + 1) for side, n in zip(structures.PLATE, cells, strict=True))
    element = skfem.ElementVector(skfem.ElementHex2())
    basis = skfem.Basis(skfem.MeshHex.init_tensor(*axes), element, intorder=4)
    x, y, z = basis.doflocs.round(9)
    order = np.lexsort((np.arange(basis.N), z, y, x))[np.count_nonzero(x == 0) :]
    form = linear_elasticity(*lame_parameters(structures.YOUNG, structures.POISSON))
    expected = form.assemble(basis)[order][:, order].toarray()
    assert scoring.relative_error(structures.plate_matrices(cells)[1].toarray(), expected) < 1e-12


@pytest.mark.parametrize(
    ("found", "rightmost", "dominant"),
    [
        ([-1, -2 + 1j, -2 - 1j, -3], True, True),
        ([-1 + 3j, -2 + 4j, -2 - 1j], True, False),
        ([-3, -2 + 1j, -2 - 1j, -4], False, True),
        ([-1, -2 + 1j, -2 + 1j, -3], False, False),
        ([0.1, -1, -2 + 1j, -2 - 1j, -3], False, True),
        ([], False, False),
    ],
)
def test_missed_and_false_modes_are_errors(found, rightmost, dominant):
    assert (scoring.rightmost_error(found, TRUTH, 3) < 1e-12) == rightmost
    assert (scoring.dominant_error(found, TRUTH, 4) < 1e-12) == dominant


@pytest.mark.parametrize(
    ("record", "verdict"),
    [
        ({"status": "right", "seconds": 5.9}, "met"),
        ({"status": "right", "seconds": 6.1}, "missed"),
        ({"status": "wrong", "seconds": 0.1}, "missed"),
        ({"status": "over", "limit": 20}, "missed"),
        ({"status": "over", "limit": 5}, "undecided"),
    ],
)
def test_only_a_right_answer_in_time_meets_a_mark(record, verdict):
    records = {"stability_script": {"seconds": 0.5}, "rightmost": {"job": "rightmost"} | record}
    (mark,) = marks.judge(CASES["rotor"], records, yardstick=2.0, growth=1.0)
    assert mark["verdict"] == verdict


@pytest.mark.slow
def test_jobs_are_run_and_merged_case_by_case(run_python, tmp_path):
    for name in QUICK:
        arguments = "--quick", "--only", name, "--jobs", "dominant", "--output", tmp_path
        result = run_python("-m", "benchmarks.field", *arguments, cwd=ROOT)
        assert result.returncode == 0, result.stdout + result.stderr
    results = json.loads((tmp_path / "field.json").read_text())
    assert set(results) == set(QUICK)
    assert all(case["records"]["dominant"]["error"] < 1e-6 for case in results.values())
    assert "stability script" in (tmp_path / "field.md").read_text()
