"""Simulation of full systems, and the inputs that drive it."""

import math

import numpy as np
import pytest
from response_truth import assert_close, plain_states

import ltpfloq as lf
import reference_systems as ref

ONE = np.ones((1, 1))


def lag(engine=None):
    return lf.LTPSystem(-ONE, ONE, ONE, engine=engine)


@pytest.mark.mpi
def test_a_periodic_system_with_a_mass_and_two_inputs(engine):
    plain = ref.manufactured(1, 5, "diffusive", inputs=2, outputs=3, mass=True).plain
    t, x0 = np.array([0.5, 1.0, 2.5]), np.arange(5.0)

    def u(time):
        return [math.sin(3 * time), 1.0]

    y = plain.system(engine=engine).simulate(u, t, x0=x0)
    assert y.dtype == float
    assert_close(y, plain_states(plain, u, t, x0) @ plain.C.T, 1e-6)


def test_the_papers_stiff_example(engine):
    system = ref.paper_matrices().system(engine=engine)
    y = system.simulate(lambda t: np.exp(-t), [0, *ref.PAPER["times"]])
    np.testing.assert_allclose(y[:, 0], [0, *ref.PAPER["full_output"]], rtol=1e-6)


def test_samples_are_joined_by_straight_lines(engine):
    y = lag(engine).simulate([0, 2j], [0, 2])
    assert_close(y[:, 0], np.array([0, 1j * (1 + np.exp(-2))]), 1e-7)


def test_a_pulse_between_the_output_times_is_not_missed(engine):
    y = lag(engine).simulate(lambda t: 1.0 if 7.3 < t < 7.33 else 0.0, [0, 10])
    assert y[1, 0] == pytest.approx(np.exp(-2.67) - np.exp(-2.7), rel=1e-5)


@pytest.mark.mpi
def test_an_algebraic_equation_and_a_periodic_feedthrough(engine):
    A, E = np.array([[-1.0, 0], [1, -2]]), np.diag([1.0, 0])
    D = {-1: ONE / 2, 1: ONE / 2}
    system = lf.LTPSystem(A, np.ones(2), [0.0, 1], E, D, omega=3.0, engine=engine)
    t = np.linspace(0, 2, 5)
    assert_close(system.simulate(1.0, t)[:, 0], (2 - np.exp(-t)) / 2 + np.cos(3 * t), 1e-6)


def test_a_single_time_gives_the_feedthrough(engine):
    system = lf.LTPSystem(-ONE, ONE, ONE, D=2 * ONE, engine=engine)
    assert system.simulate(math.cos, [0.0]).tolist() == [[2.0]]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("u", "t", "message"),
    [
        (np.sin, [0, 1, 1], "increase strictly"),
        (np.sin, [], "at least one"),
        (np.sin, [[0, 1]], "1-D"),
        (np.sin, [0, np.inf], "finite"),
        (np.sin, [0, 1j], "real"),
        ([1, 2, 3], [0, 1], r"\(2, 1\)"),
        ([1, np.nan], [0, 1], "finite"),
        ("step", [0, 1], "numbers"),
        (lambda t: [1, 2], [0, 1], "1 value"),
        (lambda t: None, [0, 1], "numbers"),
        (lambda t: np.nan if 0.4 < t < 0.6 else 1.0, [0, 1], "finite"),
        (lambda t: 1 / t, [0, 1], "ZeroDivisionError"),
    ],
)
def test_bad_inputs(u, t, message):
    with pytest.raises(lf.InputError, match=message):
        lag().simulate(u, t)


@pytest.mark.mpi
def test_a_bad_initial_state():
    with pytest.raises(lf.InputError, match="x0"):
        lag().simulate(1.0, [0, 1], x0=np.ones(4))
