"""Balanced and hybrid models, the choice among methods, and the diagnosis."""

import numpy as np
import pytest
from response_truth import assert_close, plain_states

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.reduction import reference
from model_judge import Judge, grid, judged

pytestmark = pytest.mark.three_ranks
slow = pytest.mark.slow
POINTS = grid(0.01, 300, 15, 0.11, per_decade=8)


@pytest.fixture(scope="module")
def small():
    return Judge.of_plain(ref.stirred_matrices(5), POINTS, 10)


def assert_measured(judge, model, error=np.inf):
    true = judge.error(model)
    assert true <= error
    assert true / 1.5 <= model.error_estimate <= 1.5 * true


@pytest.mark.mpi
@pytest.mark.parametrize("projected", [False, True])
def test_a_balanced_model_on_any_engine_and_ranks(small, engine, projected, monkeypatch):
    if projected:
        monkeypatch.setattr(reference, "_UNPROJECTED", (0, 0))
    model = lf.reduce(small.system(engine=engine), error=3e-3, method="balanced")
    assert_measured(small, model, 3e-3)
    assert (model.method, model.real, model.own_exponents.any()) == ("balanced", True, False)
    assert model.order < 8
    assert model.exponents.real.max() < 0


@pytest.mark.mpi
def test_a_hybrid_model_keeps_the_given_modes(small):
    system, truth = small.system(), ref.hill_modes(ref.stirred_matrices(5), 10)
    model = lf.reduce(system, 7, modes=lf.dominant_modes(system, 3))
    assert (model.method, model.order, model.own_exponents.sum()) == ("hybrid", 7, 3)
    ref.assert_exponents(model.exponents[model.own_exponents], truth.exponents[:3], ordered=False)
    assert_measured(small, model, 2e-2)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "modal", "balanced", "hybrid"])
def test_an_unstable_mode_is_kept_however_weak(method):
    rates = np.r_[0.3, -np.arange(1.0, 9)]
    port = np.r_[1e-3, np.ones(8)]
    A = [np.diag(rates), (0.3 * np.eye(9), np.cos)]
    model = lf.reduce(lf.LTPSystem(A, port, port, omega=1.0), 3, method=method)
    growing = model.exponents.real > 0
    assert model.order == 3
    assert model.exponents[growing] == pytest.approx([0.3], abs=1e-8)
    assert model.own_exponents[growing].all()


def test_a_parametric_resonance_of_a_stable_mean_is_kept(monkeypatch):
    monkeypatch.setattr("ltpfloq.reduction.modal_choice._DENSE_WORK", 0)
    model = lf.reduce(ref.markus_yamabe(), 2, method="balanced")
    assert model.exponents.real.max() == pytest.approx(0.5, abs=1e-7)


@pytest.mark.parametrize("options", [{"real": False}, {"mass": True, "inputs": 2, "outputs": 2}])
def test_complex_systems_and_several_ports(options):
    plain = ref.manufactured(2, 10, "diffusive", modulation=0.3, **options).plain
    judge = Judge.of_plain(plain, np.r_[-POINTS[::-1], POINTS], 10)
    model = lf.reduce(plain.system(), error=1e-2)
    assert model.real == options.get("real", True)
    assert_measured(judge, model, 1e-2)


@slow
@pytest.mark.mpi
def test_a_saddle_point_is_balanced_without_its_constraints():
    plain = ref.stokes_matrices(4)
    model = lf.reduce(plain.system(), error=1e-3, method="balanced")
    assert_measured(Judge.of_plain(plain, POINTS, 10), model, 1e-3)


@pytest.mark.mpi
def test_the_bases_of_a_balanced_model_rebuild_the_state(small):
    system, t = small.system(), np.linspace(0, 2, 5)
    model = lf.reduce(system, error=1e-5, method="balanced", keep_bases=True)
    x = plain_states(ref.stirred_matrices(5), np.sin, t, np.zeros(25))
    assert_close(model.simulate(np.sin, t), x @ small.C[0].T, 1e-3)
    assert abs(model.states(np.sin, t) - x[:, system.rows]).max(initial=0) <= 0.1 * abs(x).max()


def test_the_tail_bound_holds_for_the_output(small):
    system, t = small.system(), np.linspace(0, 8, 81)
    model = lf.reduce(system, 5, method="modal")
    y = plain_states(ref.stirred_matrices(5), np.cos, t, np.zeros(25)) @ small.C[0].T
    gain = np.linalg.norm(y - model.simulate(np.cos, t)) / np.linalg.norm(np.cos(t))
    assert model.tail_bound / 1e3 < gain <= model.tail_bound


def test_a_request_that_cannot_be_met_gives_the_best_model_and_says_so(small):
    system = small.system()
    with pytest.warns(lf.AccuracyWarning, match=r"error = 1e-06 was not met.*order 3"):
        model = lf.reduce(system, error=1e-6, modes=lf.dominant_modes(system, 3), method="modal")
    assert_measured(small, model)


@slow
def test_a_square_wave_does_not_limit_the_error():
    model = lf.reduce(ref.meissner(), error=1e-6)
    assert max(judged("meissner").error(model), model.error_estimate) <= 1e-6


def test_a_response_without_bound_is_reported():
    E = np.diag([1.0, 0, 0]) + np.diag([0.0, 1], 1)
    system = lf.LTPSystem(np.diag([-1.0, 1, 1]), [1.0, 0, 1], [1.0, 1, 0], E)
    with pytest.warns(lf.AccuracyWarning, match="without bound"):
        model = lf.reduce(system, error=1e-3)
    assert (model.unbounded, model.error_estimate) == (True, np.inf)
    assert model.exponents == pytest.approx([-1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give order or error"),
        ({"order": 0}, "order"),
        ({"order": 2, "error": 0.1}, "not both"),
        ({"error": 2.0}, "below 1"),
        ({"error": np.nan}, "error"),
        ({"order": 2, "method": "krylov"}, "method"),
        ({"modes": [-1.0]}, "modes must be Modes"),
        ({"order": 2, "keep_bases": "yes"}, "keep_bases"),
    ],
)
def test_bad_requests_are_named(arguments, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.reduce(ref.zhou_hagiwara(), **arguments)


@slow
def test_the_diagnosis_advises_against_modes_for_a_diffusive_system():
    found = lf.diagnose(lf.models.stirred(16))
    assert not found.modal_suits
    assert "does not suit" in str(found)
    assert found.hankel_limit(10) == pytest.approx(9.3e-6, rel=0.05)
    assert found.order_for(2e-5) == 10
    np.testing.assert_allclose(
        found.dominance, ref.REFERENCES["stirred16"].dominance["energy"], 1e-4
    )


@pytest.mark.mpi
def test_the_diagnosis_accepts_modes_for_sharp_resonances():
    K = np.diag(np.arange(1.0, 7) ** 2)
    system = lf.LTPSystem.second_order(None, 1e-3 * np.eye(6), K, np.ones(6), np.ones(6))
    found = lf.diagnose(system, count=6)
    assert found.modal_suits
    # A sharp resonance's two Hankel values are each half of its peak.
    np.testing.assert_allclose(found.hankel_values, np.repeat(500 / np.arange(1, 7), 2), rtol=1e-2)
