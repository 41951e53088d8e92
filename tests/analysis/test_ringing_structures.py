"""Simulations of structures whose fast modes are almost undamped."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ltpfloq as lf
from ltpfloq.analysis.projected_systems import _early_size
from ltpfloq.dense.collocation import Stepper

OMEGA = 1.3


def _chain(speeds, depth=0.2):
    """M = I, D, K₀, K₁, b and c in modes, all of which the modulation couples."""
    random = np.random.default_rng(3)
    n = len(speeds)
    coupling = random.standard_normal((n, n))
    coupling = coupling + coupling.T
    K1 = depth * np.outer(speeds, speeds) * coupling / np.linalg.norm(coupling, 2)
    return 0.01 * np.eye(n), np.diag(speeds**2), K1, *random.uniform(0.5, 1, (2, n))


def _system(D, K, K1, b, c):
    stiffness = [K, (K1, lambda t: np.cos(OMEGA * t))]
    return lf.LTPSystem.second_order(np.eye(len(b)), D, stiffness, b, c, omega=OMEGA)


def _truth(D, K, K1, b, c, u, times, kept):
    """By Runge-Kutta steps, with all but the `kept` lowest modes condensed statically."""

    def shape(t, slow):
        stiffness = K + np.cos(OMEGA * t) * K1
        load = b[kept:] * u(t) - stiffness[kept:, :kept] @ slow
        return stiffness, np.r_[slow, np.linalg.solve(stiffness[kept:, kept:], load)]

    def rate(t, x):
        stiffness, q = shape(t, x[:kept])
        return np.r_[x[kept:], (b * u(t) - stiffness @ q)[:kept] - D[:kept, :kept] @ x[kept:]]

    options = {"method": "DOP853", "t_eval": times, "rtol": 1e-10, "atol": 1e-13}
    states = solve_ivp(rate, times[[0, -1]], np.zeros(2 * kept), **options).y
    return np.array([c @ shape(t, x[:kept])[1] for t, x in zip(times, states.T, strict=True)])


@pytest.fixture
def steps(monkeypatch):
    """The steps that were tried, which may not run into the thousands."""
    tried, solved = [], Stepper._solved

    def counted(self, starts, *rest):
        tried.append(len(starts))
        assert sum(tried) < 20_000
        return solved(self, starts, *rest)

    monkeypatch.setattr(Stepper, "_solved", counted)
    return tried


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fast", [3, 40], ids=["dense", "projection"])
@pytest.mark.parametrize("u", [np.sin, np.ones_like], ids=["sine", "step"])
def test_ringing_that_cannot_show_is_not_resolved(steps, fast, u):
    parts = _chain(np.r_[1.0, 2.7, 6.1, np.geomspace(3e4, 3e5, fast)])
    times = np.linspace(0, 15, 31)
    found = _system(*parts).simulate(u, times)[:, 0]
    expected = _truth(*parts, u, times, 3)
    assert np.abs(found - expected).max() < 3e-7 * np.abs(expected).max()


@pytest.mark.parametrize(
    "u", [np.ones_like, lambda t: np.sin(150 * t), lambda t: t**3], ids=["step", "tone", "smooth"]
)
def test_a_fast_mode_that_shows_acts_in_full(u):
    parts = _chain(np.array([1.0, 2.7, 150.0]))
    times = np.linspace(0, 1, 31)
    found = _system(*parts).simulate(u, times)[:, 0]
    expected = _truth(*parts, u, times, 3)
    assert np.abs(found - expected).max() < 1e-7 * np.abs(expected).max()


def test_a_growing_output_is_measured_by_its_start():
    times = np.linspace(0, 10, 101)
    assert _early_size(np.exp(3 * times), times, 1.0) == pytest.approx(1.0)
    assert _early_size(np.exp(-3 * times), times, 1.0) == pytest.approx(1.0)
