"""Responses of small systems with jumps, stiffness, fast modes, and growth within the period."""

import numpy as np
import pytest
from response_truth import assert_close
from scipy import integrate, linalg, optimize
from switched_truth import Switched, converter, random_switched

import ltpfloq as lf
from ltpfloq.analysis.small_systems import SmallTransfer
from ltpfloq.system import harmonics

ONE = np.ones((1, 1))
CASES = {
    "real": lambda: random_switched(0),
    "complex": lambda: random_switched(1, complex_=True),
    "stiff": lambda: random_switched(2, stiff=1e5),
    "converter": lambda: converter(6),
}


@pytest.fixture(params=[*CASES, "real, disguised", "complex, disguised"])
def case(request):
    name, _, disguised = request.param.partition(", ")
    truth = CASES[name]()
    return truth, truth.disguised() if disguised else truth.system()


@pytest.mark.mpi
def test_the_phv_with_jumps(case):
    truth, system = case
    points = np.array([0, 0.3j, 0.1 - 7.4j, -1.1 + 0.2j, 9]) * system.omega
    for s, g in zip(points, system.phv(points, harmonics=3), strict=True):
        assert_close(g, truth.phv(s, 3), 1e-8)


def test_constant_pieces_answer_at_any_frequency():
    truth = random_switched(0)
    assert_close(truth.system().phv(3e5j, harmonics=1), truth.phv(3e5j, 1), 1e-8)


def test_the_htf_with_jumps():
    truth = random_switched(0)
    G = truth.system().htf(0.4j, harmonics=9).reshape(19, 2, 19, 2)
    assert_close(G[:, :, 0], truth.phv(0.4j - 18j * np.pi / truth.period, 18)[18:], 1e-9)


@pytest.mark.mpi
def test_a_pole_of_a_switched_system_is_refused():
    system = lf.LTPSystem(lf.piecewise([-ONE, -3 * ONE], [0, 1]), ONE, ONE, period=2.0)
    for s in (-2, -2 + 3j * np.pi):
        with pytest.raises(lf.InputError, match="on a pole"):
            system.phv(s)
    # The poles of a piece are none of the system's.
    truth = Switched([-ONE, -3 * ONE], [ONE] * 2, [ONE] * 2, [0, 1], 2.0)
    assert_close(system.phv(-1 + 1j * np.pi, 2), truth.phv(-1 + 1j * np.pi, 2), 1e-10)


def test_a_piece_may_be_defective():
    A = [np.eye(2, k=1), np.array([[0, 1], [-4, -1.0]])]
    truth = Switched(A, [np.eye(2)[:, 1:]] * 2, [np.eye(2)[:1]] * 2, [0, 0.6], 1.5)
    assert_close(truth.system().phv(0.7j, 2), truth.phv(0.7j, 2), 1e-9)
    t = np.linspace(0, 9, 31)
    assert_close(truth.system().simulate(1.0, t), truth.outputs(np.ones((31, 1)), t), 1e-8)


@pytest.mark.parametrize("adjoint", [False, True])
def test_the_states_give_the_phv_from_either_side(adjoint):
    truth, s = random_switched(1, complex_=True), np.array([0.2 + 0.9j])
    small = truth.disguised()._core
    x = SmallTransfer(small).states(s, 20, adjoint)[0]
    port = (small.B if adjoint else small.C).harmonics(20)
    g = harmonics.inner(small.team, *((x, port) if adjoint else (port, x)))
    assert_close(g, truth.phv(s[0], 0)[0], 3e-3)  # the harmonics are cut at 20


@pytest.mark.mpi
def test_the_h2_norm_with_jumps(case):
    truth, system = case
    assert lf.h2_norm(system) == pytest.approx(truth.h2(), rel=1e-6)


def peak_gain(truth, count=40):
    omega = 2 * np.pi / truth.period
    grid = np.union1d(np.linspace(-0.5, 0.5, 21), np.linspace(0, 0.1, 21)) * omega
    i = np.argmax([truth.gain(nu, 8) for nu in grid])
    bounds = grid[i] + np.array([-0.05, 0.05]) * omega
    options = {"xatol": 1e-6 * omega}
    nu = optimize.minimize_scalar(lambda x: -truth.gain(x, 24), bounds=bounds, options=options).x
    gains = [truth.gain(nu, k * count) for k in (1, 2)]
    return gains[1] + (gains[1] - gains[0]) / 3


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["real", "complex", "converter"])
def test_the_hinf_norm_with_jumps(name):
    truth = CASES[name]()
    expected = peak_gain(truth)
    assert lf.hinf_norm(truth.system()) == pytest.approx(expected, rel=1e-5)
    if name == "real":
        assert lf.hinf_norm(truth.disguised()) == pytest.approx(expected, rel=1e-5)


def test_a_peak_far_above_the_switching_frequency_is_found():
    # The output only changes its sign, which changes no norm.
    A, B, C = linalg.block_diag(-ONE, [[-0.1, 900], [-900, -0.1]]), np.ones(3), np.eye(3)[1:2]
    system = lf.LTPSystem(A, B, lf.piecewise([C, -C], [0, 0.3]), period=1.0)
    assert lf.hinf_norm(system) == pytest.approx(lf.hinf_norm(lf.LTPSystem(A, B, C)), rel=1e-5)


def test_a_feedthrough_joins_the_hinf_norm():
    flip = lf.piecewise([ONE, -ONE], [0, 0.3])
    hidden = lf.piecewise([np.diag([-1.0, -2]), np.diag([-1.0, -3])], [0, 0.3])
    system = lf.LTPSystem(hidden, np.ones(2), [1.0, 0], D=0.5 * ONE, period=1.0)
    assert lf.hinf_norm(system) == pytest.approx(1.5, rel=1e-6)
    assert lf.hinf_norm(lf.LTPSystem(ONE, flip, ONE, period=1.0)) == np.inf
    with pytest.warns(lf.AccuracyWarning, match="neutral"):
        assert lf.h2_norm(lf.LTPSystem(flip, ONE, ONE, period=0.6)) == np.inf


def test_growth_by_thirty_decades_within_the_period():
    # x' = (-1 + a cos t) x + u has the kernel exp(a sin t - a sin τ - (t - τ)).
    a, s = 35.0, 0.3j
    system = lf.LTPSystem({0: -ONE, 1: a / 2 * ONE, -1: a / 2 * ONE}, ONE, ONE, omega=1.0)

    def over_lags(rate, depth):
        """The mean over t of exp(depth (sin t - sin(t - lag))) is a Bessel function."""
        total = integrate.fixed_quad(
            lambda lag: np.i0(2 * depth * np.sin(lag / 2)) * np.exp(-rate * lag),
            0,
            2 * np.pi,
            n=200,
        )[0]
        return total / (1 - np.exp(-2 * np.pi * rate))

    assert system.phv(s).item() == pytest.approx(over_lags(1 + s, a), rel=1e-8)
    assert lf.h2_norm(system) == pytest.approx(np.sqrt(over_lags(2, 2 * a).real), rel=1e-6)
    t = np.arange(400) * (2 * np.pi / 400)
    lags = (t[:, None] - t) % (2 * np.pi)
    kernel = np.exp(a * (np.sin(t)[:, None] - np.sin(t)) - lags) / (1 - np.exp(-2 * np.pi))
    assert lf.hinf_norm(system) == pytest.approx(np.linalg.norm(kernel, 2) * t[1], rel=1e-6)


@pytest.mark.mpi
def test_noise_that_is_sampled_out_of_step_with_the_jumps(case):
    truth, system = case
    t = np.linspace(-0.31, 3.3, 97) * truth.period
    u = np.random.default_rng(0).normal(size=(len(t), system.inputs))
    assert_close(system.simulate(u, t), truth.outputs(u, t), 1e-7)


@pytest.mark.parametrize("disguise", [False, True])
@pytest.mark.parametrize("kind", ["step", "late ramp", "repeating samples"])
def test_many_periods(kind, disguise):
    truth = random_switched(0)
    t = truth.period * (0.01 + np.arange(600) / (7 if kind == "repeating samples" else 6.93))
    u = {
        "step": np.ones(len(t)),
        "late ramp": np.clip(np.arange(600.0) - 300, 0, 40),
        "repeating samples": np.cos(np.arange(600.0)),
    }[kind][:, None] * [1, 2j]
    system = truth.disguised() if disguise else truth.system()
    assert_close(system.simulate(u, t), truth.outputs(u, t), 1e-7)


def test_thousands_of_periods_of_a_sinusoid():
    truth, nu = random_switched(0), 0.813
    t = np.r_[0, np.linspace(50, 9000, 41)]
    y = truth.disguised().simulate(lambda time: np.exp(1j * nu * time) * np.array([1, 0]), t)
    for time, found in zip(t[1::8], y[1::8], strict=True):
        # The steady response repeats, but for a phase.
        early = time - truth.period * (time // truth.period - 20)
        grid = np.linspace(early - 15 * truth.period, early, 600)
        expected = truth.system().simulate(lambda x: np.exp(1j * nu * x) * np.array([1, 0]), grid)
        assert_close(found, expected[-1] * np.exp(1j * nu * (time - early)), 1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("damping", [0.0, 3.0])
def test_a_structure_with_a_rigid_and_a_fast_mode_in_awkward_units(damping):
    K, swing = np.diag([0, 40.0, 4e4]), np.array([[0, 0, 0], [0, 8, 30], [0, 30, 900.0]])
    b, units, t = np.ones(3), np.diag([1e-4, 1, 1e3]), np.linspace(0, 4, 57)
    M, D, K0, K1 = (1e6 * units @ X @ units for X in (np.eye(3), damping * K, K, swing))
    system = lf.LTPSystem.second_order(
        M, D, [K0, (K1, lambda time: np.cos(5 * time))], 1e6 * units @ b, units @ b, omega=5.0
    )

    def slope(time, x):
        force = b - (K + np.cos(5 * time) * swing) @ x[:3] - damping * K @ x[3:]
        return np.r_[x[3:], force]

    method = "Radau" if damping else "DOP853"
    found = integrate.solve_ivp(slope, t[[0, -1]], np.zeros(6), method, t, rtol=1e-10, atol=1e-13)
    assert_close(system.simulate(1.0, t)[:, 0], found.y[:3].sum(axis=0), 1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("length", [10, 1000])
def test_an_overflow_is_reported(length):
    system = lf.LTPSystem({0: 900 / length * ONE, 1: ONE, -1: ONE}, ONE, ONE, omega=6.0)
    with pytest.raises(lf.ConvergenceError, match="overflows"):
        system.simulate(1.0, np.linspace(0, length, 50))


def test_an_input_too_fast_for_steps_is_solved_in_harmonics():
    A = [-2 * ONE, (ONE, np.cos), (ONE, lambda t: float(t % (2 * np.pi) < 2))]
    system, points = lf.LTPSystem(A, ONE, ONE, omega=1.0), np.array([1e7j, 0.3j])
    assert_close(system.phv(points)[0].ravel(), 1 / points[:1], 1e-6)
    assert_close(system.phv(points)[1], system.phv(0.3j, solver="direct"), 1e-5)


@pytest.mark.mpi
def test_the_difference_of_a_switched_system_and_a_model():
    truth = Switched([-ONE, -3 * ONE], [ONE] * 2, [ONE] * 2, [0, 0.4], 1.0)
    model = lf.ReducedModel(R=-2.2 * ONE, B=ONE[..., None], C=ONE[..., None], real=True)
    A = [linalg.block_diag(M, -2.2) for M in truth.A]
    both = Switched(A, [np.ones((2, 1))] * 2, [np.array([[1.0, -1]])] * 2, [0, 0.4], 1.0)
    assert lf.h2_norm(truth.system() - model, tol=1e-3) == pytest.approx(both.h2(), rel=2e-3)


@pytest.mark.parametrize("periods", [(0, 3000), (0, 3000.3), (-0.4, 3000)])
def test_a_long_run_of_a_smooth_system_may_start_and_end_anywhere(periods):
    # With B = exp(a sin t), x = B z and z' = -z / 50 + u.
    a, t = 0.1, 2 * np.pi * np.linspace(*periods, 701)
    A = {0: -ONE / 50, 1: a / 2 * ONE, -1: a / 2 * ONE}
    system = lf.LTPSystem(A, [(ONE, lambda time: np.exp(a * np.sin(time)))], ONE, omega=1.0)
    expected = 50 * np.exp(a * np.sin(t)) * (1 - np.exp((t[0] - t) / 50))
    assert_close(system.simulate(1.0, t)[:, 0], expected, 1e-8)
