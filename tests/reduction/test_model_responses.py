"""What a reduced model computes, against its defining equations."""

import math

import numpy as np
import pytest
from response_truth import assert_close, integrated_states
from scipy import linalg

import ltpfloq as lf
from ltpfloq.reduction.direct_sum import direct_sum

ONE = np.ones((1, 1, 1))
OMEGA = 2.0
STATE_MATRICES = {
    "diagonal": np.diag([-0.3, -1 + 2j, -4]),
    "real blocks": linalg.block_diag([[-0.2, 3], [-3, -0.2]], -2),
    "defective": np.array([[-0.5, 1, 0], [0, -0.5, 1], [0, 0, -0.5]]),
    "neutral and unstable": np.diag([0, 2j, 0.3]),
}


def harmonics(generator, shape, depth, real):
    values = generator.normal(size=(*shape, 2 * depth + 1, 2)) @ [1, 1j]
    return (values + values[..., ::-1].conj()) / 2 if real else values


def at(series, t):
    depth = series.shape[-1] // 2
    return series @ np.exp(1j * OMEGA * t * np.arange(-depth, depth + 1))


def random_model(kind):
    generator = np.random.default_rng(0)
    if kind == "periodic":
        A = 0.3 * harmonics(generator, (3, 3), 1, True)
        A[..., 1] -= 2 * np.eye(3)
        state = {"A": A, "exponents": -np.ones(3)}
    else:
        state = {"R": STATE_MATRICES[kind]}
    real = np.isrealobj(state.get("R", 0))
    shapes = {"B": ((3, 2), 2), "C": ((2, 3), 1), "D": ((2, 2), 1)}
    ports = {name: harmonics(generator, *shape, real) for name, shape in shapes.items()}
    return lf.ReducedModel(**state, **ports, omega=OMEGA, real=real)


def true_output(model, u, t, breaks=()):
    def A(time):
        return at(model.A, time) if model.R is None else model.R

    z = integrated_states(A, lambda time: at(model.B, time), u, t, np.zeros(3), breaks)
    return np.array([at(model.C, s) @ x + at(model.D, s) @ u(s) for s, x in zip(t, z, strict=True)])


def lag(rate=1.0, **fields):
    return lf.ReducedModel(R=[[-rate]], B=ONE, C=ONE, real=True, **fields)


@pytest.mark.parametrize("kind", [*STATE_MATRICES, "periodic"])
def test_htf_against_toeplitz_matrices(kind):
    model, s, N = random_model(kind), 0.1 + 0.4j, 16

    def toeplitz(series):
        depth = series.shape[-1] // 2
        shifts = range(-depth, depth + 1)
        return sum(np.kron(np.eye(2 * N + 1, k=-k), series[..., depth + k]) for k in shifts)

    A = toeplitz(model.A if model.R is None else model.R[..., None])
    shifts = np.diag(np.repeat(s + 1j * OMEGA * np.arange(-N, N + 1), 3))
    G = toeplitz(model.C) @ np.linalg.solve(shifts - A, toeplitz(model.B)) + toeplitz(model.D)
    centre = slice(2 * (N - 2), 2 * (N + 3))
    assert_close(model.htf(s, harmonics=2), G[centre, centre], 1e-10)
    assert_close(model.phv(s, harmonics=2), G[centre, 2 * N : 2 * N + 2].reshape(5, 2, 2), 1e-10)


@pytest.mark.parametrize("kind", [*STATE_MATRICES, "periodic"])
def test_a_function_is_resolved_between_coarse_times(kind):
    model, t = random_model(kind), np.array([-1.0, 0.2, 4.0])

    def u(time):
        return np.array([math.sin(4 * time**2), 1.0 if time > 1.234 else -0.5])

    y = model.simulate(u, t)
    assert np.isrealobj(y) == model.real
    assert_close(y, true_output(model, u, t, [1.234]), 1e-6 if kind == "periodic" else 1e-8)


@pytest.mark.parametrize("kind", STATE_MATRICES)
def test_samples_at_uneven_times_are_integrated_exactly(kind):
    model, generator = random_model(kind), np.random.default_rng(1)
    t, samples = np.cumsum(generator.random(12) ** 3 * 2), generator.normal(size=(12, 2))

    def u(time):
        return np.array([np.interp(time, t, column) for column in samples.T])

    assert_close(model.simulate(samples, t), true_output(model, u, t), 1e-9)


@pytest.mark.parametrize("rate", [1e-9, 1.0, 1e9])
def test_stiffness_and_horizon_cost_no_accuracy(rate):
    model = lf.ReducedModel(R=[[-rate]], B=[[[0.5, 0, 0.5]]], C=ONE, omega=OMEGA, real=True)
    t = np.array([0, 1e-3, 1, 1e6])
    exact = ((np.exp(1j * OMEGA * t) - np.exp(-rate * t)) / (rate + 1j * OMEGA)).real
    assert_close(model.simulate(lambda _: 1.0, t)[:, 0], exact, 1e-8)


def test_a_smooth_function_is_called_about_once_for_each_output_time():
    calls, t = [], np.linspace(0, 100, 20001)

    def u(time):
        calls.append(time)
        return math.cos(3 * time)

    exact = ((np.exp(3j * t) - np.exp(-t)) / (1 + 3j)).real
    assert_close(lag().simulate(u, t)[:, 0], exact, 1e-10)
    assert len(calls) < 1.25 * len(t)


def test_a_pulse_that_only_an_output_time_reveals():
    def u(time):
        return np.exp(-(((time - 500.123) / 1e-3) ** 2))

    y = lag(1e-3).simulate(u, [0, 500.123, 1000])
    assert y[2, 0] == pytest.approx(1e-3 * np.sqrt(np.pi) * np.exp(-0.499877), rel=1e-7)


def test_a_function_that_misreads_an_array_is_called_with_scalars():
    y = lag().simulate(lambda t: t - np.mean(t) + 1, np.linspace(0, 1, 50))
    assert y[-1, 0] == pytest.approx(1 - np.exp(-1), rel=1e-12)


def test_a_random_function_is_refused():
    def u(time):
        return np.sin(1e15 * time) ** 3

    with pytest.raises(lf.InputError, match="pass samples"):
        lag().simulate(u, [0, 1e-4])


def test_an_overflow_is_reported():
    with pytest.raises(lf.LTPError, match="overflows by t = 1000"):
        lag(-1.0).simulate(1.0, [0, 1, 1000])


@pytest.mark.parametrize("kind", ["real blocks", "defective", "periodic"])
def test_the_steady_state_is_the_sum_of_the_harmonics(kind):
    model, t = random_model(kind), np.array([-3.0, 0.4, 1e5])
    g = model.phv(3j, harmonics=14) @ [1, 2]
    expected = (np.exp(1j * np.outer(t, 3 + OMEGA * np.arange(-14, 15))) @ g).real
    y = model.steady_state(lambda s: np.cos(3 * s) * np.array([1, 2]), t, period=2 * np.pi / 3)
    assert_close(y, expected, 1e-6)


def test_the_steady_state_of_a_square_wave_and_of_a_constant():
    y = lag().steady_state(lambda t: 1.0 if t % 2 < 1 else -1.0, [0, 1], period=2)
    assert_close(y[:, 0], np.tanh(0.5) * np.array([-1, 1]), 1e-8)
    assert lag(1e-3).steady_state(2.0, [5.0]).item() == pytest.approx(2e3, rel=1e-9)


def test_steady_states_that_do_not_exist():
    model = random_model("real blocks")
    with pytest.raises(lf.InputError, match="no steady state"):
        lag(-1.0).steady_state(1.0, [0])
    with pytest.raises(lf.InputError, match="does not repeat"):
        model.steady_state(lambda t: [t, 0], [0])
    with pytest.raises(lf.InputError, match="no common multiple"):
        model.steady_state(lambda t: [np.sin(2 * np.pi * t), 0], [0], period=1.0)
    with pytest.raises(lf.InputError, match="period"):
        lag().steady_state(np.sin, [0])


def test_a_pole_is_refused():
    with pytest.raises(lf.InputError, match="on a pole"):
        random_model("diagonal").phv(-4 + 1j * OMEGA, harmonics=1)


def test_the_full_state_needs_bases():
    with pytest.raises(lf.InputError, match="keep_bases"):
        lag().states(1.0, [0, 1])
    with pytest.raises(lf.InputError, match="keep_bases"):
        lag().simulate(1.0, [0, 1], x0=[1.0])


def test_a_direct_sum_adds_responses():
    parts = [random_model("periodic"), random_model("real blocks")]
    expected = parts[0].phv(1j, harmonics=2) + parts[1].phv(1j, harmonics=2)
    assert_close(direct_sum(parts).phv(1j, harmonics=2), expected, 1e-10)
