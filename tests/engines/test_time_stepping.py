import logging

import numpy as np
import pytest
from scipy import linalg

import ltpfloq as lf
import reference_systems as reference
from ltpfloq.engines.selection import select_engine


def states(system, forcing, times, rtol=1e-6, x0=None):
    """The whole state at each time, given whole vectors."""
    core = system._core
    mine = slice(core.layout.start, core.layout.stop)
    seen = []
    select_engine(core).integrate(
        core,
        forcing and (lambda t: np.asarray(forcing(t))[mine]),
        np.asarray(times),
        lambda i, x: seen.append((i, np.concatenate(core.team.allgather(x)))),
        rtol,
        None if x0 is None else np.asarray(x0)[mine],
    )
    assert [i for i, _ in seen] == list(range(len(times)))
    return np.array([x for _, x in seen])


def test_the_stiff_model_of_the_paper_has_its_listed_output(engine, caplog):
    caplog.set_level(logging.INFO, "ltpfloq")
    times = [0.0, *reference.PAPER["times"]]
    x = states(lf.models.paper(engine=engine), lambda t: np.full(1000, np.exp(-t)), times, 1e-7)
    assert np.isrealobj(x)
    np.testing.assert_allclose(x.sum(axis=1)[1:], reference.PAPER["full_output"], rtol=1e-6)
    assert "gave up" not in caplog.text


@pytest.mark.parametrize(("unit", "size"), [(1.0, 1.0), (1e8, 1e-8), (1e-8, 1e8)])
def test_a_varying_mass_in_any_units(engine, unit, size):
    # x = size sin t, in time scaled by `unit`, solves (2 + cos t) x' = -x + f.
    one = np.eye(1)
    E = [2 * size * one, (size * one, lambda t: np.cos(unit * t))]
    system = lf.LTPSystem(-unit * size * one, E=E, omega=unit, engine=engine)

    def forcing(t):
        return [unit * size**2 * ((2 + np.cos(unit * t)) * np.cos(unit * t) + np.sin(unit * t))]

    phases = np.linspace(0, 3, 4)
    x = states(system, forcing, phases / unit, 1e-5)
    np.testing.assert_allclose(x[:, 0] / size, np.sin(phases), atol=2e-5)


@pytest.mark.mpi
def test_a_complex_free_response(engine):
    A = np.array([[-0.1 + 1j, 1.0], [0.0, -2.0]])
    x = states(lf.LTPSystem(A, engine=engine), None, [1.0, 1.5], 1e-4, x0=[1.0, 1.0])
    np.testing.assert_allclose(x[1], linalg.expm(A / 2).sum(axis=1), atol=2e-4)


def test_an_algebraic_state_follows_a_jump_in_the_input(engine):
    # x' = -x + z and 0 = -z + u, where u steps from 1 to 3 at t = 0.7.
    system = lf.LTPSystem(np.array([[-1.0, 1], [0, -1]]), E=np.diag([1.0, 0]), engine=engine)
    t = np.linspace(0, 2, 5)
    x = states(system, lambda t: [0.0, 1.0 + 2 * (t > 0.7)], t, 1e-5)
    np.testing.assert_allclose(x[:, 1], 1 + 2 * (t > 0.7), atol=1e-6)
    expected = 1 - np.exp(-t) + 2 * (t > 0.7) * (1 - np.exp(0.7 - t))
    np.testing.assert_allclose(x[:, 0], expected, atol=1e-4)


def test_a_saddle_point_keeps_its_constraint(engine):
    # v' = -v + g p + f with g·v = 0, which has index two.
    g, f = np.array([0.6, 0.8]), np.array([1.0, 0.0])
    A = np.block([[-np.eye(2), g[:, None]], [g, 0]])
    system = lf.LTPSystem(A, E=np.diag([1.0, 1, 0]), engine=engine)
    t = np.linspace(0, 2, 5)
    x = states(system, lambda t: np.r_[f * np.cos(t), 0], t, 1e-5)
    response = (np.cos(t) + np.sin(t) - np.exp(-t)) / 2
    np.testing.assert_allclose(x[:, :2], np.outer(response, f - g * (g @ f)), atol=1e-5)
    np.testing.assert_allclose(x[:, 2], -(g @ f) * np.cos(t), atol=1e-4)


def test_a_square_wave_coefficient(engine):
    one = np.eye(1)
    A = [-one, (one, lambda t: 2.0 if t % 1 < 0.3 else -1.0)]
    x = states(lf.LTPSystem(A, period=1.0, engine=engine), None, [0.0, 1.2], 1e-5, x0=[1.0])
    np.testing.assert_allclose(x[1, 0], np.exp(0.5 * 1 - 0.7 * 2), rtol=1e-4)


def test_a_late_short_pulse_is_not_stepped_over(engine):
    t = np.linspace(0, 10, 21)
    x = states(lf.LTPSystem(-np.eye(1), engine=engine), lambda t: [1.0 * (8.2 < t < 8.8)], t, 1e-4)
    np.testing.assert_allclose(x[-1, 0], np.exp(-1.2) - np.exp(-1.8), rtol=2e-3)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_an_error_in_the_forcing_on_one_rank_reaches_all(engine):
    system = lf.LTPSystem(-np.eye(4), engine=engine)
    calls = []

    def forcing(t):
        calls.append(t)
        if system._core.team.rank == 0 and len(calls) > 10:
            raise KeyError("no such sample")
        return np.ones(4)

    with pytest.raises(lf.ConvergenceError, match="no such sample"):
        states(system, forcing, [0.0, 1.0])


@pytest.mark.slow
def test_overflow_is_an_error_and_not_a_number(engine):
    with pytest.raises(lf.ConvergenceError, match="overflows"):
        states(lf.LTPSystem(np.eye(1), engine=engine), None, [0.0, 100.0], 1e-3, x0=[1e270])
