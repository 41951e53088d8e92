"""Files that release 0.1.0 saved open whole, and hold the right answers."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from released_systems import SYSTEMS
from scipy.integrate import solve_ivp

import ltpfloq as lf
from benchmarks.field import scoring, truth
from benchmarks.field.problem import Structure, value_at

SAVED = Path(__file__).with_name("saved")
HARMONICS = 12
MODES = {  # the system, and the number of modes
    "modes_real": ("real", 6),
    "modes_complex": ("complex", 6),
    "modes_second_order": ("springs", 6),
    "modes_rightmost": ("tongue", 2),
    "modes_shared_basis": ("plane", 1),
    "checkpoint_sadpa": ("rod", 2),
    "checkpoint_shared": ("plane", 1),
}
MODELS = {  # the system, the method and the order
    "model_modal": ("springs", "modal", 4),
    "model_balanced": ("rod", "balanced", 3),
    "model_complex": ("complex", "balanced", 3),
    "model_with_bases": ("springs", "modal", 6),
    "model_doubled": ("tongue", "modal", 2),
    "model_periodic": ("real", "balanced", 3),
}


@cache
def truth_of(name):
    return truth.answers(
        SYSTEMS[name]().dense(), {"rod": 40, "plane": 20}.get(name, 200), HARMONICS
    )


def pencil(problem, t):
    """E and A(t), with the state (q, q') for a structure."""
    if isinstance(problem, Structure):
        one, zero = np.eye(3), np.zeros((3, 3))
        A = np.block([[zero, one], [-value_at(problem.K, t), -problem.damping[0]]])
        return np.block([[one, zero], [zero, problem.M[0]]]), A
    return problem.E, sum(A * np.exp(1j * k * problem.omega * t) for k, A in problem.A.items())


def assert_solutions(modes, problem):
    """The eigenfunctions satisfy their equations, and are biorthonormal."""
    h = 1e-5
    for t in (0.0, 0.37):
        (E, A), P, Q = pencil(problem, t), modes.P(t), modes.Q(t)
        dP, dQ = ((f(t + h) - f(t - h)) / (2 * h) for f in (modes.P, modes.Q))
        assert abs(A @ P - E @ (dP + P @ modes.R)).max() < 1e-6 * abs(A @ P).max()
        left = Q.conj().T @ A + dQ.conj().T @ E - modes.R @ Q.conj().T @ E
        assert abs(left).max() < 1e-6 * abs(Q.conj().T @ A).max()
        assert np.allclose(Q.conj().T @ E @ P, np.eye(len(modes)), atol=1e-7)


@pytest.mark.parametrize("file", MODES)
def test_saved_modes(file):
    name, count = MODES[file]
    problem, expected = SYSTEMS[name](), truth_of(name)
    modes = lf.load(SAVED / f"{file}.npz", system=problem.system())
    assert isinstance(modes, lf.Modes)
    assert (len(modes), modes.omega) == (count, problem.omega)
    assert np.array_equal(lf.load(SAVED / f"{file}.npz").exponents, modes.exponents)
    error = scoring.rightmost_error if file == "modes_rightmost" else scoring.dominant_error
    assert error(modes.exponents, expected, count) < 1e-7
    assert np.allclose(modes.multipliers, np.exp(2 * np.pi / problem.omega * modes.exponents))
    assert_solutions(modes, problem)
    assert modes.residuals.max() < 1e-8
    assert modes.errors.max() < 1e-6
    assert modes.verdict == "stable"
    assert modes.evidence in str(modes)
    if file.startswith("modes"):
        nearest = abs(modes.exponents.real[:, None] - expected["exponents"].real).argmin(axis=1)
        assert np.allclose(modes.dominance, expected["dominance"][nearest], rtol=1e-5, atol=0)
        assert modes.complete
    if file == "modes_shared_basis":
        assert modes.solves > 0
        assert len(modes.history) >= modes.iterations > 0


def test_saved_modes_are_refused_for_another_system():
    with pytest.raises(lf.InputError, match="system"):
        lf.load(SAVED / "modes_real.npz", system=SYSTEMS["complex"]().system())


@pytest.mark.parametrize("file", MODELS)
def test_saved_models(file):
    name, method, order = MODELS[file]
    model, expected = lf.load(SAVED / f"{file}.npz"), truth_of(name)
    assert isinstance(model, lf.ReducedModel)
    assert (model.method, model.order) == (method, order)
    assert (model.inputs, model.outputs, model.omega) == (1, 1, expected["omega"])
    assert (model.real, model.doubled) == (name != "complex", file == "model_doubled")
    assert (model.R is None, model.unbounded) == (file == "model_periodic", False)
    found = model.phv(1j * expected["frequencies"], HARMONICS)
    error = truth.peak(found - expected["phv"]) / expected["stable_peak"]
    assert error == pytest.approx(model.error_estimate, rel=0.1, abs=1e-6)
    assert error < 0.1
    times = truth.simulation_times(model.omega)[: 2 * truth.SAMPLES]
    y = model.simulate(lambda t: truth.signal(t, model.omega), times, tol=1e-6)
    allowed = (2 * error + 1e-5) * expected["stable_peak"]
    assert abs(y - expected["simulation"][: len(times)]).max() < allowed
    if method == "modal":
        assert model.own_exponents.all()
        assert scoring.dominant_error(model.exponents, expected, order) < 1e-7
        assert model.tail_bound >= (error - 1e-6) * expected["stable_peak"]
    else:
        assert not model.own_exponents.any()
        assert np.all(np.diff(model.hankel_values) <= 0)
        assert np.all(model.hankel_values[..., 0] > 0)


def test_saved_bases_rebuild_the_states():
    problem, start, times = SYSTEMS["springs"](), np.arange(1.0, 7), np.linspace(0, 3, 7)

    def rate(t, x):
        E, A = pencil(problem, t)
        return np.linalg.solve(E, A @ x + np.sin(t) * np.r_[0, 0, 0, problem.B[:, 0]])

    expected = solve_ivp(rate, (0, 3), start, "DOP853", times, rtol=1e-11, atol=1e-11).y.T
    model = lf.load(SAVED / "model_with_bases.npz", system=problem.system())
    assert scoring.relative_error(model.states(np.sin, times, x0=start), expected) < 1e-6


@pytest.mark.parametrize(
    ("file", "method"), [("checkpoint_sadpa", "sadpa"), ("checkpoint_shared", "auto")]
)
def test_a_search_resumes_from_a_saved_checkpoint(file, method, tmp_path):
    name, path = MODES[file][0], tmp_path / f"{file}.npz"
    copies = [shutil.copy(saved, tmp_path) for saved in SAVED.glob(f"{file}.*")]
    assert len(copies) == (2 if file == "checkpoint_shared" else 1)
    problem = SYSTEMS[name]()
    modes = lf.dominant_modes(problem.system(), 3, method=method, checkpoint=path)
    assert scoring.dominant_error(modes.exponents, truth_of(name), 3) < 1e-7
    assert_solutions(modes, problem)
    assert len(lf.load(path)) >= 3
    assert list(tmp_path.iterdir()) == [path]  # a search that succeeds deletes the basis
    if method == "sadpa":
        assert modes.iterations < lf.dominant_modes(problem.system(), 3, method=method).iterations


def test_a_saved_manifest():
    system, expected = lf.load_system(SAVED / "springs.toml"), truth_of("springs")
    assert (system.n, system.omega) == (6, 5.0)
    assert (list(system.input_names), list(system.output_names)) == (["force"], ["tip"])
    assert scoring.rightmost_error(lf.all_modes(system).exponents, expected, 6) < 1e-8
    found = system.phv(1j * expected["frequencies"][:3], HARMONICS)
    assert scoring.relative_error(found, expected["phv"][:3]) < 1e-7
