"""The benchmarks judge answers and targets correctly, and their peers are right."""

import json

import numpy as np
import pytest

import reference_systems as ref
from benchmarks import ROOT, launcher, peers, period_map, report, scoring
from benchmarks.cases import CASES, Entry, Target
from benchmarks.problems import Problem

TRUTH = ref.Truth(np.array([-1, -2 + 1j, -2 - 1j, -3, -4]), np.array([9.0, 5, 5, 2, 1]))


@pytest.mark.parametrize(
    ("found", "faults"),
    [
        ([-1, -2 - 1j, -2 + 4j], {}),
        ([-1, -2 + 1j, -2 - 1j, -3.001], {"false": 1}),
        ([-1, -1 + 3j, -2 + 1j, -2 - 1j], {"repeated": 1}),
        ([-1, -2 + 1j, -3], {"missed": 1}),
        ([-2 + 1j, -2 - 1j, -1], {"misordered": 1}),
        ([], {"missed": 3}),
    ],
)
def test_each_kind_of_fault_is_counted(found, faults):
    counted, _ = scoring.score(found, TRUTH, 3, omega=3.0)
    assert {kind: number for kind, number in counted.items() if number} == faults


@pytest.mark.parametrize(
    ("name", "listed", "job"),
    [
        ("stirred:16", ref.REFERENCES["stirred16"].exponents[:11], "dominant"),
        ("membrane:11", ref.REFERENCES["membrane11"].exponents, "ranked"),
        ("stirred:100", ref.STIRRED_RIGHTMOST[100], "rightmost"),
        ("stirred:200", ref.STIRRED_RIGHTMOST[200], "rightmost"),
    ],
)
def test_the_stored_truth_agrees_with_the_listed_values(name, listed, job):
    assert Problem(name).error(listed, job) < 1e-7
    assert Problem(name).error(listed[2:], job) > 1e-2


@pytest.mark.parametrize("quick", [True, False])
def test_every_case_has_its_truth_and_the_entries_that_its_targets_name(quick):
    for case in (build(quick) for build in CASES.values()):
        labels = {entry.label for entry in case.entries}
        for target in case.targets:
            assert all(labels & set(side) for side in (target.above, target.below) if side)
        for entry in (entry for entry in case.entries if entry.job == "ranked"):
            for name in {entry.problem, entry.trial or entry.problem}:
                assert len(Problem(name).truth("dominant")[0]) == 10


@pytest.mark.parametrize(
    ("integrator", "steps"), [("bdf6", 96), ("imex-bdf5", 200), ("radau", 32), ("dop853", 16)]
)
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_period_maps_have_the_exact_exponents(integrator, steps, adjoint):
    stepper = period_map.period_map(ref.pulsed_matrices(4), integrator, steps)
    multipliers, _ = period_map.arnoldi(stepper, 2, adjoint, 1e-8, ncv=10)
    found = period_map.exponents_of(stepper, multipliers)
    ref.assert_exponents(found, ref.pulsed_exponents(4)[:2], ordered=False)


def test_the_real_lift_has_the_exact_exponents():
    assert (
        Problem("paper:12").error(peers.dense_hill(Problem("paper:12"), 1, True)()[0], "dominant")
        < 1e-9
    )


@pytest.mark.parametrize(
    ("peer", "measured", "verdict"),
    [
        ({"status": "right", "seconds": 30}, "15", "met"),
        ({"status": "right", "seconds": 10}, "5", "missed"),
        ({"status": "over", "limit": 24}, "over 12", "met"),
        ({"status": "over", "limit": 10}, "over 5", "undecided"),
        ({"status": "wrong", "seconds": 99}, "no right answer to compare", "undecided"),
    ],
)
def test_a_target_is_met_only_by_right_answers_and_passed_limits(peer, measured, verdict):
    records = [{"label": "a", "status": "right", "seconds": 2}, {"label": "b"} | peer]
    judged = report.judge(Target("", ["b"], ["a"], 10), [r | {"counts": {}} for r in records])
    assert (judged["measured"], judged["verdict"]) == (measured, verdict)


@pytest.mark.slow
def test_a_ladder_stops_at_the_first_right_answer_and_a_limit_ends_a_peer():
    ladder = [{"integrator": "radau", "steps": steps} for steps in (2, 32, 64)]
    entry = Entry("peer", "dense_monodromy", "paper:12", "dominant", ladder)
    record = launcher.Climber(repeat_for=0).run(entry, 60)
    assert (record["status"], record["settings"]["steps"]) == ("right", 32)
    assert record["rejected"][0]["error"] > 1e-6
    endless = {"integrator": "radau", "steps": 10**7}
    assert launcher.launch(entry, "paper:12", endless, 0.2, 0) == {"status": "over"}


@pytest.mark.slow
def test_results_are_merged_case_by_case(run_python, tmp_path):
    for name in ("scaling", "strongly_stirred"):
        arguments = "--quick", "--only", name, "--output", tmp_path
        result = run_python("-m", "benchmarks.run", *arguments, cwd=ROOT)
        assert result.returncode == 0, result.stdout + result.stderr
    assert set(json.loads((tmp_path / "results.json").read_text())) == {
        "scaling",
        "strongly_stirred",
    }
    assert "period-map Arnoldi" in (tmp_path / "results.md").read_text()
